"""Where two rays meet: Hesch and Trawny's equations 25 and 29 to 32."""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, kernel
from robot_runtime.geometry.se2 import wrap

GATE = 10.8  # χ² with one degree of freedom, at 99.9 %
LEAST_PARALLAX = math.sin(math.radians(5))
NEAREST = 0.3  # metres


@kernel
def intersect(poses: Vector, first: float, second: float) -> tuple[Vector, Matrix, float, float]:
    """The point seen at these bearings from the first two of `poses` (x, y, yaw each).

    Returns it, its Jacobian in the six numbers, and its signed range from each pose. A bearing
    enters only through its sum with a yaw, so the yaws' columns are the bearings' too.
    """
    cos_i, sin_i = math.cos(poses[2] + first), math.sin(poses[2] + first)
    cos_j, sin_j = math.cos(poses[5] + second), math.sin(poses[5] + second)
    east, north, parallax = poses[3] - poses[0], poses[4] - poses[1], cos_i * sin_j - sin_i * cos_j
    range_i = (east * sin_j - north * cos_j) / parallax
    range_j = (east * sin_i - north * cos_i) / parallax
    point, jacobian = np.empty(2), np.empty((2, 6))
    point[0], point[1] = poses[0] + range_i * cos_i, poses[1] + range_i * sin_i
    # Moving one ray sideways slides the point along the other.
    sideways_i, sideways_j = (-sin_i, cos_i, range_i), (-sin_j, cos_j, range_j)
    for c in range(3):
        along_j, along_i = sideways_i[c] / parallax, -sideways_j[c] / parallax
        jacobian[0, c], jacobian[1, c] = along_j * cos_j, along_j * sin_j
        jacobian[0, 3 + c], jacobian[1, 3 + c] = along_i * cos_i, along_i * sin_i
    return point, jacobian, range_i, range_j


@kernel
def confirmed_triples(
    poses: Vector,
    covariance: Matrix,
    sets: Matrix,
    ends: Indices,
    max_range: float,
) -> IndexRows:
    """Rows of `sets` that meet in one plausible point, one from each of three deferred sets.

    A row of `sets` is a bearing, its variance and its id (NaN if none); set k ends at `ends[k]`.
    Each row is used once, by its best triple.
    """
    found, distances = [(0, 0, 0)][:0], [0.0][:0]
    row = np.empty(9)
    for i in range(ends[0]):
        for j in range(ends[0], ends[1]):
            parallax = math.sin(poses[5] + sets[j, 0] - poses[2] - sets[i, 0])
            if abs(parallax) < LEAST_PARALLAX or abs(sets[i, 2] - sets[j, 2]) > 0:
                continue
            point, jacobian, range_i, range_j = intersect(poses, sets[i, 0], sets[j, 0])
            if min(range_i, range_j) < NEAREST or max(range_i, range_j) > max_range:
                continue
            east, north = point[0] - poses[6], point[1] - poses[7]
            squared = max(east * east + north * north, 1e-6)
            for c in range(6):
                row[c] = (east * jacobian[1, c] - north * jacobian[0, c]) / squared
            row[6], row[7], row[8] = north / squared, -east / squared, -1.0
            variance = row[2] ** 2 * sets[i, 1] + row[5] ** 2 * sets[j, 1]
            for r in range(9):
                for c in range(9):
                    variance += row[r] * covariance[r, c] * row[c]
            for k in range(ends[1], ends[2]):
                residual = wrap(sets[k, 0] - math.atan2(north, east) + poses[8])
                distance = residual**2 / (variance + sets[k, 1])
                if distance <= GATE and not abs(sets[i, 2] - sets[k, 2]) > 0:
                    found.append((i, j, k))
                    distances.append(distance + math.log(variance + sets[k, 1]))
    used, triples, count = np.zeros(ends[2], np.bool_), np.empty((ends[0], 3), np.int64), 0
    for index in np.argsort(np.array(distances)):
        i, j, k = found[index]
        if not (used[i] or used[j] or used[k]):
            used[i] = used[j] = used[k] = True
            triples[count, 0], triples[count, 1], triples[count, 2] = i, j, k
            count += 1
    return triples[:count]
