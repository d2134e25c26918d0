"""robot-runtime-ros2"""

from __future__ import annotations

import contextlib
import sys
from functools import partial
from typing import Any, Callable

from robot_runtime_ros.middleware import Level, Message, Outlet, message_class, new_message
from robot_runtime_ros.parameters import NANOSECONDS, PARAMETERS
from robot_runtime_ros.relay import Relay
from robot_runtime_ros.settings import DEFAULTS, SettingsError

try:
    import rclpy
    from rclpy.exceptions import NameValidationException
    from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor
    from rclpy.impl.implementation_singleton import rclpy_implementation as binding
    from rclpy.publisher import PublisherEventCallbacks
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_policy_name_from_kind
    from rclpy.subscription import SubscriptionEventCallbacks
except ImportError as error:
    print(f"robot-runtime-ros2: {error}. Source ROS 2's setup.bash first.", file=sys.stderr)
    sys.exit(2)

_OF_ROS = ("use_sim_time", "start_type_description_service")  # parameters of every node


class Ros2:
    """The `Middleware` of rclpy."""

    def __init__(self, node: Any) -> None:
        self._node = node

    def parameters(self) -> dict[str, Any]:
        """Those that were given. The others are declared, so that `ros2 param` shows them."""
        given = self._node.get_parameters_by_prefix("")
        values = {name: each.value for name, each in given.items() if name not in _OF_ROS}
        self._node.declare_parameters(
            "", [each for each in DEFAULTS.items() if each[0] not in given]
        )
        return values

    def is_running(self) -> bool:
        return bool(rclpy.ok())

    def simulated(self) -> bool:
        return bool(self._node.get_parameter("use_sim_time").value)

    def now(self) -> int:
        return int(self._node.get_clock().now().nanoseconds)

    def stamp(self, time: int) -> Message:
        seconds, rest = divmod(time, NANOSECONDS)
        return new_message("builtin_interfaces/Time", sec=seconds, nanosec=rest)

    def time_of(self, stamp: Message) -> int:
        return int(stamp.sec * NANOSECONDS + stamp.nanosec)

    def resolve(self, topic: str) -> str:
        try:
            return str(self._node.resolve_topic_name(topic))
        except (NameValidationException, binding.RCLError, ValueError):
            raise SettingsError(f"{topic!r} is no name for a topic. Correct it.") from None

    def published(self) -> dict[str, list[str]]:
        node = self._node
        publishers = {
            topic: node.get_publishers_info_by_topic(topic)
            for topic, _ in node.get_topic_names_and_types()
        }
        return {
            topic: [each.topic_type.replace("/msg/", "/") for each in found]
            for topic, found in publishers.items()
            if found
        }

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
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=depth, reliability=reliability)
        create = partial(
            self._node.create_subscription, message_class(kind), topic, on_message, qos
        )
        events = _events(SubscriptionEventCallbacks, on_mismatch)
        events.message_lost = (lambda _: on_loss()) if on_loss else None
        try:
            create(event_callbacks=events)
        except binding.UnsupportedEventTypeError:  # not every middleware reports these
            create()

    def advertise(
        self, topic: str, kind: str, latched: bool, on_mismatch: Callable[[str], None]
    ) -> Outlet:
        qos = QoSProfile(depth=PARAMETERS.output_queue)
        if latched:
            qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        create = partial(self._node.create_publisher, message_class(kind), topic, qos)
        try:
            outlet = create(event_callbacks=_events(PublisherEventCallbacks, on_mismatch))
        except binding.UnsupportedEventTypeError:
            outlet = create()
        return Outlet(outlet.publish, outlet.get_subscription_count)

    def log(self, level: Level, text: str) -> None:
        # rclpy allows one severity for each line of source.
        if level == "info":
            self._node.get_logger().info(text)
        elif level == "warning":
            self._node.get_logger().warning(text)
        else:
            self._node.get_logger().error(text)


def _events(callbacks: Any, on_mismatch: Callable[[str], None]) -> Any:
    """In place of rclpy's own warning, which names no cure."""

    def mismatched(event: Any) -> None:
        policy = qos_policy_name_from_kind(event.last_policy_kind)
        on_mismatch(policy.replace("_QOS_POLICY", "").lower())

    return callbacks(incompatible_qos=mismatched, use_default_callbacks=False)


def main() -> int:
    try:
        rclpy.init()
        node = rclpy.create_node(
            "robot_runtime", automatically_declare_parameters_from_overrides=True
        )
        ros = Ros2(node)
        relay = Relay(ros, ros.parameters())
    except (SettingsError, binding.RCLError, binding.UnknownROSArgsError) as error:
        print(f"robot-runtime-ros2: {error}", file=sys.stderr)
        return 2
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    with relay, contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        try:
            while rclpy.ok() and not relay.failed:
                executor.spin_once(PARAMETERS.diagnostics_s)
        except RuntimeError:  # a signal can end the context in the middle of a call
            if rclpy.ok():
                raise
    node.destroy_node()
    rclpy.try_shutdown()
    return int(relay.failed)


if __name__ == "__main__":
    sys.exit(main())
