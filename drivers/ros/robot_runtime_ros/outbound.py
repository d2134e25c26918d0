"""From the daemon to ROS: the pose, the transform, the grid and the landmarks."""

from __future__ import annotations

import time
from collections import deque

from robot_runtime_ros import outputs
from robot_runtime_ros.grid import GridAssembler
from robot_runtime_ros.link import Body
from robot_runtime_ros.middleware import Middleware, Outlet
from robot_runtime_ros.parameters import NANOSECONDS, PARAMETERS
from robot_runtime_ros.problems import Problems, UnusableError
from robot_runtime_ros.rigid import Rigid
from robot_runtime_ros.settings import Settings
from robot_runtime_ros.timeline import Timeline
from robot_runtime_ros.transforms import MapToOdom, Stamped

# In these states the robot has a place on the map. One that the node does not know may not.
_LOCALISED = ("starting", "tracking", "dead_reckoning")


def advertise(
    ros: Middleware, problems: Problems, topic: str, kind: str, latched: bool = False
) -> Outlet | None:
    """None if the topic is off."""

    def mismatched(policy: str) -> None:
        offered = "transient local" if latched else "volatile"
        problems.report(
            (topic, "qos"),
            f"a subscriber of {name} asks for a QoS of another {policy}, and gets nothing. Make "
            f"it {offered}, with no deadline and automatic liveliness.",
        )

    if not (topic and problems.is_installed(kind, topic)):
        return None
    name = ros.resolve(topic)
    return ros.advertise(topic, kind, latched, mismatched)


class PoseOutbound:
    """Publishes each pose under its ROS stamp, and the transform that follows from it."""

    def __init__(
        self, ros: Middleware, settings: Settings, problems: Problems, timeline: Timeline
    ) -> None:
        self._ros, self._problems, self._timeline = ros, problems, timeline
        self._outputs = outputs.Outputs(ros, settings.map_frame, settings.odom_frame)
        self._map_to_odom = MapToOdom(settings.transform_tolerance)
        self._times: deque[float] = deque(maxlen=PARAMETERS.remembered_poses)
        self._pose = advertise(ros, problems, "/robot_runtime/pose", outputs.POSE)
        tf_topic = "/tf" if settings.tf_broadcast else ""
        self._tf = advertise(ros, problems, tf_topic, outputs.TRANSFORMS)

    def add_odometry(self, stamp: int, odom_from_base: Rigid) -> None:
        self._broadcast(self._map_to_odom.add_odometry(stamp, odom_from_base))

    def add_pose(self, body: Body) -> None:
        map_from_base, stamp = outputs.map_from_base(body), self._stamp(body["time"])
        is_usable = body["state"] in _LOCALISED
        if body.get("scale_free"):
            is_usable = False
            self._problems.report(
                "scale",
                "the pose is not in metres, so no transform is published. Give the daemon the "
                'wheels: add "odometry" to its bridge\'s provides.',
            )
        if not is_usable:
            self._map_to_odom.drop_waiting()
        # A frame may have the stamp of earlier odometry, and tf2 takes each stamp only once.
        if stamp is None or body["time"] in self._times:
            return
        self._times.append(body["time"])
        if is_usable:
            # First, so that whoever hears of the pose can look it up.
            self._broadcast(self._map_to_odom.add_pose(stamp, map_from_base))
        if self._pose:
            self._pose.publish(self._outputs.pose(stamp, map_from_base, body["covariance"]))

    def _stamp(self, local: float) -> int | None:
        age = time.monotonic() - local
        if age < -PARAMETERS.newest_stamp_s:
            stamp = None
        elif self._timeline.has_begun:
            stamp = self._timeline.to_ros(local)
        else:  # the daemon has sensors of its own
            recent = age < PARAMETERS.history_s
            stamp = max(self._ros.now() - round(age * NANOSECONDS), 0) if recent else None
        if stamp is None:
            self._problems.report(
                "daemon's clock",
                "the daemon's poses are not on this computer's clock, and are dropped. Run the "
                "node on the daemon's computer, and the daemon without source.recording.",
                patient=True,
            )
        else:
            self._problems.withdraw("daemon's clock")
        return stamp

    def _broadcast(self, transforms: list[Stamped]) -> None:
        if transforms and self._tf:
            self._tf.publish(self._outputs.transforms(transforms))


class MapOutbound:
    """Publishes the grid and the landmarks, both latched."""

    def __init__(self, ros: Middleware, settings: Settings, problems: Problems) -> None:
        self._ros, self._problems, self._grid_topic = ros, problems, settings.grid_topic
        self._outputs = outputs.Outputs(ros, settings.map_frame, settings.odom_frame)
        self._grid = advertise(ros, problems, settings.grid_topic, outputs.GRID, latched=True)
        self._cloud = advertise(ros, problems, "/robot_runtime/landmarks", outputs.CLOUD, True)
        self._assembler = GridAssembler()
        self._grid_due = 0.0

    def wanted(self) -> set[str]:
        """The telemetry's topics. A large map takes long to decode, so only if someone looks."""
        wanted = {"grid": self._grid, "map": self._cloud and self._cloud.subscribers()}
        return {topic for topic, reason in wanted.items() if reason}

    def add_tiles(self, body: Body) -> None:
        self._assembler.add(body)

    def add_landmarks(self, body: Body) -> None:
        if self._cloud:
            self._cloud.publish(self._outputs.cloud(self._ros.now(), body["landmarks"]))

    def publish_grid(self) -> None:
        if not self._grid or time.monotonic() < self._grid_due:
            return
        try:
            if grid := self._assembler.take():
                self._grid.publish(self._outputs.grid(self._ros.now(), grid))
                self._grid_due = time.monotonic() + PARAMETERS.grid_s
        except UnusableError as error:
            self._problems.report("grid", f"{self._grid_topic} {error}")
