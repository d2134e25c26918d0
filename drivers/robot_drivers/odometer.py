"""One unbroken odometry track, from readings that wrap, glitch and start again."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from robot_drivers.motion import PlanarPose, Step, moved
from robot_runtime.messages import Fault, Odometry, Sample

Reading = TypeVar("Reading")

# Past this many seconds a controller may have rebooted unseen, so readings are not compared.
_LONGEST_GAP = 1.5
_JITTER = 0.1  # seconds by which stamps may misjudge an interval


class _Limit(NamedTuple):
    """What no ground robot exceeds, in metres or in radians."""

    speed: float
    acceleration: float
    margin: float

    def allows(self, size: float, interval: float, expected: float) -> bool:
        gradual = 2 * expected + self.acceleration * interval**2 / 2 + self.margin
        return size <= min(gradual, self.speed * (interval + _JITTER))


_DRIVING = _Limit(speed=6.0, acceleration=6.0, margin=0.12)
_TURNING = _Limit(speed=8.0, acceleration=12.0, margin=0.2)


class Odometer(Generic[Reading]):
    """Adds up the steps between readings, leaving out those that no robot could make.

    One impossible reading is a glitch if the next agrees with those before it, and a new origin
    if the next agrees with it instead. Either way the track does not jump.
    """

    def __init__(self, step: Callable[[Reading, Reading, float], Step]) -> None:
        """`step` gives the movement between two readings that are so many seconds apart."""
        self._step = step
        self._pose: PlanarPose = (0.0, 0.0, 0.0)
        self._time = -math.inf
        self._trusted: Reading | None = None
        self._doubted: tuple[float, Reading] | None = None
        self._latest: tuple[float, Step] | None = None  # the last interval and its step

    def restart(self) -> None:
        """Take the next reading as a new origin, at the pose reached so far."""
        self._trusted = self._doubted = self._latest = None

    def update(self, time: float, reading: Reading, same_origin: bool = False) -> list[Sample]:
        """The pose after this reading, or the reason that there is none, or both.

        With `same_origin`, the reading is compared with the last even after a long silence.
        """
        if time <= self._time:
            return [Fault(time, "odometry", "out_of_order")]
        if self._trusted is None or (time - self._time > _LONGEST_GAP and not same_origin):
            faults = [Fault(time, "odometry", "reset")] if self._time > -math.inf else []
            self.restart()
            return [*faults, self._accept(time, reading)]
        if self._advance(self._trusted, reading, time - self._time, self._latest):
            return [self._accept(time, reading)]
        if self._doubted is not None:
            since, origin = self._doubted
            if time > since and self._advance(origin, reading, time - since, None):
                return [Fault(time, "odometry", "reset"), self._accept(time, reading)]
        self._doubted = (time, reading)
        return [Fault(time, "odometry", "wild_value")]

    def _advance(
        self, start: Reading, end: Reading, interval: float, before: tuple[float, Step] | None
    ) -> bool:
        step = self._step(start, end, interval)
        distance = turn = math.inf
        if before is not None:
            stretch = max(1.0, interval / before[0])
            distance = math.hypot(before[1].forward, before[1].left) * stretch
            turn = abs(before[1].turn) * stretch
        if not (
            _DRIVING.allows(math.hypot(step.forward, step.left), interval, distance)
            and _TURNING.allows(abs(step.turn), interval, turn)
        ):
            return False
        self._pose = moved(self._pose, step)
        self._latest = (interval, step)
        return True

    def _accept(self, time: float, reading: Reading) -> Odometry:
        self._time, self._trusted, self._doubted = time, reading, None
        return Odometry(time, *self._pose)
