"""Splits a scan's outline into straight segments."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel
from robot_runtime.vision.laser.outline import Flags, Outline, fit_line
from robot_runtime.vision.laser.parameters import PARAMETERS

# Columns of a segment. Its curvature is the change of direction per metre along ANGLE.
ANGLE, VARIANCE, SUPPORT, X, Y, CURVATURE, CURVATURE_VARIANCE = range(7)


def segments_of(outline: Outline) -> Matrix:
    range_sigma = _range_sigma(outline.points, *outline.viewpoint)
    tolerance = max(PARAMETERS.corner_offset_m, PARAMETERS.corner_offset_sigmas * range_sigma)
    return _split(outline.points, outline.breaks.copy(), tolerance)


@kernel
def _range_sigma(points: Matrix, laser_x: float, laser_y: float) -> float:
    """From the second differences of the ranges. Each round leaves out more corners and edges."""
    ranges = np.empty(len(points))
    for index in range(len(points)):
        ranges[index] = math.sqrt(
            (points[index, 0] - laser_x) ** 2 + (points[index, 1] - laser_y) ** 2
        )
    limit = 0.3
    for _ in range(3):
        total, count = 0.0, 0
        for index in range(1, ranges.size - 1):
            kink = abs(ranges[index - 1] - 2 * ranges[index] + ranges[index + 1])
            if kink < limit:
                total += kink
                count += 1
        mean = total / max(count, 1)
        limit = max(3.5 * mean, 0.025)
    return mean / math.sqrt(12 / math.pi)  # the mean size of a normal variable of variance 6


@inlined
def _fit(points: Matrix, first: int, end: int, segment: Vector) -> None:
    """Fill `segment` from these points, with a line and then a parabola."""
    count, length = end - first, _length(points, first, end)
    x, y, angle = fit_line(points, first, end)
    cos, sin = math.cos(angle), math.sin(angle)
    second = third = fourth = bow = scatter = 0.0  # the first three are moments of `along`
    for index in range(first, end):
        dx, dy = points[index, 0] - x, points[index, 1] - y
        along, across = cos * dx + sin * dy, cos * dy - sin * dx
        second += along**2
        third += along**3
        fourth += along**4
        bow += along**2 * across
        scatter += across**2
    point_variance = max(scatter / (count - 2), PARAMETERS.min_range_sigma_m**2)
    # What is left of the square of `along`, once an offset and a slope are fitted.
    leverage = max(fourth - second**2 / count - third**2 / second, 1e-12)
    segment[X], segment[Y] = x, y
    segment[ANGLE], segment[VARIANCE] = angle, point_variance / second
    segment[SUPPORT] = length * min(length, 1.0)  # furniture has short sides
    segment[CURVATURE] = 2 * bow / leverage
    bulge_curvature = 8 * PARAMETERS.bulge_m / length**2
    segment[CURVATURE_VARIANCE] = 4 * point_variance / leverage + bulge_curvature**2


@inlined
def _length(points: Matrix, first: int, end: int) -> float:
    return math.hypot(points[end - 1, 0] - points[first, 0], points[end - 1, 1] - points[first, 1])


@inlined
def _corner(points: Matrix, first: int, end: int, tolerance: float) -> int:
    """The point furthest from the chord, or 0 if all are within `tolerance` of it."""
    x, y = points[first, 0], points[first, 1]
    dx, dy = points[end - 1, 0] - x, points[end - 1, 1] - y
    corner, worst = 0, tolerance * math.hypot(dx, dy)
    for index in range(first + 1, end - 1):
        offset = abs(dx * (points[index, 1] - y) - dy * (points[index, 0] - x))
        if offset > worst:
            corner, worst = index, offset
    return corner


@kernel
def _split(points: Matrix, breaks: Flags, tolerance: float) -> Matrix:
    """Adds each corner to `breaks`."""
    segments = np.empty((len(points) // PARAMETERS.min_segment_points, CURVATURE_VARIANCE + 1))
    count = first = 0
    while first < len(points):
        end = first + 1
        while not breaks[end]:
            end += 1
        # The point at either end may be round the corner, and is left out.
        if end - first - 2 >= PARAMETERS.min_segment_points:
            corner = _corner(points, first, end, tolerance)
            if corner > 0:
                breaks[corner] = True
                continue
            if _length(points, first + 1, end - 1) >= PARAMETERS.min_segment_length_m:
                _fit(points, first + 1, end - 1, segments[count])
                count += 1
        first = end
    return segments[:count]
