"""Spreads a correction that no event announces, as after a blackout, over a second or so."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance

RATES = np.array([0.25, 0.1])  # m/s and rad/s
LONGEST = 3.0  # s
BREADTH = 0.25  # of what is held back, across it: a turn bends errors out of a thin ellipse


class CorrectionSmoother:
    def __init__(self) -> None:
        self._lag, self._ends, self._lasts = np.zeros(6), -math.inf, 1.0

    def hold(self, time: float, before: Matrix, after: Matrix) -> None:
        """The estimate of the pose at `time` has moved."""
        self._lag = local(after, retract(before, self._left(time)))
        self._lasts = float(np.clip((_sizes(self._lag) / RATES).max(), 1e-3, LONGEST))
        self._ends = time + self._lasts

    def drop(self) -> None:
        self._ends = -math.inf

    def shown(self, time: float, pose: UncertainPose) -> UncertainPose:
        """What is still held back counts as error."""
        if time >= self._ends:
            return pose
        shown = retract(pose.pose, self._left(time))
        owed = local(shown, pose.pose)
        spread = np.outer(owed, owed) + np.diag((BREADTH * _sizes(owed)).repeat(3) ** 2)
        return with_covariance(shown, pose.covariance[:6, :6] + spread)

    def _left(self, time: float) -> Vector:
        return min(max((self._ends - time) / self._lasts, 0.0), 1.0) * self._lag


def _sizes(change: Vector) -> Vector:
    """Of its shift and its turn."""
    return np.asarray(np.linalg.norm(change.reshape(2, 3), axis=1))
