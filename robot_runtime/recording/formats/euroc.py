"""The EuRoC layout: mav0/cam0 and cam1, each with data.csv, data/ and sensor.yaml; and imu0."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from robot_runtime.configuration.cameras.documents import numbers, parse_document
from robot_runtime.configuration.cameras.imported import import_head
from robot_runtime.configuration.cameras.models import Camera
from robot_runtime.configuration.cameras.reading import Reading
from robot_runtime.configuration.cameras.rigid import inverse, pose_matrix
from robot_runtime.configuration.cameras.rigs import kalibr
from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.configuration.text import locate, read_text
from robot_runtime.errors import InputError
from robot_runtime.recording.formats import frames
from robot_runtime.recording.formats.frames import ALIGNED, OPTICAL_FROM_CAMERA, Floats
from robot_runtime.recording.formats.layout import Layout, listed_frames
from robot_runtime.recording.streams import Stream, Streams
from robot_runtime.recording.tables.clocks import Clock
from robot_runtime.recording.tables.imu_table import IMU_COLUMNS, add_imu, imu_table
from robot_runtime.recording.tables.table import Table
from robot_runtime.recording.truth import TRUTH_USE, Truth

TRUTHS = ("state_groundtruth_estimate0", "mocap0")
POSE = ("px", "py", "pz", "qw", "qx", "qy", "qz")


class Euroc(Layout):
    """The robot is the body if the camera looks along its x with z up, or else the left camera."""

    def __init__(self, path: Path, source: SourceSettings) -> None:
        super().__init__(path, source)
        self._root = root = path / "mav0" if (path / "mav0").is_dir() else path
        names = EYES if (root / "cam1" / "data.csv").exists() else ("omni",)
        self._lists = {
            camera: Table(root / f"cam{index}" / "data.csv", unnamed=("time", "omni"))
            for index, camera in enumerate(names)
        }
        for table in self._lists.values():
            table.require(("omni",), "Its header must be timestamp,filename")

    def cameras(self) -> list[str]:
        return list(self._lists)

    def holds(self) -> str:
        return "EuRoC's stereo pairs" if "left" in self._lists else "the images of cam0"

    def head(self) -> dict[str, Any]:
        left, right = (_camera(self._root / name / "sensor.yaml") for name in ("cam0", "cam1"))
        try:
            head = import_head([left[0], replace(right[0], size=left[0].size)]).settings
        except ValueError as error:
            raise InputError(f"{self._root}: {error}. Mend each sensor.yaml.") from error
        for name in ("cam0", "cam1"):
            self.account.add_read(self._root / name / "sensor.yaml", "an eye's calibration")
        mount = left[1] @ OPTICAL_FROM_CAMERA
        return head | (frames.mount_settings(mount) if _looks_ahead(mount) else {})

    def truth(self) -> Truth | None:
        found = next(filter(Path.is_file, (self._root / n / "data.csv" for n in TRUTHS)), None)
        if (own := super().truth()) or found is None:
            return own
        self.account.add_read(found, TRUTH_USE)
        stamps = (time for time, _ in self._listing(self.cameras()[0]))
        start = next(filter(math.isfinite, stamps), -math.inf)
        return lambda: frames.truth_from(start, self._poses(found))

    def imu_mount(self) -> Floats | None:
        if (self._root / "imu0" / "data.csv").exists():
            with contextlib.suppress(InputError):  # which `_add_imu` tells
                return self._robot_from_imu()
        return None

    def _add_imu(self, streams: Streams, clocks: Sequence[Clock]) -> None:
        if not (path := self._root / "imu0" / "data.csv").exists():
            super()._add_imu(streams, clocks)
            return
        self._robot_from_imu()
        add_imu(streams, imu_table(path, unnamed=IMU_COLUMNS), clocks)
        if (sensor := path.with_name("sensor.yaml")).exists():
            self.account.add_read(sensor, "the inertial unit's mount")
        else:
            self.account.assumed.append(
                f"{path.parent} has the body's axes, as it has no {sensor.name}"
            )

    def _robot_from_imu(self) -> Floats:
        """T_BS is the body from the sensor."""
        body_from_imu, path = np.eye(4), self._root / "imu0" / "sensor.yaml"
        if path.exists():
            try:
                table = parse_document(read_text(path))
                if "T_BS" not in table:
                    raise ValueError("T_BS is missing")
                body_from_imu = np.reshape(numbers(table, "T_BS", 16), (4, 4))
                turn = body_from_imu[:3, :3]
                if not (
                    np.allclose(turn @ turn.T, np.eye(3), atol=0.02) and np.linalg.det(turn) > 0
                ):
                    raise ValueError("T_BS holds no rotation")
            except ValueError as error:
                raise InputError(f"{path}: {error}. Mend it.") from error
        return inverse(self._body_from_robot()) @ body_from_imu

    def _body_from_robot(self) -> Floats:
        if "left" in self._lists and (sensor := self._root / "cam0" / "sensor.yaml").exists():
            mount = _camera(sensor)[1] @ OPTICAL_FROM_CAMERA
            return np.eye(4) if _looks_ahead(mount) else mount
        return np.eye(4)

    def _clocks(self, cameras: Sequence[str]) -> list[Clock]:
        return [self._lists[camera].clock for camera in cameras]

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        table = self._lists[camera]
        stream = listed_frames(table.path, camera, lambda: self._listing(camera), damage)
        damage += table.damage()
        table.account_for(self.account)
        self.account.files.add(table.path.with_name("data"))
        return stream

    def _listing(self, camera: str) -> Iterator[tuple[float, Path]]:
        table = self._lists[camera]
        folder = table.path.with_name("data")
        for line, (stamp, name) in table.rows(("time", "omni")):
            path = locate(folder, name) or locate(folder.parent, name) or folder / name
            yield table.stamp(stamp, line), path

    def _poses(self, path: Path) -> Iterator[tuple[float, Floats]]:
        body_from_robot = self._body_from_robot()
        table = Table(path, unnamed=("time", *POSE, *map(str, range(9))))
        # Such as "p_RS_R_x [m]" and "q_RS_w []".
        short = {re.sub(r"^([pq])\w*?([wxyz])\b.*", r"\1\2", name): name for name in table.names}
        columns = [short[name] for name in POSE] if short.keys() >= set(POSE) else table.names[1:8]
        for line, (stamp, *cells) in table.rows(("time", *columns)):
            pose = [table.number(cell, line) for cell in cells]
            if len(pose) == len(POSE) and math.isfinite(sum(pose)) and math.hypot(*pose[3:]) > 0.5:
                body = pose_matrix(pose[:3], [*pose[4:], pose[3]])
                yield table.stamp(stamp, line), body @ body_from_robot


def _looks_ahead(body_from_camera: Floats) -> bool:
    return bool(body_from_camera.diagonal().min() > ALIGNED)


def _camera(path: Path) -> tuple[Camera, Floats]:
    """A camera's sensor.yaml, and the body from its optical frame."""
    try:
        [camera] = kalibr([parse_document(read_text(path))], Reading())
        if camera.camera_from_rig is None:
            raise ValueError("T_BS is missing")
    except ValueError as error:
        raise InputError(f"{path}: {error}. Mend it, or give --config.") from error
    return camera, inverse(camera.camera_from_rig)
