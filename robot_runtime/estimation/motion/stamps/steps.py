"""The wheels' steps as evidence of time: a robot's speed changes little between two samples.

A step is NaN for a sample that holds no pose.
"""

import math
import statistics
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS
from robot_runtime.messages import Odometry

Floats = NDArray[np.float64]
NEIGHBOURS = 2  # on each side of a step


def step_between(before: Odometry, after: Odometry) -> float:
    """About how far a wheel has rolled."""
    turn = after.yaw - before.yaw
    if not math.isfinite(turn):
        return math.nan
    arc = PARAMETERS.metres_per_radian * math.remainder(turn, math.tau)
    step = math.hypot(after.x - before.x, after.y - before.y, arc)
    return step if step < PARAMETERS.longest_step_m else math.nan


def periods_of(steps: Sequence[float]) -> list[int]:
    """How many periods each step took: more than one after a sample that was lost."""
    periods = [1] * len(steps)
    for index, step in enumerate(steps):
        if step > PARAMETERS.least_step_m:
            others = [*steps[max(index - NEIGHBOURS, 0) : index], *steps[index + 1 :][:NEIGHBOURS]]
            usual = statistics.median_low(others or [0.0])
            if usual > PARAMETERS.least_step_m and step > PARAMETERS.double_step * usual:
                periods[index] = round(step / usual)
    return periods


def residuals(steps: Floats, gaps: Floats) -> tuple[float, float] | None:
    """How badly the steps fit even gaps, and the stamped ones. None if the robot hardly moved."""
    pairs, spans = steps[1:] + steps[:-1], gaps[1:] + gaps[:-1]
    moving = pairs > 2 * PARAMETERS.least_step_m
    if moving.sum() < PARAMETERS.least_step_pairs:
        return None
    shares = steps[1:][moving] / pairs[moving]
    stamped = (gaps[1:][moving] + 1e-9) / (spans[moving] + 2e-9)  # equal stamps share alike
    return float(np.abs(shares - 0.5).mean()), float(np.abs(shares - stamped).mean())
