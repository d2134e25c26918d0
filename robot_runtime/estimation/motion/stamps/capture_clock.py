"""Dates the samples of a steady sensor from the times at which its bunches arrive.

No sample arrives before it is taken, and the last of a bunch is less than a period old, or the
next would be in it. The clock runs on at the sensor's period, and is steered to stay in that band.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS
from robot_runtime.estimation.motion.stamps.steps import NEIGHBOURS, periods_of


class _Delay(NamedTuple):
    arrival: float
    seconds: float  # of the bunch's last sample, on the clock before any steering
    several: bool  # the bunch had more than one sample


class CaptureClock:
    """`time` is the last stamp that it gave or was told, and `sigma` the deviation of its own."""

    def __init__(self) -> None:
        self.time = -math.inf
        self.sigma = 0.0
        self._steered = 0.0  # s in all
        self._lossy = 0.0  # the recent share of bunches that lacked a sample at an unknown place
        self._delays: deque[_Delay] = deque()
        self._steps: deque[float] = deque(
            maxlen=NEIGHBOURS
        )  # of the last samples, for one period each

    def follow(self, stamp: float, step: float) -> None:
        """A sample that keeps its stamp."""
        self.time, self.sigma = stamp, 0.0
        if self._delays:
            self._delays.clear()
        self._steps.append(step)

    def is_due(self, arrival: float, count: int, period: float) -> bool:
        """Whether more than `count` further samples can have been taken by `arrival`."""
        return self.time + (count + 1) * period <= arrival + PARAMETERS.late_tolerance * period

    def has_stepped(self, stamp: float, step: float, period: float) -> bool:
        """Whether a robot in full motion has made just its usual step during a long silence."""
        if stamp - self.time < max(PARAMETERS.least_clock_step_s, PARAMETERS.stepped * period):
            return False
        steps = [*self._steps, step]
        moving = all(each > PARAMETERS.least_step_m for each in steps)
        return moving and max(steps) < PARAMETERS.double_step * min(steps)

    def date(
        self, arrival: float, steps: Sequence[float], period: float, silence: float, in_phase: bool
    ) -> list[float]:
        """The stamps of one bunch. `steps` has each sample's motion since the last, or NaN.

        `silence` is the longest time between bunches. The clock is `in_phase` if the stamps before
        this bunch were sound, and then needs no steering.
        """
        count = len(steps)
        if not 0 < arrival - self.time < math.inf:  # the first bunch, or the clock stepped back
            self.time = arrival - (count + 0.5) * period
            self._delays.clear()
        spans = self._spans(steps, room=round((arrival - self.time) / period) - count)
        self._steps.extend(step / span for step, span in zip(steps, spans, strict=True))
        end = self.time + sum(spans) * period
        tolerance = max(PARAMETERS.late_tolerance * period, PARAMETERS.late_tolerance_s)
        lost = max(math.ceil((arrival - end - tolerance) / period) - 1, 0)
        if end - arrival > period / 2:  # an earlier bunch was only late
            lost = round((arrival - end) / period)
        if lost > max(1, PARAMETERS.lost_share * count):  # an outage, which ended with this bunch
            spans[0] += lost
        end += lost * period
        self._lossy += PARAMETERS.loss_gain * ((lost != 0) - self._lossy)
        if in_phase and end <= arrival:
            self.sigma = PARAMETERS.least_sigma_s
        else:
            end += self._steer(arrival, arrival - end, count > 1, min(period, silence))
        self.sigma = math.hypot(self.sigma, math.sqrt(self._lossy) * period / 2)
        end = max(end, (self.time + min(arrival, self.time + count * period)) / 2)
        each = (end - self.time) / sum(spans)
        stamps = [self.time + each * total for total in itertools.accumulate(spans)]
        self.time = stamps[-1]
        return stamps

    def _spans(self, steps: Sequence[float], room: int) -> list[int]:
        """The periods that each step took. The time leaves `room` for so many lost samples."""
        spans = periods_of([*self._steps, *steps])[len(self._steps) :]
        for index, span in enumerate(spans):
            spans[index] = 1 + min(span - 1, max(room, 0))
            room -= span - 1
        return spans

    def _steer(self, arrival: float, delay: float, several: bool, band: float) -> float:
        """The correction after a bunch whose last sample seems `delay` old."""
        delays = self._delays
        delays.append(_Delay(arrival, delay + self._steered, several))
        while (
            len(delays) > PARAMETERS.least_delays
            and delays[0].arrival < arrival - PARAMETERS.delays_s
        ):
            delays.popleft()
        least, most = min(each.seconds for each in delays), max(each.seconds for each in delays)
        # A timer in step with the sensor shows only a part of the band: the middle errs least.
        unseen = max(band - (most - least), 0.0) / 2
        bunches = sum(each.several for each in delays) / len(delays)
        error = least - self._steered - (unseen if bunches >= PARAMETERS.timer_share else 0.0)
        correction = min(error * max(PARAMETERS.phase_gain, 1 / len(delays)), delay)
        self._steered += correction
        excess = max(most - least - band, 0.0) / 2
        self.sigma = math.hypot(PARAMETERS.least_sigma_s, unseen * bunches, excess)
        return correction
