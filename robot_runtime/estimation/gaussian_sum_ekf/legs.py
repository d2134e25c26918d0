"""How the camera has moved since the filter's last pose, by the wheels on locally flat ground."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    CALIBRATION_SIZE,
    DELAY,
    WHEELS,
    OmniEkfState,
)
from robot_runtime.estimation.motion import wheels
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, row_at
from robot_runtime.geometry.se2 import between
from robot_runtime.geometry.se3 import adjoint, inverse, local, pose_from_planar

PLANAR, TILTING = np.array([0, 1, 5]), np.array([2, 3, 4])
ROUGHNESS = np.array([0.015, 0.06, 0.06]) ** 2  # variance of height, roll and pitch, per metre
SHAKE = np.array([3e-4, 3e-4, 3e-4, 3e-3, 3e-3, 5e-4]) ** 2  # of a robot that seems to stand
WANDER = np.array([*wheels.WANDER.values(), 2e-4**2, 0.0, 0.0])  # of the head, per metre
# Less than this many deviations of turn, or rad/s of change in its rate, is mostly the wheels'
# noise. It would teach that the robot never turns, or a false delay.
CLEAR_TURN, CLEAR_CHANGE = 1.5, 0.15
LEAST_SLIP = np.array([0.01, 0.015, 0.015]) ** 2
MEMORY = 60  # legs, over which the slip is learnt


@dataclass(frozen=True, slots=True, eq=False)
class EkfIncrement:
    """A step, with the covariance of its change and the Jacobian of that in the filter's head."""

    step: Matrix
    noise: Matrix
    jacobian: Matrix

    def covariance(self, state: OmniEkfState) -> Matrix:
        """With what is unknown of the calibration."""
        return (
            self.noise
            + self.jacobian
            @ state.covariance[:CALIBRATION_SIZE, :CALIBRATION_SIZE]
            @ self.jacobian.T
        )

    def then(self, other: "EkfIncrement") -> "EkfIncrement":
        carry = adjoint(inverse(other.step))
        noise = carry @ self.noise @ carry.T + other.noise
        return EkfIncrement(self.step @ other.step, noise, carry @ self.jacobian + other.jacobian)


def plain_increment(step: Matrix, noise: Matrix | None = None) -> EkfIncrement:
    return EkfIncrement(
        step, np.zeros((6, 6)) if noise is None else noise, np.zeros((6, CALIBRATION_SIZE))
    )


def wheel_leg(
    path: OdometryBuffer, calibration: Vector, slip: Vector, start: Vector, time: float
) -> EkfIncrement:
    """The robot's, from the wheels' row `start`."""
    robot, increment = np.zeros(wheels.ROBOT_SIZE), plain_increment(np.eye(4))
    learnt = slice(wheels.TURN_SCALE, wheels.CRAB + 1)
    robot[learnt] = calibration[WHEELS]
    pose, jacobian, noise, covered = wheels.integrate(robot, slip, path.rows, start, time)
    step = pose_from_planar(tuple(pose))
    back, guessed = step[:3, :3].T, max(row_at(path.rows, time)[4] - start[4], 0.0)
    increment.noise[PLANAR[:, None], PLANAR] = back @ noise @ back.T
    increment.noise[TILTING, TILTING] = ROUGHNESS * (covered[0] + 0.3 * covered[1] + guessed)
    increment.jacobian[PLANAR, WHEELS] = back @ jacobian[:, learnt]
    return EkfIncrement(step, increment.noise, increment.jacobian)


class WheelLegs:
    """Gathers the robot's leg frame by frame, since the wheels' path is soon forgotten."""

    def __init__(self, path: OdometryBuffer, noise: float) -> None:
        self._path, self._slip = path, wheels.SLIP * noise**2
        self._lessons = 2
        self._row = np.array([-math.inf, 0.0, 0.0, 0.0, 0.0])
        self._increment, self._first_rates = plain_increment(np.eye(4)), np.zeros(6)

    def advance(self, stamp: float, calibration: Vector) -> EkfIncrement:
        """The leg up to when a frame with this stamp was really taken."""
        if (time := stamp - self._path.delay - calibration[DELAY]) > self._row[0]:
            self._increment = self._increment.then(self.beyond(time, calibration))
            self._row[:] = row_at(self._path.rows, time)
        step, jacobian = self._increment.step, self._increment.jacobian.copy()
        if jacobian[5, 0] ** 2 < CLEAR_TURN**2 * self._increment.noise[5, 5]:
            jacobian[:, 0] = 0.0
        change = adjoint(inverse(step)) @ self._first_rates - self._rates()
        jacobian[:, DELAY] = change if abs(change[5]) > CLEAR_CHANGE else 0.0
        return EkfIncrement(step, self._increment.noise, jacobian)

    def beyond(self, time: float, calibration: Vector) -> EkfIncrement:
        """From the last frame on. It changes nothing."""
        return wheel_leg(self._path, calibration, self._slip, self._row, time)

    def mistimed(self, state: OmniEkfState) -> Matrix:
        """The covariance that a pose at a stamp gets from the doubt in the delay."""
        reach = math.sqrt(max(state.covariance[DELAY, DELAY], 0.0)) * self._rates()
        spread = np.outer(reach, reach)
        spread[TILTING, TILTING] += ROUGHNESS * math.hypot(*reach)
        return spread

    def restart(self, stamp: float, calibration: Vector) -> None:
        """The filter has a pose for this frame, whose instant moves with the delay."""
        self._row[:] = row_at(self._path.rows, stamp - self._path.delay - calibration[DELAY])
        self._increment, self._first_rates = plain_increment(np.eye(4)), self._rates()

    def learn(self, increment: EkfIncrement, tracked: Matrix, state: OmniEkfState) -> None:
        """The slip, from a leg and the step that the camera saw. Forwards, it holds the scale."""
        squares = local(increment.step, tracked) ** 2 / increment.covariance(state).diagonal()
        self._lessons = min(self._lessons + 1, MEMORY)
        self._slip = self._slip * (1 + (np.minimum(squares[PLANAR], 9) - 1) / self._lessons)
        self._slip = self._slip.clip(LEAST_SLIP, 1.0)

    def odom(self, time: float) -> Matrix:
        return pose_from_planar(row_at(self._path.rows, time)[1:4])

    def _rates(self) -> Vector:
        rows, time, half = self._path.rows, self._row[0], wheels.RATE_WINDOW / 2
        end = min(max(time, rows[0, 0]) + half, rows[-1, 0])
        rates = np.zeros(6)
        rates[PLANAR] = between(row_at(rows, end - 2 * half)[1:4], row_at(rows, end)[1:4])
        return rates / (2 * half)
