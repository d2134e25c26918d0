"""Changes of the frame in which a filter's state, or its error, is expressed."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.ekf import HEADING, POINT, RAY, YAW, Gaussian
from robot_runtime.geometry.se2 import Triple


def transform_state(state: Gaussian, new_from_old: Triple) -> None:
    """Turn and shift the robot, the landmarks and the cloned poses."""
    points, angles = _points_and_angles(state)
    shift_x, shift_y, turn = new_from_old
    cos, sin = math.cos(turn), math.sin(turn)
    covariance = state.covariance[: state.size, : state.size]
    for rows in (state.mean, covariance, covariance.T):
        x, y = rows[points], rows[points + 1]
        rows[points], rows[points + 1] = cos * x - sin * y, sin * x + cos * y
    covariance[:] = (covariance + covariance.T) / 2
    state.mean[points] += shift_x
    state.mean[points + 1] += shift_y
    state.mean[angles] += turn


def make_relative(state: Gaussian, pose: Indices) -> None:
    """Express all errors relative to the pose at these indices, whose own error becomes zero."""
    covariance = state.covariance[: state.size, : state.size]
    rigid = _rigid_jacobian(state, state.mean[pose[:2]])
    shared = covariance[:, pose] - rigid @ covariance[np.ix_(pose, pose)] / 2
    state.add_products(-rigid.T, shared.T)
    covariance[pose] = 0.0
    covariance[:, pose] = 0.0


def add_pose_uncertainty(state: Gaussian, covariance: Matrix) -> None:
    """Add a rigid error of the whole state, given as the covariance of the robot's pose."""
    rigid = _rigid_jacobian(state, state.mean[:2])
    state.add_products((rigid @ covariance).T / 2, rigid.T)


def add_scale_uncertainty(state: Gaussian, variance: float) -> None:
    """Add an error in the scale of the whole state, about the robot."""
    kinds = state.kinds[: state.size // 2]
    cells = state.mean[: state.size].reshape(-1, 2)
    jacobian = np.zeros_like(cells)
    jacobian[kinds == POINT] = cells[kinds == POINT] - cells[0]
    jacobian[kinds == RAY, 1] = -cells[kinds == RAY, 1]
    state.add_products(variance / 2 * jacobian.reshape(1, -1), jacobian.reshape(1, -1))


def _points_and_angles(state: Gaussian) -> tuple[Indices, Indices]:
    """The indices of each position's x, and of each heading and direction."""
    kinds = state.kinds[: state.size // 2]
    angles = 2 * np.flatnonzero((kinds == RAY) | (kinds == HEADING))
    return 2 * np.flatnonzero(kinds == POINT), np.append(angles, YAW)


def _rigid_jacobian(state: Gaussian, centre: Vector) -> Matrix:
    """How the state changes with a shift in x and in y, and with a turn about `centre`."""
    points, angles = _points_and_angles(state)
    rigid = np.zeros((state.size, 3))
    rigid[points, 0] = rigid[points + 1, 1] = rigid[angles, YAW] = 1.0
    rigid[points, YAW] = centre[1] - state.mean[points + 1]
    rigid[points + 1, YAW] = state.mean[points] - centre[0]
    return rigid
