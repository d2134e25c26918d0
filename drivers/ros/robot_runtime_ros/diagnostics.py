"""/diagnostics: the daemon's health, the tracking state, and the node's own problems."""

from __future__ import annotations

import math
import time
from typing import Sequence

from robot_runtime_ros import outputs
from robot_runtime_ros.link import Body
from robot_runtime_ros.middleware import Message, Middleware
from robot_runtime_ros.outbound import advertise
from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.problems import Problems
from robot_runtime_ros.settings import Settings
from robot_runtime_ros.topics import Topic

_LEVELS = {"tracking": "OK", "lost": "ERROR"}  # of a state; any other is a warning
_ENVELOPE = ("version", "seq", "time")


class Diagnostics:
    """Keys and events that it does not know pass through. One thread adds, and one publishes."""

    def __init__(
        self, ros: Middleware, settings: Settings, problems: Problems, topics: Sequence[Topic]
    ) -> None:
        self._ros, self._settings, self._problems, self._topics = ros, settings, problems, topics
        self._outputs = outputs.Outputs(ros, settings.map_frame, settings.odom_frame)
        self._outlet = advertise(ros, problems, "/diagnostics", outputs.DIAGNOSTICS)
        self._health: Body = {}
        self._event: Body = {}
        self._state = ""
        self._health_at = self._pose_at = -math.inf
        self._due = 0.0
        self._published: object = None

    @property
    def hears_daemon(self) -> bool:
        return time.monotonic() - self._health_at < PARAMETERS.stale_s

    @property
    def daemon_runs(self) -> bool:
        """Whether it has opened its devices."""
        return self.hears_daemon and self._health["state"] not in ("starting", "stopping")

    def add_pose(self, body: Body) -> None:
        self._state, self._pose_at = str(body["state"]), time.monotonic()

    def add_event(self, body: Body) -> None:
        self._event = _content(body)
        kind = body["kind"]
        self._ros.log("warning" if kind in ("lost", "hint_rejected") else "info", f"event: {kind}")

    def add_health(self, body: Body) -> None:
        rejected: Body = body.get("rejected", {})
        before: Body = self._health.get("rejected", rejected)
        health = {**_content(body), "problems": [str(each) for each in body.get("problems", ())]}
        self._health, self._health_at = {**health, "state": str(body["state"])}, time.monotonic()
        for topic in self._topics:
            count = f"{'image' if topic.carries_pictures else topic.stream}.unexpected"
            devices = body.get("devices", {}).values()
            bridged = [each["rates"] for each in devices if each["driver"] == "bridge"]
            grows = rejected.get(count, 0) > before.get(count, 0)
            if grows and not any(topic.stream in streams for streams in bridged):
                self._problems.report(
                    (topic.name, "unexpected"),
                    f'the daemon drops {topic.name}. Add "{topic.stream}" to its bridge\'s '
                    f"provides, or set {topic.parameter} to none.",
                )

    def publish(self) -> None:
        """Once a second, and at once when the verdict changes."""
        problems, now = self._problems.current(), time.monotonic()
        verdict = problems, self._state, self._event, self._health.get("problems")
        if self._outlet and (now >= self._due or verdict != self._published):
            self._due, self._published = now + PARAMETERS.diagnostics_s, verdict
            statuses = [self._daemon(), self._localisation(), self._node(problems)]
            self._outlet.publish(self._outputs.diagnostics(self._ros.now(), statuses))

    def _daemon(self) -> Message:
        if not self.hears_daemon:
            return outputs.status("daemon", "STALE", f"silent at {self._settings.telemetry}", {})
        values = dict(self._health)
        state, problems = values["state"], values.pop("problems")
        level = "OK" if state == "ok" else "WARN"
        return outputs.status("daemon", level, "; ".join(problems) or state, values)

    def _localisation(self) -> Message:
        values = {"last_event": self._event}
        if time.monotonic() - self._pose_at > PARAMETERS.stale_s:
            return outputs.status("localisation", "STALE", "no pose", values)
        return outputs.status("localisation", _LEVELS.get(self._state, "WARN"), self._state, values)

    def _node(self, problems: list[str]) -> Message:
        counts = {
            each.stream: {"passed": each.passed, "dropped": each.dropped} for each in self._topics
        }
        level = "WARN" if problems else "OK"
        return outputs.status("node", level, " ".join(problems) or "ok", counts)


def _content(body: Body) -> Body:
    return {key: value for key, value in body.items() if key not in _ENVELOPE}
