"""Rigid motion in the plane. A pose is (x, y, yaw); a twist is (forward, sideways, turn)."""

import math
from typing import TypeVar

import numpy as np

from robot_runtime.compiled import Vector, inlined

Triple = tuple[float, float, float]
Angles = TypeVar("Angles", float, Vector)


@inlined
def wrap(angle: Angles) -> Angles:
    """The same direction in [-π, π)."""
    return (angle + math.pi) % (2 * math.pi) - math.pi


@inlined
def angle_difference(angle: float, other: float) -> float:
    """`wrap(angle - other)` for a kernel's inner loop: a remainder would call the C library."""
    return float(angle - other - math.tau * np.rint((angle - other) * (1 / math.tau)))


@inlined
def compose(a_from_b: Triple, b_from_c: Triple) -> Triple:
    """a_from_c."""
    cos, sin = math.cos(a_from_b[2]), math.sin(a_from_b[2])
    return (
        a_from_b[0] + cos * b_from_c[0] - sin * b_from_c[1],
        a_from_b[1] + sin * b_from_c[0] + cos * b_from_c[1],
        a_from_b[2] + b_from_c[2],
    )


@inlined
def between(a_from_b: Triple, a_from_c: Triple) -> Triple:
    """b_from_c."""
    cos, sin = math.cos(a_from_b[2]), math.sin(a_from_b[2])
    east, north = a_from_c[0] - a_from_b[0], a_from_c[1] - a_from_b[1]
    return cos * east + sin * north, cos * north - sin * east, a_from_c[2] - a_from_b[2]


@inlined
def inverse(a_from_b: Triple) -> Triple:
    """b_from_a."""
    return between(a_from_b, (0.0, 0.0, 0.0))


@inlined
def chord_ratio(turn: float) -> float:
    """The length of an arc's chord over the arc's own."""
    return math.sin(turn / 2) / (turn / 2) if abs(turn) > 1e-9 else 1.0


@inlined
def exp(twist: Triple) -> Triple:
    """Where a steady twist leads in unit time: the exponential map."""
    ratio = chord_ratio(twist[2])
    x, y, _ = compose((0.0, 0.0, twist[2] / 2), (ratio * twist[0], ratio * twist[1], 0.0))
    return x, y, twist[2]


@inlined
def driven(pose: Triple, twist: Triple) -> Triple:
    """`compose(pose, exp(twist))`, in one step."""
    (x, y, yaw), (forward, sideways, turn) = pose, twist
    ratio, heading = chord_ratio(turn), yaw + turn / 2
    cos, sin = ratio * math.cos(heading), ratio * math.sin(heading)
    return x + cos * forward - sin * sideways, y + sin * forward + cos * sideways, yaw + turn


@inlined
def log(pose: Triple) -> Triple:
    """The steady twist that leads to `pose`, for turns under a whole circle: the logarithm."""
    ratio = chord_ratio(pose[2])
    forward, sideways, _ = between((0.0, 0.0, pose[2] / 2), pose)
    return forward / ratio, sideways / ratio, pose[2]


@inlined
def quaternion_from_yaw(yaw: float) -> tuple[float, float, float, float]:
    """x, y, z, w, with w never negative."""
    half = wrap(yaw) / 2
    return 0.0, 0.0, math.sin(half), math.cos(half)
