"""The last few seconds of an inertial unit's samples: checked, in the robot's axes, and summed."""

import math
from collections import Counter
from typing import NamedTuple

from robot_runtime.configuration.imu import ImuSettings
from robot_runtime.estimation.motion.inertial.parameters import GRAVITY, PARAMETERS
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.series import Series
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import mounting
from robot_runtime.messages import Imu


class Sums(NamedTuple):
    """Integrals over some time, with no calibration."""

    roll: float
    pitch: float
    turn: float
    variance: float  # of the turn, by white noise
    forward: float  # of the accelerations, in m/s
    sideways: float
    unmeasured_s: float  # in a gap or a glitch, or while the rate was flat
    flat_s: float  # the rate did not change at all, as if stuck
    clipped_s: float  # of that, at the end of the range


class Reading(NamedTuple):
    """The mean over the `seconds` up to `time`."""

    time: float
    seconds: float
    rates: Triple | None  # None if they were not measured
    accelerations: Triple | None


class ImuReadings:
    """Stamps are moved to the wheels' clock. What is skipped is counted in `rejected`."""

    def __init__(self, settings: ImuSettings, rejected: Counter[str]) -> None:
        self._delay = settings.delay
        self._rejected = rejected
        robot_from_imu = mounting((0.0, 0.0, 0.0), settings.rotation_deg)[:3, :3]
        rate_unit = math.radians(1) if settings.rate_unit == "deg/s" else 1.0
        acceleration_unit = GRAVITY if settings.acceleration_unit == "g" else 1.0
        self._to_rates = (rate_unit * robot_from_imu).tolist()
        self._to_accelerations = (acceleration_unit * robot_from_imu).tolist()
        self._turn_axis = int(abs(robot_from_imu[2]).argmax())  # the unit's own
        self._sums = Series(len(Sums._fields))
        self._flatness = _Flatness(PARAMETERS.least_range_rad_s / rate_unit)
        self._period = 0.0
        self.rates: Triple = (0.0, 0.0, 0.0)  # of the last sample
        self.clipped_rate = 0.0  # at which it last saturated
        self.arrived = 0  # samples, of any kind
        self.not_finite = 0  # samples with values that were no numbers

    @property
    def end(self) -> float:
        """The last good sample's instant."""
        return self._sums.end

    def add(self, sample: Imu) -> Reading | None:
        time = sample.time - self._delay
        self.arrived += 1
        if problem := self._problem(time, sample.rates):
            self._rejected[f"imu.{problem}"] += 1
            self.not_finite += problem == "not_finite"
            return None
        before, self.rates = self.rates, _product(self._to_rates, sample.rates)
        accelerations = self._accelerations(sample)
        seconds = time - self._sums.end
        if not 0 < seconds < MOTION.stamp_leap_s:  # the first sample, on this clock
            self._sums = Series(len(Sums._fields))
            self._sums.add(time, self._sums.last)
            return Reading(time, 0.0, None, accelerations)

        flat, clipped = self._flatness.judge(time, sample.rates[self._turn_axis])
        if clipped:
            self.clipped_rate = abs(self.rates[2])
        change = self.rates[2] - before[2]
        measured = not (self._is_gap(seconds) | self._is_glitch(change) | flat)
        x, y, z = self.rates
        roll, pitch, turn = (before[0] + x) / 2, (before[1] + y) / 2, (before[2] + z) / 2
        forward, sideways, _ = accelerations or (0.0, 0.0, 0.0)
        # Neighbouring samples differ by their noise, and by what the integration misses.
        noise = change**2 * seconds / 2 if measured else 0.0
        steps = (
            roll * seconds, pitch * seconds, turn * seconds, noise * seconds, forward * seconds,
            sideways * seconds, (not measured) * seconds, flat * seconds, clipped * seconds,
        )  # fmt: skip
        self._sums.accumulate(time, steps)
        return Reading(time, seconds, (roll, pitch, turn) if measured else None, accelerations)

    def between(self, start: float, end: float) -> Sums | None:
        """None unless samples span it. The last rate holds for a moment."""
        if not self._sums.covers(start, end - PARAMETERS.longest_lead_s):
            return None
        roll, pitch, turn, *others = self._sums.change(start, end)
        lead = end - max(self.end, start)
        return Sums(roll, pitch, turn + self.rates[2] * lead if lead > 0 else turn, *others)

    def _problem(self, time: float, rates: Triple) -> str | None:
        if not (math.isfinite(time) and _are_numbers(rates)):
            return "not_finite"
        if time <= self._sums.end and time > self.end - PARAMETERS.clock_step_s:
            return "repeated_stamp" if time == self.end else "backward_stamp"
        return None

    def _accelerations(self, sample: Imu) -> Triple | None:
        if sample.accelerations is None:
            return None
        if _are_numbers(sample.accelerations):
            return _product(self._to_accelerations, sample.accelerations)
        self._rejected["imu.acceleration_not_finite"] += 1
        self.not_finite += 1
        return None

    def _is_gap(self, seconds: float) -> bool:
        longest = max(PARAMETERS.longest_gap_s, PARAMETERS.longest_gap_periods * self._period)
        self._period += 0.1 * (min(seconds, longest) - self._period)
        if seconds > longest:
            self._rejected["imu.gap"] += 1
        return seconds > longest

    def _is_glitch(self, change: float) -> bool:
        too_fast = math.hypot(*self.rates) > MOTION.max_turn_rate_rad_s
        if glitch := too_fast or abs(change) > PARAMETERS.max_rate_step_rad_s:
            self._rejected["imu.impossible_rate"] += 1
        return glitch


class _Flatness:
    """A working gyro's noise changes every reading. One that is stuck or saturated repeats it."""

    def __init__(self, least_range: float) -> None:
        self._least_range = least_range
        self._lowest, self._highest = -least_range, least_range
        self._lasted = False  # the rate has been the same for too long
        self._rate = math.nan
        self._since = 0.0
        self._repeats = 0
        self._count = 0
        self._repeated_share = 0.0

    def judge(self, time: float, rate: float) -> tuple[bool, bool]:
        """Whether the rate is flat, and whether that is at the end of the range."""
        if rate == self._rate:
            self._repeats += 1
        else:
            if self._lasted and abs(self._rate) > self._least_range:  # so it was not stuck there
                self._lowest, self._highest = -abs(self._rate), abs(self._rate)
            self._rate, self._since, self._repeats = rate, time, 0
            if not self._lowest <= rate <= self._highest:
                self._lowest, self._highest = min(self._lowest, rate), max(self._highest, rate)
        clipped = self._repeats > 0 and rate in (self._lowest, self._highest)
        self._lasted = (
            self._repeats >= PARAMETERS.flat_samples and time - self._since > PARAMETERS.flat_s
        )
        noisy = self._count > PARAMETERS.flat_samples * 2
        if (
            noisy
            and self._repeated_share < PARAMETERS.noiseless_share
            and (clipped or self._lasted)
        ):
            return True, clipped
        self._count = min(self._count + 1, PARAMETERS.repeats_remembered)
        self._repeated_share += ((self._repeats > 0) - self._repeated_share) / self._count
        return False, False


def _are_numbers(values: Triple) -> bool:
    return abs(values[0]) + abs(values[1]) + abs(values[2]) < PARAMETERS.largest_value


def _product(matrix: list[list[float]], vector: Triple) -> Triple:
    """In plain Python, which is quicker than numpy at this size."""
    (a, b, c), (d, e, f), (g, h, i) = matrix
    x, y, z = vector
    return a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z
