"""Sets the turns that a camera saw against the wheels', at every delay, scale and hand.

It needs no filter, so it still answers when one of the three is so wrong that the filter fails.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel

DELAYS = np.linspace(-1.1, 1.1, 221)  # s
SCALES = np.concatenate([way * np.geomspace(0.4, 1.7, 26) for way in (1, -1)])  # seen over reported
LONGEST_INTERVAL = 0.7  # s
# Radians in an interval. A view that stands tells nothing, since the wheels may be spinning.
LEAST_SEEN, LEAST_REPORTED = 0.025, 0.02
BLUR = 0.004**2  # the variance of a seen turn
# The wheels' variance per radian, which is learnt. A second of driving slips like so many radians.
FIRST_SLIP, LEAST_SLIP, MOST_SLIP, STRAYING = 0.04**2, 0.02**2, 0.07**2, 0.2
CHANGE = 5.0  # deviations by which the delays must differ in an interval, or that is only slip
OUTLIER = 6.0  # the most that an interval costs, in log likelihood
# Mean costs of an interval: at most this for a match, and at least this more for the other hand.
MATCHING, CONTRAST = 0.4 * OUTLIER, 0.3 * OUTLIER
FEWEST = 8.0  # intervals
MEMORY = 0.997  # per interval, for a robot that runs for days


@kernel
def _weigh(costs: Matrix, turns: Vector, seen: float, variance: float, memory: float) -> None:
    for row in range(costs.shape[0]):
        scale, cells = SCALES[row], costs[row]
        for index in range(cells.size):
            square = (seen - scale * turns[index]) ** 2
            cells[index] = memory * cells[index] + OUTLIER * square / (
                square + 2 * OUTLIER * variance
            )


@dataclass(frozen=True, slots=True)
class TurnMatch:
    scale: float  # negative if the camera turns the other way
    delay: float
    sigma: float  # of the delay


class TurnMatcher:
    """`memory` is the share of the evidence that outlasts each telling interval."""

    def __init__(self, memory: float = 1.0) -> None:
        self._memory, self._costs = memory, np.zeros((len(SCALES), len(DELAYS)))
        self._waiting: deque[tuple[float, float, float, float]] = deque(maxlen=100)
        self._open = (-math.inf, -math.inf, 0.0)  # start, end, and the turn so far
        self._slip = FIRST_SLIP
        self.count = 0.0  # of the intervals that told, less what is forgotten

    def add_turn(self, start: float, end: float, turn: float, blur: float = BLUR) -> None:
        """The sensor turned so far between these stamps, give or take the variance `blur`.

        Gentle turns are summed until they tell. NaN is a turn that was not seen.
        """
        began, ended, before = self._open
        if start != ended or end - began > LONGEST_INTERVAL or math.isnan(before):
            began, before = start, 0.0
        self._open = (began, end, turn := before + turn)
        if turn**2 > max(LEAST_SEEN**2, 9 * blur) and end - began < LONGEST_INTERVAL:
            self._waiting.append((began, end, turn, blur))
            self._open = (end, end, 0.0)

    def learn(self, rows: Matrix) -> bool:
        """Use the intervals that the wheels' `rows` now cover. Returns whether any told."""
        told = False
        while self._waiting and len(rows) and self._waiting[0][1] - DELAYS[0] <= rows[-1, 0]:
            start, end, seen, blur = self._waiting.popleft()
            first, last = np.searchsorted(rows[:, 0], (start - DELAYS[-1], end - DELAYS[0]))
            if first == 0 or rows[first - 1, 4] != rows[last, 4]:  # some of it was guessed
                continue
            times, yaws = rows[first - 1 : last + 1, 0], rows[first - 1 : last + 1, 3]
            turns = np.interp(end - DELAYS, times, yaws) - np.interp(start - DELAYS, times, yaws)
            if np.abs(turns).max() > LEAST_REPORTED:
                self._add(turns, seen, blur, abs(seen) + STRAYING * (end - start))
                told = True
        return told

    def _add(self, turns: Vector, seen: float, blur: float, effort: float) -> None:
        variance = blur + self._slip * effort
        if self.count >= 3:
            row, column = divmod(int(self._costs.argmin()), len(DELAYS))
            square = min((seen - SCALES[row] * turns[column]) ** 2, 9 * variance)
            slip = self._slip + ((square - blur) / effort - self._slip) / min(self.count + 3, 40)
            self._slip = min(max(slip, LEAST_SLIP), MOST_SLIP)
        if np.ptp(turns) < CHANGE * math.sqrt(variance):
            turns[:] = turns.mean()
        _weigh(self._costs, turns, seen, variance, self._memory)
        self.count = self._memory * self.count + 1

    def match(self) -> TurnMatch | None:
        """None while the evidence is scant, fits nothing, or fits either hand."""
        if self.count < FEWEST:
            return None
        hands = self._costs.reshape(2, -1, len(DELAYS)).min(axis=1)
        costs, other = sorted(hands, key=np.min)
        least = costs.min()
        if least > MATCHING * self.count or other.min() - least < CONTRAST * min(self.count, 30):
            return None
        weights = np.exp(least - costs)
        delay = float(weights @ DELAYS / weights.sum())
        sigma = math.sqrt(weights @ (DELAYS - delay) ** 2 / weights.sum())
        return TurnMatch(float(SCALES[self._costs.argmin() // len(DELAYS)]), delay, sigma)
