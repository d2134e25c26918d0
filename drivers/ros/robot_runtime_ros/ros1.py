"""robot-runtime-ros1"""

from __future__ import annotations

import sys
import time
from typing import Callable

from robot_runtime_ros.middleware import Level, Message, Outlet, message_class
from robot_runtime_ros.parameters import NANOSECONDS, PARAMETERS
from robot_runtime_ros.relay import Relay
from robot_runtime_ros.settings import SettingsError

try:
    import rosgraph
    import rospy
except ImportError as error:
    print(f"robot-runtime-ros1: {error}. Source ROS 1's setup.bash first.", file=sys.stderr)
    sys.exit(2)

_BUFFER = 2**24  # bytes. With less than a whole picture, rospy falls ever further behind


class Ros1:
    """The `Middleware` of rospy. Its transport is always reliable, and has no QoS to mismatch."""

    def __init__(self) -> None:
        self._published: dict[str, list[str]] = {}

    def is_running(self) -> bool:
        return not rospy.core.is_shutdown_requested()

    def simulated(self) -> bool:
        return not rospy.rostime.is_wallclock()

    def now(self) -> int:
        return self.time_of(rospy.Time.now())

    def stamp(self, time: int) -> Message:
        return rospy.Time(*divmod(time, NANOSECONDS))

    def time_of(self, stamp: Message) -> int:
        return int(stamp.to_nsec())

    def resolve(self, topic: str) -> str:
        if not rosgraph.names.is_legal_name(topic):
            raise SettingsError(f"{topic!r} is no name for a topic. Correct it.")
        return str(rospy.resolve_name(topic))

    def published(self) -> dict[str, list[str]]:
        """Connections outlive the master. While it is away, its last answer holds."""
        try:
            self._published = {topic: [kind] for topic, kind in rospy.get_published_topics()}
        except (OSError, rospy.ROSException):
            rospy.logwarn_once("the ROS master does not answer. Start it, and then all nodes.")
        return self._published

    def subscribe(
        self,
        topic: str,
        kind: str,
        on_message: Callable[[Message], None],
        depth: int,
        reliable: bool,
        on_mismatch: Callable[[str], None],
        on_loss: Callable[[], None] | None = None,
    ) -> None:
        options = {"queue_size": depth, "buff_size": _BUFFER, "tcp_nodelay": True}
        rospy.Subscriber(topic, message_class(kind), on_message, **options)

    def advertise(
        self, topic: str, kind: str, latched: bool, on_mismatch: Callable[[str], None]
    ) -> Outlet:
        depth = 1 if latched else PARAMETERS.output_queue
        outlet = rospy.Publisher(
            topic, message_class(kind), latch=latched, queue_size=depth, tcp_nodelay=True
        )
        return Outlet(outlet.publish, outlet.get_num_connections)

    def log(self, level: Level, text: str) -> None:
        {"info": rospy.loginfo, "warning": rospy.logwarn, "error": rospy.logerr}[level]("%s", text)


def main() -> int:
    try:
        rospy.init_node("robot_runtime")
        relay = Relay(Ros1(), rospy.get_param("~", {}))
    except SettingsError as error:
        print(f"robot-runtime-ros1: {error}", file=sys.stderr)
        return 2
    except (rospy.ROSInitException, rospy.ROSInterruptException):
        if rospy.core.is_shutdown_requested():  # while it waited for the master
            return 0
        raise
    with relay:
        while not (rospy.is_shutdown() or relay.failed):
            time.sleep(PARAMETERS.tick_s)
    return int(relay.failed)


if __name__ == "__main__":
    sys.exit(main())
