"""Checks the gyro's delay, by matching its turns with the wheels', or else with the camera's."""

import math
from array import array

import numpy as np

from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.estimation.motion.inertial.readings import Reading
from robot_runtime.estimation.motion.odometry_buffer import BEFORE_START
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.turn_match import TurnMatcher

_ROW_PERIOD_S = 0.02  # twice the step between the delays that are tried
_WIDTH = len(BEFORE_START)
_KEPT = _WIDTH * round(MOTION.buffer_s / _ROW_PERIOD_S)


class TimingCheck:
    """`offset` is how much later than configured the gyro is stamped, or zero if that is fine."""

    def __init__(self) -> None:
        self.offset = 0.0
        self._matcher = TurnMatcher(MOTION.match_memory)
        self._rows = array("d")  # flat, in the layout of an odometry buffer's
        self._windows_to_skip = 0
        self._heading = 0.0
        self._unmeasured_s = 0.0

    def add_reading(self, reading: Reading, bias: float) -> None:
        if reading.rates:
            self._heading += (reading.rates[2] - bias) * reading.seconds
        else:
            self._unmeasured_s += reading.seconds
        if not reading.seconds:
            del self._rows[:]
        if not self._rows or reading.time - self._rows[-_WIDTH] >= _ROW_PERIOD_S:
            self._rows.extend((reading.time, 0.0, 0.0, self._heading, self._unmeasured_s, 0.0))
            if len(self._rows) > 2 * _KEPT:
                del self._rows[:-_KEPT]

    def add_turn(self, start: float, end: float, turn: float | None) -> None:
        """The other sensor's."""
        self._matcher.add_turn(start, end, math.nan if turn is None else turn)

    def revise(self) -> None:
        """After each window. A gyro that has been found on time is checked after every few."""
        self._windows_to_skip -= 1
        if self._windows_to_skip >= 0:
            return
        rows = np.array(self._rows).reshape(-1, _WIDTH)
        if self._matcher.learn(rows) and (match := self._matcher.match()):
            excess = abs(match.delay) - PARAMETERS.tolerated_delay_s
            if excess < -2 * match.sigma and not self.offset:
                self._windows_to_skip = PARAMETERS.timing_period_windows - 1
            if excess < 0 or match.scale < 0:
                self.offset = 0.0
            elif excess > 2 * match.sigma:
                self.offset = -match.delay
