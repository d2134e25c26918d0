"""A scan as points in the robot frame, and the normals of the surfaces that they lie on."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector, array_of, borrowing, kernel
from robot_runtime.geometry.se2 import Triple
from robot_runtime.vision.laser.parameters import PARAMETERS

Flags = Annotated[NDArray[np.bool_], array_of(np.bool_, 1)]


class Outline(NamedTuple):
    """The returns of one scan, in the order of the beams."""

    points: Matrix  # x and y in the robot frame
    breaks: Flags  # true where a point begins a new surface, and once more after the last point
    viewpoint: tuple[float, float]  # the laser in the robot frame


def outline_of(
    ranges: Vector, first_angle: float, angle_step: float, robot_from_laser: Triple
) -> Outline:
    x, y, yaw = robot_from_laser
    points, breaks = _trace(ranges, x, y, yaw + first_angle, angle_step)
    return Outline(points, breaks, (x, y))


def surface_points(outline: Outline) -> Matrix:
    """Evenly spaced rows of x, y and a unit normal that faces the laser."""
    return _surface_points(outline.points, outline.breaks, *outline.viewpoint)


@borrowing
def fit_line(points: Matrix, first: int, end: int) -> tuple[float, float, float]:
    """The centroid and the direction of these points, by total least squares."""
    x = y = xx = xy = yy = 0.0
    for index in range(first, end):
        x += points[index, 0] / (end - first)
        y += points[index, 1] / (end - first)
    for index in range(first, end):
        dx, dy = points[index, 0] - x, points[index, 1] - y
        xx += dx * dx
        xy += dx * dy
        yy += dy * dy
    return x, y, math.atan2(2 * xy, xx - yy) / 2


@borrowing
def _squared_distance(points: Matrix, one: int, other: int) -> float:
    dx, dy = points[one, 0] - points[other, 0], points[one, 1] - points[other, 1]
    return float(dx * dx + dy * dy)


@kernel
def _trace(
    ranges: Vector, laser_x: float, laser_y: float, first_angle: float, angle_step: float
) -> tuple[Matrix, Flags]:
    points, breaks = np.empty((ranges.size, 2)), np.ones(ranges.size + 1, np.bool_)
    count = 0
    for beam in range(ranges.size):
        if PARAMETERS.min_range_m < ranges[beam] < PARAMETERS.max_range_m:
            angle = first_angle + beam * angle_step
            points[count, 0] = laser_x + ranges[beam] * math.cos(angle)
            points[count, 1] = laser_y + ranges[beam] * math.sin(angle)
            if count:
                beam_width = abs(angle_step) * ranges[beam]
                widest = PARAMETERS.gap_m + PARAMETERS.grazing_beams * beam_width
                breaks[count] = _squared_distance(points, count, count - 1) > widest**2
            count += 1
    return points[:count], breaks[: count + 1]


@kernel
def _surface_points(points: Matrix, breaks: Flags, laser_x: float, laser_y: float) -> Matrix:
    spacing, radius = PARAMETERS.point_spacing_m, PARAMETERS.normal_radius_m
    surface = np.empty((len(points), 4))
    count = last = 0
    for index in range(len(points)):
        if not breaks[index] and count and _squared_distance(points, index, last) < spacing**2:
            continue
        first = final = index
        while not breaks[first] and _squared_distance(points, first, index) < radius**2:
            first -= 1
        while not breaks[final + 1] and _squared_distance(points, final, index) < radius**2:
            final += 1
        if final - first < 2:
            continue
        direction = fit_line(points, first, final + 1)[2]
        x, y = points[index, 0], points[index, 1]
        normal_x, normal_y = -math.sin(direction), math.cos(direction)
        side = math.copysign(1.0, normal_x * (laser_x - x) + normal_y * (laser_y - y))
        surface[count, 0], surface[count, 1] = x, y
        surface[count, 2], surface[count, 3] = side * normal_x, side * normal_y
        count, last = count + 1, index
    return surface[:count]
