"""The sliding window's dense normal equations, with the points eliminated by Schur complement.

The columns of a system are six for each keyframe, then the disparity offset, then the gradient.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Stack, Vector, borrowing, kernel
from robot_runtime.estimation.stereo.reprojection import (
    POINT,
    RESIDUAL,
    WIDTH,
    compose_into,
    reproject,
    whiten_robustly,
)
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.cholesky import factorise
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import adjoint, inverse, retract, vector_from_rotation

_D_OFFSET = WIDTH  # an extra column of a reprojection factor: its Jacobian in the disparity offset


@borrowing
def _add_products(
    factor: Matrix, source: int, column: int, first: int, count: int, system: Matrix, cross: Matrix
) -> None:
    """Add the products of one column of `factor` with `count` pose columns, and with the point's.

    That column is `source` in the factor and `column` in the system. The pose starts at `first`.
    """
    a, b, c = factor[0, source], factor[1, source], factor[2, source]
    for i in range(count):
        system[column, first + i] += a * factor[0, i] + b * factor[1, i] + c * factor[2, i]
    for i in range(3):
        j = POINT + i
        cross[i, column] += a * factor[0, j] + b * factor[1, j] + c * factor[2, j]


@borrowing
def _add_factor(factor: Matrix, first: int, system: Matrix, cross: Matrix, point: Matrix) -> None:
    """Add JᵀJ to the lower triangle of the system, the point's cross block and its own block."""
    offset, gradient = system.shape[0] - 2, system.shape[0] - 1
    for r in range(6):
        _add_products(factor, r, first + r, first, r + 1, system, cross)
    _add_products(factor, _D_OFFSET, offset, first, 6, system, cross)
    _add_products(factor, RESIDUAL, gradient, first, 6, system, cross)
    system[offset, offset] += factor[2, _D_OFFSET] * factor[2, _D_OFFSET]
    system[gradient, offset] += factor[2, RESIDUAL] * factor[2, _D_OFFSET]
    for r in range(3):
        for k in range(3):
            for c in range(3):
                point[r, c] += factor[k, POINT + r] * factor[k, POINT + c]


@borrowing
def _eliminate(cholesky: Matrix, cross: Matrix, first: int, system: Matrix) -> None:
    """cross <- L⁻¹ cross, and system -= crossᵀ cross. Columns before `first` are zero."""
    size = system.shape[0]
    for r in range(3):
        for i in range(r):
            for column in range(first, size):
                cross[r, column] -= cholesky[r, i] * cross[i, column]
        for column in range(first, size):
            cross[r, column] /= cholesky[r, r]
    x, y, z = cross[0, first:], cross[1, first:], cross[2, first:]
    for r in range(size - first):
        a, b, c = x[r], y[r], z[r]
        if a != 0 or b != 0 or c != 0:
            row = system[first + r, first:]
            for i in range(r + 1):
                row[i] -= a * x[i] + b * y[i] + c * z[i]


@kernel
def reduce_to_poses(
    optics: Vector, disparity_offset: float, odom_from_cameras: Stack, odom_from_anchors: Stack,
    points: Matrix, measurements: Stack, inverse_sigmas: Stack,
) -> tuple[Matrix, Stack, Stack, Vector]:  # fmt: skip
    """The reduced system; then for each point the Cholesky factor of its information, its
    whitened cross block, and its chi-square per degree of freedom."""
    keyframes, count = odom_from_cameras.shape[0], points.shape[0]
    size = 6 * keyframes + 2
    system = np.zeros((size, size))
    choleskys, crosses = np.zeros((count, 3, 3)), np.zeros((count, 3, size))
    chi2 = np.zeros(count)
    factor = np.zeros((3, WIDTH + 1))
    camera_from_anchor = np.eye(4)
    cameras_from_odom = np.empty_like(odom_from_cameras)
    for k in range(keyframes):
        compose_into(inverse(odom_from_cameras[k]), np.eye(4), cameras_from_odom[k])
    for row in range(count):
        block, cross = choleskys[row], crosses[row]
        first_column = size - 2
        observations = 0
        for k in range(keyframes):
            if inverse_sigmas[row, k, 0] == 0:
                continue
            compose_into(cameras_from_odom[k], odom_from_anchors[row], camera_from_anchor)
            if not reproject(optics, camera_from_anchor, points[row], measurements[row, k], factor):
                chi2[row] = math.inf
                continue
            factor[2, RESIDUAL] += disparity_offset
            factor[2, _D_OFFSET] = 1.0
            chi2[row] += whiten_robustly(factor, inverse_sigmas[row, k], CHI2_3DOF_99)
            _add_factor(factor, 6 * k, system, cross, block)
            first_column = min(first_column, 6 * k)
            observations += 1
        chi2[row] /= 3 * max(observations - 1, 1)
        if not factorise(block):
            block[:] = 1.0
            cross[:] = 0.0
            chi2[row] = math.inf
        _eliminate(block, cross, first_column, system)
    for r in range(size):
        for c in range(r):
            system[c, r] = system[r, c]
    return system[:-1], choleskys, crosses, chi2


@kernel
def add_motion_priors(system: Matrix, poses: Stack, priors: Stack, sigmas: Matrix) -> None:
    """Robust between-factors, which constrain whatever direction the points do not.

    These are the factors of `sim3.between_factor`, which takes ten times as long for so few poses.
    """
    increment, error = np.eye(4), np.eye(4)
    for k in range(1, poses.shape[0]):
        compose_into(inverse(poses[k - 1]), poses[k], increment)
        compose_into(inverse(priors[k]), increment, error)
        rotation = vector_from_rotation(error)
        residual = (error[0, 3], error[1, 3], error[2, 3], rotation[0], rotation[1], rotation[2])
        transport = adjoint(inverse(increment))
        jacobian = np.zeros((6, 12))
        ratio = 0.0  # of the chi-square to the robust scale
        for r in range(6):
            for c in range(6):
                jacobian[r, c] = -transport[r, c]
            jacobian[r, 6 + r] = 1.0
            ratio += (residual[r] / sigmas[k, r]) ** 2 / PARAMETERS.prior_scale_chi2
        first = 6 * (k - 1)
        for i in range(6):
            for r in range(12):
                weighted = jacobian[i, r] / (sigmas[k, i] ** 2 * (1 + ratio))
                system[first + r, -1] += weighted * residual[i]
                for c in range(12):
                    system[first + r, first + c] += weighted * jacobian[i, c]


@kernel
def apply_step(
    poses: Stack, points: Matrix, choleskys: Stack, crosses: Stack, step: Vector
) -> None:
    """Retract the poses in place, and move the points by back-substitution."""
    for k in range(poses.shape[0]):
        compose_into(retract(poses[k], step[6 * k : 6 * k + 6]), np.eye(4), poses[k])
    solution = np.empty(3)
    for row in range(points.shape[0]):
        cholesky, cross = choleskys[row], crosses[row]
        for c in range(2, -1, -1):
            solution[c] = cross[c, -1]
            for r in range(step.size):
                solution[c] += cross[c, r] * step[r]
            for r in range(c + 1, 3):
                solution[c] -= cholesky[r, c] * solution[r]
            solution[c] /= cholesky[c, c]
            points[row, c] -= solution[c]
