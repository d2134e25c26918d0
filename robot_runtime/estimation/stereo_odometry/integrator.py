"""Dead reckoning in SE(3), with a covariance of both random and systematic errors."""

from dataclasses import dataclass, field

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.stereo_odometry.systematic import SYSTEMATIC_ERRORS, wheel_errors
from robot_runtime.geometry.se3 import adjoint, inverse, local, normalised, retract


@dataclass(frozen=True, slots=True, eq=False)
class IntegratedPose:
    """A product of increments. Errors are tangent vectors in the pose's own frame."""

    pose: Matrix = field(default_factory=lambda: np.eye(4))
    random_covariance: Matrix = field(default_factory=lambda: np.zeros((6, 6)))
    # The pose's error for one sigma of each systematic error.
    d_systematic: Matrix = field(default_factory=lambda: np.zeros((6, SYSTEMATIC_ERRORS)))

    @property
    def covariance(self) -> Matrix:
        return self.random_covariance + self.d_systematic @ self.d_systematic.T

    def after(self, increment: Increment, d_systematic: Matrix | None = None) -> "IntegratedPose":
        """Without its own `d_systematic`, the increment errs as the wheels do."""
        if d_systematic is None:
            d_systematic = wheel_errors(increment.pose)
        transport = adjoint(inverse(increment.pose))
        return IntegratedPose(
            normalised(self.pose @ increment.pose),
            transport @ self.random_covariance @ transport.T + increment.covariance,
            transport @ self.d_systematic + d_systematic,
        )

    def moved(self, motion: Matrix) -> "IntegratedPose":
        """After a motion that has no error."""
        return self.after(Increment(motion), np.zeros_like(self.d_systematic))

    def chi2(self, pose: Matrix, covariance: Matrix) -> float:
        """Of the innovation of a measured pose."""
        innovation = local(self.pose, pose)
        return float(innovation @ np.linalg.solve(self.covariance + covariance, innovation))

    def updated(self, pose: Matrix, covariance: Matrix) -> "IntegratedPose":
        """After a Kalman update by a measured pose. All the remaining error counts as random."""
        prior = self.covariance
        gain = prior @ np.linalg.inv(prior + covariance)
        posterior = prior - gain @ prior
        mean = retract(self.pose, gain @ local(self.pose, pose))
        return IntegratedPose(mean, (posterior + posterior.T) / 2)
