"""The surfaces that the recent scans have seen, and point-to-line ICP against them."""

import math
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, borrowing, kernel
from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple

SurfacePoint = tuple[float, float, float, float]
# Its columns, and a fifth for the map's points: the last keyframe that saw each.
X, Y, NORMAL_X, NORMAL_Y, LAST_KEYFRAME = range(5)
BUCKETS = 64  # along each side of the hash grid, which wraps round; a power of two
MAX_ITERATIONS = 12
CONVERGED = 1e-3  # metres and radians in one iteration
ANNEALING = 0.6  # of the loss's scale, in each iteration
DAMPING = 3.0  # in points: a motion that fewer constrain is made slowly, if at all


class Alignment(NamedTuple):
    """A scan on the local map. Both matrices are in the axes of the local frame."""

    local_from_robot: Triple
    inliers: float  # each point counts by its robust weight
    hessian: Matrix  # JᵀWJ of the distances along the normals
    tangent_hessian: Matrix  # the same along the surfaces


class LocalMap:
    """Points in a local frame. A point stays where it was first seen, so a view does not drift."""

    def __init__(self) -> None:
        self._points = np.zeros((0, LAST_KEYFRAME + 1))
        self._starts = np.zeros(BUCKETS**2 + 1, np.int64)  # each bucket's first row
        self._keyframes = 0

    def __len__(self) -> int:
        return len(self._points)

    def add(self, scan: Matrix, local_from_robot: Triple) -> None:
        """Add a keyframe's new points, and forget those that have long been out of view."""
        self._keyframes += 1
        merged = _merge(self._points, self._starts, scan, *local_from_robot, self._keyframes)
        self._points, self._starts = _sort_by_bucket(merged)

    def align(self, scan: Matrix, start: Triple) -> Alignment:
        """The nearest minimum to the pose `start`."""
        return Alignment(*_align(self._points, self._starts, scan, *start))


@borrowing
def _cell(metres: float) -> int:
    return math.floor(metres / PARAMETERS.search_radius_m)


@borrowing
def _bucket(column: int, row: int) -> int:
    return (row & (BUCKETS - 1)) * BUCKETS + (column & (BUCKETS - 1))


@borrowing
def _transformed(
    scan: Matrix, index: int, x: float, y: float, cos: float, sin: float
) -> SurfacePoint:
    """A point of the scan, seen from a robot at this pose."""
    return (
        x + cos * scan[index, X] - sin * scan[index, Y],
        y + sin * scan[index, X] + cos * scan[index, Y],
        cos * scan[index, NORMAL_X] - sin * scan[index, NORMAL_Y],
        sin * scan[index, NORMAL_X] + cos * scan[index, NORMAL_Y],
    )


@borrowing
def _nearest(points: Matrix, starts: Indices, point: SurfacePoint, radius: float) -> int:
    """The nearest map point within `radius` that faces the same way, or -1."""
    x, y, normal_x, normal_y = point
    nearest, least = -1, radius**2
    for row in range(_cell(y - radius), _cell(y + radius) + 1):
        for column in range(_cell(x - radius), _cell(x + radius) + 1):
            bucket = _bucket(column, row)
            for index in range(starts[bucket], starts[bucket + 1]):
                squared = (points[index, X] - x) ** 2 + (points[index, Y] - y) ** 2
                cosine = points[index, NORMAL_X] * normal_x + points[index, NORMAL_Y] * normal_y
                if squared < least and cosine > PARAMETERS.min_normal_cosine:
                    nearest, least = index, squared
    return nearest


@kernel
def _merge(
    points: Matrix, starts: Indices, scan: Matrix, x: float, y: float, yaw: float, keyframe: int
) -> Matrix:
    """The scan's new points, and the map's points that are still remembered."""
    merged, count = np.empty((len(points) + len(scan), LAST_KEYFRAME + 1)), 0
    cos, sin = math.cos(yaw), math.sin(yaw)
    for index in range(len(scan)):
        point = _transformed(scan, index, x, y, cos, sin)
        known = _nearest(points, starts, point, PARAMETERS.map_spacing_m)
        if known >= 0:
            points[known, LAST_KEYFRAME] = keyframe
            continue
        for column in range(LAST_KEYFRAME):
            merged[count, column] = point[column]
        merged[count, LAST_KEYFRAME] = keyframe
        count += 1
    for index in range(len(points)):
        if points[index, LAST_KEYFRAME] > keyframe - PARAMETERS.map_keyframes:
            for column in range(LAST_KEYFRAME + 1):
                merged[count, column] = points[index, column]
            count += 1
    return merged[:count]


@kernel
def _sort_by_bucket(points: Matrix) -> tuple[Matrix, Indices]:
    """A counting sort. Each bucket is filled from its end, which leaves `bounds` at its start."""
    buckets, bounds = np.empty(len(points), np.int64), np.zeros(BUCKETS**2 + 1, np.int64)
    for index in range(len(points)):
        buckets[index] = _bucket(_cell(points[index, X]), _cell(points[index, Y]))
        bounds[buckets[index]] += 1
    for bucket in range(BUCKETS**2):
        bounds[bucket + 1] += bounds[bucket]
    ordered = np.empty_like(points)
    for index in range(len(points)):
        bounds[buckets[index]] -= 1
        for column in range(points.shape[1]):
            ordered[bounds[buckets[index]], column] = points[index, column]
    return ordered, bounds


@borrowing
def _add_outer(matrix: Matrix, weight: float, row: Triple) -> None:
    for r in range(3):
        for c in range(3):
            matrix[r, c] += weight * row[r] * row[c]


@borrowing
def _damped_step(hessian: Matrix, gradient: Vector) -> Triple:
    """Solves (H + DAMPING I) step = -gradient by cofactors."""
    xx, yy, tt = hessian[0, 0] + DAMPING, hessian[1, 1] + DAMPING, hessian[2, 2] + DAMPING
    xy, xt, yt = hessian[0, 1], hessian[0, 2], hessian[1, 2]
    a, b, c = yy * tt - yt * yt, xt * yt - xy * tt, xy * yt - xt * yy
    d, e, f = xx * tt - xt * xt, xy * xt - xx * yt, xx * yy - xy * xy
    scale = -1 / (xx * a + xy * b + xt * c)
    return (
        scale * (a * gradient[0] + b * gradient[1] + c * gradient[2]),
        scale * (b * gradient[0] + d * gradient[1] + e * gradient[2]),
        scale * (c * gradient[0] + e * gradient[1] + f * gradient[2]),
    )


@kernel
def _align(
    points: Matrix, starts: Indices, scan: Matrix, x: float, y: float, yaw: float
) -> tuple[Triple, float, Matrix, Matrix]:
    """Gauss-Newton with a Geman-McClure loss, whose scale shrinks from the search radius."""
    hessian, tangent_hessian, gradient = np.empty((3, 3)), np.empty((3, 3)), np.empty(3)
    scale, inliers = PARAMETERS.search_radius_m, 0.0
    for _ in range(MAX_ITERATIONS):
        hessian[:], tangent_hessian[:], gradient[:], inliers = 0.0, 0.0, 0.0, 0.0
        cos, sin = math.cos(yaw), math.sin(yaw)
        radius = min(4 * scale, PARAMETERS.search_radius_m)  # the weight there is under 1 %
        for index in range(len(scan)):
            point = _transformed(scan, index, x, y, cos, sin)
            match = _nearest(points, starts, point, radius)
            if match < 0:
                continue
            normal_x, normal_y = points[match, NORMAL_X], points[match, NORMAL_Y]
            residual = normal_x * (point[X] - points[match, X])
            residual += normal_y * (point[Y] - points[match, Y])
            weight = 1 / (1 + (residual / scale) ** 2) ** 2
            arm_x, arm_y = point[X] - x, point[Y] - y
            jacobian = normal_x, normal_y, normal_y * arm_x - normal_x * arm_y
            tangent_jacobian = -normal_y, normal_x, normal_x * arm_x + normal_y * arm_y
            _add_outer(hessian, weight, jacobian)
            _add_outer(tangent_hessian, weight, tangent_jacobian)
            for axis in range(3):
                gradient[axis] += weight * residual * jacobian[axis]
            inliers += weight
        step = _damped_step(hessian, gradient)
        x, y, yaw = x + step[0], y + step[1], yaw + step[2]
        step_size = abs(step[0]) + abs(step[1]) + abs(step[2])
        if scale == PARAMETERS.loss_scale_m and step_size < CONVERGED:
            break
        scale = max(ANNEALING * scale, PARAMETERS.loss_scale_m)
    return (x, y, yaw), inliers, hessian, tangent_hessian
