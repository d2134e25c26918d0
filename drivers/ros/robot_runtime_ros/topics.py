"""The sensors' topics: subscribing to them, and saying why one is silent."""

from __future__ import annotations

import itertools
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Callable, Mapping

from robot_runtime_ros.middleware import Message, Middleware
from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.problems import Problems
from robot_runtime_ros.settings import Settings, SettingsError

_PICTURES = ("sensor_msgs/Image", "sensor_msgs/CompressedImage")
_LARGE = "Have the camera publish mono8 or compressed pictures, or see docs/ros.md#large-frames."
# For each of the bridge's streams, the parameter that names its topic, and what that may carry.
_STREAMS = {
    "odometry": ("odom_topic", ("nav_msgs/Odometry",)),
    "omni": ("image_topic", _PICTURES),
    "left": ("left_topic", _PICTURES),
    "right": ("right_topic", _PICTURES),
    "imu": ("imu_topic", ("sensor_msgs/Imu",)),
    "scan": ("scan_topic", ("sensor_msgs/LaserScan",)),
}


@dataclass
class Topic:
    stream: str
    parameter: str
    given: str  # ROS would remap a resolved name a second time
    name: str
    kinds: tuple[str, ...]
    heard_at: float = field(default_factory=time.monotonic)
    is_subscribed: bool = False
    mismatch: str = ""  # the QoS policy in which a publisher is incompatible
    passed: int = 0
    dropped: int = 0

    @property
    def carries_pictures(self) -> bool:
        return self.kinds == _PICTURES

    @property
    def silence(self) -> float:
        return time.monotonic() - self.heard_at


class Topics:
    """A camera's topic is subscribed to once its publisher shows whether it is compressed."""

    def __init__(
        self,
        ros: Middleware,
        settings: Settings,
        problems: Problems,
        on_message: Callable[[Topic, Message], None],
    ) -> None:
        self._ros, self._problems, self._on_message = ros, problems, on_message
        self._reliable = settings.reliable
        self._due = 0.0
        self.all: list[Topic] = []
        for stream, (parameter, kinds) in _STREAMS.items():
            given = getattr(settings, parameter)
            if given and problems.is_installed(kinds[0], given):
                self.all.append(Topic(stream, parameter, given, ros.resolve(given), kinds))
        for first, second in itertools.combinations(self.all, 2):
            if first.name == second.name:
                raise SettingsError(
                    f"{first.parameter} and {second.parameter} are both {first.name}. Correct one."
                )

    def start(self) -> None:
        for topic in self.all:
            if len(topic.kinds) == 1:
                self._subscribe(topic, topic.kinds[0])

    def watch(self) -> None:
        """Call it a few times a second."""
        awaited = [topic for topic in self.all if not topic.is_subscribed]
        silent = [topic for topic in self.all if topic.silence > PARAMETERS.silent_s]
        if not (awaited or silent) or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + PARAMETERS.graph_s
        published = self._ros.published()
        for topic in awaited:
            kinds = [kind for kind in published.get(topic.name, ()) if kind in topic.kinds]
            if kinds:
                topic.heard_at = time.monotonic()
                self._subscribe(topic, kinds[0])
        for topic in silent:
            cause, text = _why_silent(topic, published, self._reliable)
            # Patient, because discovery and a driver that starts pass through several causes.
            self._problems.report((topic.name, cause), text, patient=True)

    def _subscribe(self, topic: Topic, kind: str) -> None:
        depth = PARAMETERS.picture_queue if topic.carries_pictures else PARAMETERS.sample_queue
        heard, mismatched = partial(self._heard, topic), partial(setattr, topic, "mismatch")
        lost = partial(self._lost, topic) if topic.carries_pictures else None
        self._ros.subscribe(topic.given, kind, heard, depth, self._reliable, mismatched, lost)
        topic.is_subscribed = True

    def _lost(self, topic: Topic) -> None:
        topic.heard_at = time.monotonic()  # so that its silence is not a second problem
        self._problems.report(
            (topic.name, "lost"),
            f"ROS keeps losing the frames of {topic.name}, as DDS does with large ones. {_LARGE}",
            patient=True,
        )

    def _heard(self, topic: Topic, message: Message) -> None:
        topic.heard_at, topic.mismatch = time.monotonic(), ""
        self._on_message(topic, message)


def _why_silent(
    topic: Topic, published: Mapping[str, list[str]], reliable: bool
) -> tuple[str, str]:
    """The cause in a word, and a sentence with the cure."""
    fitting = sorted(name for name, kinds in published.items() if set(kinds) & set(topic.kinds))
    wanted = " or ".join(topic.kinds)
    cure = f"Start its driver, or set {topic.parameter} to a topic of {wanted}, or to none."
    if fitting:
        cure = f"Start its driver, or set {topic.parameter} to {' or '.join(fitting)}."
    if topic.name not in published:
        return "absent", f"{topic.name} has no publisher. {cure}"
    if topic.name not in fitting:
        return "kind", f"{topic.name} carries {published[topic.name][0]}, not {wanted}. {cure}"
    if topic.mismatch:
        cure = "Give the publisher ROS's sensor-data QoS."
        if reliable and topic.mismatch == "reliability":
            cure = "Set reliable to false, or make the publisher reliable."
        return "qos", f"the publisher of {topic.name} has a QoS of another {topic.mismatch}. {cure}"
    cure = "Check its driver and the sensor's cable, or that the simulation runs."
    return "silent", f"{topic.name} has a publisher, but is silent. {cure}"
