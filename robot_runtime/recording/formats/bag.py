"""ROS 1 and ROS 2 bags."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from robot_runtime.configuration.camera_info import CameraInfo, camera_of, settings_from_camera_info
from robot_runtime.configuration.cameras.imported import NARROW_DEG, import_mirror
from robot_runtime.configuration.schema import CAMERAS, EYES
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Odometry, Sample, Velocity
from robot_runtime.recording.formats import frames
from robot_runtime.recording.formats.layout import Layout
from robot_runtime.recording.ros import exported_run, sensors, types
from robot_runtime.recording.ros.bag_files import BagFiles, Topic, listed
from robot_runtime.recording.ros.topics import Topics
from robot_runtime.recording.ros.transforms import robot_from, wheel_transforms
from robot_runtime.recording.streams import Stream, Streams
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.truth import Truth


class Bag(Layout):
    """Each topic is read by itself and merged by its stamps, whatever the order of arrival."""

    def __init__(self, path: Path, source: SourceSettings, files: Sequence[Path]) -> None:
        super().__init__(path, source)
        self._bag = BagFiles(path, files)
        self._topics = Topics(self._bag, source.topics)

    def cameras(self) -> list[str]:
        return [camera for camera in CAMERAS if self._topics.candidates[camera]]

    def holds(self) -> str:
        damage = f" ({self._bag.damage[0]})" if self._bag.damage else ""
        return listed(list(self._bag.topics.values())) + damage

    def run(self) -> exported_run.ExportedRun | None:
        exported = self._bag.topics.keys() >= {exported_run.START, exported_run.INPUT}
        return exported_run.ExportedRun(self._bag) if exported else None

    def head(self) -> dict[str, Any]:
        left, right = (self._camera_info(eye) for eye in EYES)
        rectified = "rect" in self._topics.choose("left").name.lower()
        infos, origin = [_numbers(left), _numbers(right)], f"the camera info in {self.path}"
        head = dict(settings_from_camera_info(infos, rectified, origin).settings)
        if (mount := robot_from(self._bag, left.header.frame_id)) is not None:
            # The frame should be an optical one, but many drivers name the camera's body.
            upright = mount[2, 2] > frames.ALIGNED
            head |= frames.mount_settings(mount if upright else mount @ frames.OPTICAL_FROM_CAMERA)
        return head

    def mirror(self) -> dict[str, Any]:
        """Most camera info is a pinhole's, or blank, which says nothing of a mirror."""
        table: dict[str, Any] = {}
        with contextlib.suppress(InputError, ValueError):
            camera = camera_of(_numbers(self._camera_info("omni")))
            if camera.view_deg >= NARROW_DEG:
                table = dict(import_mirror(camera).settings)
        first = self._first(self._topics.choose("omni"))
        mount = None if first is None else robot_from(self._bag, first.header.frame_id)
        return table if mount is None else table | {"position": mount[:3, 3].tolist()}

    def truth(self) -> Truth | None:
        topic = self._bag.topics.get(exported_run.TRUTH)
        if (own := super().truth()) or topic is None or topic.kind != types.POSE:
            return own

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

    def _wheels(self) -> Stream:
        named = self._topics.candidates["odometry"]
        topic = self._wheels_in_tf if not named else None
        topic = topic or self._topics.choose("odometry")
        if topic.kind not in types.TRANSFORMS:
            convert = sensors.speed_sample if self._only_speeds(topic) else sensors.wheel_sample
            return self._stream(topic, "odometry", lambda: convert)
        found = functools.partial(wheel_transforms, self._bag, topic)
        return Stream(
            self._name(topic),
            "odometry",
            lambda: ([sensors.wheel_sample(*each)] for each in found()),
            survey(lambda: (time for time, _ in found())),
        )

    def _only_speeds(self, topic: Topic) -> bool:
        """Some drivers leave the pose of their odometry at zero."""
        moved = False
        for time, message in self._decoded(topic) if topic.kind == types.ODOMETRY else ():
            pose, speed = sensors.wheel_sample(time, message), sensors.speed_sample(time, message)
            if isinstance(pose, Odometry) and isinstance(speed, Velocity):
                if math.hypot(pose.x, pose.y, pose.yaw) > 0:
                    return False
                moved |= math.hypot(speed.forward, speed.turn) > 0
        return moved

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        topic = self._topics.choose(camera)
        return self._stream(topic, "image", lambda: sensors.Camera(camera, self._name(topic)).image)

    def _add_more(self, streams: Streams) -> None:
        scans = self._topics.candidates["scan"]
        if len(scans) == 1:
            streams.add(self._stream(scans[0], "scan", lambda: sensors.scan_sample))
        elif scans:
            streams.damage.append(f"the scans are left out: {self._topics.unclear('scan')}")
        streams.damage += self._bag.damage

    def _stream(
        self, topic: Topic, source: str, converter: Callable[[], Callable[[float, Any], Sample]]
    ) -> Stream:
        def rows() -> Iterator[list[Sample]]:
            convert = converter()
            return ([convert(time, message)] for time, message in self._decoded(topic))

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


def _numbers(info: Any) -> CameraInfo:
    """ROS 1 writes the names of the matrices in capitals."""
    k, d, r, p = (getattr(info, n if hasattr(info, n) else n.upper()).tolist() for n in "kdrp")
    return CameraInfo((info.width, info.height), info.distortion_model, k, d, r, p)
