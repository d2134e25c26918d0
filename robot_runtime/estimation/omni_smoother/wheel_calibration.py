"""The wheels' turn scale and drift, and the frames' delay, learnt from the smoother's headings.

The camera measures a turn far better than the wheels, which need the calibration for blackouts.
"""

from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.model import DELAY, TURN_SCALE, YAW, Increment
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.wheels import WheelSlip
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.geometry.se3 import local


class HeadingCalibrator:
    """A Kalman filter on the motion model's calibration. Headings do not show the crab."""

    def __init__(self, slip: WheelSlip) -> None:
        self._slip = slip
        sigmas = MOTION.turn_scale_sigma, MOTION.drift_sigma_rad_m, 0.0, OMNI.delay_sigma_s
        self._mean = np.zeros(len(sigmas))
        self._covariance = np.diag(sigmas) ** 2
        turn_scale_walk, drift_walk, _ = MOTION.calibration_walk
        self._walk = np.diag([turn_scale_walk, drift_walk, 0.0, OMNI.delay_walk_s]) ** 2
        self.applied: Vector = self._mean.copy()  # the mean, with no delay until one is clear

    @property
    def delay_variance(self) -> float:
        """Of the delay that is applied."""
        unapplied = self._mean[DELAY] - self.applied[DELAY]
        return float(self._covariance[DELAY, DELAY] + unapplied**2)

    def widened(self, increment: Increment) -> Increment:
        """With the covariance that the uncertain turn scale and drift add."""
        if not increment.jacobian.any():
            return increment
        jacobian = increment.jacobian[:, :DELAY]
        added = jacobian @ self._covariance[:DELAY, :DELAY] @ jacobian.T
        return replace(increment, covariance=increment.covariance + added)

    def update(self, predicted: Increment, measured: Matrix) -> None:
        """From the wheels' increment between two keyframes, and the smoother's."""
        jacobian = predicted.jacobian[YAW].copy()
        innovation = local(predicted.pose, measured)[YAW] - jacobian @ (self._mean - self.applied)
        # The reported turn has the same noise as the innovation, which would teach that the robot
        # turns less than it does. So the Jacobian is taken at the measured turn.
        jacobian[TURN_SCALE] += innovation / (1 + self._mean[TURN_SCALE])
        cross = self._covariance @ jacobian
        variance = jacobian @ cross + predicted.covariance[YAW, YAW]
        nis = innovation**2 / variance
        self._slip.learn(
            np.full(3, nis), np.array([0.0, 0.0, 1 / PARAMETERS.slip_memory_keyframes])
        )
        if nis >= PARAMETERS.calibration_chi2:
            return
        self._mean = self._mean + cross * innovation / variance
        self._covariance += self._walk - np.outer(cross, cross) / variance
        delay = self._mean[DELAY]
        clear = delay > 2 * np.sqrt(self._covariance[DELAY, DELAY])
        self.applied = self._mean.copy()
        self.applied[DELAY] = min(delay, PARAMETERS.max_delay_s) if clear else 0.0
