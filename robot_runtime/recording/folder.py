"""A recording folder: CSV files and pictures, merged into one stream of samples."""

import heapq
import itertools
import math
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Fault, Image, Odometry, Sample, Velocity
from robot_runtime.recording.pictures import decode_picture
from robot_runtime.recording.stamps import find_leaps
from robot_runtime.recording.table import Table

POSE_COLUMNS = ("time", "x", "y", "yaw")
SPEED_COLUMNS = ("time", "v", "omega")


class FolderReader:
    """Checks every row when it is made, so that a mistake shows before any work is done."""

    def __init__(self, folder: Path, pipeline: str) -> None:
        self._folder = folder
        self._odometry = Table(folder / "odometry.csv")
        if not self._odometry.has(SPEED_COLUMNS):
            speeds = bool({"v", "omega"} & set(self._odometry.names))
            cure = "Its header must be time,x,y,yaw or time,v,omega"
            self._odometry.require(SPEED_COLUMNS if speeds else POSE_COLUMNS, cure)
        self._pictures = pipeline != "bearings"
        if self._pictures:
            if (folder / "bearings.csv").exists() and not (folder / "images.csv").exists():
                raise InputError(
                    f"{folder} has bearings.csv but no images.csv, which the {pipeline} pipeline "
                    'needs. Set pipeline = "bearings".'
                )
            self._frames = Table(folder / "images.csv")
            self._frames.require(("time", "omni"), f"The {pipeline} pipeline needs time,omni")
            frame_times = array("d", (time for time, _, _ in self._picture_rows()))
        else:
            self._frames = Table(folder / "bearings.csv")
            self._frames.require(("time", "bearing"), "Its header must be time,bearing[,id]")
            frame_times = array("d", map(_usable_time, self._bearings()))
        wheel_times = array("d", map(_usable_time, self._wheels()))
        self._wheel_leaps, self._frame_leaps = find_leaps(wheel_times), find_leaps(frame_times)
        wheels = _span(self._odometry, wheel_times, self._wheel_leaps)
        frames = _span(self._frames, frame_times, self._frame_leaps)
        if wheels[0] > frames[1] + 1 or frames[0] > wheels[1] + 1:
            raise InputError(
                f"{self._odometry.path} runs from {wheels[0]:.1f} to {wheels[1]:.1f} s, but "
                f"{self._frames.path.name} from {frames[0]:.1f} to {frames[1]:.1f} s. "
                "Stamp both in seconds on one clock."
            )
        self.damage = [
            f"{table.path}: line {table.cut_short} is cut short, and was left out"
            for table in (self._odometry, self._frames)
            if table.cut_short
        ]

    def samples(self) -> Iterator[Sample]:
        """In order of time, except that a row with a bad stamp keeps its place in its file."""
        frames = self._images() if self._pictures else self._bearings()
        streams = (
            _keyed(self._wheels(), self._wheel_leaps, "odometry"),
            _keyed(frames, self._frame_leaps, "image" if self._pictures else "bearings"),
        )
        return (sample for _, sample in heapq.merge(*streams, key=lambda keyed: keyed[0]))

    def _wheels(self) -> Iterator[Odometry | Velocity]:
        table = self._odometry
        poses = table.has(POSE_COLUMNS)
        for line, cells in table.rows(POSE_COLUMNS if poses else SPEED_COLUMNS):
            numbers = [table.number(cell, line) for cell in cells]
            yield Odometry(*numbers) if poses else Velocity(*numbers)

    def _picture_rows(self) -> Iterator[tuple[float, Path, int]]:
        table = self._frames
        for line, (time, name) in table.rows(("time", "omni")):
            if name:  # a row may hold only the other cameras' pictures
                path = self._folder / name.replace("\\", "/")
                if not path.is_file():
                    raise InputError(
                        f"{table.path}, line {line}: there is no file {str(path)!r}. "
                        "Restore it, or remove the row."
                    )
                yield table.number(time, line), path, line

    def _images(self) -> Iterator[Sample]:
        first = None
        for time, path, line in self._picture_rows():
            try:
                content = path.read_bytes()
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}. Mend that.") from error
            if (pixels := decode_picture(content)) is None:
                yield Image(time, "omni", None)
                continue
            shape, first_name = first = first or (pixels.shape, path.name)
            if pixels.shape != shape:
                raise InputError(
                    f"{path} ({self._frames.path.name}, line {line}) has the size "
                    f"{pixels.shape[1]}x{pixels.shape[0]}, but {first_name} has "
                    f"{shape[1]}x{shape[0]}. Give every image the same size."
                )
            yield Image(time, "omni", pixels, content)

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


def _keyed(
    samples: Iterator[Sample], leaps: set[int], source: str
) -> Iterator[tuple[float, Sample]]:
    """Keys that never fall, to merge by."""
    key = -math.inf
    for index, sample in enumerate(samples):
        time = sample.time if isinstance(sample, Image | Fault) else _usable_time(sample)
        if index in leaps:
            sample = Fault(math.nan, source, "leaping_stamp")
        elif math.isfinite(time):
            key = max(key, time)
        elif isinstance(sample, Bearings):  # its stamp has not been checked, and it has no bearing
            sample = Fault(math.nan, source, "not_finite")
        yield key, sample
