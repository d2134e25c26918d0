"""Rigid motions in plain floats, which for one pose are several times faster than numpy."""

from __future__ import annotations

import math
from typing import NamedTuple, Tuple

Vector = Tuple[float, float, float]
Quaternion = Tuple[float, float, float, float]  # x, y, z, w


class Rigid(NamedTuple):
    """Named `a_from_b`: the pose of frame b in frame a."""

    position: Vector
    orientation: Quaternion

    @property
    def yaw(self) -> float:
        x, y, z, w = self.orientation
        return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def compose(a_from_b: Rigid, b_from_c: Rigid) -> Rigid:
    (x, y, z), turn = a_from_b
    dx, dy, dz = _rotated(turn, b_from_c.position)
    return Rigid((x + dx, y + dy, z + dz), _product(turn, b_from_c.orientation))


def inverse(a_from_b: Rigid) -> Rigid:
    back = _conjugate(a_from_b.orientation)
    x, y, z = _rotated(back, a_from_b.position)
    return Rigid((-x, -y, -z), back)


def angle_between(first: Rigid, second: Rigid) -> float:
    x, y, z, w = _product(_conjugate(first.orientation), second.orientation)
    return 2 * math.atan2(math.hypot(x, y, z), abs(w))


def interpolate(start: Rigid, end: Rigid, share: float) -> Rigid:
    """As tf2 does it: along a straight line, and by the shorter turn."""
    x, y, z = (a + share * (b - a) for a, b in zip(start.position, end.position))
    i, j, k, w = _product(_conjugate(start.orientation), end.orientation)
    sine = math.hypot(i, j, k)
    half = share * math.atan2(sine, abs(w))
    scale = math.copysign(math.sin(half) / sine, w) if sine else 0.0
    turn = (scale * i, scale * j, scale * k, math.cos(half))
    return Rigid((x, y, z), _product(start.orientation, turn))


def _conjugate(turn: Quaternion) -> Quaternion:
    x, y, z, w = turn
    return -x, -y, -z, w


def _rotated(turn: Quaternion, vector: Vector) -> Vector:
    return _product(_product(turn, (*vector, 0.0)), _conjugate(turn))[:3]


def _product(first: Quaternion, second: Quaternion) -> Quaternion:
    (x1, y1, z1, w1), (x2, y2, z2, w2) = first, second
    return (
        w1 * x2 + x1 * w2 + y1 * z2 - z1 * y2,
        w1 * y2 + y1 * w2 + z1 * x2 - x1 * z2,
        w1 * z2 + z1 * w2 + x1 * y2 - y1 * x2,
        w1 * w2 - x1 * x2 - y1 * y2 - z1 * z2,
    )
