"""From the paths that a user gives to the recordings in them, each with a name of its own."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from robot_runtime.batch.inputs import MARK
from robot_runtime.configuration.text import entry
from robot_runtime.recording.formats.detect import (
    BAGS,
    PICTURES,
    VIDEOS,
    detect,
    is_recording_folder,
    names_ending,
)
from robot_runtime.recording.log.reader import is_log
from robot_runtime.recording.tables.scan_table import SCANS

ROS2_INDEX = "metadata.yaml"
# How a recorder names the parts of one bag: a prefix, perhaps the time, and a count from 0.
_PART = re.compile(r"(.*?)(?:\d{4}(?:-\d\d){5})?_(\d+)\.[a-z3.]+")


def find_recordings(paths: Sequence[Path]) -> dict[Path, str]:
    """Absolute paths and their names. A path with no recording in it stays, to fail as itself."""
    depths: dict[Path, int] = {}
    seen: set[Path] = set()
    for given in paths:
        root = anchored(given.parent if given.name == ROS2_INDEX else given)
        for path in _within(root, set()) or [root]:
            if (real := _real(path)) not in seen:
                seen.add(real)
                depths[path] = max(len(path.relative_to(root).parts), 1)
    return distinct_names(depths)


def anchored(path: Path) -> Path:
    """Absolute. A link keeps its own name and folder, where the files beside it are looked for."""
    return _real(path) if path.name in ("", "..") else _real(path.parent) / path.name


def distinct_names(depths: dict[Path, int]) -> dict[Path, str]:
    """The last so many parts of each path, and more where two would be called the same."""
    while True:
        names = {path: str(Path(*path.parts[-depth:])) for path, depth in depths.items()}
        counts = Counter(names.values())
        if len(counts) == len(names):
            return names
        depths = {path: depth + (counts[names[path]] > 1) for path, depth in depths.items()}


def is_own_format(path: Path) -> bool:
    """A log or a recording folder, which brings all its settings and no calibration besides."""
    if is_log(path) or is_recording_folder(path):
        return True
    wheels = entry(path, "odometry.csv").exists() and entry(path, "robot.toml").exists()
    return (wheels or entry(path, SCANS).exists()) and not detect(path)


def _real(path: Path) -> Path:
    try:
        return path.resolve()
    except (OSError, RuntimeError):  # a loop of links
        return path.absolute()


def _within(folder: Path, visited: set[Path]) -> list[Path]:
    try:
        if not folder.is_dir() or _real(folder) in visited:
            return []
        visited.add(_real(folder))
        if is_own_format(folder):
            return [folder]
        children = sorted((c for c in folder.iterdir() if c.name[0] != "."), key=_counting)
        files = [child for child in children if _is_recording_file(child)]
        folders = [child for child in children if _may_hold_recordings(child)]
        if _are_one(folder, files) and not any(map(_stands_alone, folders)) and detect(folder):
            return [folder]
        return files + [path for child in folders for path in _within(child, visited)]
    except OSError:  # its job will say what is wrong with it
        return [folder]


def _counting(path: Path) -> list[str]:
    """Sorts robot10 after robot9."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _is_recording_file(path: Path) -> bool:
    name = path.name.lower()
    if name.endswith(PICTURES) or name == ROS2_INDEX or not path.is_file():
        return False
    try:
        return name.endswith(BAGS + VIDEOS) or detect(path) is not None
    except OSError:
        return False


def _may_hold_recordings(path: Path) -> bool:
    try:
        return path.is_dir() and not (path / MARK).exists()
    except OSError:  # such as lost+found
        return False


def _stands_alone(folder: Path) -> bool:
    """Unlike a folder of pictures, which may be a part of the recording above it."""
    return is_own_format(folder) or any(names_ending(folder, BAGS))


def _are_one(folder: Path, files: list[Path]) -> bool:
    """`replay` reads all the bags of a folder as one, but a fleet's folder holds one a drive."""
    names = [file.name.lower() for file in files]
    if len(names) < 2 or (folder / ROS2_INDEX).exists():
        return True
    if all(name.endswith(VIDEOS) for name in names):
        return len(names) == 2 and "left" in names[0] and "right" in names[1]
    parts = [_PART.fullmatch(name) for name in names if name.endswith(BAGS)]
    counts = sorted(int(part[2]) for part in parts if part)
    return counts == list(range(len(names))) and len({part[1] for part in parts if part}) == 1
