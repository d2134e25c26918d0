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
    """How a pose moves with another, to which it is rigidly tied from `offsets` away."""
    lever = np.zeros((*offsets.shape[:-1], 3, 3))
    lever[..., 0, 0] = lever[..., 1, 1] = lever[..., 2, 2] = 1.0
    lever[..., 0, 2], lever[..., 1, 2] = -offsets[..., 1], offsets[..., 0]
    return lever


def transported(covariances: Matrix, offsets: Matrix) -> Matrix:
    """The covariance of a pose that is rigidly tied to another, `offsets` away in the map frame."""
    lever = transport_jacobians(offsets)
    return np.asarray(lever @ covariances @ lever.swapaxes(-1, -2))


def scale_covariance(positions: Matrix, sigma: float) -> Matrix:
    """What a doubt in the whole map's scale adds to the covariance of each position."""
    return sigma**2 * positions[..., :, None] * positions[..., None, :]
