"""Changes of the frame that a filter's state, or its error, is counted in."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.ekf import HEADING, POINT, RAY, YAW, Gaussian
from robot_runtime.geometry.se2 import Triple


def transform_state(state: Gaussian, new_from_old: Triple) -> None:
    """Turn and shift all that the state holds."""
    points, angles = _layout(state)
    cos, sin = math.cos(new_from_old[2]), math.sin(new_from_old[2])
    covariance = state.covariance[: state.size, : state.size]
    for rows in (state.mean, covariance, covariance.T):
        x, y = rows[points], rows[points + 1]
        rows[points], rows[points + 1] = cos * x - sin * y, sin * x + cos * y
    covariance[:] = (covariance + covariance.T) / 2
    state.mean[points] += new_from_old[0]
    state.mean[points + 1] += new_from_old[1]
    state.mean[angles] += new_from_old[2]


def make_relative(state: Gaussian, pose: Indices) -> None:
    """Count all errors from the pose at these indices, whose own becomes zero."""
    covariance = state.covariance[: state.size, : state.size]
    rigid = _rigid_motions(state, state.mean[pose[:2]])
    shared = covariance[:, pose] - rigid @ covariance[np.ix_(pose, pose)] / 2
    state.add_products(-rigid.T, shared.T)
    covariance[pose], covariance[:, pose] = 0.0, 0.0


def add_pose_uncertainty(state: Gaussian, error: Matrix) -> None:
    """Add an error that everything shares, given as that of the robot's pose."""
    rigid = _rigid_motions(state, state.mean[:2])
    state.add_products((rigid @ error).T / 2, rigid.T)


def add_scale_uncertainty(state: Gaussian, variance: float) -> None:
    """Add an error in the size of everything around the robot."""
    kinds, stretch = state.kinds[: state.size // 2], np.zeros((state.size // 2, 2))
    cells = state.mean[: state.size].reshape(-1, 2)
    stretch[kinds == POINT] = cells[kinds == POINT] - cells[0]
    stretch[kinds == RAY, 1] = -cells[kinds == RAY, 1]
    state.add_products(variance / 2 * stretch.reshape(1, -1), stretch.reshape(1, -1))


def _layout(state: Gaussian) -> tuple[Indices, Indices]:
    kinds = state.kinds[: state.size // 2]
    angles = 2 * np.flatnonzero((kinds == RAY) | (kinds == HEADING))
    return 2 * np.flatnonzero(kinds == POINT), np.append(angles, YAW)


def _rigid_motions(state: Gaussian, centre: Vector) -> Matrix:
    """How the state changes with a shift in x and in y, and with a turn about `centre`."""
    (points, angles), rigid = _layout(state), np.zeros((state.size, 3))
    rigid[points, 0] = rigid[points + 1, 1] = rigid[angles, 2] = 1.0
    rigid[points, 2] = centre[1] - state.mean[points + 1]
    rigid[points + 1, 2] = state.mean[points] - centre[0]
    return rigid
