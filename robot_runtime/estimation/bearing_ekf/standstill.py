"""Notices wheels that report motion under a view that does not change.

Each bearing is smoothed beside the least change that the wheels' motion would make in it, so the
two can be compared whatever the frame rate and however many observations are missed.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.motion.odometry_buffer import Row
from robot_runtime.geometry.se2 import angle_difference, between

# Columns of the view: each bearing and its expected change, at first and of late.
FIRST, FIRST_EXPECTED, LATE, LATE_EXPECTED, VARIANCE, SEEN, UNSEEN = range(7)
SMOOTHING = 5  # observations
WIDEST_VIEW = 200
FEWEST = 3  # bearings
SHORTEST = 1.0  # s for which the proof must last: longer than any lag between wheels and view
# A view at rest scatters no more than its noise, and few of its bearings are new.
CALM_SCATTER, CALM_NOVELTY = 2.0, 0.15
NEW_SPEED, NEW_TURN_RATE = 0.04, 0.1  # a change that means the robot has really started


@kernel
def _follow(
    view: Matrix, count: int, bearings: Vector, variances: Vector, motion: Vector
) -> tuple[int, int, float]:
    """Smooth these bearings into the first `count` rows of `view`, and add those that are new.

    `motion` is forward and sideways in units of the sensor's range, where parallax is least, and
    the turn. Returns the new count, how many were known, and their scatter over their variance.
    """
    earlier, known, scatter = count, 0, 0.0
    for row in range(count):
        view[row, UNSEEN] += 1
    for s, bearing in enumerate(bearings):
        expected = motion[0] * math.sin(bearing) - motion[1] * math.cos(bearing) - motion[2]
        best, change = -1, math.sqrt(18 * variances[s])
        for row in range(earlier):
            if abs(angle_difference(bearing, view[row, LATE])) < abs(change):
                best, change = row, angle_difference(bearing, view[row, LATE])
        if best >= 0:
            known, scatter = known + 1, scatter + change * change / variances[s]
        elif count < len(view):
            best, change, count = count, 0.0, count + 1
            view[best, LATE], view[best, LATE_EXPECTED], view[best, SEEN] = bearing, expected, 0
        else:
            continue
        entry = view[best]
        entry[SEEN], entry[UNSEEN], entry[VARIANCE] = entry[SEEN] + 1, 0, variances[s]
        share = 1 / min(entry[SEEN], SMOOTHING)
        entry[LATE] += share * change
        entry[LATE_EXPECTED] += share * (expected - entry[LATE_EXPECTED])
        if entry[SEEN] <= SMOOTHING:
            entry[FIRST], entry[FIRST_EXPECTED] = entry[LATE], entry[LATE_EXPECTED]
    return count, known, scatter / max(known, 1)


@kernel
def _changes(view: Matrix, narrow: bool) -> tuple[float, float]:
    """The mean square change that is seen, and the least that is expected, over the variance."""
    count, seen, total, squares, variance = 0, 0.0, 0.0, 0.0, 0.0
    for entry in view:
        if entry[SEEN] > SMOOTHING and entry[UNSEEN] <= 2:
            expected = entry[LATE_EXPECTED] - entry[FIRST_EXPECTED]
            count, seen = count + 1, seen + (entry[LATE] - entry[FIRST]) ** 2
            total, squares = total + expected, squares + expected * expected
            variance += entry[VARIANCE]
    if count < FEWEST:
        return 0.0, 0.0
    # In a narrow view a turn can cancel what all the bearings share, so only their spread counts.
    return seen / variance, (squares - narrow * total * total / count) / variance


class Standstill:
    """`holding` is true while the view proves that the wheels' motion is not real."""

    def __init__(self, sensor: BearingSensor) -> None:
        self._reach, self._narrow = sensor.max_range, sensor.half_view < math.pi / 2
        self._view, self._count = np.empty((WIDEST_VIEW, 7)), 0
        self._row: Row = (0.0, 0.0, 0.0, 0.0, 0.0)  # the wheels, when the view last changed
        self._previous_row = self._row
        self._held_rates = (0.0, 0.0)
        self._scatter, self._novelty = 1.0, 0.0
        self._refuted_at = math.inf
        self._fresh = True
        self.holding = False
        self.pose = np.zeros(3)  # the robot's, when the view last changed

    def watch(self, row: Row, bearings: Vector, variances: Vector, state: Vector) -> None:
        """Take the wheels' row and the view of one frame, and the filter's state before it."""
        if self._fresh:  # only now does the state include the frame that changed the view
            self.pose, self._fresh = state[:3].copy(), False
        forward, sideways, turn = between(self._row[1:4], row[1:4])
        motion = np.array(
            [forward / self._reach, sideways / self._reach, 0 if self._narrow else turn]
        )
        before = self._count
        self._count, known, scatter = _follow(self._view, before, bearings, variances, motion)
        if known:
            self._scatter += 0.1 * (scatter - self._scatter)
        if before and len(bearings):
            self._novelty += 0.1 * (1 - known / len(bearings) - self._novelty)
        seen, least = _changes(self._view[: self._count], self._narrow)
        noise = 0.3 * self._scatter
        strange = before >= FEWEST and len(bearings) - known > max(known, FEWEST - 1)
        interrupted = row[0] - self._previous_row[0] > SHORTEST or (self.holding and not least)
        restless = self._scatter > CALM_SCATTER or self._novelty > CALM_NOVELTY
        changed = (
            strange or interrupted or restless or seen > 4 * noise + (0.5 if self.holding else 0.1)
        )

        rates = self._rates(row)
        if changed or (self.holding and self._started(rates)):
            self._row, self._fresh, self.holding, self._refuted_at = row, True, False, math.inf
            self._count = _follow(self._view, 0, bearings, variances, np.zeros(3))[0]
        elif not self.holding:
            refuted = least > 6 * max(seen, noise, 0.02)
            self._refuted_at = min(self._refuted_at, row[0]) if refuted else math.inf
            self.holding, self._held_rates = row[0] - self._refuted_at > SHORTEST, rates

    def wheels_turn(self) -> bool:
        """Whether the motion that is held back is more than jitter."""
        return (
            abs(self._held_rates[0]) > NEW_SPEED / 4 or abs(self._held_rates[1]) > NEW_TURN_RATE / 4
        )

    def _rates(self, row: Row) -> tuple[float, float]:
        forward, _, turn = between(self._previous_row[1:4], row[1:4])
        elapsed, self._previous_row = max(row[0] - self._previous_row[0], 1e-3), row
        return forward / elapsed, turn / elapsed

    def _started(self, rates: tuple[float, float]) -> bool:
        """A real start shows in the wheels before it shows in the view."""
        limits = zip(rates, self._held_rates, (NEW_SPEED, NEW_TURN_RATE), strict=True)
        return any(abs(now - held) > limit + abs(held) / 2 for now, held, limit in limits)
