"""The node without ROS: its parts, wired together, and the threads that run them."""

from __future__ import annotations

import threading
import traceback
import zlib
from typing import Any, Callable, Mapping

import zmq

from robot_runtime_ros.diagnostics import Diagnostics
from robot_runtime_ros.hints import Hints
from robot_runtime_ros.inbound import Inbound
from robot_runtime_ros.link import Body, BridgeSender, Link, received
from robot_runtime_ros.middleware import Message, Middleware
from robot_runtime_ros.outbound import MapOutbound, PoseOutbound
from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.problems import Problems
from robot_runtime_ros.settings import read_settings
from robot_runtime_ros.timeline import Timeline
from robot_runtime_ros.topics import Topic, Topics


class Relay:
    """Poses have a thread of their own, so that no map, hint or query of the graph delays one.

    The constructor raises `SettingsError`. Use it in a `with`, and leave that when it has `failed`.
    """

    def __init__(self, ros: Middleware, parameters: Mapping[str, Any]) -> None:
        settings, warnings = read_settings(parameters)
        self.failed = False
        self._ros, self._settings = ros, settings
        self._problems = problems = Problems(ros.log)
        for warning in warnings:
            ros.log("warning", warning)
        self._link = link = Link(settings)
        self._bridge = BridgeSender(link) if settings.bridge else None
        self._pose_socket, self._map_socket = link.telemetry(), link.telemetry()
        for name in ("pose", "event", "health"):
            self._pose_socket.setsockopt_string(zmq.SUBSCRIBE, name)
        self._subscribed: set[str] = set()  # on the map's socket
        timeline = Timeline(ros.simulated())
        self._lock = threading.Lock()  # of the timeline, the transform and the bridge's sockets
        self._poses = PoseOutbound(ros, settings, problems, timeline)
        self._maps = MapOutbound(ros, settings, problems)
        self._inbound = Inbound(
            ros, settings, problems, timeline, self._bridge, self._poses.add_odometry
        )
        self._topics = Topics(ros, settings, problems, self._add_sample)
        self._diagnostics = Diagnostics(ros, settings, problems, self._topics.all)
        self._hints = Hints(ros, settings, problems, link)
        self._handlers: dict[str, Callable[[Body], None]] = {
            "pose": self._add_pose,
            "event": self._diagnostics.add_event,
            "health": self._diagnostics.add_health,
            "grid": self._maps.add_tiles,
            "map": self._maps.add_landmarks,
        }
        self._stopping = False
        self._threads = [
            threading.Thread(target=self._repeat, args=[job], daemon=True)
            for job in (self._relay_poses, self._keep_house, self._hints.forward)
        ]

    def __enter__(self) -> Relay:
        self._topics.start()
        self._hints.start()
        for thread in self._threads:
            thread.start()
        names = ", ".join(topic.name for topic in self._topics.all) or "nothing"
        bridge, telemetry = self._settings.bridge or "no bridge", self._settings.telemetry
        self._ros.log("info", f"passing {names} to {bridge}, and reading {telemetry}")
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._stopping = True
        for thread in self._threads:
            thread.join(PARAMETERS.stale_s)
        # A socket must not be closed under a thread that still waits for an answer.
        if not any(thread.is_alive() for thread in self._threads):
            self._link.close()

    def _repeat(self, job: Callable[[], None]) -> None:
        """A node with a dead thread would look alive, so it ends, and can be respawned."""
        try:
            while not self._stopping:
                job()
        except Exception:
            if self._ros.is_running():
                self._ros.log("error", traceback.format_exc())
                self.failed = True

    def _add_sample(self, topic: Topic, message: Message) -> None:
        with self._lock:
            if not self._stopping:
                self._inbound.add(topic, message)

    def _add_pose(self, body: Body) -> None:
        with self._lock:
            self._poses.add_pose(body)
        self._diagnostics.add_pose(body)

    def _relay_poses(self) -> None:
        self._read(self._pose_socket)

    def _keep_house(self) -> None:
        wanted = self._maps.wanted()
        for name in wanted ^ self._subscribed:
            change = zmq.SUBSCRIBE if name in wanted else zmq.UNSUBSCRIBE
            self._map_socket.setsockopt_string(change, name)
        self._subscribed = wanted
        self._topics.watch()
        self._read(self._map_socket)
        self._maps.publish_grid()
        self._watch_daemon()
        self._diagnostics.publish()

    def _read(self, socket: Any) -> None:
        for topic, body in received(socket, PARAMETERS.tick_s):
            try:
                if topic in self._handlers:  # ZeroMQ matches topics by prefix
                    self._handlers[topic](body)
            except (AttributeError, KeyError, TypeError, ValueError, zlib.error) as error:
                self._problems.report(
                    (topic, "unreadable"),
                    f"the telemetry's {topic} cannot be read ({error!r}). Check that telemetry "
                    "names a robot-runtime daemon, of this node's release or a later one.",
                )

    def _watch_daemon(self) -> None:
        settings = self._settings
        with self._lock:
            is_fed = self._bridge is None or self._bridge.is_listening() or not self._topics.all
        if is_fed or not self._diagnostics.daemon_runs:
            self._problems.withdraw("bridge")
        else:
            self._problems.report(
                "bridge",
                f"the daemon has no bridge at {settings.bridge}. Give it a device with "
                'driver = "bridge" and that bind, as config/pioneer-ros.toml does.',
                patient=True,
            )
        if self._diagnostics.hears_daemon:
            self._problems.withdraw("daemon")
        else:
            self._problems.report(
                "daemon",
                f"no daemon publishes at {settings.telemetry}. Start it with robot-runtime run, or "
                "set telemetry to its telemetry.bind, and key and server_key if it has access.key.",
                patient=True,
            )
