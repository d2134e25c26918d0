"""Checks the gyro's delay, by matching its turns with the wheels', or else with the camera's."""

import math
from collections import deque

import numpy as np

from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.estimation.motion.inertial.readings import Reading
from robot_runtime.estimation.motion.odometry_buffer import Row
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.turn_match import TurnMatcher

_ROW_PERIOD_S = 0.02  # twice the step between the delays that are tried


class TimingCheck:
    """`offset` is how much later than configured the gyro is stamped, or zero if that is fine."""

    def __init__(self) -> None:
        self.offset = 0.0
        self._matcher = TurnMatcher(MOTION.match_memory)
        self._rows: deque[Row] = deque(maxlen=round(MOTION.buffer_s / _ROW_PERIOD_S))
        self._heading = 0.0
        self._unmeasured_s = 0.0

    def add_reading(self, reading: Reading, bias: float) -> None:
        if reading.rates:
            self._heading += (reading.rates[2] - bias) * reading.seconds
        else:
            self._unmeasured_s += reading.seconds
        if not reading.seconds:
            self._rows.clear()
        if not self._rows or reading.time - self._rows[-1][0] >= _ROW_PERIOD_S:
            self._rows.append((reading.time, 0.0, 0.0, self._heading, self._unmeasured_s, 0.0))

    def add_turn(self, start: float, end: float, turn: float | None) -> None:
        """The other sensor's."""
        self._matcher.add_turn(start, end, math.nan if turn is None else turn)

    def revise(self) -> None:
        if self._matcher.learn(np.array(self._rows)) and (match := self._matcher.match()):
            excess = abs(match.delay) - PARAMETERS.tolerated_delay_s
            if excess < 0 or match.scale < 0:
                self.offset = 0.0
            elif excess > 2 * match.sigma:
                self.offset = -match.delay
