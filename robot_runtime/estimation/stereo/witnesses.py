"""Whether to believe the wheels or the view, and whether the view is still the same.

Spinning wheels and a person who fills the view and keeps pace look alike: the wheels drive, and the
view stands still. But the points of the world were there while the robot still moved.
"""

import math

import numpy as np

from robot_runtime.compiled import Indices, Vector
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo.parameters import PARAMETERS
from robot_runtime.geometry.cameras.stereo import StereoCamera


def motions_disagree(seen: Vector, predicted: Vector) -> bool:
    """By more than any calibration explains. Each is forward, sideways and turn."""
    size = max(math.hypot(*seen), math.hypot(*predicted))
    tolerance = PARAMETERS.disagreement_share * size + PARAMETERS.least_motion
    return math.dist(seen, predicted) > tolerance


class WheelTrust:
    """Wheels that the camera keeps contradicting are a worse prediction than the last velocity."""

    def __init__(self) -> None:
        self._contradictions = 0

    @property
    def is_lost(self) -> bool:
        return self._contradictions >= PARAMETERS.contradictions_to_distrust

    def weigh(self, seen: Vector, reported: Vector) -> None:
        """The motion of one frame."""
        if motions_disagree(seen, reported):
            self._contradictions = min(self._contradictions + 1, PARAMETERS.max_contradictions)
        elif math.hypot(*reported) > PARAMETERS.least_motion:  # stuck wheels agree with any stop
            self._contradictions = max(self._contradictions - 1, 0)


class Witnesses:
    """A witness is a point that is far away, or that has stayed an inlier while the robot moved.
    Only a consensus with witnesses may overrule the predicted motion.

    Ids rise in the order in which the points were found.
    """

    def __init__(self, camera: StereoCamera) -> None:
        self.escorted = False  # the last consensus was of something that moves with the robot
        self._far_disparity = camera.focal * camera.baseline / PARAMETERS.escort_range_m
        self._newest_witness = -1
        self._newest_on_trial = -1
        self._trial_motion = np.zeros(3)  # since that point was found
        self._escort_motion = np.zeros(3)  # of the robot against the escort

    def vouch_for(self, consensus: StereoObservations) -> bool:
        far = consensus.measurements[:, 2] < self._far_disparity
        count = np.count_nonzero(far | (consensus.ids <= self._newest_witness))
        return bool(count >= max(PARAMETERS.min_witnesses, PARAMETERS.witness_share * len(far)))

    def is_escort(self, consensus: StereoObservations, seen: Vector, predicted: Vector) -> bool:
        """`seen` is the robot's motion by the consensus. An escort stays one until it is cleared:
        by a motion that is as predicted, or by moving further than an escort can."""
        if self.vouch_for(consensus):
            return False
        drives = math.hypot(*predicted) > 2 * PARAMETERS.least_motion
        if not motions_disagree(seen, predicted) and (drives or not self.escorted):
            return False
        self._escort_motion += seen
        if math.hypot(*self._escort_motion) > PARAMETERS.escort_play:
            self._newest_witness = int(consensus.ids.max())
            return False
        self.escorted = True
        return True

    def accept(self, ids: Indices, motion: Vector) -> None:
        """These inliers have measured the robot's motion since the last frame."""
        self.escorted = False
        self._escort_motion[:] = 0.0
        self._trial_motion += motion
        if math.hypot(*self._trial_motion) > PARAMETERS.witness_motion:
            self._newest_witness = max(self._newest_witness, self._newest_on_trial)
            self._newest_on_trial = int(ids.max(initial=-1))
            self._trial_motion[:] = 0.0


class ViewChangeDetector:
    """Notices that no track has lasted from one view of the world to the next, although the robot
    has hardly driven in between. It may have been carried."""

    def __init__(self) -> None:
        self._ids: Indices = np.zeros(0, np.int64)  # of the last view
        self._travel = 0.0
        self._untracked_travel = math.inf  # since then, if a frame has not been tracked

    def note_untracked(self, travel: float) -> None:
        """`travel` is the metres and radians that the odometry has reported in all."""
        self._untracked_travel = travel - self._travel

    def has_changed(self, ids: Indices, travel: float) -> bool:
        """Call with each consensus that has witnesses."""
        changed = (
            self._untracked_travel < PARAMETERS.same_view_travel
            and len(self._ids) >= PARAMETERS.familiar_points
            and np.isin(ids, self._ids).sum() < PARAMETERS.min_witnesses
        )
        self._ids, self._travel, self._untracked_travel = ids, travel, math.inf
        return bool(changed)
