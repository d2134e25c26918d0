"""Keeps numba's cache true to the source.

numba compares only a kernel's own file with its cache, though the code in it holds the kernels
and constants of other files too. After an upgrade, it would go on running their old versions.
"""

import functools
import hashlib
import re
from pathlib import Path
from typing import Any

from robot_runtime.errors import InputError

_ROOT = Path(__file__).parents[1]
# Only imports at the top of a file give names to its kernels.
_IMPORT = re.compile(rb"^from (robot_runtime[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def enable_cache(dispatcher: Any) -> None:
    """Cache a kernel for as long as its file, and all that this imports, stay the same."""
    try:
        dispatcher.enable_caching()
    except RuntimeError as error:
        raise InputError(
            f"compiled kernels can be kept neither in {_ROOT} nor in your home's .cache: "
            "set NUMBA_CACHE_DIR to a folder that you may write."
        ) from error
    # numba has no public way to do this for one package alone.
    dispatcher._cache._cache_file._source_stamp = _stamp(Path(dispatcher.__code__.co_filename))


def sources(file: Path) -> set[Path]:
    """A file, and those of this package that it imports, directly or not."""
    found, waiting = set(), [file]
    while waiting:
        if (each := waiting.pop()) not in found:
            found.add(each)
            waiting += _read(each)[1]
    return found


@functools.cache
def _stamp(file: Path) -> bytes:
    return hashlib.sha256(b"".join(sorted(_read(each)[0] for each in sources(file)))).digest()


@functools.cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files that it imports."""
    text, imported = file.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        place = _ROOT / module.decode().replace(".", "/")
        if place.is_dir():
            stems = ["__init__", *re.findall(r"\w+", names.decode("ascii", "ignore"))]
            imported += [place / f"{stem}.py" for stem in stems]
        else:
            imported.append(place.with_suffix(".py"))
    return hashlib.sha256(text).digest(), [each for each in imported if each.is_file()]
