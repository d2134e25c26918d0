"""From ROS to the daemon: each sensor's message is checked, dated and sent to the bridge."""

from __future__ import annotations

import time
from typing import Callable

from robot_runtime_ros import inputs
from robot_runtime_ros.link import Body, BridgeSender
from robot_runtime_ros.middleware import Message, Middleware
from robot_runtime_ros.parameters import NANOSECONDS, PARAMETERS
from robot_runtime_ros.pictures import Camera
from robot_runtime_ros.problems import Problems, UnusableError
from robot_runtime_ros.rigid import Rigid
from robot_runtime_ros.settings import Settings, frame_name
from robot_runtime_ros.timeline import Timeline
from robot_runtime_ros.topics import Topic


class Inbound:
    """The odometry leads the timeline. Until there is any, the first topic that is heard does."""

    def __init__(
        self,
        ros: Middleware,
        settings: Settings,
        problems: Problems,
        timeline: Timeline,
        bridge: BridgeSender | None,
        on_odometry: Callable[[int, Rigid], None],
    ) -> None:
        self._ros, self._settings, self._problems = ros, settings, problems
        self._timeline, self._bridge, self._on_odometry = timeline, bridge, on_odometry
        self._cameras = {name: Camera(name) for name in ("omni", "left", "right")}
        self._leader: Topic | None = None
        self._simulated = ros.simulated()

    def add(self, topic: Topic, message: Message) -> None:
        stamp = self._ros.time_of(message.header.stamp)
        local = self._date(topic, stamp)
        try:
            passed = local is not None and self._send(topic, message, stamp, local)
        except UnusableError as error:
            self._problems.report((topic.name, "unusable"), f"{topic.name} {error}")
            passed = False
        topic.passed += passed
        topic.dropped += not passed

    def _send(self, topic: Topic, message: Message, stamp: int, local: float) -> bool:
        name, content = topic.stream, None
        fields: Body
        if topic.carries_pictures:
            name, (fields, content) = "image", self._cameras[name].convert(message)
        elif name == "scan":
            fields, content = inputs.scan(message, self._settings.scan_upside_down)
        elif name == "imu":
            fields = inputs.imu(message, self._timeline.slope)
        else:
            odom_from_base = inputs.pose_in(message)
            if self._has_our_frames(topic, message):
                self._on_odometry(stamp, odom_from_base)
            fields = inputs.odometry(odom_from_base)
        fields.update(time=local, clock="monotonic")
        contents = () if content is None else (content,)
        return self._bridge is None or self._bridge.send(name, fields, *contents)

    def _has_our_frames(self, topic: Topic, message: Message) -> bool:
        """Whether a transform to `odom_frame` would join the robot's tree."""
        settings = self._settings
        parent = frame_name(message.header.frame_id) or settings.odom_frame
        child = frame_name(message.child_frame_id) or settings.base_frame
        joins = parent == settings.odom_frame
        cures = [] if joins else [f"odom_frame to {parent!r}"]
        cures += [] if child == settings.base_frame else [f"base_frame to {child!r}"]
        if cures:
            effect = "the pose is that of the latter" if joins else "no transform is published"
            self._problems.report(
                (topic.name, "frames"),
                f"{topic.name} leads from the frame {parent!r} to {child!r}, so {effect}. Set "
                f"{' and '.join(cures)}, or correct its driver.",
            )
        return joins

    def _date(self, topic: Topic, stamp: int) -> float | None:
        # In this order a delay between the two readings can only make `latest` later.
        age, latest = (self._ros.now() - stamp) / NANOSECONDS, time.monotonic()
        if not self._simulated and 0 <= age < PARAMETERS.oldest_stamp_s:
            latest -= age
        if stamp and (self._leader is None or topic.stream == "odometry"):
            self._leader = topic
        if not stamp or self._leader is None:
            local, complaint = None, "has no stamps. Have its driver fill in header.stamp."
        elif topic is self._leader:
            local = self._lead(topic, stamp, latest, age)
            complaint = "has stamps that do not rise. Have its driver stamp each message anew."
        else:
            local = self._timeline.follow(stamp, latest)
            complaint = (
                f"has stamps {self._timeline.skew(stamp):+.1f} s from those of "
                f"{self._leader.name}, and is dropped. Give both drivers one clock: the same "
                "use_sim_time, and chrony between computers."
            )
        if local is None:
            self._problems.report((topic.name, "stamps"), f"{topic.name} {complaint}", patient=True)
        else:
            self._problems.withdraw((topic.name, "stamps"))
        return local

    def _lead(self, topic: Topic, stamp: int, latest: float, age: float) -> float | None:
        steps = self._timeline.steps_back
        local = self._timeline.lead(stamp, latest)
        if self._timeline.steps_back > steps and topic.passed:  # else it has just taken the lead
            self._problems.report(
                "step",
                f"the stamps of {topic.name} stepped back, and the daemon goes on from there. If "
                "that goes on, see that only one node publishes the topic.",
            )
        if self._simulated or -PARAMETERS.newest_stamp_s < age < PARAMETERS.oldest_stamp_s:
            self._problems.withdraw("clock")
        elif local is not None:
            self._problems.report(
                "clock",
                f"{topic.name} has stamps {-age:+.1f} s from this computer's clock, so arrival "
                "dates them. Set use_sim_time for a bag or a simulator, or else run chrony.",
                patient=True,
            )
        return local
