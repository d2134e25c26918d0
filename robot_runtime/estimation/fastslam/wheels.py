"""The wheels' increments between frames, calibrated by the increments that the camera measures."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.ekf import STRETCH, YAW, Gaussian
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.motion.delay import DelayEstimator
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import (
    CRAB,
    METRES_PER_RADIAN,
    ROBOT_SIZE,
    TURN_SCALE,
    WheelPredictor,
)
from robot_runtime.geometry.covariance import CHI2_3DOF_99, rotations, transported
from robot_runtime.geometry.se2 import between

STATE_CELLS = 6  # as many as the predictor allocates
POSE, CALIBRATION = slice(0, 3), slice(3, ROBOT_SIZE)  # STRETCH is the error of the distance


class CalibratedWheels:
    """An EKF of the wheels' calibration, shared by all particles.

    Its pose is reset to zero after each increment, so the prediction is the next increment.
    """

    def __init__(self, odometry: OdometryBuffer, noise: float) -> None:
        self._odometry = odometry
        self._state = Gaussian(STATE_CELLS)
        self._delay = DelayEstimator(odometry.delay)
        self._predictor = WheelPredictor(self._state, odometry, noise)
        self._predictor.learn_calibration()
        self._predictor.set_delay(self._delay.seconds, self._delay.sigma)
        self._state.covariance[STRETCH, STRETCH] = PARAMETERS.distance_scale_sigma**2
        self._heading = 0.0  # the sum of the camera's turns, and of the wheels' in between
        # The last increment, its covariance with the whole state, and its slipping distances
        self._increment = np.zeros(3)
        self._joint = np.zeros((ROBOT_SIZE, 3))
        self._slip_distances = np.zeros(3)

    @property
    def time(self) -> float:
        return self._predictor.time

    @property
    def row(self) -> Vector:
        """The odometry where the last increment ended."""
        return self._predictor.row

    @property
    def delay(self) -> tuple[float, float]:
        """Of the camera's stamps, and its deviation."""
        return self._delay.seconds, self._delay.sigma

    def advance(self, stamp: float) -> tuple[Vector, Matrix]:
        """The increment up to when a frame with this stamp was taken, and its covariance."""
        predictor, mean, covariance = self._predictor, self._state.mean, self._state.covariance
        distance_before, turn_before = predictor.odometer, predictor.turned
        predictor.advance_to_stamp(stamp)
        distance = predictor.odometer - distance_before
        self._slip_distances = distance + METRES_PER_RADIAN * (predictor.turned - turn_before)
        covariance[STRETCH, STRETCH] += PARAMETERS.distance_scale_walk**2 * distance
        jacobian = np.eye(ROBOT_SIZE)
        jacobian[:2, STRETCH] = mean[:2]
        self._joint = (jacobian @ covariance[:ROBOT_SIZE, :ROBOT_SIZE] @ jacobian.T)[:, POSE]
        self._joint[POSE] += np.diag(PARAMETERS.min_increment_sigmas) ** 2
        self._increment = self._scaled(mean[POSE])
        self._heading += self._increment[YAW]
        mean[POSE] = covariance[POSE] = covariance[:, POSE] = 0.0
        return self._increment, self._joint[POSE]

    def forecast(self, pose: Vector, covariance: Matrix, time: float) -> tuple[Vector, Matrix]:
        """Drive a pose in the map on from the last increment to a time on the wheels' clock."""
        increment, noise = self._predictor.forecast(time)
        shift = increment[:2]
        noise[:2, :2] += self._state.covariance[STRETCH, STRETCH] * np.outer(shift, shift)
        map_from_robot = rotations(pose[YAW])
        change = map_from_robot @ self._scaled(increment)
        added = map_from_robot @ noise @ map_from_robot.T
        return pose + change, transported(covariance, change[:2]) + added

    def learn(self, stamp: float, start: Vector, end: Vector, covariance: Matrix) -> None:
        """The camera has measured the last increment's two poses, each with this covariance."""
        map_from_start = rotations(start[YAW])
        pose_noise = map_from_start.T @ covariance @ map_from_start
        residual = np.array(between(tuple(start), tuple(end))) - self._increment
        innovation_covariance = self._joint[POSE] + 2 * pose_noise
        information = np.asarray(np.linalg.inv(innovation_covariance), np.float64)
        rate = PARAMETERS.outlier_slip_rate_per_m
        if residual @ information @ residual < CHI2_3DOF_99:  # or it is slip, and not calibration
            rate = PARAMETERS.slip_rate_per_m
            self._update_calibration(residual, information)
        distances = np.minimum(self._slip_distances, PARAMETERS.max_slip_learning_m)
        nis = residual**2 / innovation_covariance.diagonal()
        self._predictor.wheel_slip.learn(nis, rate * distances)
        self._heading += residual[YAW]
        self._update_delay(stamp, pose_noise[YAW, YAW])

    def widen_crab(self, sigma: float) -> None:
        """After the head has been knocked, since the crab angle has taken up some of that."""
        self._state.covariance[CRAB, CRAB] += sigma**2

    def calibration(self) -> dict[str, float]:
        scale = 1 + float(self._state.mean[STRETCH])
        return self._predictor.calibration() | {"distance_scale": scale}

    def _update_calibration(self, residual: Vector, information: Matrix) -> None:
        cross = self._joint[CALIBRATION]
        gain = cross @ information
        self._state.mean[CALIBRATION] += gain @ residual
        reduction = gain @ cross.T
        self._state.covariance[CALIBRATION, CALIBRATION] -= (reduction + reduction.T) / 2

    def _update_delay(self, stamp: float, heading_variance: float) -> None:
        slip = self._predictor.wheel_slip.variances[YAW] * self._slip_distances[YAW]
        self._delay.add_heading(stamp, self._heading, heading_variance, slip)
        self._delay.learn(self._odometry.rows, 1 + self._state.mean[TURN_SCALE])
        self._predictor.set_delay(self._delay.seconds, self._delay.sigma)

    def _scaled(self, increment: Vector) -> Vector:
        scale = 1 + self._state.mean[STRETCH]
        return np.asarray(increment * (scale, scale, 1.0))
