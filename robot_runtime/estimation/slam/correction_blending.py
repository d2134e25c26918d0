"""Blends a correction into the published pose over a second or so, as after a blackout."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.slam.parameters import PARAMETERS
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance


class CorrectionBlender:
    """The published pose lags behind the estimate, by a tangent vector that shrinks to zero."""

    def __init__(self) -> None:
        self._lag = np.zeros(6)
        self._ends_at = -math.inf
        self._duration = 1.0

    def start(self, time: float, before: Matrix, after: Matrix) -> None:
        """The estimate of the pose at `time` has moved from `before` to `after`."""
        self._lag = local(after, retract(before, self._lag_at(time)))
        speeds = PARAMETERS.blending_speed_m_s, PARAMETERS.blending_speed_rad_s
        needed = (_shift_and_angle(self._lag) / speeds).max()
        self._duration = float(np.clip(needed, 1e-3, PARAMETERS.longest_blending_s))
        self._ends_at = time + self._duration

    def stop(self) -> None:
        """An event tells of a jump, so nothing need be withheld."""
        self._ends_at = -math.inf

    def blended(self, time: float, estimate: UncertainPose) -> UncertainPose:
        """The pose to publish. What is still withheld is added to its covariance."""
        if time >= self._ends_at:
            return estimate
        pose = retract(estimate.pose, self._lag_at(time))
        withheld = local(pose, estimate.pose)
        across = PARAMETERS.blending_cross_error * _shift_and_angle(withheld)
        added = np.outer(withheld, withheld) + np.diag(across.repeat(3) ** 2)
        return with_covariance(pose, estimate.covariance[:6, :6] + added)

    def _lag_at(self, time: float) -> Vector:
        return min(max((self._ends_at - time) / self._duration, 0.0), 1.0) * self._lag


def _shift_and_angle(tangent: Vector) -> Vector:
    return np.asarray(np.linalg.norm(tangent.reshape(2, 3), axis=1))
