"""A pose in space that is reckoned step by step, and the doubt that it gathers."""

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.geometry.se3 import (
    adjoint,
    inverse,
    local,
    normalised,
    retract,
    vector_from_rotation,
)

# Deviations of errors that last all the drive, and so grow with the way and not with its root:
# the scale; the scale of turns; the direction of travel; and the turn in each metre.
CAMERA_BIASES = np.array([0.01, 0.002, 0.004, 2e-4])
WHEEL_BIASES = np.array([0.03, 0.06, 0.01, 0.015])
BIASES = 7  # the direction is off two ways, and the turn in a metre about three axes


class PoseIntegrator:
    """Errors are changes of the pose, in its own frame."""

    def __init__(self) -> None:
        self.pose = np.eye(4)
        self._random = np.zeros((6, 6))
        self._biased = np.zeros((6, 2 * BIASES))  # by one deviation of each lasting error

    @property
    def covariance(self) -> Matrix:
        return self._random + self._biased @ self._biased.T

    def after(self, step: Matrix, noise: Matrix, by_wheels: bool) -> "PoseIntegrator":
        result, carry = PoseIntegrator(), adjoint(inverse(step))
        result.pose = normalised(self.pose @ step)
        result._random, result._biased = (
            carry @ self._random @ carry.T + noise,
            carry @ self._biased,
        )
        scale, turn_scale, direction, curl = WHEEL_BIASES if by_wheels else CAMERA_BIASES
        shift, own = step[:3, 3], result._biased[:, BIASES * by_wheels :]
        own[:3, 0] += scale * shift
        own[3:, 1] += turn_scale * vector_from_rotation(step)
        own[[1, 2], [2, 3]] += direction * shift[0]
        # The wheels do not curl out of the floor, though the floor may.
        own[[3, 4, 5], [4, 5, 6]] += np.array([CAMERA_BIASES[3]] * 2 + [curl]) * shift[0]
        return result

    def surprise(self, pose: Matrix, covariance: Matrix) -> float:
        """The chi-square of a measured pose."""
        change = local(self.pose, pose)
        return float(change @ np.linalg.solve(self.covariance + covariance, change))

    def correct(self, pose: Matrix, covariance: Matrix) -> None:
        own = self.covariance
        gain = own @ np.linalg.inv(own + covariance)
        rest = own - gain @ own
        self.put(retract(self.pose, gain @ local(self.pose, pose)), (rest + rest.T) / 2)

    def put(self, pose: Matrix, covariance: Matrix) -> None:
        self.pose, self._random, self._biased = pose, covariance, np.zeros((6, 2 * BIASES))
