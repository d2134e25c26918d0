"""How much further a laser has turned between two scans than the wheels say."""

import math

import numpy as np

from robot_runtime.compiled import Vector, kernel
from robot_runtime.geometry.se2 import Triple

WIDEST, GRAIN = math.radians(25.0), math.radians(0.5)  # of the turns that are tried
MOST_BEAMS = 120
CLOSE, CLOSE_SHARE = 0.06, 0.02  # two ranges of one thing: metres, and of the range
LEAST_SHARE, GOOD_SHARE = 0.35, 0.75  # of a perfect fit
CONTRAST = 1.5  # of the best fit against the mean: in a round room every turn fits


def unreported_turn(
    before: Vector, after: Vector, first_angle: float, step: float, motion: Triple
) -> float | None:
    """`motion` is the laser's second pose in its first. None if the scans do not tell."""
    x, y, yaw = motion
    fit = _fit(before, after, first_angle, step, x, y, yaw)
    if fit[0] < GOOD_SHARE and math.hypot(x, y) > CLOSE / 2:
        # Wheels spin on the spot, and some report reversing as driving ahead.
        others = (_fit(before, after, first_angle, step, k * x, k * y, yaw) for k in (0.0, -1.0))
        fit = max(fit, *others)
    return fit[1] if fit[0] > LEAST_SHARE else None


@kernel
def _fit(
    before: Vector, after: Vector, first_angle: float, step: float, east: float, north: float,
    yaw: float,
) -> tuple[float, float]:  # fmt: skip
    """The share of the first scan that is found in the second, and the further turn for that."""
    stride = max(round(GRAIN / abs(step)), 1)
    reach = max(round(WIDEST / abs(step) / stride), 1)
    scores, tried = np.zeros(2 * reach + 1), 0
    middle = first_angle + step * (after.size - 1) / 2
    for beam in range(0, before.size, 1 + before.size // MOST_BEAMS):
        if not 0 < before[beam] < 1e3:
            continue
        angle = first_angle + beam * step
        x = before[beam] * math.cos(angle) - east
        y = before[beam] * math.sin(angle) - north
        offset = (math.atan2(y, x) - yaw - middle + math.pi) % math.tau - math.pi
        expected, distance = round(offset / step + (after.size - 1) / 2), math.hypot(x, y)
        tried += 0 <= expected < after.size
        sharpness = 1 / (CLOSE + CLOSE_SHARE * distance)
        for shift in range(scores.size):
            other = expected + (shift - reach) * stride
            if 0 <= other < after.size:
                miss = abs(after[other] - distance) * sharpness
                scores[shift] += 1 - miss if miss < 1 else 0.0
    best, total = 0, 0.0
    for shift in range(scores.size):
        best, total = shift if scores[shift] > scores[best] else best, total + scores[shift]
    needed = max(CONTRAST * total / scores.size, 10.0)
    if scores[best] < needed or best == 0 or best == 2 * reach:
        return 0.0, 0.0
    left, top, right = scores[best - 1], scores[best], scores[best + 1]
    peak = best - reach + (right - left) / (2 * (2 * top - left - right))
    return top / max(tried, top), -peak * stride * step
