"""The directions, modulo a right angle, of the straight walls in a laser scan."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, inlined, kernel
from robot_runtime.geometry.right_angles import fold
from robot_runtime.vision.laser.outline import Flags, Outline
from robot_runtime.vision.laser.parameters import PARAMETERS
from robot_runtime.vision.laser.segments import (
    ANGLE,
    CURVATURE,
    CURVATURE_VARIANCE,
    SUPPORT,
    VARIANCE,
    X,
    Y,
    segments_of,
)


def wall_directions(outline: Outline) -> list[tuple[float, float, float, bool]]:
    """Each direction, the best supported first.

    Its angle in the robot frame within ±45°, that angle's variance from the ranges' noise, its
    metres of wall, and whether those walls are curved.
    """
    segments = segments_of(outline)
    unused = np.ones(len(segments), np.bool_)
    directions = []
    for _ in range(PARAMETERS.max_directions):
        angle, variance, support = _take_direction(segments, unused)
        if not support:
            break
        directions.append((angle, variance, support, _is_curved(segments, angle)))
    return directions


@kernel
def _take_direction(segments: Matrix, unused: Flags) -> tuple[float, float, float]:
    """The angle, variance and support of the direction that most unused segments vote for."""
    within, segment_sigma = PARAMETERS.parallel_rad, PARAMETERS.segment_sigma_rad
    peak = most_votes = 0.0
    for candidate in range(len(segments)):
        votes = 0.0
        for index in range(len(segments)):
            if unused[candidate] and unused[index]:
                offset = fold(segments[index, ANGLE] - segments[candidate, ANGLE]) / within
                votes += segments[index, SUPPORT] * max(1 - offset**2, 0.0)
        if votes > most_votes:
            peak, most_votes = segments[candidate, ANGLE], votes
    if not most_votes:
        return 0.0, 0.0, 0.0
    weights = offsets = variance = support = 0.0
    for index in range(len(segments)):
        segment = segments[index]
        offset = fold(segment[ANGLE] - peak)
        if unused[index] and abs(offset) < within + min(math.sqrt(segment[VARIANCE]), within):
            weight = 1 / (segment[VARIANCE] + segment_sigma**2 / segment[SUPPORT])
            weights += weight
            offsets += weight * offset
            variance += weight**2 * segment[VARIANCE]
            support += segment[SUPPORT]
            unused[index] = False
    return fold(peak + offsets / weights), variance / weights**2, support


@inlined
def _curvature(segments: Matrix, direction: float) -> tuple[float, float]:
    """The curvature of the walls along `direction`, and its information.

    It is the slope of the segments' angles against their place, joined with each one's own bow.
    """
    cos, sin = math.cos(direction), math.sin(direction)
    within, segment_sigma = PARAMETERS.same_curve_rad, PARAMETERS.segment_sigma_rad
    weights = moment = inertia = offsets = slope = 0.0
    for index in range(len(segments)):
        segment = segments[index]
        offset, alignment = fold(segment[ANGLE] - direction), math.cos(segment[ANGLE] - direction)
        if abs(offset) < within and abs(alignment) > 0.5:
            # A short segment far off is likelier to be furniture than a wall that has turned.
            weight = 1 / (segment[VARIANCE] + segment_sigma**2 + (offset / segment[SUPPORT]) ** 2)
            along = cos * segment[X] + sin * segment[Y]
            weights += weight
            moment += weight * along
            offsets += weight * offset
            inertia += weight * along**2 + 1 / segment[CURVATURE_VARIANCE]
            slope += weight * along * offset
            slope += alignment * segment[CURVATURE] / segment[CURVATURE_VARIANCE]
    if not weights:
        return 0.0, 0.0
    information = max(inertia - moment**2 / weights, 1e-9)
    return (slope - moment * offsets / weights) / information, information


@kernel
def _is_curved(segments: Matrix, angle: float) -> bool:
    """Whether the walls along this angle, or those across it, clearly curve."""
    for direction in (angle, angle + math.pi / 2):
        curvature, information = _curvature(segments, direction)
        significant = curvature**2 * information > PARAMETERS.curvature_chi_square
        if significant and abs(curvature) > PARAMETERS.min_curvature_rad_m:
            return True
    return False
