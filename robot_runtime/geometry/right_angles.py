"""Directions modulo a right angle, in which all four walls of a room are one."""

import math

from robot_runtime.compiled import inlined

RIGHT_ANGLE = math.pi / 2


@inlined
def fold(angle: float) -> float:
    """The same direction in [-π/4, π/4)."""
    return angle - RIGHT_ANGLE * math.floor(angle / RIGHT_ANGLE + 0.5)
