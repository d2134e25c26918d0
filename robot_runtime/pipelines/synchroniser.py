"""Holds each frame until the odometry has passed its stamp."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.pipelines.parameters import PARAMETERS


class Stamped(Protocol):
    @property
    def time(self) -> float: ...


Frame = TypeVar("Frame", bound=Stamped)


class Synchroniser(Generic[Frame]):
    """Without `needs_odometry`, no frame waits until the first odometry has arrived."""

    def __init__(
        self, odometry: OdometryBuffer, rejected: Counter[str], source: str, needs_odometry: bool
    ) -> None:
        self._odometry = odometry
        self._rejected = rejected
        self._source = source
        self._needs_odometry = needs_odometry
        self.waiting: deque[Frame] = deque()
        self._newest = -math.inf

    def admit(self, frame: Frame) -> bool:
        """A frame with a bad stamp is refused and counted."""
        if not math.isfinite(frame.time):
            problem = "not_finite"
        elif frame.time <= self._newest:
            problem = "repeated_stamp" if frame.time == self._newest else "backward_stamp"
        elif frame.time < self._odometry.time - PARAMETERS.max_frame_lag_s:
            problem = "late"
        else:
            self._newest = frame.time
            self.waiting.append(frame)
            return True
        self._rejected[f"{self._source}.{problem}"] += 1
        return False

    def release(self, now: float, lead: float = 0.0) -> Iterator[Frame]:
        """Each frame that the odometry has passed, or that has waited for it long enough.

        `lead` is how much earlier than configured the frames have been found to be stamped.
        """
        odometry = self._odometry
        while self.waiting:
            stamp = self.waiting[0].time
            taken_at = stamp - min(odometry.delay - lead, 0.0)  # a negative delay stamps it early
            if taken_at > odometry.time:
                if self._expects_odometry() and now - taken_at < self._longest_wait():
                    break
                odometry.coast(taken_at if odometry.period else stamp)
            yield self.waiting.popleft()

    def _expects_odometry(self) -> bool:
        has_begun = len(self._odometry.rows) > 0
        return not self._odometry.coasting and (self._needs_odometry or has_begun)

    def _longest_wait(self) -> float:
        wait = PARAMETERS.wait_periods * self._odometry.period
        return min(max(wait, PARAMETERS.least_wait_s), PARAMETERS.most_wait_s)
