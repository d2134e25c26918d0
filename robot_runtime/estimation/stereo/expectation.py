"""The step that a robot is expected to have made: by its wheels, or else by habit."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.odometry_buffer import COAST, OdometryBuffer, Row, row_at
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, SLIP
from robot_runtime.geometry.se2 import between
from robot_runtime.geometry.se3 import local, pose_from_planar, retract

UNEVEN = np.array([0.01, 0.01, 0.01]) ** 2  # variance per metre of height, roll and pitch
SWERVE = np.array([1.0, 0.3, 0.2, 0.2, 0.2, 0.7])  # m/s and rad/s by which habit may be off
UNKNOWN_SPEED = 10.0  # m/s, before the first step is measured


@dataclass(frozen=True, slots=True, eq=False)
class Expected:
    step: Matrix
    sigmas: Vector
    by_wheels: bool


class Expectation:
    """From the instant that it was last brought to."""

    def __init__(self, path: OdometryBuffer, wheel_noise: float) -> None:
        self._path, self._slip = path, SLIP * wheel_noise**2
        self._row: Row | None = None
        self._velocity, self._measured_at = np.zeros(6), -math.inf

    @property
    def time(self) -> float:
        return self._row[0] if self._row else -math.inf

    @property
    def speed(self) -> float:
        """Metres and radians a second, as the camera last saw."""
        return float(np.linalg.norm(self._velocity))

    def until(self, time: float) -> Expected:
        row = self._wheels_at(time)
        start = self._row or self._wheels_at(min(time, self._path.rows[0, 0]))
        if row[4] == start[4]:  # the wheels have told all of it
            step = between(start[1:4], row[1:4])
            distance, turn = math.hypot(*step[:2]), abs(step[2])
            x, y, yaw = self._slip * (distance + METRES_PER_RADIAN * turn)
            return Expected(pose_from_planar(step), np.sqrt([x, y, *UNEVEN * distance, yaw]), True)
        elapsed, blind = max(time - start[0], 0.0), max(start[0] - self._measured_at, 0.0)
        swerve = SWERVE.copy()
        if math.isinf(blind):
            swerve[0], blind = UNKNOWN_SPEED if self._path.period == 0 else swerve[0], 0.0
        coasting = min(elapsed, max(COAST - blind, 0.0))
        swerve += np.abs(self._velocity) * (coasting < elapsed)
        # The same swerve may last, so its variance grows with the square of the time.
        sigmas = swerve * math.sqrt(elapsed * (elapsed + 2 * blind))
        return Expected(retract(np.eye(4), coasting * self._velocity), sigmas, False)

    def reach(self, time: float, measured: Matrix | None = None) -> None:
        """`measured` is the step that the camera saw."""
        if measured is not None and time > self.time:
            self._velocity = local(np.eye(4), measured) / (time - self.time)
            self._measured_at = time
        self._row = self._wheels_at(time)

    def _wheels_at(self, stamp: float) -> Row:
        """When a pair with this stamp was taken. The row keeps the stamp."""
        delay = self._path.delay if self._path.period else 0.0
        return (stamp, *row_at(self._path.rows, stamp - delay)[1:])
