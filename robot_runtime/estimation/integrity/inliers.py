"""Weighs the number, the spread and the share of the inliers."""

import math

from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.geometry.se2 import wrap


class InlierTest:
    """The pose is supported while landmarks in different directions are matched."""

    def __init__(self) -> None:
        self._supported_at = -math.inf
        self._last: tuple[float, int] = (-math.inf, -1)  # the stamp and serial of a lone inlier
        self._share = self._usual_share = 0.0
        self._observations = 0
        self._count = 0.0  # of inliers in a frame, of late

    def supports(self, stamp: float) -> bool:
        return stamp - self._supported_at <= PARAMETERS.support_s

    @property
    def share_is_low(self) -> bool:
        return self._share < PARAMETERS.low_share_ratio * self._usual_share

    @property
    def is_dense(self) -> bool:
        return self._count > PARAMETERS.dense_inliers

    def note_still_view(self, stamp: float) -> None:
        """The estimator holds the pose without landmarks, since the whole view stands still."""
        self._supported_at = stamp

    def add(self, stamp: float, inliers: Inliers) -> None:
        serials, bearings, observations = inliers
        self._average_share(len(serials), observations)
        self._count += (len(serials) - self._count) / 4
        if len(serials) > 1:
            first, *others = bearings.tolist()
            if any(abs(wrap(other - first)) > PARAMETERS.min_separation_rad for other in others):
                self._supported_at = stamp
        elif len(serials):
            (seen_at, serial), self._last = self._last, (stamp, int(serials.item()))
            if serial != self._last[1] and stamp - seen_at <= PARAMETERS.support_s:
                self._supported_at = stamp

    def _average_share(self, matched: int, observations: int) -> None:
        if not observations:
            return
        self._observations += observations
        share = matched / observations
        self._share += (share - self._share) * min(
            observations / PARAMETERS.share_observations, 0.5
        )
        if not self.share_is_low:
            remembered = min(self._observations, PARAMETERS.usual_share_observations)
            self._usual_share += (share - self._usual_share) * observations / remembered
