"""Checks a detector's delay by how its bearings swing, with no help from the filter."""

import math
import statistics

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.estimator import BearingsSettings
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.turn_match import BLUR, MEMORY, TurnMatch, TurnMatcher
from robot_runtime.pipelines.diagnostics.setup import PAUSE, SetupDiagnostics

FEW, MOST = 5, 40  # bearings in a set; no more are compared
FARTHEST_SWING, PARALLAX = 0.5, 0.03  # radians from one set to the next


class BearingDiagnostics:
    """Tells `watch` what it finds."""

    def __init__(
        self, settings: BearingsSettings, path: OdometryBuffer, watch: SetupDiagnostics
    ) -> None:
        self._delay, self._path, self._watch = settings.delay, path, watch
        self._sigma, self._matcher = math.radians(settings.sigma_deg), TurnMatcher(MEMORY)
        self._match: TurnMatch | None = None
        self._stamp = -math.inf
        self._earlier: BearingObservations | None = None

    def observe(self, stamp: float, observations: BearingObservations) -> None:
        if stamp - self._stamp < PAUSE or not len(observations.bearings):
            return
        if self._earlier is not None:
            swing, count = self._swing(self._earlier, observations)
            blur = BLUR + 2 * self._sigma**2 / count
            self._matcher.add_turn(self._stamp - self._delay, stamp - self._delay, -swing, blur)
        self._stamp, self._earlier = stamp, observations
        if self._matcher.learn(self._path.rows):
            self._match = self._matcher.match()
        self._watch.check_match(stamp, self._match)

    def _swing(self, earlier: BearingObservations, later: BearingObservations) -> tuple[float, int]:
        """The middle change of bearing, or NaN, and of how many."""
        before, after = earlier.bearings[:MOST, None], later.bearings[:MOST]
        changes = (after - before + math.pi) % math.tau - math.pi
        if earlier.ids is not None and later.ids is not None:
            paired = changes[earlier.ids[:MOST, None] == later.ids[:MOST]]
        else:
            paired = self._paired(changes)
        return (statistics.median(paired.tolist()), len(paired)) if len(paired) else (math.nan, 1)

    def _paired(self, changes: Matrix) -> Vector:
        """Each earlier bearing's change that is nearest to the one which most of them share."""
        possible = np.sort(changes[np.abs(changes) < FARTHEST_SWING])
        # Among few, one that comes into view would be taken for its neighbour.
        if not len(possible) or (min(changes.shape) < FEW and len(set(changes.shape)) > 1):
            return possible[:0]
        ends = possible.searchsorted(possible + 5 * self._sigma + PARALLAX)
        first = int((ends - np.arange(len(ends))).argmax())
        apart = np.abs(changes - possible[first : ends[first]].mean())
        mutual = (apart == apart.min(axis=0)) & (apart == apart.min(axis=1)[:, None])
        return np.asarray(changes[mutual])
