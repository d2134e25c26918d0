"""The wheels' steps between views, calibrated by the steps that the camera saw."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.ekf import STRETCH, Gaussian
from robot_runtime.estimation.motion.delay import DelayEstimator
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import (
    METRES_PER_RADIAN,
    ROBOT_SIZE,
    TURN_SCALE,
    WheelPredictor,
)
from robot_runtime.geometry.covariance import CHI2_3DOF_99

SCALE_SIGMA, SCALE_WANDER = 0.05, 5e-4**2  # of the distance; the second is a variance per metre
LEAST_NOISE = np.diag([3e-4, 3e-4, 1e-4]) ** 2  # of any step, even at rest
SLIP_RANGE = (0.01, 9.0)  # times the first guess at its variance
LEARNING, WARY = 0.5, 0.01  # of the way in a metre: within the gate, and past it


class Wheels:
    """The robot's pose here is always zero: it stands where the last step ended."""

    def __init__(self, path: OdometryBuffer, noise: float) -> None:
        self._state, self._path = Gaussian(6), path
        self._robot, self._delay = (
            WheelPredictor(self._state, path, noise),
            DelayEstimator(path.delay),
        )
        self._robot.learn_calibration()
        self._robot.set_delay(self._delay.seconds, self._delay.sigma)
        self._state.covariance[STRETCH, STRETCH] = SCALE_SIGMA**2
        self._first_slip = self._robot.slip.copy()
        self._last = np.zeros(3), np.zeros((ROBOT_SIZE, 3)), np.zeros(3)
        self._heading = 0.0  # as the camera has seen it change

    @property
    def delay(self) -> tuple[float, float]:
        """Of the stamps, and its deviation."""
        return self._delay.seconds, self._delay.sigma

    @property
    def row(self) -> Vector:
        """Of the wheels' path, where the last step ended."""
        return self._robot.row

    def step(self, stamp: float) -> tuple[Vector, Matrix]:
        """The motion up to when a frame with this stamp was taken, and its covariance."""
        robot, mean, covariance = self._robot, self._state.mean, self._state.covariance
        distance, turn = robot.odometer, robot.turned
        robot.advance_to_stamp(stamp)
        distance, turn = robot.odometer - distance, robot.turned - turn
        covariance[STRETCH, STRETCH] += SCALE_WANDER * distance
        stretching = np.eye(ROBOT_SIZE)
        stretching[:2, STRETCH] = mean[:2]
        joint = (stretching @ covariance[:ROBOT_SIZE, :ROBOT_SIZE] @ stretching.T)[:, :3]
        joint[:3] += LEAST_NOISE
        step = self._stretched(mean[:3])
        self._last = step, joint, distance + METRES_PER_RADIAN * turn
        mean[:3], covariance[:3], covariance[:, :3] = 0.0, 0.0, 0.0
        return step, joint[:3]

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        """As `step`, up to a time on the wheels' own clock. Nothing changes."""
        step, noise = self._robot.forecast(time)
        noise[:2, :2] += self._state.covariance[STRETCH, STRETCH] * np.outer(step[:2], step[:2])
        return self._stretched(step), noise

    def learn(self, stamp: float, seen: Vector, error: Matrix) -> None:
        """The last step was really `seen`, give or take the covariance `error`."""
        robot, (step, joint, effort) = self._robot, self._last
        residual, spread = seen - step, joint[:3] + error
        precision = np.linalg.inv(spread)
        usual = residual @ precision @ residual < CHI2_3DOF_99  # or it is slip, not calibration
        gain = joint[3:] @ precision * usual
        self._state.mean[3:ROBOT_SIZE] += gain @ residual
        shrinking = gain @ joint[3:].T
        self._state.covariance[3:ROBOT_SIZE, 3:ROBOT_SIZE] -= (shrinking + shrinking.T) / 2
        surprises = np.minimum(residual**2 / spread.diagonal(), 9.0)
        pace = LEARNING if usual else WARY
        slip = robot.slip * np.exp(pace * np.minimum(effort, 0.5) * (surprises - 1))
        robot.slip = slip.clip(*(factor * self._first_slip for factor in SLIP_RANGE))
        self._heading += seen[2]
        self._delay.add_heading(stamp, self._heading, error[2, 2] / 2, robot.slip[2] * effort[2])
        self._delay.learn(self._path.rows, 1 + self._state.mean[TURN_SCALE])
        robot.set_delay(self._delay.seconds, self._delay.sigma)

    def miss(self) -> None:
        """The last step was not seen, or the wheels slipped in it."""
        self._heading += self._last[0][2]

    def calibration(self) -> dict[str, float]:
        return {**self._robot.calibration(), "distance_scale": 1 + float(self._state.mean[STRETCH])}

    def _stretched(self, step: Vector) -> Vector:
        scale = 1 + self._state.mean[STRETCH]
        return np.asarray(step * (scale, scale, 1.0))
