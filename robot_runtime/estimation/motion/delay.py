"""Learns how much later than the wheels the sensor is stamped.

The turn that the sensor saw between two frames is compared with the wheels' turn at every
candidate delay. As a state of the filter the delay wanders: its Jacobian is the wheels' turn
rate, whose noise passes for information. A search over past odometry has no such trouble.
"""

import math
from collections import deque
from typing import Annotated

import numpy as np

from robot_runtime.compiled import Matrix, Vector, floats, inlined, kernel
from robot_runtime.estimation.motion.odometry_buffer import GUESSED, TIME, yaw_at
from robot_runtime.estimation.motion.parameters import PARAMETERS

# Two stamps, the turn seen between them, that turn's variance, and the variance of the wheels'.
Interval = Annotated[tuple[float, float, float, float, float], floats(5)]
_END = 1

CANDIDATES = np.linspace(-0.2, 0.5, 71)  # s


@inlined
def _posterior(costs: Vector) -> tuple[float, float]:
    """The delay's mean and deviation, from each candidate's negative log likelihood."""
    prior = 2 * np.log1p((CANDIDATES / PARAMETERS.delay_prior_sigma_s) ** 2)
    posterior = costs / PARAMETERS.delay_overlap + prior
    least = posterior.min()
    total = mean = square = 0.0
    for index, delay in enumerate(CANDIDATES):
        weight = math.exp(least - posterior[index])
        total, mean, square = total + weight, mean + weight * delay, square + weight * delay**2
    variance = max(square / total - (mean / total) ** 2, PARAMETERS.least_delay_sigma_s**2)
    return mean / total, math.sqrt(variance)


@kernel
def _add_interval(
    costs: Vector, rows: Matrix, interval: Interval, scale: float
) -> tuple[float, float]:
    """Returns the delay's mean and deviation, or NaN if the interval is not informative."""
    start, end, seen, seen_variance, wheel_variance = interval
    first = np.searchsorted(rows[:, TIME], start - CANDIDATES[-1])
    last = np.searchsorted(rows[:, TIME], end - CANDIDATES[0])
    if first == 0 or rows[first - 1, GUESSED] != rows[last, GUESSED]:
        return math.nan, math.nan
    rows = rows[first - 1 : last + 1]
    turns = np.empty(costs.size)
    for index, delay in enumerate(CANDIDATES):
        turns[index] = scale * (yaw_at(rows, end - delay) - yaw_at(rows, start - delay))
    # Without a real change of turn rate, slip would favour some candidate at random.
    if (turns.max() - turns.min()) ** 2 < 3 * seen_variance + 20 * wheel_variance:
        return math.nan, math.nan
    variance = seen_variance + wheel_variance
    for index in range(costs.size):
        cost = 2.5 * math.log1p((seen - turns[index]) ** 2 / (4 * variance))  # Student's t
        costs[index] = PARAMETERS.delay_memory * costs[index] + cost
    return _posterior(costs)


class DelayEstimator:
    """A grid of delays about `configured`. `seconds` is the estimate, and `sigma` its deviation."""

    def __init__(self, configured: float = 0.0) -> None:
        self._configured = configured
        self.seconds, self.sigma = configured, PARAMETERS.delay_prior_sigma_s
        self._costs = np.zeros(len(CANDIDATES))
        self._previous = (-math.inf, 0.0, 0.0)  # stamp, heading, variance
        self._waiting: deque[Interval] = deque()

    def add_heading(self, stamp: float, heading: float, variance: float, slip: float) -> None:
        """One frame's own heading. `slip` is the variance of the wheels' turn since the last."""
        start, earlier, earlier_variance = self._previous
        stamp -= self._configured
        if stamp - start < PARAMETERS.longest_interval_s:
            turn_variance = variance + earlier_variance
            self._waiting.append((start, stamp, heading - earlier, turn_variance, slip))
        self._previous = (stamp, heading, variance)

    def learn(self, rows: Matrix, turn_scale: float) -> None:
        """Use the intervals for which the wheels' `rows` now cover every candidate."""
        while self._waiting and self._waiting[0][_END] - CANDIDATES.item(0) <= rows.item(-1, TIME):
            seconds, sigma = _add_interval(self._costs, rows, self._waiting.popleft(), turn_scale)
            if not math.isnan(seconds):
                self.seconds, self.sigma = self._configured + seconds, sigma
