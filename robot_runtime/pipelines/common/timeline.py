"""Puts frames in order with the wheels."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, row_at
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Fault, Image, Scan

PATIENCE = (0.5, 1.5)  # s that a frame waits for odometry: three of its periods, within these
LATEST = 2.0  # s that a frame may lag behind the odometry


class Stamped(Protocol):
    @property
    def time(self) -> float: ...


Frame = TypeVar("Frame", bound=Stamped)


class Timeline(Generic[Frame]):
    """A frame waits here until `path` reaches its stamp.

    Without `needs_wheels`, none waits until the wheels have been heard from.
    """

    def __init__(
        self, configuration: Configuration, rejected: Counter[str], needs_wheels: bool = True
    ) -> None:
        self.path = OdometryBuffer(rejected, configuration.wheels.turn_scale, configuration.delay)
        self._rejected, self._needs_wheels = rejected, needs_wheels
        self._waiting: deque[Frame] = deque()
        self._newest = -math.inf

    def count(self, fault: Fault) -> None:
        self._rejected[f"{fault.source}.{fault.kind}"] += 1
        if (fault.source, fault.kind) == ("odometry", "reset"):
            self.path.interrupt()

    def pass_over(self, sample: Image | Bearings | Scan) -> None:
        """Count a sample of a sensor that the pipeline does not use."""
        self._rejected[f"{type(sample).__name__.lower()}.unused"] += 1

    def admit(self, frame: Frame, source: str) -> bool:
        """A frame with a bad stamp is counted under `source`."""
        if not math.isfinite(frame.time):
            problem = "not_finite"
        elif frame.time <= self._newest:
            problem = "repeated_stamp" if frame.time == self._newest else "backward_stamp"
        elif frame.time < self.path.last[0] - LATEST:
            problem = "late"
        else:
            self._newest = frame.time
            self._waiting.append(frame)
            return True
        self._rejected[f"{source}.{problem}"] += 1
        return False

    def release(self, now: float) -> Iterator[Frame]:
        """Each frame that the wheels have passed, or will not be waited for."""
        path = self.path
        patience = min(max(3 * path.period, PATIENCE[0]), PATIENCE[1])
        while self._waiting:
            # A frame that is stamped early was taken after its stamp.
            due = self._waiting[0].time - min(path.delay, 0.0)
            if due > path.last[0]:
                expected = not path.coasting and (self._needs_wheels or len(path.rows))
                if expected and now - due < patience:
                    break
                path.coast(due if path.period else self._waiting[0].time)
            yield self._waiting.popleft()

    def wheels_at(self, time: float) -> Triple:
        """The pose that the wheels have integrated."""
        return (
            self.path.last[1:4] if time == self.path.last[0] else row_at(self.path.rows, time)[1:4]
        )
