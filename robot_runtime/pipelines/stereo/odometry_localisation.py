"""Holds the pose of `stereo-odometry` to a saved map, and finds a robot that has been carried."""

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS
from robot_runtime.estimation.stereo_odometry.integrator import IntegratedPose
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.pipelines.stereo.odometry_map import MapLocalisation, OdometryMap
from robot_runtime.vision.stereo.tracks import StereoFrame, TrackedFeatures


class SavedMapLocaliser:
    """A localisation inside the gate updates the pose. One outside replaces the pose, when the
    next view confirms it."""

    def __init__(self, landmark_map: OdometryMap, tracking: TrackingStateMachine) -> None:
        self._map = landmark_map
        self._tracking = tracking
        self._confirmer = LoopConfirmer(hint=tracking.hint)
        self._frames = 0
        self.map_covariance = np.zeros((3, 3))  # of the map's own positions near the robot
        self.observations = NO_OBSERVATIONS  # of the map's landmarks in the last frame

    def correct(
        self,
        stamp: float,
        frame: StereoFrame,
        features: TrackedFeatures,
        estimate: IntegratedPose,
        odom_from_robot: Matrix,
    ) -> IntegratedPose:
        """Call for each frame. Returns the estimate, corrected if that is possible and due."""
        self.observations = NO_OBSERVATIONS
        self._frames += 1
        tracking = self._tracking
        if tracking.kidnap_suspected and tracking.is_unlocalised(stamp):
            tracking.lose_map(stamp)
        urgent = self._confirmer.views or tracking.kidnap_suspected
        if self._frames % PARAMETERS.localisation_period_frames != 1 and not urgent:
            return estimate
        self._map.recognises_own = tracking.off_map or tracking.kidnap_suspected
        found = self._localise(frame, features, estimate.pose)
        if found is None:
            self._confirmer.miss()
            return estimate
        pose, covariance = found.map_from_robot, found.covariance
        in_gate = estimate.chi2(pose, covariance) < PARAMETERS.localisation_gate_chi2
        if in_gate and not self._tracking.off_map:
            corrected = estimate.updated(pose, covariance)
            jump = Jump.between(estimate.pose, corrected.pose)
            self._tracking.correct(stamp, jump, closes_loop=False)
            self._tracking.clear_suspicion()
        elif self._confirmer.confirm(pose, odom_from_robot):
            corrected = IntegratedPose(pose, covariance)
            self._tracking.relocalise(stamp, Jump.between(estimate.pose, pose))
        else:
            return estimate
        self._confirmer.reset()
        self.map_covariance = found.map_covariance
        self.observations = found.observations
        return corrected

    def _localise(
        self, frame: StereoFrame, features: TrackedFeatures, map_from_robot: Matrix
    ) -> MapLocalisation | None:
        region = self._confirmer.next_region()
        trusted = not (self._tracking.off_map or region)
        near = self._map.localise_near(frame, map_from_robot) if trusted else None
        return near or self._map.localise_globally(frame, features, region)
