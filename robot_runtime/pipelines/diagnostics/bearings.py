"""Checks a detector's delay by how its bearings change in turns, with no help from the filter."""

import math
import statistics

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.estimator import BearingsSettings
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.turn_match import SEEN_VARIANCE
from robot_runtime.geometry.se2 import wrap
from robot_runtime.pipelines.diagnostics.parameters import PARAMETERS
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics
from robot_runtime.pipelines.diagnostics.turns import TurnCheck


class BearingDiagnostics:
    """Matches the bearings' turns with the wheels', and reports the delay to `diagnostics`."""

    def __init__(
        self, settings: BearingsSettings, odometry: OdometryBuffer, diagnostics: SetupDiagnostics
    ) -> None:
        self._sigma = math.radians(settings.sigma_deg)
        self._turns = TurnCheck(odometry, diagnostics)
        self._stamp = -math.inf
        self._earlier: BearingObservations | None = None

    def observe(self, stamp: float, observations: BearingObservations) -> None:
        if stamp - self._stamp < PARAMETERS.frame_period_s or not len(observations.bearings):
            return
        if self._earlier is not None:
            change, count = self._median_change(self._earlier, observations)
            variance = SEEN_VARIANCE + 2 * self._sigma**2 / count
            self._turns.add_turn(self._stamp, stamp, -change, variance)
        self._stamp, self._earlier = stamp, observations

    def _median_change(
        self, earlier: BearingObservations, later: BearingObservations
    ) -> tuple[float, int]:
        """The median change of bearing, or NaN, and the number of pairs."""
        most = PARAMETERS.max_bearings
        before, after = earlier.bearings[:most], later.bearings[:most]
        if earlier.ids is not None and later.ids is not None:
            by_id = dict(zip(earlier.ids[:most].tolist(), before.tolist(), strict=True))
            seen = zip(later.ids[:most].tolist(), after.tolist(), strict=True)
            changes = [wrap(bearing - by_id[each]) for each, bearing in seen if each in by_id]
        else:
            changes = self._paired(wrap(after - before[:, None])).tolist()
        return (statistics.median(changes), len(changes)) if changes else (math.nan, 1)

    def _paired(self, changes: Matrix) -> Vector:
        """The changes of mutual nearest neighbours, once the commonest change is taken out."""
        possible = np.sort(changes[np.abs(changes) < PARAMETERS.max_bearing_change_rad])
        before, after = changes.shape
        ambiguous = before != after and min(before, after) < PARAMETERS.few_bearings
        if ambiguous or not len(possible):
            return possible[:0]
        ends = possible.searchsorted(possible + 5 * self._sigma + PARAMETERS.parallax_rad)
        first = int((ends - np.arange(len(ends))).argmax())
        apart = np.abs(changes - possible[first : ends[first]].mean())
        mutual = (apart == apart.min(axis=0)) & (apart == apart.min(axis=1)[:, None])
        return np.asarray(changes[mutual])
