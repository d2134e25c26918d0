"""Judges from a stream's recent stamps whether they are capture times.

A sensor that runs at a steady rate conserves samples: however they are delayed, as many arrive as
the time allows. A sensor that really is irregular does not, and its stamps are left alone.
"""

import math
from collections import deque
from typing import Literal, NamedTuple

import numpy as np

from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS
from robot_runtime.estimation.motion.stamps.steps import Floats, periods_of, residuals

Flaw = Literal["bunched", "coarse", "jittered"]


class Verdict(NamedTuple):
    flaw: Flaw | None = None
    period: float = 0.0  # 0 while it is unknown
    silence: float = 0.0  # the longest recent gap
    tick: float = 0.0  # of a coarse clock
    steady: bool = False  # the stamps keep their beat


class Cadence:
    """The recent stamps of one stream. `verdict` outlasts an outage.

    `in_parts` says that one capture may come as several samples, which look like a small bunch.
    """

    def __init__(self, in_parts: bool = False) -> None:
        self.verdict = Verdict()
        self.shared_at = -math.inf  # the last stamp that another stream had too
        self._in_parts = in_parts
        self._stamps: deque[float] = deque()
        self._steps: deque[float] = deque()
        self._reviewed_at = -math.inf
        # Every flaw brings longer gaps than a sound stream had, so without one reviews are rare.
        self._usual_gap = 0.0
        self._alert_until = math.inf
        self._steps_are_even: bool | None = None  # kept while the robot rests

    def add(self, stamp: float, step: float) -> None:
        """`step` is the size of the motion since the last sample, or NaN if it tells of none."""
        stamps = self._stamps
        gap = stamp - stamps[-1] if stamps else math.inf
        if not 0 <= gap <= self._usual_gap:
            self._alert_until = stamp + PARAMETERS.window_s
            if not 0 <= gap <= PARAMETERS.longest_silence_s:
                stamps.clear()
                self._steps.clear()
        stamps.append(stamp)
        self._steps.append(step)
        pause = PARAMETERS.review_s if stamp < self._alert_until else PARAMETERS.calm_review_s
        young = stamp - stamps[0] < PARAMETERS.review_s
        if (stamp >= self._reviewed_at + pause or young) and gap > 0 and len(stamps) > 2:
            self.review()

    def review(self) -> None:
        stamps = self._stamps
        while stamps[0] < stamps[-1] - PARAMETERS.window_s:
            stamps.popleft()
            self._steps.popleft()
        if len(stamps) > 2 and stamps[-1] > stamps[0]:
            self._reviewed_at = stamps[-1]
            flaw, period, silence, _, steady = self.verdict = self._judge(np.array(stamps))
            usual = (1 + PARAMETERS.jitter) * period if steady else PARAMETERS.unusual_gap * silence
            self._usual_gap = 0.0 if flaw else min(usual, PARAMETERS.longest_silence_s)

    def _judge(self, stamps: Floats) -> Verdict:
        gaps, flaw = stamps[1:] - stamps[:-1], self.verdict.flaw
        ordered, middle = np.sort(gaps), len(gaps) // 2  # numpy's statistics cost more than this
        mean, silence = (stamps.item(-1) - stamps.item(0)) / len(gaps), ordered.item(-1)
        ease = PARAMETERS.kept_share if flaw else 1.0
        if (gaps @ gaps) / len(gaps) - mean**2 < (ease * PARAMETERS.jitter * mean) ** 2:
            return Verdict(None, mean, silence, steady=len(gaps) >= PARAMETERS.least_gaps)
        steps = np.array(self._steps)[1:]
        self._weigh_steps(gaps, steps)
        tick = _tick(stamps)
        found: Flaw | None = None
        if self._steps_are_even is not False:
            if self._is_bunched(stamps, gaps, ease):
                found = "coarse" if tick else "bunched"
            elif self._steps_are_even and _is_jitter(stamps, gaps, ease):
                # A pose that a scan's own message holds belongs to that scan, whatever the stamp.
                alone = self.shared_at < stamps[0]
                found = (
                    "coarse" if tick >= PARAMETERS.coarse_tick_s else "jittered" if alone else None
                )
            elif tick >= PARAMETERS.coarse_tick_s and _is_rounded(stamps, gaps, tick, ease):
                found = "coarse"
            elif flaw and stamps[-1] - stamps[0] < 2 * PARAMETERS.longest_silence_s:
                return self.verdict  # too soon after an outage to tell
        if found is None:
            return Verdict(None, (ordered.item(middle) + ordered.item(-1 - middle)) / 2, silence)
        return Verdict(
            found, _period(stamps, gaps, steps), silence, tick if found == "coarse" else 0.0
        )

    def _is_bunched(self, stamps: Floats, gaps: Floats, ease: float) -> bool:
        mean = (stamps.item(-1) - stamps.item(0)) / len(gaps)
        close = gaps < PARAMETERS.close_gap * mean
        least = PARAMETERS.bunched_share_of_bearings if self._in_parts else PARAMETERS.bunched_share
        if np.count_nonzero(close) < ease * least * len(gaps) or mean > PARAMETERS.longest_period_s:
            return False
        starts = np.flatnonzero(~close) + 1
        if len(starts) < 3:
            return bool(close.sum() > 1 and gaps[close].max() <= PARAMETERS.instant_gap_s)
        sizes, silences = np.diff(starts), np.diff(stamps[starts - 1])
        period = silences.sum() / sizes.sum()
        if self._steps_are_even:  # they prove it, whatever is lost
            return True
        if np.median(gaps[close]) * ease > PARAMETERS.backlog_gap * np.median(silences / sizes):
            return False
        tolerance = np.maximum(PARAMETERS.size_tolerance * period, PARAMETERS.lost_share * silences)
        fitting = np.abs(silences - sizes * period) <= tolerance
        return bool(1 - fitting.mean() <= (1 - PARAMETERS.steady_share) / ease)

    def _weigh_steps(self, gaps: Floats, steps: Floats) -> None:
        if all(map(math.isnan, steps[-2:].tolist())):  # speeds have taken the place of poses
            self._steps_are_even = None
            return
        if (found := residuals(steps, gaps)) is None:
            return
        if_even, as_stamped = found
        if if_even < PARAMETERS.better_fit * as_stamped:
            self._steps_are_even = True
        elif as_stamped < PARAMETERS.better_fit * if_even:
            self._steps_are_even = False
        elif not self.verdict.flaw:
            self._steps_are_even = None


def _is_jitter(stamps: Floats, gaps: Floats, ease: float) -> bool:
    """Whether each long gap is made up for by short ones."""
    span = PARAMETERS.jitter_span
    if len(gaps) < PARAMETERS.least_gaps:
        return False
    usual = np.percentile(np.abs(gaps - np.median(gaps)), 100 - PARAMETERS.jittered_percent)
    if usual < PARAMETERS.jitter * ease * gaps.mean():
        return False
    most = PARAMETERS.jitter_variance_ratio / ease * span * gaps.var()
    return bool((stamps[span:] - stamps[:-span]).var() < most)


def _is_rounded(stamps: Floats, gaps: Floats, tick: float, ease: float) -> bool:
    """Whether the gaps alternate between two whole numbers of ticks, as a steady period's do."""
    usual = np.abs(gaps - gaps.mean()) < tick
    varied = gaps[usual].std() > tick / 3 if usual.any() else False
    return bool(varied) and _is_jitter(stamps, gaps, ease)


def _tick(stamps: Floats) -> float:
    """The coarsest round tick of which every stamp is a multiple, or 0. No gap is shorter."""
    finest = min(PARAMETERS.ticks_s)
    if abs(math.remainder(stamps.item(-1), finest)) > finest / 100:
        return 0.0
    gaps = np.diff(stamps)
    shortest = gaps[gaps > 0].min() + PARAMETERS.tick_tolerance_s
    for tick in PARAMETERS.ticks_s:
        if tick <= shortest < 2 * tick or tick == PARAMETERS.coarse_tick_s <= shortest:
            off = np.abs(stamps / tick - np.round(stamps / tick)).max() * tick
            if off < PARAMETERS.tick_tolerance_s:
                return tick
    return 0.0


def _period(stamps: Floats, gaps: Floats, steps: Floats) -> float:
    """The mean gap, over whole bunches and without outages."""
    ends = np.flatnonzero(gaps >= PARAMETERS.close_gap * gaps.mean())
    if len(ends) < 2:
        return float(gaps.max() / max(ends[0] + 1, len(gaps) - ends[0]))
    periods = np.cumsum([0, *periods_of(steps.tolist())])
    sizes, silences = np.diff(periods[ends]), np.diff(stamps[ends])
    rough = float(np.median(silences / sizes))
    sound = silences < (2 * sizes + PARAMETERS.size_tolerance) * rough
    return float(silences[sound].sum() / sizes[sound].sum())
