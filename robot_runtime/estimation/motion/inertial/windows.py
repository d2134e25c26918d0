"""Cuts the drive into windows, in which the gyro, the wheels and the camera are compared."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.estimation.motion.inertial.readings import ImuReadings, Sums
from robot_runtime.estimation.motion.series import Series
from robot_runtime.geometry.se3 import local


class WheelMotion(NamedTuple):
    """As `OdometryBuffer.wheels` sums it."""

    turn: float
    forward: float
    distance: float
    guessed_s: float

    def is_still(self, seconds: float) -> bool:
        moved = self.distance + abs(self.turn)
        return not self.guessed_s and moved < PARAMETERS.rest_speed * seconds


class Window(NamedTuple):
    """What each sensor measured. One that did not measure all of it has None."""

    start: float
    end: float
    gyro: Sums | None
    wheels: WheelMotion | None
    camera: Vector | None  # a tangent vector
    rates: tuple[float, float]  # of the turn, at the start and at the end

    @property
    def seconds(self) -> float:
        return self.end - self.start


class _Border(NamedTuple):
    time: float
    map_from_robot: Matrix | None  # if the camera held the pose
    jumps: int  # of that pose so far


class WindowCutter:
    """Windows end at frames, since the camera's heading is known only there."""

    def __init__(self, readings: ImuReadings, wheels: Series) -> None:
        self._readings = readings
        self._wheels = wheels
        self._borders: deque[_Border] = deque()

    def add_frame(self, time: float, map_from_robot: Matrix | None, jumps: int) -> None:
        borders = self._borders
        if not borders or time - borders[-1].time >= PARAMETERS.window_s:
            borders.append(_Border(time, map_from_robot, jumps))

    def close(self, now: float) -> Iterator[Window]:
        """Each window that the gyro has passed, or that has waited for it long enough."""
        borders, overdue = self._borders, now - PARAMETERS.patience_s
        self.add_frame(overdue, None, 0)
        while len(borders) > 1 and borders[1].time <= max(self._readings.end, overdue):
            yield self._window(borders.popleft(), borders[0])

    def _window(self, first: _Border, last: _Border) -> Window:
        start, end = first.time, last.time
        wheels = WheelMotion(*self._wheels.change(start, end))
        has_wheels = self._wheels.covers(start, end) and not wheels.guessed_s
        camera, before, after = None, first.map_from_robot, last.map_from_robot
        if before is not None and after is not None and first.jumps == last.jumps:
            camera = local(before, after)
            if not math.isfinite(camera.sum()):
                camera = None
        gyro, rates = self._readings.between(start, end), (self._rate(start), self._rate(end))
        return Window(start, end, gyro, wheels if has_wheels else None, camera, rates)

    def _rate(self, time: float) -> float:
        span = PARAMETERS.tolerance_s
        sums = self._readings.between(time - span, time)
        return sums.turn / span if sums and not sums.unmeasured_s else 0.0
