"""Gives the samples of one stream even stamps, where their own are not capture times."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from robot_runtime.estimation.motion.stamps.cadence import Cadence, Flaw
from robot_runtime.estimation.motion.stamps.capture_clock import CaptureClock
from robot_runtime.estimation.motion.stamps.opening import Opening
from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS
from robot_runtime.estimation.motion.stamps.steps import step_between
from robot_runtime.messages import Bearings, Fault, Image, Imu, Odometry, Sample, Scan, Velocity

Reading = Odometry | Velocity | Imu | Image | Bearings | Scan
MOTION_SOURCES = ("odometry", "imu")


class Rebuilder:
    """Holds a bunch until it is whole. Each new stamp is counted as `<source>.<flaw>_stamp`."""

    def __init__(self, source: str, rejected: Counter[str]) -> None:
        self.source = source
        self.clock = CaptureClock()
        self._rejected = rejected
        self.cadence = Cadence(in_parts=source == "bearings")
        self.verdict = self.cadence.verdict  # as it was when the held bunch began
        self.held: list[Reading] = []
        self._steps: list[float] = []  # of the held samples
        self._last: Reading | None = None
        self._pose: Odometry | None = None
        self._opening: Opening[tuple[Reading, float]] | None = None
        self._count = 0
        self._jumped_at, self._jump = -math.inf, 0.0  # when the stamps left their period, how far

    @property
    def sigma(self) -> float:
        """Of the last stamp, against the stream's own clock."""
        if not (self._jump or self.verdict.tick):
            return self.clock.sigma
        recent = 0 <= self.clock.time - self._jumped_at < PARAMETERS.relearning_s
        return math.hypot(self.clock.sigma, self.verdict.tick / 2, recent * self._jump / 2)

    @property
    def holds_samples(self) -> bool:
        return bool(self.held or self._opening)

    @property
    def is_active(self) -> bool:
        """Whether it holds samples, or expects to."""
        return bool(self.held or self._opening or self.verdict.flaw)

    def is_expected(self, now: float) -> bool:
        """Whether a bunch is in hand or may be on its way."""
        if self._last is None or not self.is_active:
            return False
        if self._opening:
            return True  # until `close` ends it
        return abs(now - self._last.time) < self.verdict.silence + PARAMETERS.wait_margin_s

    @property
    def is_new(self) -> bool:
        """Whether its next sample is one of the two with which an opening may begin."""
        return self._count < 2

    def add(self, sample: Reading, may_hold_opening: bool) -> list[Sample]:
        """The samples that are now ready, in their order. The stamp must be finite."""
        gap = sample.time - self._last.time if self._last else math.inf
        if self.verdict.steady:
            self._note_beat(sample.time, gap)
        if -PARAMETERS.longest_silence_s < gap < 0 or (gap == 0 and _repeats(sample, self._last)):
            if not (self.verdict.flaw or self.held):
                return [sample]  # its reader refuses it
            kind = "backward_stamp" if gap else "repeated_stamp"
            return [Fault(sample.time, self.source, kind)]  # it might pass among earlier stamps
        if (
            0 <= gap <= PARAMETERS.instant_gap_s
            and not self.verdict.flaw
            and _is_part(sample, self._last)
        ):
            return [sample]
        ready = self.close(sample.time if gap >= 0 else math.inf) if self.holds_samples else []
        step = self._step(sample) if isinstance(sample, Odometry) else math.nan
        self.cadence.add(sample.time, step)
        self._last = sample
        # The first sample may be the last of a bunch that began before the stream did.
        if may_hold_opening and self.is_new and not self._opening:
            self._opening = Opening()
        self._count += 1
        if self._opening:
            self._opening.add(sample.time, (sample, step))
            return ready
        if not self.held:
            stalled = gap > PARAMETERS.least_stall_s and self._may_end_stall(gap)
            if self.cadence.verdict.flaw or not stalled:
                self.verdict = self.cadence.verdict
            if not (self.verdict.flaw or stalled):
                self.clock.follow(sample.time, step)
                return [*ready, sample]
        self.held.append(sample)
        self._steps.append(step)
        if not self.clock.is_due(
            sample.time + self.verdict.tick / 2, len(self.held), self.verdict.period
        ):
            ready += self.close(math.inf)
        return ready

    def close(self, now: float) -> list[Sample]:
        """The held bunch, if no sample that comes at `now` or later can belong to it."""
        if self._opening:
            return self._end_opening(self._opening) if self._opening.is_over(now) else []
        flaw, period, _, tick, _ = self.verdict
        gap = tick / 2 or period * (PARAMETERS.catching_up_gap if flaw else PARAMETERS.close_gap)
        if not self.held or now - self.held[-1].time < gap:
            return []
        return self._release(flaw or ("bunched" if self._is_backlog() else None))

    def _end_opening(self, opening: Opening[tuple[Reading, float]]) -> list[Sample]:
        self._opening = None
        if opening.period:
            self.cadence.review()
            if self.cadence.verdict.flaw:
                self.verdict = self.cadence.verdict = self.cadence.verdict._replace(
                    period=opening.period
                )
        ready: list[Sample] = []
        for bunch in opening.bunches:
            self.held, self._steps = [each for each, _ in bunch], [step for _, step in bunch]
            ready += self._release(self.verdict.flaw)
        return ready

    def _note_beat(self, stamp: float, gap: float) -> None:
        """A steady sensor keeps its beat when samples are lost, but not when its delay changes."""
        period = self.verdict.period
        if PARAMETERS.least_jumped_s < abs(gap - period) < PARAMETERS.longest_silence_s:
            least = max(PARAMETERS.phase_jump * period, PARAMETERS.least_phase_jump_s)
            if abs(math.remainder(gap, period)) > least:
                self._jumped_at, self._jump = stamp, abs(gap - period)

    def _release(self, flaw: Flaw | None) -> list[Sample]:
        held, steps, arrival = self.held, self._steps, self._arrival()
        self.held, self._steps = [], []
        if flaw is None:
            if self.clock.has_stepped(held[0].time, steps[0], self.verdict.period):
                self._rejected[f"{self.source}.clock_step"] += 1
            for sample, step in zip(held, steps, strict=True):
                self.clock.follow(sample.time, step)
            return [*held]
        self._rejected[f"{self.source}.{flaw}_stamp"] += len(held)
        self._jump = 0.0  # it was the link's doing
        lasting_flaw, period, silence, tick, _ = self.verdict
        stamps = self.clock.date(arrival, steps, period, tick or silence, in_phase=not lasting_flaw)
        return [replace(sample, time=stamp) for sample, stamp in zip(held, stamps, strict=True)]

    def _arrival(self) -> float:
        """By when the last held sample was taken. A coarse clock may round either way."""
        first, last = self.held[0].time, self.held[-1].time
        at_once = last - first < PARAMETERS.reading_gap * self.verdict.period * len(self.held)
        return (first if at_once else last) + self.verdict.tick / 2

    def _may_end_stall(self, gap: float) -> bool:
        """A sample of motion has no meaning alone, so it can wait for the next to tell."""
        period = self.verdict.period
        return self.source in MOTION_SOURCES and 0 < PARAMETERS.stall * period < gap < math.inf

    def _is_backlog(self) -> bool:
        """Whether the samples that followed a silence in an even stream are those it withheld."""
        period, count = self.verdict.period, len(self.held)
        periods = (self._arrival() - self.clock.time) / period
        tolerance = max(PARAMETERS.size_tolerance, PARAMETERS.lost_share * periods)
        caught_up_at_once = self._steps[0] > sum(self._steps[1:]) + PARAMETERS.least_step_m
        fits = count >= PARAMETERS.least_backlog and abs(periods - count) <= tolerance
        spread = self.held[-1].time - self.held[0].time
        return fits and spread < PARAMETERS.backlog_gap * period * count and not caught_up_at_once

    def _step(self, sample: Odometry) -> float:
        before, self._pose = self._pose or sample, sample
        return step_between(before, sample)


def _is_part(sample: Reading, last: Reading | None) -> bool:
    """Whether two sets of bearings show other landmarks, as the parts of one picture do."""
    if not (isinstance(sample, Bearings) and isinstance(last, Bearings)):
        return False
    if sample.ids is not None and last.ids is not None:
        return not np.isin(sample.ids, last.ids).any()
    with np.errstate(all="ignore"):
        changes = np.abs(sample.angles.ravel()[:, None] - last.angles.ravel())
    return not (changes < PARAMETERS.same_bearing_rad).any()


def _repeats(sample: Reading, last: Reading | None) -> bool:
    """Whether a frame is the last one again. Two readings of motion may well be equal."""
    if isinstance(sample, Image) and isinstance(last, Image):
        return sample.pixels is not None and np.array_equal(sample.pixels, np.asarray(last.pixels))
    if isinstance(sample, Bearings) and isinstance(last, Bearings):
        return np.array_equal(sample.angles, last.angles)
    if isinstance(sample, Scan) and isinstance(last, Scan):
        return np.array_equal(sample.ranges, last.ranges, equal_nan=True)
    return False
