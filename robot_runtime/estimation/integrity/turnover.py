"""Finds a few landmarks that are replaced by others, as when their innovations leave the gates.

A filter among few landmarks explains unreported motion by mapping them all again.
"""

import math

from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.estimation.integrity.parameters import PARAMETERS


class TurnoverTest:
    """A track is broken if its landmark is no longer matched, while an observation is left over."""

    def __init__(self) -> None:
        self.is_sparse = False  # the last view
        self._matched: dict[int, int] = {}  # by serial: in how many looks in a row
        self._missed: set[int] = set()  # in the last look, with an observation left over
        self._broken = 0.0  # of late
        self._usual = 0.0  # its mean: a cluttered view breaks tracks all the time
        self._driven = 0.0

    @property
    def suspects(self) -> bool:
        return self.is_sparse and self._excess > PARAMETERS.suspect_tracks

    @property
    def _excess(self) -> float:
        return self._broken - PARAMETERS.usual_turnover_ratio * self._usual

    def drive(self, metres: float) -> None:
        if self._broken:
            self._broken *= math.exp(-metres / PARAMETERS.turnover_m)
        self._driven += metres
        share = metres / min(self._driven + PARAMETERS.turnover_m, PARAMETERS.usual_turnover_m)
        self._usual += (self._broken - self._usual) * min(share, 1.0)

    def add(self, inliers: Inliers) -> bool:
        """Returns whether unusually many tracks have broken of late."""
        self.is_sparse = inliers.observations <= PARAMETERS.sparse_observations
        if not self.is_sparse:
            self._matched, self._missed = {}, set()
            return False
        earlier, serials = self._matched, inliers.serials.tolist()
        self._matched = {serial: earlier.get(serial, 0) + 1 for serial in serials}
        left_over = inliers.observations - len(serials)
        self._broken += min(len(self._missed.difference(serials)), left_over)
        steady = (serial for serial, looks in earlier.items() if looks >= PARAMETERS.steady_looks)
        self._missed = set(steady).difference(serials) if left_over else set()
        settled = self._driven > 2 * PARAMETERS.turnover_m
        return settled and self._excess > PARAMETERS.broken_tracks
