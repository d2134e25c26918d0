"""When `stereo-klt` searches its map, and what it does with the landmarks that it finds."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer, poses_agree
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo.witnesses import ViewChangeDetector
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.pipelines.stereo.klt_recognition import KltLocalMap, KltPlaceRecogniser
from robot_runtime.pipelines.stereo.klt_tracking import KltLandmarkTracker
from robot_runtime.vision.stereo.tracks import StereoFrame


class KltLoopCloser:
    """Reactivates landmarks, closes loops and relocalises, and reports each to `tracking`."""

    def __init__(
        self,
        ekf: StereoEkf,
        keyframe_map: EkfKeyframeMap,
        tracker: KltLandmarkTracker,
        tracking: TrackingStateMachine,
    ) -> None:
        self._ekf = ekf
        self._map = keyframe_map
        self._tracker = tracker
        self._tracking = tracking
        self._recogniser = KltPlaceRecogniser(ekf, keyframe_map)
        self._confirmer = LoopConfirmer(hint=tracking.hint)
        self._map_in_view = False
        self._views = ViewChangeDetector()
        self._suspected_at_travel = -math.inf
        self._in_loop_at_travel = -math.inf
        self.map_covariance: Matrix = np.zeros((3, 3))  # of a frozen map, where the robot is

    @property
    def pose_is_trusted(self) -> bool:
        """Whether the pose is sure enough for landmarks to be added to the map."""
        return not (self._tracking.off_map or self._tracking.kidnap_suspected)

    @property
    def awaits_confirmation(self) -> bool:
        return self._confirmer.views > 0

    def check_for_kidnap(
        self, stamp: float, odometry_travel: float, inliers: StereoObservations
    ) -> None:
        """Call for each frame, with no inliers if it was not tracked."""
        tracking, travel = self._tracking, self._ekf.travel
        if not len(inliers.ids):
            self._views.note_untracked(odometry_travel)
        elif self._ekf.motion.witnesses.vouch_for(inliers):
            changed = self._views.has_changed(inliers.ids, odometry_travel)
            if changed and self.pose_is_trusted:
                tracking.suspect_kidnap(stamp)
                self._suspected_at_travel = travel
        searched = travel - self._suspected_at_travel > PARAMETERS.kidnap_search_travel
        if tracking.kidnap_suspected and searched:
            tracking.lose_map(stamp)

    def refresh_local_map(self, frame: StereoFrame) -> KltLocalMap:
        """Predict the map into the frame, and note whether `search_nearby` has anything to seek."""
        local = self._recogniser.local_map(frame.left.shape)
        self._map_in_view = bool(local.candidates.any())
        return local

    def search_nearby(self, stamp: float, frame: StereoFrame) -> None:
        """Close a loop if the robot has no contact with the map, or else reactivate landmarks."""
        if self._tracking.off_map or not self._map_in_view:
            return
        before = self._ekf.pose
        local = self._recogniser.local_map(frame.left.shape)
        taken = self._tracker.reactivated_pixels()
        in_contact = len(taken) >= PARAMETERS.contact_landmarks
        loop = None if in_contact else self._recogniser.find_loop(frame, local)
        if loop:
            self._map.close_loop(loop.constraint)
            rows = loop.rows
        else:
            limit = PARAMETERS.max_reactivated - len(taken)
            features, rows = self._recogniser.search_by_projection(frame, local, taken, limit)
            if len(rows):
                self._tracker.reactivate(features, rows)
        if len(rows):
            self._report_recognised(stamp, rows, before)

    def search_everywhere(self, stamp: float, frame: StereoFrame) -> None:
        """Move the robot to a recognised pose, once a second view has confirmed that pose."""
        found = self._recogniser.find_anywhere(frame, self._confirmer.next_region())
        if found is None:
            self._confirmer.miss()
            return
        before = self._ekf.pose
        if not self._confirmer.confirm(found.constraint.pose, before):
            return
        if self._tracking.off_map or not poses_agree(found.constraint.pose, before):
            self._tracker.drop_all()
            self._views = ViewChangeDetector()  # or the dropped tracks would look like a carry
            self._map.relocalise(found.constraint)
            self._in_loop_at_travel = self._ekf.travel
            self._tracking.relocalise(stamp, Jump.between(before, self._ekf.pose))
        self._clear_suspicion()

    def _report_recognised(self, stamp: float, rows: Indices, before: Vector) -> None:
        """A loop begins with enough long-unseen landmarks, and lasts while more keep coming."""
        travel, enough = self._ekf.travel, PARAMETERS.contact_landmarks
        if len(rows) >= enough:
            self._clear_suspicion()
        long_unseen = int((self._map.travel_since_seen(rows) > PARAMETERS.loop_travel).sum())
        in_loop = travel - self._in_loop_at_travel < PARAMETERS.loop_gap_travel
        begins_loop = long_unseen >= enough and not in_loop
        if begins_loop or (in_loop and long_unseen > 0):
            self._in_loop_at_travel = travel
        self._tracking.correct(stamp, Jump.between(before, self._ekf.pose), begins_loop)
        self.map_covariance = self._map.frozen_covariance(int(rows[0]))

    def _clear_suspicion(self) -> None:
        if not self._tracking.off_map:
            self._tracking.clear_suspicion()
            if self._tracking.hint.sought is None:  # else the candidate is of the hinted place
                self._confirmer.reset()
