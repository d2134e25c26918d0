"""Dead reckoning in SE(3), with a covariance of both random and systematic errors."""

from dataclasses import dataclass, field

import numpy as np

from robot_runtime.compiled import Matrix, kernel
from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.se3 import (
    adjoint,
    inverse,
    local,
    normalised,
    retract,
    vector_from_rotation,
)

# The systematic errors of one sensor: the scale, the turn scale, two of the direction of travel,
# and three of the turn per metre. The camera's columns come first, and then the wheels'.
_SCALE, _TURN_SCALE, _DIRECTION, _TURN_PER_METRE, _PER_SENSOR = 0, 1, 2, 4, 7


@dataclass(frozen=True, slots=True, eq=False)
class IntegratedPose:
    """A product of increments. Errors are tangent vectors in the pose's own frame."""

    pose: Matrix = field(default_factory=lambda: np.eye(4))
    random_covariance: Matrix = field(default_factory=lambda: np.zeros((6, 6)))
    # The pose's error for one sigma of each systematic error.
    d_systematic: Matrix = field(default_factory=lambda: np.zeros((6, 2 * _PER_SENSOR)))

    @property
    def covariance(self) -> Matrix:
        return self.random_covariance + self.d_systematic @ self.d_systematic.T

    def after(self, increment: Increment) -> "IntegratedPose":
        transport = adjoint(inverse(increment.pose))
        d_systematic = transport @ self.d_systematic
        _add_systematic_errors(d_systematic, increment.pose, increment.source == "wheels")
        return IntegratedPose(
            normalised(self.pose @ increment.pose),
            transport @ self.random_covariance @ transport.T + increment.covariance,
            d_systematic,
        )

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


@kernel
def _add_systematic_errors(d_systematic: Matrix, motion: Matrix, by_wheels: bool) -> None:
    """Add what one motion contributes, in the columns of the sensor that measured it."""
    if by_wheels:
        scale, turn_scale, direction, yaw_per_metre = PARAMETERS.wheel_systematic_sigmas
        columns = d_systematic[:, _PER_SENSOR:]
    else:
        scale, turn_scale, direction, yaw_per_metre = PARAMETERS.camera_systematic_sigmas
        columns = d_systematic[:, :_PER_SENSOR]
    # The wheels' own error is in yaw alone. In roll and pitch only the floor curves.
    _, _, _, tilt_per_metre = PARAMETERS.camera_systematic_sigmas
    turn_per_metre = (tilt_per_metre, tilt_per_metre, yaw_per_metre)
    forward = motion[0, 3]
    rotation = vector_from_rotation(motion)
    for axis in range(3):
        columns[axis, _SCALE] += scale * motion[axis, 3]
        columns[3 + axis, _TURN_SCALE] += turn_scale * rotation[axis]
        columns[3 + axis, _TURN_PER_METRE + axis] += turn_per_metre[axis] * forward
    columns[1, _DIRECTION] += direction * forward
    columns[2, _DIRECTION + 1] += direction * forward
