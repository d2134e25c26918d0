"""A recording folder: CSV files and pictures, merged into one stream of samples."""

import heapq
import itertools
import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Fault, Image, Odometry, Sample, Velocity
from robot_runtime.recording.picture_table import PictureTable
from robot_runtime.recording.stamps import find_leaps
from robot_runtime.recording.table import Table

POSE_COLUMNS = ("time", "x", "y", "yaw")
SPEED_COLUMNS = ("time", "v", "omega")


@dataclass(frozen=True, slots=True)
class _Stream:
    """One file's samples. Those of one row share a list."""

    table: Table
    source: str  # the name that its faults are counted under
    rows: Callable[[], Iterator[Sequence[Sample]]]
    leaps: set[int]  # the rows whose stamps are far from their neighbours'
    span: tuple[float, float]


class FolderReader:
    """Checks every row when it is made, so that a mistake shows before any work is done."""

    def __init__(self, folder: Path, configuration: Configuration) -> None:
        self._streams: list[_Stream] = []
        self.damage: list[str] = []
        if configuration.needs_wheels or (folder / "odometry.csv").exists():
            table = _odometry_table(folder, configuration)
            times = map(_usable_time, _wheels(table))
            self._add(table, "odometry", lambda: zip(_wheels(table)), times)
        if cameras := [name for name in configuration.streams if name != "bearings"]:
            pictures = PictureTable(folder, configuration.pipeline, cameras, bool(self._streams))
            self._add(pictures.table, "image", pictures.images, pictures.times())
            self.damage += pictures.damage()
        if "bearings" in configuration.streams:
            self._frames = Table(folder / "bearings.csv")
            self._frames.require(("time", "bearing"), "Its header must be time,bearing[,id]")
            times = map(_usable_time, self._bearings())
            self._add(self._frames, "bearings", lambda: zip(self._bearings()), times)

    def samples(self) -> Iterator[Sample]:
        """In order of time, except that a row with a bad stamp keeps its place in its file."""
        streams = map(_keyed, self._streams)
        return (sample for _, sample in heapq.merge(*streams, key=lambda keyed: keyed[0]))

    def _add(
        self, table: Table, source: str, rows: Callable[[], Iterator[Sequence[Sample]]],
        stamps: Iterable[float],
    ) -> None:  # fmt: skip
        times = array("d", stamps)
        leaps = find_leaps(times)
        span = _span(table, times, leaps)
        for other in self._streams:
            if other.span[0] > span[1] + 1 or span[0] > other.span[1] + 1:
                raise InputError(
                    f"{other.table.path} runs from {other.span[0]:.1f} to {other.span[1]:.1f} s, "
                    f"but {table.path.name} from {span[0]:.1f} to {span[1]:.1f} s. "
                    "Stamp both in seconds on one clock."
                )
        self._streams.append(_Stream(table, source, rows, leaps, span))
        if table.cut_short:
            self.damage.append(
                f"{table.path}: line {table.cut_short} is cut short, and was left out"
            )

    def _bearings(self) -> Iterator[Bearings]:
        table = self._frames
        named = table.has(("id",))
        rows = (
            (table.number(cells[0], line), line, cells)
            for line, cells in table.rows(("time", "bearing", "id")[: 2 + named])
        )
        for time, group in itertools.groupby(rows, key=lambda row: row[0]):
            angles, ids = [], []
            for _, line, cells in group:
                angles.append(table.number(cells[1], line))
                ids.append(self._id(cells[2], line) if named else None)
            if all(name is None for name in ids):
                yield Bearings(time, np.array(angles))
            else:  # a row without an id among rows with one is passed on as no bearing at all
                kept = [math.nan if n is None else a for a, n in zip(angles, ids, strict=True)]
                yield Bearings(time, np.array(kept), np.array([n or 0 for n in ids], np.int64))

    def _id(self, text: str, line: int) -> int | None:
        value = self._frames.number(text, line)
        if math.isnan(value):
            return None
        if not value.is_integer() or abs(value) >= 2**53:
            raise InputError(
                f"{self._frames.path}, line {line}: the id {text!r} is not a whole number of at "
                "most 15 digits. Number the landmarks."
            )
        return int(value)


def _odometry_table(folder: Path, configuration: Configuration) -> Table:
    path = folder / "odometry.csv"
    if "left" in configuration.streams and not path.exists():
        raise InputError(
            f"{folder} has no odometry.csv, which the {configuration.pipeline} pipeline moves by. "
            'Add it, or set motion = "stereo".'
        )
    table = Table(path)
    if not table.has(SPEED_COLUMNS):
        speeds = bool({"v", "omega"} & set(table.names))
        cure = "Its header must be time,x,y,yaw or time,v,omega"
        table.require(SPEED_COLUMNS if speeds else POSE_COLUMNS, cure)
    return table


def _wheels(table: Table) -> Iterator[Odometry | Velocity]:
    poses = table.has(POSE_COLUMNS)
    for line, cells in table.rows(POSE_COLUMNS if poses else SPEED_COLUMNS):
        numbers = [table.number(cell, line) for cell in cells]
        yield Odometry(*numbers) if poses else Velocity(*numbers)


def _usable_time(sample: Odometry | Velocity | Bearings) -> float:
    """NaN for a sample that holds nothing of use."""
    if isinstance(sample, Bearings):
        usable = bool(np.isfinite(sample.angles).any())
    elif isinstance(sample, Odometry):
        usable = math.isfinite(sample.x + sample.y + sample.yaw)
    else:
        usable = math.isfinite(sample.forward + sample.turn)
    return sample.time if usable else math.nan


def _span(table: Table, times: Sequence[float], leaps: set[int]) -> tuple[float, float]:
    sound = np.delete(np.asarray(times), list(leaps))
    if not len(sound := sound[np.isfinite(sound)]):
        raise InputError(f"{table.path} has no rows with a value in every column. Record again.")
    return float(sound[0]), float(sound.max())


def _keyed(stream: _Stream) -> Iterator[tuple[float, Sample]]:
    """Keys that never fall, to merge by."""
    key = -math.inf
    for index, row in enumerate(stream.rows()):
        first = row[0]
        time = first.time if isinstance(first, Image | Fault) else _usable_time(first)
        if index in stream.leaps:
            row = [Fault(math.nan, stream.source, "leaping_stamp")]
        elif math.isfinite(time):
            key = max(key, time)
        elif isinstance(first, Bearings):  # its stamp has not been checked, and it has no bearing
            row = [Fault(math.nan, stream.source, "not_finite")]
        for sample in row:
            yield key, sample
