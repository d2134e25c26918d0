"""ROS 1 and ROS 2 bags."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robot_runtime.configuration.camera_info import CameraInfo, camera_of, settings_from_camera_info
from robot_runtime.configuration.cameras.imported import NARROW_DEG, import_mirror
from robot_runtime.configuration.schema import CAMERAS, EYES
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Sample
from robot_runtime.recording.formats import frames
from robot_runtime.recording.formats.layout import Layout
from robot_runtime.recording.ros import exported_run, inertial, sensors, types
from robot_runtime.recording.ros.bag_files import BagFiles, Topic, listed
from robot_runtime.recording.ros.topics import Topics
from robot_runtime.recording.ros.transforms import Mounts, wheel_transforms
from robot_runtime.recording.streams import Stream, Streams
from robot_runtime.recording.tables.clocks import Clock
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.wheel_table import ONLY_SPEEDS, only_speeds
from robot_runtime.recording.truth import TRUTH_USE, Truth

# Degrees from level: beyond the first a laser's tilt is told, and beyond the second it is unused.
LEVEL, STEEPEST = 2.0, 30.0


class Bag(Layout):
    """Each topic is read by itself and merged by its stamps, whatever the order of arrival."""

    def __init__(self, path: Path, source: SourceSettings, files: Sequence[Path]) -> None:
        super().__init__(path, source)
        self._bag = BagFiles(path, files)
        # With a CSV file of the wheels, the topic that is named is one of that file's.
        own = source.topics.model_copy(update={"odometry": None} if source.odometry else {})
        self._topics = Topics(self._bag, own)
        self._used: set[str] = set()  # topics
        self.account.files.update(self._bag.files)

    def cameras(self) -> list[str]:
        return [camera for camera in CAMERAS if self._topics.candidates[camera]]

    def holds(self) -> str:
        damage = f" ({self._bag.damage[0]})" if self._bag.damage else ""
        return listed(list(self._bag.topics.values())) + damage

    def settings(self) -> dict[str, Any]:
        blind = self._has_scans() and not self.cameras()
        table: dict[str, Any] = {"pipeline": "wheels"} if blind else {}
        if (mount := self._laser_mount) is not None and _tilt_deg(mount) <= STEEPEST:
            yaw = math.degrees(math.atan2(mount[1, 0], mount[0, 0]))
            place = (mount[:3, 3].round(4) + 0.0).tolist()
            table["laser"] = {"position": place, "yaw_deg": round(yaw, 3) + 0.0}
        return table

    def imu_mount(self) -> frames.Floats | None:
        if len(self._gyros) != 1:
            return None
        return self._mounts.robot_from(self._first(self._gyros[0][0]).header.frame_id)

    def note_unused(self) -> None:
        used = self._used | self._mounts.used
        self.account.read += [
            f"{name} in {self.path}: mounts" for name in sorted(self._mounts.used)
        ]
        self.account.leave(self.path, (t for t in self._bag.topics.values() if t.name not in used))

    def run(self) -> exported_run.ExportedRun | None:
        exported = self._bag.topics.keys() >= {exported_run.START, exported_run.INPUT}
        return exported_run.ExportedRun(self._bag) if exported else None

    def head(self) -> dict[str, Any]:
        left, right = (self._camera_info(eye) for eye in EYES)
        rectified = "rect" in self._topics.choose("left").name.lower()
        infos, origin = [_numbers(left), _numbers(right)], f"the camera info in {self.path}"
        head = dict(settings_from_camera_info(infos, rectified, origin).settings)
        for eye in EYES:
            self._note_camera_info(eye)
        taken = "rectified, as their topic has" if rectified else "raw, as their topic has no"
        self.account.assumed.append(f"the pictures are {taken} `rect` in its name")
        if (mount := self._mounts.robot_from(left.header.frame_id)) is not None:
            # The frame should be an optical one, but many drivers name the camera's body.
            upright = mount[2, 2] > frames.ALIGNED
            if upright:
                self.account.assumed.append(
                    f"the frame {left.header.frame_id} looks along x, as its z points up"
                )
            head |= frames.mount_settings(mount if upright else mount @ frames.OPTICAL_FROM_CAMERA)
        return head

    def mirror(self) -> dict[str, Any]:
        """Most camera info is a pinhole's, or blank, which says nothing of a mirror."""
        table: dict[str, Any] = {}
        with contextlib.suppress(InputError, ValueError):
            camera = camera_of(_numbers(self._camera_info("omni")))
            if camera.view_deg >= NARROW_DEG:
                table = dict(import_mirror(camera).settings)
                self._note_camera_info("omni")
        first = self._first(self._topics.choose("omni"))
        mount = None if first is None else self._mounts.robot_from(first.header.frame_id)
        return table if mount is None else table | {"position": mount[:3, 3].tolist()}

    def truth(self) -> Truth | None:
        topic = self._bag.topics.get(exported_run.TRUTH)
        if (own := super().truth()) or topic is None or topic.kind != types.POSE:
            return own
        self._used.add(topic.name)
        self.account.read.append(f"{self._name(topic)}: {TRUTH_USE}")

        def rows() -> Iterator[list[float]]:
            for time, message in self._decoded(topic):
                if message is not None:
                    p, q = message.pose.position, message.pose.orientation
                    yield [time, p.x, p.y, p.z, q.x, q.y, q.z, q.w]

        return rows

    def lack(self, pipeline: str, wanted: Sequence[str], wheels: bool) -> InputError:
        unnamed = [c for c in wanted if c in CAMERAS and self._topics.could_be(c)]
        if unnamed and not wheels:
            return self._topics.unclear(unnamed[0])
        return super().lack(pipeline, wanted, wheels)

    def _has_scans(self) -> bool:
        return bool(self._topics.candidates["scan"])

    def _has_wheels(self) -> bool:
        return bool(self._topics.candidates["odometry"] or self._wheels_in_tf)

    @functools.cached_property
    def _wheels_in_tf(self) -> Topic | None:
        moving = (t for t in self._topics.of_kind(*types.TRANSFORMS) if "static" not in t.name)
        return next((t for t in moving if next(wheel_transforms(self._bag, t), None)), None)

    @functools.cached_property
    def _mounts(self) -> Mounts:
        wheels, base = self._topics.candidates["odometry"], None
        if len(wheels) == 1 and not self.source.odometry:
            base = getattr(self._first(wheels[0]), "child_frame_id", None)
        return Mounts(self._bag, base)

    @functools.cached_property
    def _laser_mount(self) -> frames.Floats | None:
        scans = self._topics.candidates["scan"]
        first = self._first(scans[0]) if len(scans) == 1 else None
        return None if first is None else self._mounts.robot_from(first.header.frame_id)

    @functools.cached_property
    def _gyros(self) -> list[list[Topic]]:
        return inertial.gyros(self._topics.candidates["imu"], self._first)

    def _add_imu(self, streams: Streams, clocks: Sequence[Clock]) -> None:
        if len(self._gyros) > 1:
            raise self._topics.unclear("imu", [unit[0] for unit in self._gyros])
        if self._gyros:
            topic, *twins = self._gyros[0]
            if twins:
                self.account.assumed.append(
                    f"{topic.name} is the best topic of its inertial unit: source.topics.imu "
                    "names another"
                )
            streams.add(self._stream(topic, "imu", lambda: inertial.imu_sample))
        elif topics := self._topics.candidates["imu"]:
            raise InputError(
                f"{listed(topics)} in {self.path} has no angular velocity. Record a gyro's topic."
            )
        else:
            super()._add_imu(streams, clocks)

    def _wheels(self) -> Stream:
        named = self._topics.candidates["odometry"]
        topic = self._wheels_in_tf if not named else None
        topic = topic or self._topics.choose("odometry")
        if topic.kind not in types.TRANSFORMS:
            messages = self._decoded(topic) if topic.kind == types.ODOMETRY else ()
            both = ((sensors.wheel_sample(*each), sensors.speed_sample(*each)) for each in messages)
            if not only_speeds(both):
                return self._stream(topic, "odometry", lambda: sensors.wheel_sample)
            self.account.assumed.append(ONLY_SPEEDS.format(self._name(topic)))
            return self._stream(topic, "odometry", lambda: sensors.speed_sample)
        self._used.add(topic.name)
        found = functools.partial(wheel_transforms, self._bag, topic)
        return Stream(
            self._name(topic),
            "odometry",
            lambda: ([sensors.wheel_sample(*each)] for each in found()),
            survey(lambda: (time for time, _ in found())),
        )

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        topic = self._topics.choose(camera)
        return self._stream(topic, "image", lambda: sensors.Camera(camera, self._name(topic)).image)

    def _add_more(self, streams: Streams) -> None:
        scans = self._topics.candidates["scan"]
        if len(scans) == 1:
            self._add_scans(streams, scans[0])
        elif scans:
            streams.damage.append(f"the scans are left out: {self._topics.unclear('scan')}")
        streams.damage += self._bag.damage

    def _add_scans(self, streams: Streams, topic: Topic) -> None:
        mount = np.eye(4) if self._laser_mount is None else self._laser_mount
        tilted = f"TF tilts the laser of {topic.name} by {(tilt := _tilt_deg(mount)):.0f} degrees"
        if tilt > STEEPEST:
            streams.damage.append(
                f"the scans are left out: {tilted}, and the limit is {STEEPEST:g}"
            )
            return
        if tilt > LEVEL:
            self.account.assumed.append(f"the scans are level, though {tilted}")
        if upside_down := bool(mount[2, 2] < 0):
            self.account.read.append("TF has the laser upside down, so each scan is reversed")
        convert = functools.partial(sensors.scan_sample, upside_down=upside_down)
        streams.add(self._stream(topic, "scan", lambda: convert))

    def _note_camera_info(self, camera: str) -> None:
        if topic := self._topics.camera_info(camera):
            self._used.add(topic.name)
            self.account.read.append(f"{self._name(topic)}: the calibration of {camera}")

    def _stream(
        self, topic: Topic, source: str, converter: Callable[[], Callable[[float, Any], Sample]]
    ) -> Stream:
        def rows() -> Iterator[list[Sample]]:
            convert = converter()
            return ([convert(time, message)] for time, message in self._decoded(topic))

        self._used.add(topic.name)
        if not topic.stamped:
            self.account.assumed.append(
                f"{topic.name} was measured when it arrived, as its headers have no stamps"
            )
        return Stream(self._name(topic), source, rows, self._bag.stamps(topic))

    def _name(self, topic: Topic) -> str:
        return f"{topic.name} in {self.path}"

    def _decoded(self, topic: Topic) -> Iterator[tuple[float, Any]]:
        for message in self._bag.messages(topic.name):
            sound = message.channel.kind == topic.kind
            yield topic.time_of(message), types.decode(message) if sound else None

    def _first(self, topic: Topic) -> Any:
        return next((message for _, message in self._decoded(topic) if message is not None), None)

    def _camera_info(self, eye: str) -> Any:
        topic = self._topics.camera_info(eye)
        if topic is None or (info := self._first(topic)) is None:
            raise InputError(
                f"{self.path} has no camera info for {self._topics.choose(eye).name}: it holds "
                f"{self.holds()}. Give --config with a table [stereo]."
            )
        return info


def _tilt_deg(mount: frames.Floats) -> float:
    return math.degrees(math.acos(min(abs(mount[2, 2]), 1.0)))


def _numbers(info: Any) -> CameraInfo:
    """ROS 1 writes the names of the matrices in capitals."""
    k, d, r, p = (getattr(info, n if hasattr(info, n) else n.upper()).tolist() for n in "kdrp")
    return CameraInfo((info.width, info.height), info.distortion_model, k, d, r, p)
