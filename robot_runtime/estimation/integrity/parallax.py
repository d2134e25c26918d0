"""Finds reversed odometry from a detector's bearings, with no map.

While a robot drives forward, the angle between a landmark on its left and one on its right widens,
whatever their depths and however the robot turns.
"""

import math

from robot_runtime.estimation.integrity.evidence import Finding, Inliers
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.estimation.integrity.votes import SignVotes
from robot_runtime.geometry.se2 import wrap


class ParallaxTest:
    def __init__(self) -> None:
        self._bearings: dict[int, float] = {}  # by serial, in the last look
        self._forward_m = 0.0  # by the odometry, since that look
        self._window_m = self._widening = 0.0
        self._votes = SignVotes()

    @property
    def suspects(self) -> bool:
        return self._votes.balance < -1

    @property
    def finding(self) -> Finding | None:
        return Finding("opposite_travel", math.pi) if self._votes.proves_opposite else None

    def drive(self, forward_m: float) -> None:
        self._forward_m += forward_m

    def add(self, inliers: Inliers) -> None:
        earlier, forward_m, self._forward_m = self._bearings, self._forward_m, 0.0
        self._bearings = dict(zip(inliers.serials.tolist(), inliers.bearings.tolist(), strict=True))
        changes = [
            (math.sin(bearing), wrap(bearing - earlier[serial]))
            for serial, bearing in self._bearings.items()
            if serial in earlier
        ]
        if not changes or abs(forward_m) > PARAMETERS.stretch_m:
            return
        (left, left_change), (right, right_change) = max(changes), min(changes)
        if min(left, -right) > PARAMETERS.min_separation_rad:
            self._vote(forward_m, left_change - right_change)

    def _vote(self, forward_m: float, widening: float) -> None:
        self._window_m += forward_m
        self._widening += widening
        if abs(self._window_m) < PARAMETERS.least_stretch_m:
            return
        if abs(self._widening) > PARAMETERS.clear_widening_rad:
            self._votes.add(self._widening, self._window_m)
        self._window_m = self._widening = 0.0
