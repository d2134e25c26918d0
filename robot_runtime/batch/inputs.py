"""What a result depends on: the files that it was made from, and the code that made it."""

import functools
import hashlib
import os
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from robot_runtime.configuration.text import entry

MARK = ".batch"  # the file that tells a batch's folder, and is locked while one runs
PACKAGE = Path(__file__).parents[1]
LIBRARIES = ("numpy", "scipy", "numba", "opencv-python-headless", "qdldl")  # that poses depend on
_NO_INPUT = ("keep", "__pycache__")


def stamp(path: Path) -> str:
    """Quick to take, and another whenever the file, or one in the folder, has been written to."""
    digest = hashlib.sha256()
    for name, _, status in _files(path):
        digest.update(repr((name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    return digest.hexdigest()[:32]


def content(path: Path) -> str:
    """Reads every byte, and is the same for a copy."""
    digest = hashlib.sha256()
    for name, file, _ in _files(path):
        digest.update(os.fsencode(name) + b"\0")
        try:
            with file.open("rb") as opened:
                digest.update(hashlib.file_digest(opened, "sha256").digest())
        except OSError:
            digest.update(b"unreadable")
    return digest.hexdigest()[:32]


def size(path: Path) -> int:
    return sum(status.st_size for _, _, status in _files(path))


@functools.cache
def libraries() -> str:
    return ", ".join(f"{name} {_version(name)}" for name in LIBRARIES)


@functools.cache
def code_version() -> str:
    """Such as 0.1.0+3fa2c1d8. The release's number alone would miss a `git pull`."""
    digest = hashlib.sha256((content(PACKAGE) + libraries()).encode())
    return f"{_version('robot-runtime')}+{digest.hexdigest()[:8]}"


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"


def _files(path: Path) -> Iterator[tuple[str, Path, os.stat_result]]:
    """None for what is absent. The readers find a name in any letter case, and so does this."""
    return _walk("", entry(path.parent, path.name), set())


def _walk(
    name: str, path: Path, visited: set[tuple[int, int]]
) -> Iterator[tuple[str, Path, os.stat_result]]:
    try:
        status = path.stat()
        if path.is_file():
            yield name, path, status
        elif path.is_dir() and (place := (status.st_dev, status.st_ino)) not in visited:
            visited.add(place)
            names = sorted(child.name for child in path.iterdir())
            # People keep results inside the recording that they came from.
            if name and (MARK in names or {"summary.json", "trajectory.tum"} <= set(names)):
                return
            for inner in names:
                if inner[0] != "." and inner not in _NO_INPUT:
                    yield from _walk(f"{name}/{inner}", path / inner, visited)
    except (OSError, ValueError):
        return
