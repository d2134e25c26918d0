"""A recognised pose is believed only when later views give the same, allowing for the motion."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.slam.parameters import PARAMETERS
from robot_runtime.estimation.slam.pose_hint import Candidate, HintCheck, HintedRegion
from robot_runtime.geometry import sim3
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import planar_from_pose, pose_from_planar

AnyPose = Triple | Vector | Matrix  # (x, y, yaw), or 4 by 4 with or without a scale


def poses_agree(one: AnyPose, other: AnyPose, tolerance: float = 1.0) -> bool:
    """Whether two solutions are the same pose. `tolerance` scales the usual limits."""
    error = sim3.to_tangents(sim3.between(_matrix(one), _matrix(other)))
    close = math.hypot(*error[:3]) < tolerance * PARAMETERS.agreement_m
    return close and math.hypot(*error[3:6]) < tolerance * PARAMETERS.agreement_rad


class LoopConfirmer:
    """Counts the views in a row whose candidates agree.

    `patience` is how many searches may find nothing without breaking that run, and `tolerance`
    is as in `poses_agree`. With `hint`, a candidate that a user's hint rules out is a miss.
    """

    def __init__(
        self, patience: int = 0, tolerance: float = 1.0, hint: HintCheck | None = None
    ) -> None:
        self._hint = hint or HintCheck()
        self._searches_region = False
        self._patience = patience
        self._tolerance = tolerance
        self._map_from_odom = np.eye(4)  # by the last candidate
        self._misses = 0
        self.views = 0  # that agree with the last candidate, itself included

    def next_region(self) -> HintedRegion | None:
        """Where to search next, or None for everywhere. A hint's region takes turns with the
        whole map, which shows a wrong hint, and keeps its turn while a candidate waits."""
        self._searches_region = self.views > 0 or not self._searches_region
        return self._hint.sought if self._searches_region else None

    def confirm(self, map_from_robot: AnyPose, odom_from_robot: AnyPose, views: int = 2) -> bool:
        """Add a candidate, and return whether so many views now agree.

        `odom_from_robot` is the robot's pose now, in any frame that has not jumped since the
        last candidate.
        """
        candidate, odom = _matrix(map_from_robot), _matrix(odom_from_robot)
        if not self._hint.narrow([candidate], lambda pose: Candidate(planar_from_pose(pose))):
            self.miss()
            return False
        predicted = self._map_from_odom @ odom
        agrees = self.views > 0 and poses_agree(predicted, candidate, self._tolerance)
        self.views = self.views + 1 if agrees else 1
        self._map_from_odom = candidate @ np.linalg.inv(odom)
        self._misses = 0
        return self.views >= views

    def miss(self) -> None:
        """A search has found no candidate."""
        self._misses += 1
        if self._misses > self._patience:
            self.reset()

    def reset(self) -> None:
        self.views = 0


def _matrix(pose: AnyPose) -> Matrix:
    if np.ndim(pose) == 1:
        return pose_from_planar((pose[0], pose[1], pose[2]))
    return np.asarray(pose)
