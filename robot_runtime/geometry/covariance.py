"""Covariances of planar poses and of points, one at a time or stacked."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector

CHI2_3DOF_99 = 11.3  # chi-square of three numbers, at 99 %


def rotations(yaws: Vector | float) -> Matrix:
    """The 3 by 3 matrices that turn x and y, and leave the yaw."""
    if isinstance(yaws, float):
        cos, sin = math.cos(yaws), math.sin(yaws)
        return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])
    result = np.zeros((*np.shape(yaws), 3, 3))
    result[..., 0, 0] = result[..., 1, 1] = np.cos(yaws)
    result[..., 1, 0] = np.sin(yaws)
    result[..., 0, 1], result[..., 2, 2] = -result[..., 1, 0], 1.0
    return result


def transport_jacobians(offsets: Matrix) -> Matrix:
    """The Jacobian of a pose in another, to which it is rigidly attached from `offsets` away."""
    jacobians = np.zeros((*offsets.shape[:-1], 3, 3))
    jacobians[..., 0, 0] = jacobians[..., 1, 1] = jacobians[..., 2, 2] = 1.0
    jacobians[..., 0, 2], jacobians[..., 1, 2] = -offsets[..., 1], offsets[..., 0]
    return jacobians


def transported(covariances: Matrix, offsets: Matrix) -> Matrix:
    """The covariance of a pose that is rigidly attached to another, `offsets` away in the map."""
    jacobians = transport_jacobians(offsets)
    return np.asarray(jacobians @ covariances @ jacobians.swapaxes(-1, -2))


def scale_covariance(positions: Matrix, sigma: float) -> Matrix:
    """What an error in the whole map's scale adds to the covariance of each position."""
    return sigma**2 * positions[..., :, None] * positions[..., None, :]
