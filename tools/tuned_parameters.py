"""Prints the tuned parameters from the source, each with its value and the reason for it.

A name ends in its unit, unless the reason gives that. They are not settings: kernels compile them
in, so change one in the file that is named above it. Every pipeline's list includes those of the
laser and of stereo odometry, since any may use them.
"""

import argparse
import ast
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from robot_runtime.configuration.schema import PipelineName

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "robot_runtime"


def imported_files(start: list[Path]) -> set[Path]:
    """The files of the package that these import, at any depth. Nothing is run or compiled."""
    found, waiting = set(), list(start)
    while waiting:
        path = waiting.pop()
        if path in found or not path.is_file():
            continue
        found.add(path)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module:
                module = ROOT.joinpath(*node.module.split("."))
                waiting += [module.with_suffix(".py")]
                waiting += [module / f"{alias.name}.py" for alias in node.names]
    return found


def parameter_files(pipeline: str | None) -> list[Path]:
    files = sorted(PACKAGE.rglob("*parameters.py"))
    if pipeline is None:
        return files
    wiring = ("pipeline", pipeline.replace("-", "_"))
    used = imported_files([PACKAGE / "pipelines" / f"{name}.py" for name in wiring])
    return [path for path in files if path in used]


def entries(path: Path) -> Iterator[str]:
    """Each value with the comments above it and beside it, less its type, in the file's order."""
    source = path.read_text(encoding="utf-8")
    lines = source.splitlines()
    for statement in ast.parse(source).body:
        nodes = statement.body if isinstance(statement, ast.ClassDef) else [statement]
        for node in nodes:
            if isinstance(node, ast.AnnAssign) or _is_a_set_of_values(node):
                first = node.lineno - 1
                while lines[first - 1].lstrip().startswith("#"):
                    first -= 1
                text = textwrap.dedent("\n".join(lines[first : node.end_lineno]))
                yield re.sub(r"^(\w+): [^=#\n]+ =", r"\1 =", text, flags=re.MULTILINE)


def _is_a_set_of_values(node: ast.stmt) -> bool:
    """Such as the priors for one kind of sensor."""
    return isinstance(node, ast.Assign) and bool(getattr(node.value, "keywords", None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pipeline", nargs="?", choices=get_args(PipelineName), help="default: all")
    parser.add_argument("--match", default="", metavar="TEXT", help="only those that hold TEXT")
    options = parser.parse_args()
    for path in parameter_files(options.pipeline):
        if chosen := [entry for entry in entries(path) if options.match.lower() in entry.lower()]:
            print(path.relative_to(ROOT), textwrap.indent("\n".join(chosen), "  "), "", sep="\n")


if __name__ == "__main__":
    main()
