"""A file that gives each frame of a video, or each numbered picture, its stamp."""

from collections.abc import Iterator
from pathlib import Path

from robot_runtime.configuration.text import entry, read_lines
from robot_runtime.errors import InputError
from robot_runtime.recording.formats.detect import PICTURES
from robot_runtime.recording.tables.table import Table
from robot_runtime.recording.tables.wheel_table import is_wheel_table

SLACK = 2  # frames or stamps that a recorder may lose when it is stopped


def find_stamp_list(folder: Path, stem: str) -> Table | None:
    for name in (f"{stem}_timestamps", stem, "timestamps", "times", "frames"):
        for suffix in (".csv", ".txt"):
            path = entry(folder, name + suffix)
            if path.is_file() and not is_wheel_table(path):
                first = next(read_lines(path), "").strip().lower()
                return Table(path, ("time", "omni") if first.endswith(PICTURES) else ("time",))
    return None


def listed_times(table: Table) -> Iterator[float]:
    return (table.stamp(cells[0], line) for line, cells in table.rows(("time",)))


def check_count(table: Table, frames: int, name: Path) -> list[str]:
    """Returns warnings."""
    stamps = sum(1 for _ in listed_times(table))
    problem = f"{table.path} has {stamps} stamps for the {frames} frames of {name}"
    if abs(stamps - frames) > SLACK:
        raise InputError(f"{problem}. Give one for each frame, or move the file away.")
    return [] if stamps == frames else [f"{problem}, so the last are left out"]
