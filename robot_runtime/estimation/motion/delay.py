"""Learns how much later than the wheels the sensor is stamped.

The turn that the sensor saw between two frames is compared with the wheels' turn at every
candidate delay. As a state of the filter the delay wanders: its Jacobian is the wheels' turn
rate, whose noise passes for information. A search over past odometry has no such trouble.

A second, short memory notices a delay that has changed, and the grid follows one to its end.
"""

import math
from collections import deque
from typing import Annotated

import numpy as np

from robot_runtime.compiled import Matrix, Vector, floats, kernel
from robot_runtime.configuration.estimator import LONGEST_DELAY
from robot_runtime.estimation.motion.odometry_buffer import GUESSED, TIME, first_row_from, yaw_at
from robot_runtime.estimation.motion.parameters import PARAMETERS
from robot_runtime.estimation.motion.stamps.delay_change import DelayChange

# Two stamps, the turn seen between them, that turn's variance, and the variance of the wheels'.
Interval = Annotated[tuple[float, float, float, float, float], floats(5)]

CANDIDATES = np.linspace(-0.2, 0.5, 71)  # s
_EDGE_S, _MOVE = 0.015, 20  # an estimate this near the grid's end moves it by so many candidates


@kernel
def _posterior(costs: Vector, middle: float) -> tuple[float, float]:
    """The delay's mean and deviation, from each candidate's negative log likelihood.

    `middle` is the delay for which the grid's zero stands.
    """
    posterior, least = np.empty(costs.size), math.inf
    for index, delay in enumerate(CANDIDATES):
        prior = 2 * math.log1p(((delay + middle) / PARAMETERS.delay_prior_sigma_s) ** 2)
        posterior[index] = costs[index] / PARAMETERS.delay_overlap + prior
        least = min(least, posterior[index])
    total = mean = square = 0.0
    for index, delay in enumerate(CANDIDATES):
        weight = math.exp(least - posterior[index])
        total, mean, square = total + weight, mean + weight * delay, square + weight * delay**2
    variance = max(square / total - (mean / total) ** 2, PARAMETERS.least_delay_sigma_s**2)
    return mean / total, math.sqrt(variance)


@kernel
def _weigh_interval(costs: Vector, rows: Matrix, interval: Interval, scale: float) -> bool:
    """Fills in each candidate's cost, and returns whether the interval is informative."""
    start, end, seen, seen_variance, wheel_variance = interval
    first = first_row_from(rows, start - CANDIDATES[-1])
    last = first_row_from(rows, end - CANDIDATES[0])
    if first == 0 or rows[first - 1, GUESSED] != rows[last, GUESSED]:
        return False
    rows = rows[first - 1 : last + 1]
    turns, least, most = np.empty(costs.size), math.inf, -math.inf
    for index, delay in enumerate(CANDIDATES):
        turns[index] = scale * (yaw_at(rows, end - delay) - yaw_at(rows, start - delay))
        least, most = min(least, turns[index]), max(most, turns[index])
    # Without a real change of turn rate, slip would favour some candidate at random.
    if (most - least) ** 2 < 3 * seen_variance + 20 * wheel_variance:
        return False
    variance = seen_variance + wheel_variance
    for index in range(costs.size):
        costs[index] = 2.5 * math.log1p((seen - turns[index]) ** 2 / (4 * variance))  # Student's t
    return True


class DelayEstimator:
    """A grid of delays about `configured`. `seconds` is the estimate, and `sigma` its deviation."""

    def __init__(self, configured: float = 0.0) -> None:
        self._configured = configured
        self.seconds, self.sigma = configured, PARAMETERS.delay_prior_sigma_s
        self._costs = np.zeros(len(CANDIDATES))
        self._change = DelayChange(len(CANDIDATES))
        self._shift = 0.0  # s by which the grid has been moved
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
        while self._waiting:
            start, end, turn, variance, slip = self._waiting[0]
            start, end = start - self._shift, end - self._shift
            if end - CANDIDATES.item(0) > rows.item(-1, TIME):
                break
            self._waiting.popleft()
            costs = np.empty(len(CANDIDATES))
            if _weigh_interval(costs, rows, (start, end, turn, variance, slip), turn_scale):
                self._add(costs)

    def _add(self, costs: Vector) -> None:
        self._costs = PARAMETERS.delay_memory * self._costs + costs
        if self._change.refutes(costs, int(self._costs.argmin())):
            self._costs = self._change.costs.copy()
        seconds, self.sigma = _posterior(self._costs, self._shift)
        self.seconds = self._configured + self._shift + seconds
        low, high = (abs(seconds - CANDIDATES.item(end)) < _EDGE_S for end in (0, -1))
        if (low or high) and abs(self._shift + seconds) < LONGEST_DELAY:
            self._move_grid(_MOVE if high else -_MOVE)

    def _move_grid(self, places: int) -> None:
        """The new candidates start as likely as the one that was outermost."""
        kept = np.clip(np.arange(len(CANDIDATES)) + places, 0, len(CANDIDATES) - 1)
        self._costs, self._change.costs = self._costs[kept], self._change.costs[kept]
        self._shift += places * (CANDIDATES.item(1) - CANDIDATES.item(0))
