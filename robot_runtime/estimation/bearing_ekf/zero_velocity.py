"""The zero-velocity test: detects wheels that report motion under a view that does not change.

Each bearing is smoothed beside the least change that the wheels' motion would make in it, so the
two can be compared whatever the frame rate and however many observations are missed.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.motion.odometry_buffer import BEFORE_START, TIME, Row, pose_in
from robot_runtime.geometry.se2 import Triple, angle_difference, between, compose

# Columns of the view: each smoothed bearing and its expected change, at first and of late.
FIRST, FIRST_EXPECTED, LATE, LATE_EXPECTED, VARIANCE, HITS, UNSEEN, VIEW_COLUMNS = range(8)
_CAPACITY = 200  # bearings


@kernel
def _smooth(
    view: Matrix, count: int, bearings: Vector, variances: Vector, forward: float, sideways: float,
    turn: float,
) -> tuple[int, int, float]:  # fmt: skip
    """Smooth these bearings into the first `count` rows of `view`, and add those that are new.

    The motion is in units of the sensor's range, where parallax is least. Returns the new count,
    how many bearings were matched, and their mean squared change over their variance.
    """
    earlier = count
    matched = 0
    scatter = 0.0
    for row in range(count):
        view[row, UNSEEN] += 1
    for o, bearing in enumerate(bearings):
        expected = forward * math.sin(bearing) - sideways * math.cos(bearing) - turn
        best = -1
        change = math.sqrt(18 * variances[o])  # three sigmas of a difference
        for row in range(earlier):
            difference = angle_difference(bearing, view[row, LATE])
            if abs(difference) < abs(change):
                best, change = row, difference
        if best >= 0:
            matched += 1
            scatter += change * change / variances[o]
        elif count < len(view):
            best, change = count, 0.0
            count += 1
            view[best, LATE], view[best, LATE_EXPECTED] = bearing, expected
            view[best, HITS] = 0
        else:
            continue
        entry = view[best]
        entry[HITS] += 1
        entry[UNSEEN] = 0
        entry[VARIANCE] = variances[o]
        share = 1 / min(entry[HITS], PARAMETERS.still_smoothing_frames)
        entry[LATE] += share * change
        entry[LATE_EXPECTED] += share * (expected - entry[LATE_EXPECTED])
        if entry[HITS] <= PARAMETERS.still_smoothing_frames:
            entry[FIRST], entry[FIRST_EXPECTED] = entry[LATE], entry[LATE_EXPECTED]
    return count, matched, scatter / max(matched, 1)


@kernel
def _changes(view: Matrix, narrow: bool, fewest: int) -> tuple[float, float]:
    """The observed mean square change, and the least that is expected, over the variance."""
    count = 0
    observed = total = squares = variance = 0.0
    for entry in view:
        if entry[HITS] > PARAMETERS.still_smoothing_frames and entry[UNSEEN] <= 2:
            expected = entry[LATE_EXPECTED] - entry[FIRST_EXPECTED]
            count += 1
            observed += (entry[LATE] - entry[FIRST]) ** 2
            total += expected
            squares += expected * expected
            variance += entry[VARIANCE]
    if count < fewest:
        return 0.0, 0.0
    if narrow:  # a turn can cancel the change that all the bearings share
        squares -= total * total / count
    return observed / variance, squares / variance


class ZeroVelocityDetector:
    """Compares the view with the wheels. It is `holding` while their motion is proved false."""

    def __init__(self, sensor: BearingSensor) -> None:
        self.holding = False
        self.pose = np.zeros(3)  # the robot's, when the view last changed
        self._pose_is_due = True
        self._max_range = sensor.max_range
        self._narrow = sensor.half_view < math.pi / 2
        self._view = np.empty((_CAPACITY, VIEW_COLUMNS))
        self._count = 0
        self._start_row: Row = BEFORE_START  # the wheels, when the view last changed
        self._previous_row = self._start_row
        self._held_rates = (0.0, 0.0)  # the wheels' speed and turn rate when the hold began
        self._scatter = 1.0  # running means over the frames
        self._new_share = 0.0
        self._refuted_at = math.inf

    def observe(self, row: Row, bearings: Vector, variances: Vector, mean: Vector) -> None:
        """Take one frame, with the wheels' row at its stamp and the filter's mean before it."""
        if self._pose_is_due:  # only now does the mean include the frame that changed the view
            self.pose = mean[:3].copy()
            self._pose_is_due = False
        replaced = self._add_frame(row, bearings, variances)
        rates = self._rates(row)
        # Two bearings may both stay while the robot drives, but at a creep that does no harm.
        fewest = PARAMETERS.still_min_bearings - (abs(rates[0]) < PARAMETERS.start_speed_m_s)
        observed, expected = _changes(self._view[: self._count], self._narrow, fewest)
        noise = 0.3 * self._scatter
        moved = observed > 4 * noise + (0.5 if self.holding else 0.1)
        elapsed = row[TIME] - self._previous_row[TIME]
        interrupted = elapsed > PARAMETERS.still_proof_s or (self.holding and not expected)
        self._previous_row = row

        if replaced or moved or interrupted or (self.holding and self._started(rates)):
            self._restart(row, bearings, variances)
        elif not self.holding:
            refuted = expected > PARAMETERS.still_proof_ratio * max(observed, noise, 0.02)
            self._refuted_at = min(self._refuted_at, row[TIME]) if refuted else math.inf
            self.holding = row[TIME] - self._refuted_at > PARAMETERS.still_proof_s
            self._held_rates = rates

    def wheels_turn(self) -> bool:
        """Whether the motion that is held back is more than jitter."""
        speed, turn_rate = self._held_rates
        return (
            abs(speed) > PARAMETERS.start_speed_m_s / 4
            or abs(turn_rate) > PARAMETERS.start_turn_rate_rad_s / 4
        )

    def transform(self, new_from_old: Triple) -> None:
        x, y, yaw = self.pose.tolist()
        self.pose[:] = compose(new_from_old, (x, y, yaw))

    def _add_frame(self, row: Row, bearings: Vector, variances: Vector) -> bool:
        """Returns whether the bearings are too new or too scattered for a view at rest."""
        forward, sideways, turn = between(pose_in(self._start_row), pose_in(row))
        if self._narrow:
            turn = 0.0
        motion = forward / self._max_range, sideways / self._max_range, turn
        before = self._count
        self._count, matched, scatter = _smooth(self._view, before, bearings, variances, *motion)
        if matched:
            self._scatter += 0.1 * (scatter - self._scatter)
        if before and len(bearings):
            self._new_share += 0.1 * (1 - matched / len(bearings) - self._new_share)
        fewest = PARAMETERS.still_min_bearings
        return (
            (before >= fewest and len(bearings) - matched > max(matched, fewest - 1))
            or self._scatter > PARAMETERS.still_max_scatter
            or self._new_share > PARAMETERS.still_max_new_share
        )

    def _restart(self, row: Row, bearings: Vector, variances: Vector) -> None:
        self.holding = False
        self._pose_is_due = True
        self._start_row = row
        self._refuted_at = math.inf
        self._count = _smooth(self._view, 0, bearings, variances, 0.0, 0.0, 0.0)[0]

    def _rates(self, row: Row) -> tuple[float, float]:
        forward, _, turn = between(pose_in(self._previous_row), pose_in(row))
        elapsed = max(row[TIME] - self._previous_row[TIME], 1e-3)
        return forward / elapsed, turn / elapsed

    def _started(self, rates: tuple[float, float]) -> bool:
        """A real start shows in the wheels before it shows in the view."""
        limits = PARAMETERS.start_speed_m_s, PARAMETERS.start_turn_rate_rad_s
        return any(
            abs(now - held) > limit + abs(held) / 2
            for now, held, limit in zip(rates, self._held_rates, limits, strict=True)
        )
