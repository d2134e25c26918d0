"""Learns how much later than the wheels the sensor is stamped.

The turn that the sensor saw between two frames is compared with the wheels' turn at every
candidate delay. As a state of the filter the delay wanders: its Jacobian is the wheels' turn
rate, whose noise passes for information. A search in hindsight has no such trouble.
"""

import math
from collections import deque
from typing import Annotated

import numpy as np

from robot_runtime.compiled import Matrix, Vector, floats, inlined, kernel

Interval = Annotated[tuple[float, float, float, float, float], floats(5)]

CANDIDATES = np.linspace(-0.2, 0.5, 71)  # s
PRIOR_SIGMA = 0.05  # of most cameras; the prior has heavy tails for wheels that report commands
LONGEST_INTERVAL = 0.7  # s between frames that are still compared
MEMORY = 0.998  # per telling interval
OVERLAP = 2.0  # neighbouring intervals share a frame, and candidates share their slip
LEAST_SIGMA = 0.003


@inlined
def _yaw_at(rows: Matrix, time: float) -> float:
    after = min(max(np.searchsorted(rows[:, 0], time), 1), rows.shape[0] - 1)
    share = (time - rows[after - 1, 0]) / (rows[after, 0] - rows[after - 1, 0])
    return float(rows[after - 1, 3] + share * (rows[after, 3] - rows[after - 1, 3]))


@kernel
def _weigh(costs: Vector, rows: Matrix, interval: Interval, scale: float) -> tuple[float, float]:
    """Add one interval's evidence. Returns the delay's mean and deviation, or NaN if it has none.

    `interval` is its start and end, the turn seen, that turn's variance, and the wheels' slip.
    """
    start, end, seen, blur, slip = interval
    first = np.searchsorted(rows[:, 0], start - CANDIDATES[-1])
    last = np.searchsorted(rows[:, 0], end - CANDIDATES[0])
    if first == 0 or rows[first - 1, 4] != rows[last, 4]:  # some of it was guessed
        return math.nan, math.nan
    rows = rows[first - 1 : last + 1]
    turns, variance = np.empty(costs.size), blur + slip
    for index, delay in enumerate(CANDIDATES):
        turns[index] = scale * (_yaw_at(rows, end - delay) - _yaw_at(rows, start - delay))
    # Only a real change of turn rate tells; slip alone would favour some candidate at random.
    if (turns.max() - turns.min()) ** 2 < 3 * blur + 20 * slip:
        return math.nan, math.nan
    total = mean = square = 0.0
    for index in range(costs.size):
        surprise = 2.5 * math.log1p((seen - turns[index]) ** 2 / (4 * variance))  # Student's t
        costs[index] = MEMORY * costs[index] + surprise
    posterior = costs / OVERLAP + 2 * np.log1p((CANDIDATES / PRIOR_SIGMA) ** 2)
    least = posterior.min()
    for index in range(costs.size):
        weight, delay = math.exp(least - posterior[index]), CANDIDATES[index]
        total, mean, square = total + weight, mean + weight * delay, square + weight * delay**2
    return mean / total, math.sqrt(max(square / total - (mean / total) ** 2, LEAST_SIGMA**2))


class DelayEstimator:
    """`seconds` is the estimate, and `sigma` its deviation. It searches about `configured`."""

    def __init__(self, configured: float = 0.0) -> None:
        self._configured = configured
        self.seconds, self.sigma = configured, PRIOR_SIGMA
        self._costs = np.zeros(len(CANDIDATES))
        self._previous = (-math.inf, 0.0, 0.0)
        self._waiting: deque[Interval] = deque()

    def add_heading(self, stamp: float, heading: float, variance: float, slip: float) -> None:
        """The heading that one frame shows by itself, and the wheels' slip since the last."""
        start, earlier, earlier_variance = self._previous
        stamp -= self._configured
        if stamp - start < LONGEST_INTERVAL:
            blur = variance + earlier_variance
            self._waiting.append((start, stamp, heading - earlier, blur, slip))
        self._previous = (stamp, heading, variance)

    def learn(self, rows: Matrix, turn_scale: float) -> None:
        """Use the intervals for which the wheels' `rows` now cover every candidate."""
        while self._waiting and self._waiting[0][1] - CANDIDATES.item(0) <= rows.item(-1, 0):
            seconds, sigma = _weigh(self._costs, rows, self._waiting.popleft(), turn_scale)
            if not math.isnan(seconds):
                self.seconds, self.sigma = self._configured + seconds, sigma
