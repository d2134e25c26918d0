"""RViz's 2D Pose Estimate, passed to the daemon as `set-pose`."""

from __future__ import annotations

import queue

from robot_runtime_ros import inputs, outputs
from robot_runtime_ros.link import Body, Link, control_address, request
from robot_runtime_ros.middleware import Message, Middleware
from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.problems import Problems, UnusableError
from robot_runtime_ros.settings import Settings

TOPIC = "/initialpose"


class Hints:
    """The daemon verifies a hint. Its verdict comes later, as an event."""

    def __init__(self, ros: Middleware, settings: Settings, problems: Problems, link: Link) -> None:
        self._ros, self._settings, self._problems, self._link = ros, settings, problems, link
        self._waiting: queue.SimpleQueue[Body] = queue.SimpleQueue()
        link.control().close()  # so that a wrong address is told now

    def start(self) -> None:
        if self._problems.is_installed(outputs.POSE, TOPIC):
            self._ros.subscribe(TOPIC, outputs.POSE, self._add, 1, True, self._mismatched)

    def forward(self) -> None:
        """Wait a moment for a hint, and then for the daemon's answer to it."""
        try:
            hint = self._waiting.get(timeout=PARAMETERS.tick_s)
        except queue.Empty:
            return
        while not self._waiting.empty():
            hint = self._waiting.get()  # the later one takes its place
        reply = request(self._link, "set-pose", hint)
        if reply is None:
            self._ros.log(
                "error",
                f"no daemon answers the hint at {control_address(self._settings)}. Start it, and "
                "join its group, robot-runtime, or set control to its control.bind.",
            )
        elif reply.get("ok"):
            place = "x {x:.2f} m, y {y:.2f} m, yaw {yaw:.2f} rad".format(**hint)
            self._ros.log("info", f"the daemon has taken the hint {place}")
        else:
            self._ros.log("error", f"the daemon refuses the hint: {reply.get('error')}")

    def _add(self, message: Message) -> None:
        try:
            self._waiting.put(inputs.hint(message, self._settings.map_frame))
        except UnusableError as error:
            self._problems.report(TOPIC, f"{TOPIC} {error}")

    def _mismatched(self, policy: str) -> None:
        self._problems.report(
            (TOPIC, "qos"),
            f"a publisher of {TOPIC} has a QoS of another {policy}, and is not heard. Give it "
            "ROS's default QoS, which is reliable.",
        )
