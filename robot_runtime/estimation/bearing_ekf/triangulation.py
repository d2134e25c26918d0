"""Triangulation from two rays, checked by a third: Hesch and Trawny's equations 25 and 29 to 32."""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.geometry.se2 import wrap

BEARING, VARIANCE, ID = range(3)  # columns of a deferred observation; the id may be NaN
X_I, Y_I, YAW_I, X_J, Y_J, YAW_J, X_K, Y_K, YAW_K = range(9)  # three poses, the oldest first
_MIN_PARALLAX_SINE = math.sin(PARAMETERS.min_parallax_rad)


@kernel
def intersect(poses: Vector, first: float, second: float) -> tuple[Vector, Matrix, float, float]:
    """The point that is seen at these bearings from the first two `poses`.

    Returns the point, its Jacobian in the two poses, and its signed range from each. A bearing
    enters only through its sum with a yaw, so the yaws' columns are the bearings' too.
    """
    cos_i, sin_i = math.cos(poses[YAW_I] + first), math.sin(poses[YAW_I] + first)
    cos_j, sin_j = math.cos(poses[YAW_J] + second), math.sin(poses[YAW_J] + second)
    east, north = poses[X_J] - poses[X_I], poses[Y_J] - poses[Y_I]
    parallax = cos_i * sin_j - sin_i * cos_j
    range_i = (east * sin_j - north * cos_j) / parallax
    range_j = (east * sin_i - north * cos_i) / parallax
    point, jacobian = np.empty(2), np.empty((2, 6))
    point[0], point[1] = poses[X_I] + range_i * cos_i, poses[Y_I] + range_i * sin_i
    # Moving one ray sideways slides the point along the other.
    sideways_i, sideways_j = (-sin_i, cos_i, range_i), (-sin_j, cos_j, range_j)
    for c in range(3):
        along_j, along_i = sideways_i[c] / parallax, -sideways_j[c] / parallax
        jacobian[0, X_I + c], jacobian[1, X_I + c] = along_j * cos_j, along_j * sin_j
        jacobian[0, X_J + c], jacobian[1, X_J + c] = along_i * cos_i, along_i * sin_i
    return point, jacobian, range_i, range_j


@inlined
def _third_direction(
    poses: Vector, covariance: Matrix, point: Vector, jacobian: Matrix, variance_i: float,
    variance_j: float, row: Vector,
) -> tuple[float, float]:  # fmt: skip
    """The point's direction from the third pose, and its bearing's variance. `row` is scratch."""
    east, north = point[0] - poses[X_K], point[1] - poses[Y_K]
    squared = max(east * east + north * north, 1e-6)
    for c in range(X_K):
        row[c] = (east * jacobian[1, c] - north * jacobian[0, c]) / squared
    row[X_K], row[Y_K], row[YAW_K] = north / squared, -east / squared, -1.0
    variance = row[YAW_I] ** 2 * variance_i + row[YAW_J] ** 2 * variance_j
    for r in range(9):
        for c in range(9):
            variance += row[r] * covariance[r, c] * row[c]
    return math.atan2(north, east), variance


@kernel
def confirmed_triples(
    poses: Vector, covariance: Matrix, observations: Matrix, ends: Indices, max_range: float
) -> IndexRows:
    """Rows of `observations` that meet in one plausible point, one row from each of three poses.

    The rows of pose n end at `ends[n]`. Each row is used once, by its best triple.
    """
    bearings, variances = observations[:, BEARING], observations[:, VARIANCE]
    ids = observations[:, ID]
    found, costs = [(0, 0, 0)][:0], [0.0][:0]  # empty lists whose types numba can infer
    scratch = np.empty(9)
    for i in range(ends[0]):
        for j in range(ends[0], ends[1]):
            parallax = math.sin(poses[YAW_J] + bearings[j] - poses[YAW_I] - bearings[i])
            if abs(parallax) < _MIN_PARALLAX_SINE or abs(ids[i] - ids[j]) > 0:
                continue
            point, jacobian, range_i, range_j = intersect(poses, bearings[i], bearings[j])
            too_near = min(range_i, range_j) < PARAMETERS.paper_min_depth_m
            if too_near or max(range_i, range_j) > max_range:
                continue
            direction, variance = _third_direction(
                poses, covariance, point, jacobian, variances[i], variances[j], scratch
            )
            for k in range(ends[1], ends[2]):
                innovation = wrap(bearings[k] - direction + poses[YAW_K])
                chi2 = innovation**2 / (variance + variances[k])
                if chi2 <= PARAMETERS.paper_gate_chi2 and not abs(ids[i] - ids[k]) > 0:
                    found.append((i, j, k))
                    costs.append(chi2 + math.log(variance + variances[k]))
    used = np.zeros(ends[2], np.bool_)
    triples = np.empty((ends[0], 3), np.int64)
    count = 0
    for index in np.argsort(np.array(costs)):
        i, j, k = found[index]
        if not (used[i] or used[j] or used[k]):
            used[i] = used[j] = used[k] = True
            triples[count, 0], triples[count, 1], triples[count, 2] = i, j, k
            count += 1
    return triples[:count]
