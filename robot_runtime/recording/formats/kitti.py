"""KITTI's raw drives and odometry sequences. The robot is the left camera, with x forward."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robot_runtime.configuration.cameras.documents import Document, numbers
from robot_runtime.configuration.cameras.imported import import_head
from robot_runtime.configuration.cameras.matrices import (
    kitti_camera,
    kitti_document,
    kitti_transform,
)
from robot_runtime.configuration.cameras.reading import Reading
from robot_runtime.configuration.cameras.rigid import inverse, transform
from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.configuration.text import read_lines, read_text
from robot_runtime.errors import InputError
from robot_runtime.messages import Imu
from robot_runtime.recording.formats import frames, kitti_oxts
from robot_runtime.recording.formats.frames import OPTICAL_FROM_CAMERA, Floats
from robot_runtime.recording.formats.layout import Layout, listed_frames
from robot_runtime.recording.pictures import read_picture
from robot_runtime.recording.streams import Stream, Streams, usable_time
from robot_runtime.recording.tables.clocks import Clock
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.table import Table
from robot_runtime.recording.truth import TRUTH_USE, Truth

MOUNT_FILES = [f"calib_{name}.txt" for name in ("velo_to_cam", "imu_to_velo", "cam_to_cam")]


class Kitti(Layout):
    """The grey pair if it is there, or else the colour pair."""

    def __init__(self, path: Path, source: SourceSettings) -> None:
        super().__init__(path, source)
        self._is_drive = any(path.glob("image_0[0-3]"))
        pairs = [n for n in (0, 2) if self._pictures(n).is_dir() and self._pictures(n + 1).is_dir()]
        if not pairs:
            raise InputError(
                f"{path} has no pair of KITTI cameras, 0 and 1 or 2 and 3. Unpack both."
            )
        self._left = pairs[0]
        own = self._pictures(self._left).with_name("timestamps.txt")
        self._stamps = own if self._is_drive else path / "times.txt"
        self._oxts, own = path / "oxts" / "data", path / "oxts" / "timestamps.txt"
        self._oxts_stamps = own if own.exists() else self._stamps

    def cameras(self) -> list[str]:
        return list(EYES)

    def holds(self) -> str:
        return "KITTI's stereo pairs"

    def head(self) -> dict[str, Any]:
        with self._calibration() as (path, table):
            reading = Reading(rectified=not self._is_unrectified(table))
            pair = [kitti_camera(table, self._left + eye, reading) for eye in (0, 1)]
            head = import_head(pair).settings
        kind = "rectified" if reading.rectified else "unrectified"
        self.account.add_read(path, f"cameras {self._left} and {self._left + 1}, {kind}")
        return head

    def truth(self) -> Truth | None:
        if own := super().truth():
            return own
        start = next(filter(math.isfinite, _times(self._stamps)), -math.inf)
        if (oxts := self._oxts).is_dir():
            stamps = self._oxts_stamps
            self.account.files.add(stamps)
            if not self._takes_truth(oxts, max(_numbers_in(oxts), default=-1) + 1, stamps):
                return None
            if (mount := self._imu_from_camera()) is None:
                self.account.assumed.append(
                    "the ground truth is the camera's: to move it there takes "
                    + ", ".join(MOUNT_FILES)
                )
                mount = np.eye(4)
            return lambda: frames.truth_from(
                start, kitti_oxts.satellite_poses(self._oxts_files(), mount)
            )
        whole = self.path.resolve()
        name = f"{whole.name}.txt"
        places = [whole / "poses.txt", whole / name, *(p / "poses" / name for p in whole.parents)]
        if not (found := next(filter(Path.is_file, places[:4]), None)):
            return None
        count = sum(1 for line in read_lines(found) if line.strip())
        if not self._takes_truth(found, count, self._stamps):
            return None
        return lambda: frames.truth_from(start, self._listed_poses(found))

    def imu_mount(self) -> Floats | None:
        with contextlib.suppress(InputError):  # which `truth` raises
            if self._oxts.is_dir() and (imu_from_camera := self._imu_from_camera()) is not None:
                return inverse(imu_from_camera)
        return None

    def _add_imu(self, streams: Streams, clocks: Sequence[Clock]) -> None:
        if not self._oxts.is_dir():
            super()._add_imu(streams, clocks)
            return
        borrowed = self._oxts_stamps == self._stamps
        if borrowed and max(_numbers_in(self._oxts), default=0) >= sum(
            1 for _ in _times(self._stamps)
        ):
            return  # they fit no stamps, which `truth` tells

        def readings() -> Iterator[Imu]:
            return kitti_oxts.inertial_readings(self._oxts_files())

        stamps = survey(lambda: map(usable_time, readings()))
        streams.add(Stream(str(self._oxts), "imu", lambda: zip(readings()), stamps))
        self.account.files |= {self._oxts, self._oxts_stamps}

    def _oxts_files(self) -> Iterator[tuple[float, Path]]:
        files = zip(_times(self._oxts_stamps), _numbered(self._oxts), strict=False)
        return ((time, path) for time, path in files if path.exists())

    def _takes_truth(self, path: Path, poses: int, stamps: Path) -> bool:
        """Poses take their stamps by number, so there must be as many of each."""
        self.account.files.add(path)
        count = sum(1 for _ in _times(stamps))
        pictures = max(_numbers_in(self._pictures(self._left)), default=-1) + 1
        # A sequence is often cut down to its first frames, and only some of its lists with it.
        borrowed = stamps == self._stamps
        if poses != count and borrowed and poses != pictures:
            self.damage.append(
                f"the {poses} poses in {path} have no stamps, and do not fit the {count} frames in "
                f"{stamps}, so there is no ground truth. Restore the data set's own files"
            )
            return False
        if poses > count:
            self.damage.append(f"{stamps} has {count} stamps for the {poses} poses in {path}")
        self.account.add_read(path, TRUTH_USE)
        if borrowed and self._is_drive:
            self.account.assumed.append(f"{path} has one pose for each frame, as it has no stamps")
        return True

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        """Both eyes take the left one's stamps: they share a trigger."""
        folder = self._pictures(self._left + EYES.index(camera))

        def listing() -> Iterator[tuple[float, Path]]:
            return zip(_times(self._stamps), _numbered(folder), strict=False)

        after_last = next(itertools.islice(_numbered(folder), sum(1 for _ in listing()), None))
        if after_last.exists():
            damage.append(f"{self._stamps} has no stamps for {after_last} and on: left out")
        self.account.files |= {folder, self._stamps}
        return listed_frames(folder, camera, listing, damage)

    def _pictures(self, camera: int) -> Path:
        return self.path / (f"image_0{camera}/data" if self._is_drive else f"image_{camera}")

    def _beside(self, name: str) -> Path | None:
        """A drive's calibration is that of its day, one folder up."""
        places = [self.path / name, self.path.resolve().parent / name]
        return next(filter(Path.is_file, places), None)

    @contextlib.contextmanager
    def _calibration(self) -> Iterator[tuple[Path, Document]]:
        name = "calib_cam_to_cam.txt" if self._is_drive else "calib.txt"
        if not (found := self._beside(name)):
            raise InputError(
                f"{self.path} has no {name}, nor has the folder above it. Unpack KITTI's "
                "calibration there, or give --config with a table [stereo]."
            )
        with _opened(found) as table:
            yield found, table

    def _is_unrectified(self, table: Document) -> bool:
        raw, rectified = f"S_0{self._left}", f"S_rect_0{self._left}"
        if raw not in table or rectified not in table:
            return False
        size = [*read_picture(_any_numbered(self._pictures(self._left))).shape[::-1]]
        return numbers(table, raw, 2) == size != numbers(table, rectified, 2)

    def _left_from_first(self) -> Floats:
        """From camera 0, as the other sensors' calibration has it, to the left one in use."""
        with self._calibration() as (_, table):
            rectified = not self._is_unrectified(table)
            place = kitti_camera(table, self._left, Reading(rectified=rectified)).camera_from_rig
            turned = rectified and self._is_drive
            rectifying = transform(numbers(table, "R_rect_00", 9) if turned else np.eye(3))
        assert place is not None
        return place @ rectifying

    def _listed_poses(self, path: Path) -> Iterator[tuple[float, Floats]]:
        first_from_left = (
            inverse(self._left_from_first()) if self._beside("calib.txt") else np.eye(4)
        )
        rows = (
            kitti_oxts.first_numbers(path, line, 12).reshape(3, 4)
            for line in read_lines(path)
            if line.strip()
        )
        for time, row in zip(_times(self._stamps), rows, strict=False):
            yield time, transform(row[:, :3], row[:, 3]) @ first_from_left @ OPTICAL_FROM_CAMERA

    def _imu_from_camera(self) -> Floats | None:
        files = [path for name in MOUNT_FILES if (path := self._beside(name))]
        if len(files) < len(MOUNT_FILES):
            return None
        self.account.files.update(files)
        left_from_imu = self._left_from_first()
        for path in files[:2]:
            with _opened(path) as table:
                left_from_imu = left_from_imu @ kitti_transform(table)
        return inverse(OPTICAL_FROM_CAMERA.T @ left_from_imu)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Document]:
    try:
        yield kitti_document(read_text(path))
    except ValueError as error:
        raise InputError(f"{path}: {error}. Restore KITTI's file.") from error


def _times(path: Path) -> Iterator[float]:
    table = Table(path, unnamed=("time",))
    return (table.stamp(cells[0], line) for line, cells in table.rows(("time",)))


def _numbers_in(folder: Path) -> Iterator[int]:
    with os.scandir(folder) as entries:
        stems = (each.name.partition(".")[0] for each in entries)
        yield from (int(stem) for stem in stems if stem.isdecimal())


def _any_numbered(folder: Path) -> Path:
    with os.scandir(folder) as entries:
        for each in entries:
            if each.name.partition(".")[0].isdecimal():
                return Path(each)
    raise InputError(f"{folder} has no numbered files. Unpack them there.")


def _numbered(folder: Path) -> Iterator[Path]:
    example = _any_numbered(folder)
    return (folder / f"{n:0{len(example.stem)}d}{example.suffix}" for n in itertools.count())
