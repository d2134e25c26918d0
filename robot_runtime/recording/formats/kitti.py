"""KITTI's raw drives and odometry sequences. The robot is the left camera, with x forward."""

import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from robot_runtime.configuration.cameras.imported import head_settings
from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.configuration.text import read_lines, read_text
from robot_runtime.errors import InputError
from robot_runtime.recording.formats import frames
from robot_runtime.recording.formats.frames import OPTICAL_FROM_CAMERA, Floats, transform
from robot_runtime.recording.formats.layout import Layout, listed_frames
from robot_runtime.recording.pictures import read_picture
from robot_runtime.recording.streams import Stream
from robot_runtime.recording.tables.table import Table
from robot_runtime.recording.truth import Truth

EARTH_RADIUS = 6_378_137.0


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

    def cameras(self) -> list[str]:
        return list(EYES)

    def holds(self) -> str:
        return "KITTI's stereo pairs"

    def head(self) -> dict[str, Any]:
        calibration, (left, right) = self._calibration(), (self._left, self._left + 1)
        if self._is_unrectified(calibration):
            lenses = []
            for camera in (left, right):
                k, bends = calibration.get(f"K_0{camera}", 9), calibration.get(f"D_0{camera}", 5)
                lens = {"focal": k[[0, 4]], "centre": k[[2, 5]], "distortion": bends}
                lenses.append({name: numbers.tolist() for name, numbers in lens.items()})
            right_from_left = calibration.rigid(right) @ np.linalg.inv(calibration.rigid(left))
            turn, shift = right_from_left[:3, :3], right_from_left[:3, 3]
            try:
                return head_settings(lenses[0], lenses[1], turn, shift)
            except ValueError as error:
                raise InputError(f"{calibration.path}: {error}. Restore KITTI's file.") from error
        p, other = self._projection(calibration, left), self._projection(calibration, right)
        baseline = float((p[3] - other[3]) / p[0])
        return {"focal": float(p[0]), "centre": p[[2, 6]].tolist(), "baseline": baseline}

    def truth(self) -> Truth | None:
        if own := super().truth():
            return own
        if (self.path / "oxts" / "data").is_dir():
            return lambda: frames.truth_from(-math.inf, self._satellite_poses())
        whole = self.path.resolve()
        name = f"{whole.name}.txt"
        places = [whole / "poses.txt", whole / name, *(p / "poses" / name for p in whole.parents)]
        if found := next(filter(Path.is_file, places[:4]), None):
            return lambda: frames.truth_from(-math.inf, self._listed_poses(found))
        return None

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        """Both eyes take the left one's stamps: they share a trigger."""
        folder = self._pictures(self._left + EYES.index(camera))

        def listing() -> Iterator[tuple[float, Path]]:
            return zip(_times(self._stamps), _numbered(folder), strict=False)

        after_last = next(itertools.islice(_numbered(folder), sum(1 for _ in listing()), None))
        if after_last.exists():
            damage.append(f"{self._stamps} has no stamps for {after_last} and on: left out")
        return listed_frames(self._stamps, camera, listing, damage)

    def _pictures(self, camera: int) -> Path:
        return self.path / (f"image_0{camera}/data" if self._is_drive else f"image_{camera}")

    def _beside(self, name: str) -> Path | None:
        """A drive's calibration is that of its day, one folder up."""
        places = [self.path / name, self.path.resolve().parent / name]
        return next(filter(Path.is_file, places), None)

    def _calibration(self) -> "_Numbers":
        name = "calib_cam_to_cam.txt" if self._is_drive else "calib.txt"
        if not (found := self._beside(name)):
            raise InputError(
                f"{self.path} has no {name}, nor has the folder above it. Unpack KITTI's "
                "calibration there, or give --config with a table [stereo]."
            )
        return _Numbers(found)

    def _projection(self, calibration: "_Numbers", camera: int) -> Floats:
        numbers = calibration.get(f"P_rect_0{camera}" if self._is_drive else f"P{camera}", 12)
        if not numbers[0] > 0:
            raise InputError(f"{calibration.path}: camera {camera} has no focal length. Mend it.")
        return numbers

    def _is_unrectified(self, calibration: "_Numbers") -> bool:
        raw, rectified = f"S_0{self._left}", f"S_rect_0{self._left}"
        if not (calibration.has(raw) and calibration.has(rectified)):
            return False
        size = read_picture(_any_numbered(self._pictures(self._left))).shape[::-1]
        return tuple(calibration.get(raw, 2)) == size != tuple(calibration.get(rectified, 2))

    def _rectified_from_first(self, calibration: "_Numbers") -> Floats:
        """From rectified camera 0 to the left one in use."""
        p = self._projection(calibration, self._left)
        return transform(np.eye(3), (p[3] / p[0], 0.0, 0.0))

    def _listed_poses(self, path: Path) -> Iterator[tuple[float, Floats]]:
        first_from_left: NDArray[Any] = np.eye(4)
        if self._beside("calib.txt"):
            first_from_left = np.linalg.inv(self._rectified_from_first(self._calibration()))
        rows = (_numbers(path, line, 12).reshape(3, 4) for line in read_lines(path) if line.strip())
        for time, row in zip(_times(self._stamps), rows, strict=False):
            yield time, transform(row[:, :3], row[:, 3]) @ first_from_left @ OPTICAL_FROM_CAMERA

    def _satellite_poses(self) -> Iterator[tuple[float, Floats]]:
        oxts, scale = self.path / "oxts", 0.0
        stamps = oxts / "timestamps.txt" if (oxts / "timestamps.txt").exists() else self._stamps
        imu_from_camera = self._imu_from_camera()
        for time, path in zip(_times(stamps), _numbered(oxts / "data"), strict=False):
            if not path.exists():
                continue
            latitude, longitude, height, *angles = _numbers(path, read_text(path), 6)
            if not abs(latitude) < 90:
                continue
            # Mercator's projection, true to scale where the drive begins.
            scale = scale or EARTH_RADIUS * math.cos(math.radians(latitude))
            north = scale * math.asinh(math.tan(math.radians(latitude)))
            place = scale * math.radians(longitude), north, height
            turn = Rotation.from_euler("xyz", angles).as_matrix()
            yield time, transform(turn, place) @ imu_from_camera

    def _imu_from_camera(self) -> Floats:
        files = [
            self._beside(f"calib_{n}.txt") for n in ("velo_to_cam", "imu_to_velo", "cam_to_cam")
        ]
        if not (files[0] and files[1] and files[2]):
            return np.eye(4)
        cameras = _Numbers(files[2])
        if self._is_unrectified(cameras):
            left_from_first = cameras.rigid(self._left)
        else:
            rectifying = transform(cameras.get("R_rect_00", 9))
            left_from_first = self._rectified_from_first(cameras) @ rectifying
        left_from_imu = left_from_first @ _Numbers(files[0]).rigid() @ _Numbers(files[1]).rigid()
        return np.asarray(np.linalg.inv(left_from_imu) @ OPTICAL_FROM_CAMERA, np.float64)


class _Numbers:
    """A calibration file: each line is a name, a colon and numbers."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = (line.partition(":") for line in read_text(path).splitlines())
        self._texts = {name.strip().lower(): text for name, _, text in lines}

    def has(self, name: str) -> bool:
        return name.lower() in self._texts

    def get(self, name: str, count: int) -> Floats:
        return _numbers(f"{self.path}, {name}", self._texts.get(name.lower(), ""), count)

    def rigid(self, camera: int | None = None) -> Floats:
        ending = "" if camera is None else f"_0{camera}"
        return transform(self.get(f"R{ending}", 9), self.get(f"T{ending}", 3))


def _numbers(where: object, text: str, count: int) -> Floats:
    try:
        cells = text.replace(",", ".").replace("−", "-").split()[:count]
        return np.array([float(cell) for cell in cells]).reshape(count)
    except ValueError:
        raise InputError(f"{where}: {count} numbers are missing. Restore KITTI's file.") from None


def _times(path: Path) -> Iterator[float]:
    table = Table(path, unnamed=("time",))
    return (table.stamp(cells[0], line) for line, cells in table.rows(("time",)))


def _any_numbered(folder: Path) -> Path:
    with os.scandir(folder) as entries:
        for each in entries:
            if each.name.partition(".")[0].isdecimal():
                return Path(each)
    raise InputError(f"{folder} has no numbered files. Unpack them there.")


def _numbered(folder: Path) -> Iterator[Path]:
    example = _any_numbered(folder)
    return (folder / f"{n:0{len(example.stem)}d}{example.suffix}" for n in itertools.count())
