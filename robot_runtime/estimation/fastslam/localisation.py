"""Keeps the particle filter on its map when the wheels mislead it: slip, and kidnapping."""

import math
from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.fastslam.association import SiftObservations
from robot_runtime.estimation.fastslam.filter import (
    FastSlamFilter,
    FastSlamUpdate,
    FrameAssociation,
)
from robot_runtime.estimation.fastslam.keyframes import DriftGraph
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.place_recognition import SiftPlaceRecogniser
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.estimation.stereo.parameters import PARAMETERS as STEREO


class FastSlamLocaliser:
    """Looks for the robot where the wheels put it, then in the local map, then in the whole."""

    def __init__(
        self,
        particle_filter: FastSlamFilter,
        graph: DriftGraph,
        recogniser: SiftPlaceRecogniser,
        odometry: OdometryBuffer,
        tracking: TrackingStateMachine,
    ) -> None:
        self._filter = particle_filter
        self._landmarks = particle_filter.landmarks
        self._graph = graph
        self._recogniser = recogniser
        self._odometry = odometry
        self._tracking = tracking
        self._predicted = np.zeros(3)  # the pose before this frame's observations
        self._familiar = False  # the last view that gave a pose could be recognised again
        self._fitted_at_travel = 0.0
        self._usual_share = 0.0  # of a frame's features that match landmarks, while it tracks

    def relocalise_and_associate(
        self, stamp: float, observations: SiftObservations
    ) -> FrameAssociation | None:
        """None while the robot is off its map, or may be."""
        tracking = self._tracking
        if tracking.kidnap_suspected and tracking.is_unlocalised(stamp):
            tracking.lose_map(stamp)
            self._graph.drop_constraint()
        if tracking.off_map or tracking.hint.sought:
            self._relocalise(stamp, observations)
        if tracking.off_map:
            return None
        self._predicted = self._filter.pose
        local_map = self._landmarks.of_keyframes(self._graph.in_local_map)
        association = self._filter.associate(observations, local_map)
        if association.fit is None:
            association = self._search_local_map(observations, local_map) or association
        if association.fit is None and self._may_be_kidnapped(observations):
            tracking.suspect_kidnap(stamp)
            return None
        tracking.clear_suspicion()
        if association.fit and association.on_map:
            share = float(association.fit.inliers.sum()) / len(observations)
            self._usual_share += PARAMETERS.noise_rate * (share - self._usual_share)
        return association

    def note_update(self, stamp: float, update: FastSlamUpdate) -> None:
        """Report a pose that has overruled the wheels."""
        if update.fit is None:
            return
        self._fitted_at_travel = self._odometry.travel
        confirmed = self._landmarks.is_confirmed(update.used.rows).sum()
        self._familiar = confirmed >= PARAMETERS.min_familiar_landmarks
        if update.fit.slipped:
            jump = Jump.between(self._predicted, self._filter.pose)
            unseen = update.previous_pose is None
            if unseen and math.hypot(*jump.shift) > PARAMETERS.max_unseen_slip_m:
                self._tracking.relocalise(stamp, jump)
            else:
                self._tracking.note_slip(stamp, jump)

    def _may_be_kidnapped(self, observations: SiftObservations) -> bool:
        """For a frame that matches nothing: a rich view would, had the robot stayed."""
        stayed = self._odometry.travel - self._fitted_at_travel < STEREO.same_view_travel
        rich = len(observations) >= PARAMETERS.min_kidnap_features
        return rich and ((self._familiar and stayed) or self._tracking.kidnap_suspected)

    def _search_local_map(
        self, observations: SiftObservations, local_map: Indices
    ) -> FrameAssociation | None:
        """Associate from the pose that the descriptors alone give, as the wheels may be far off."""
        location = self._recogniser.query(local_map, observations)
        if location is None:
            return None
        covariance = self._filter.pending_noise + PARAMETERS.slip_covariance
        residual = location.residual(self._predicted)
        # No slip explains more than the wheels have reported, so one view must not decide that.
        reported = self._odometry.travel - self._fitted_at_travel
        if math.hypot(*residual[:2]) > reported + PARAMETERS.max_unseen_slip_m:
            return None
        self._filter.reset(
            self._predicted + residual, PARAMETERS.slip_covariance + location.covariance
        )
        matches, fit, on_map = self._filter.associate(observations, local_map)
        if fit is None or not on_map:
            self._filter.reset(self._predicted, covariance)
            return FrameAssociation(matches, None, on_map=False)
        chi2 = float(residual @ np.linalg.solve(covariance, residual))
        slipped = chi2 > PARAMETERS.jump_gate_chi2
        return FrameAssociation(matches, replace(fit, slipped=slipped), on_map=True)

    def _relocalise(self, stamp: float, observations: SiftObservations) -> None:
        """Search the whole map, or a hint's region."""
        pose, rows = self._filter.pose, self._landmarks.confirmed()
        if region := self._recogniser.next_region():
            hinted = region.reaches(self._graph.poses, PARAMETERS.recognition_range_m)
            rows = rows[hinted[self._landmarks.keyframes(rows)]]
        location = self._recogniser.query(rows, observations)
        if location and location.share < PARAMETERS.look_alike_ratio * self._usual_share:
            location = None
        confirmed = self._recogniser.confirm(location, pose, PARAMETERS.relocalisation_views)
        if location is None or not confirmed:
            return
        self._graph.drop_constraint()
        self._filter.reset(location.pose, PARAMETERS.fit_scale * location.covariance)
        self._graph.attach(location.keyframe)
        self._familiar = False
        self._tracking.relocalise(stamp, Jump.between(pose, location.pose))
