"""The start of each measuring command. Its parts are imported only when run, so help is quick."""

import argparse
import os
import pkgutil
import sys
from pathlib import Path

TESTS = Path(__file__).parents[1] / "tests"
KEPT_DRIVES = "Simulated drives are kept for the next time in $ROBOT_RUNTIME_DRIVES, if it is set."


def parser_for(description, summaries):
    """A parser whose help ends with a line for each name in `summaries`."""
    width = max(map(len, summaries))
    listing = "\n".join(f"  {name:{width}}  {summary}" for name, summary in summaries.items())
    return argparse.ArgumentParser(
        description=description,
        epilog=f"choices:\n{listing}\n\n{KEPT_DRIVES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def refuse_unknown(parser, chosen, known):
    for name in chosen:
        if name not in known:
            parser.error(f"there is no {name!r}. Choose from: {', '.join(known)}")


def load(reference):
    """The function that `package.module:function` names."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # NumPy reads this once, when first imported
    if str(TESTS) not in sys.path:
        sys.path.append(str(TESTS))  # for the tests' support modules
    return pkgutil.resolve_name(reference)
