"""The `health` message, and the log lines that follow its changes."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict

from robot_runtime.messages import TOPICS
from robot_runtime.service.estimator import Estimator
from robot_runtime.telemetry.codec import Body

PERIOD = TOPICS["health"].period or 0.0
RECENT_SECONDS = 5.0  # how long a passing event stays among the problems
ESTIMATOR_PROBLEMS = {
    "stuck": "the estimator is stuck in a step",
    "not_finite": "the estimator's state is not finite, and poses are withheld",
}

logger = logging.getLogger(__name__)


class Health:
    """Turns the parts' own reports into one verdict."""

    def __init__(self, standing_problems: list[str]) -> None:
        self._standing = standing_problems
        self._events: dict[str, tuple[int, float]] = {}  # the count, and when it last grew
        self._verdict: tuple[str, list[str]] = ("", [])
        self._due = 0.0

    def report(
        self,
        phase: str | None,
        estimator: Estimator,
        devices: dict[str, Body],
        files: dict[str, Body],
        dropped: int,
        map_problems: list[str],
    ) -> Body:
        """`phase` is "starting", "stopping", or None in between. `files` is the log and the map."""
        status, condition = estimator.status, estimator.state()
        rejected = dict(status.rejected)
        if estimator.withheld:
            rejected["output.not_finite"] = estimator.withheld
        parts = {f"device {name}": device for name, device in devices.items()}
        problems = self._standing + [
            f"{name} is {part['state']}: {part['detail']}"
            for name, part in {**parts, **files}.items()
            if part["detail"]
        ]
        problems += [*map_problems, *status.problems]
        if condition in ESTIMATOR_PROBLEMS:
            problems.append(ESTIMATOR_PROBLEMS[condition])
        problems += self._recent("the estimator is behind, and frames are dropped", dropped)
        problems += self._recent(
            "the filter recovered from a state that was not finite", rejected.get("filter.reset", 0)
        )
        if any(device["state"] == "opening" for device in devices.values()):
            phase = phase or "starting"
        return {
            "state": phase or ("degraded" if problems else "ok"),
            "problems": problems,
            "integrity": status.verdict,
            "estimator": condition,
            "devices": devices,
            **files,
            "frames": status.frames,
            "dropped_frames": dropped,
            "rejected": rejected,
            "step_ms": estimator.step_ms,
            "last_step_ms": estimator.last_step_ms,
            "landmarks": status.landmarks,
            "loop_closures": status.loop_closures,
            "relocalisations": status.relocalisations,
            "calibration": status.calibration,
            "scale_free": status.scale_free,
            "hint": asdict(status.hint) if status.hint else None,
        }

    def is_news(self, report: Body, announce: Callable[[str], None]) -> bool:
        """Whether to publish: when the period is over, and at once when the verdict changes."""
        verdict = state, problems = report["state"], report["problems"]
        if verdict != self._verdict:
            for problem in problems:
                if problem not in self._verdict[1]:
                    logger.warning("%s", problem)
            for problem in self._verdict[1]:
                if problem not in problems and state != "stopping":
                    logger.info("no longer so: %s", problem.partition(":")[0])
            announce("; ".join([state, *problems]))
            self._verdict = verdict
        elif time.monotonic() < self._due:
            return False
        self._due = time.monotonic() + PERIOD - 0.02  # short of a tick, or it would slip one
        return True

    def _recent(self, problem: str, count: int) -> list[str]:
        before, grew = self._events.get(problem, (0, -RECENT_SECONDS))
        if count > before:
            grew = time.monotonic()
        self._events[problem] = count, grew
        return [problem] if time.monotonic() - grew < RECENT_SECONDS else []
