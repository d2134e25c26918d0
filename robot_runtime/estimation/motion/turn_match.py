"""Matches the turns that a sensor saw with the wheels', at every delay, scale and handedness.

The search needs no filter, so it still answers when one of the three makes the filter fail.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.estimation.motion.odometry_buffer import GUESSED, TIME, YAW
from robot_runtime.estimation.motion.parameters import PARAMETERS
from robot_runtime.estimation.motion.stamps.delay_change import DelayChange

DELAYS = np.linspace(-1.1, 1.1, 221)  # s
SCALES = np.concatenate([way * np.geomspace(0.4, 1.7, 26) for way in (1, -1)])  # seen over reported
_POWERS = DELAYS ** np.arange(3)[:, None]  # for a distribution's moments
SEEN_VARIANCE = PARAMETERS.seen_turn_sigma_rad**2


@kernel
def _add_costs(costs: Matrix, turns: Vector, seen: float, variance: float, memory: float) -> None:
    """`costs` has a row for each scale and a column for each delay. The kernel is robust."""
    most = PARAMETERS.outlier_cost
    for row in range(costs.shape[0]):
        scale, cells = SCALES[row], costs[row]
        for index in range(cells.size):
            square = (seen - scale * turns[index]) ** 2
            cells[index] = memory * cells[index] + most * square / (square + 2 * most * variance)


class _SeenTurn(NamedTuple):
    """The sensor's turn between two stamps."""

    start: float
    end: float
    turn: float
    variance: float


@dataclass(frozen=True, slots=True)
class TurnMatch:
    """How the sensor's turns relate to the wheels'."""

    scale: float  # negative if the sensor turns the other way
    delay: float
    sigma: float  # of the delay


class TurnMatcher:
    """A grid of scales and delays. `memory` is the share of evidence that outlasts an interval."""

    def __init__(self, memory: float = 1.0) -> None:
        self._memory = memory
        self._costs = np.zeros((len(SCALES), len(DELAYS)))
        self._change = DelayChange(len(DELAYS))
        self._waiting: deque[_SeenTurn] = deque(maxlen=100)
        self._open = _SeenTurn(-math.inf, -math.inf, 0.0, 0.0)  # the sum of gentle turns so far
        self._slip = PARAMETERS.match_slip_sigma**2  # the wheels' variance per radian
        self.count = 0.0  # of the intervals used, less what is forgotten

    def add_turn(
        self, start: float, end: float, turn: float, variance: float = SEEN_VARIANCE
    ) -> None:
        """The sensor's turn between two stamps, or NaN. Gentle turns are summed until clear."""
        earlier, longest = self._open, PARAMETERS.longest_interval_s
        if start == earlier.end and end - earlier.start <= longest and not math.isnan(earlier.turn):
            start, turn = earlier.start, earlier.turn + turn
        self._open = _SeenTurn(start, end, turn, variance)
        if turn**2 > max(PARAMETERS.least_seen_turn_rad**2, 9 * variance) and end - start < longest:
            self._waiting.append(self._open)
            self._open = _SeenTurn(end, end, 0.0, 0.0)

    def learn(self, rows: Matrix) -> bool:
        """Use the intervals that the wheels' `rows` now cover. Returns whether any was of use."""
        used = False
        while self._waiting and len(rows) and self._waiting[0].end - DELAYS[0] <= rows[-1, TIME]:
            seen = self._waiting.popleft()
            start, end = seen.start, seen.end
            first, last = np.searchsorted(rows[:, TIME], (start - DELAYS[-1], end - DELAYS[0]))
            if first == 0 or rows[first - 1, GUESSED] != rows[last, GUESSED]:
                continue
            times, yaws = rows[first - 1 : last + 1, TIME], rows[first - 1 : last + 1, YAW]
            turns = np.interp(end - DELAYS, times, yaws) - np.interp(start - DELAYS, times, yaws)
            if np.abs(turns).max() > PARAMETERS.least_reported_turn_rad:
                self._add(turns, seen)
                used = True
        return used

    def match(self) -> TurnMatch | None:
        """None while the evidence is scant, matches nothing, or matches either handedness."""
        if self.count < PARAMETERS.min_match_intervals:
            return None
        row, column = divmod(int(self._costs.argmin()), len(DELAYS))
        halves = self._costs.reshape(2, -1, len(DELAYS))
        own, mirrored = halves[::-1] if SCALES[row] < 0 else halves
        least = self._costs.item(row, column)
        most = PARAMETERS.max_match_cost_share * PARAMETERS.outlier_cost * self.count
        margin = PARAMETERS.handedness_margin_share * PARAMETERS.outlier_cost * min(self.count, 30)
        if least > most or mirrored.min() - least < margin:
            return None
        total, first, second = (_POWERS @ np.exp(least - own.min(axis=0))).tolist()
        delay = first / total
        return TurnMatch(SCALES.item(row), delay, math.sqrt(max(second / total - delay**2, 0.0)))

    def _add(self, turns: Vector, seen: _SeenTurn) -> None:
        """`turns` are the wheels', at each delay."""
        motion = abs(seen.turn) + PARAMETERS.match_slip_rad_s * (seen.end - seen.start)
        variance = seen.variance + self._slip * motion
        if self.count >= 3:
            row, column = divmod(int(self._costs.argmin()), len(DELAYS))
            square = min((seen.turn - SCALES[row] * turns[column]) ** 2, 9 * variance)
            self._learn_slip((square - seen.variance) / motion)
        if np.ptp(turns) < PARAMETERS.clear_delay_sigmas * math.sqrt(variance):
            turns[:] = turns.mean()
        elif self._memory < 1 and self.count >= PARAMETERS.min_match_intervals:
            self._follow_change(turns, seen.turn, variance)
        _add_costs(self._costs, turns, seen.turn, variance, self._memory)
        self.count = self._memory * self.count + 1

    def _follow_change(self, turns: Vector, seen: float, variance: float) -> None:
        """When the delay has changed, only what is known of the scale still holds."""
        row, column = divmod(int(self._costs.argmin()), len(DELAYS))
        squares, most = (seen - SCALES[row] * turns) ** 2, PARAMETERS.outlier_cost
        if self._change.refutes(most * squares / (squares + 2 * most * variance), column):
            recent = self._change.costs - self._change.costs.min()
            self._costs = self._costs.min(axis=1, keepdims=True) + recent

    def _learn_slip(self, measured: float) -> None:
        least, most = PARAMETERS.match_slip_sigma_range
        slip = self._slip + (measured - self._slip) / min(self.count + 3, 40)
        self._slip = min(max(slip, least**2), most**2)
