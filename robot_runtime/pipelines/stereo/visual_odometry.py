"""Stereo visual odometry: rectified pairs in, increments of the robot's pose out."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.stereo.noise import StereoNoiseModel
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS, StereoObservations
from robot_runtime.estimation.stereo.regions import region_votes
from robot_runtime.estimation.stereo.witnesses import ViewChangeDetector, Witnesses
from robot_runtime.estimation.stereo_odometry.head_tilt import HeadTilt
from robot_runtime.estimation.stereo_odometry.motion_fit import (
    CameraMotionFit,
    CameraMotionPrior,
    FrameMatches,
    fit_motion,
)
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.estimation.stereo_odometry.systematic import (
    DISPARITY_MODES,
    CameraErrors,
    disparity_jacobian,
)
from robot_runtime.estimation.stereo_odometry.window import DisparityOffset, StereoWindow
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import inverse, local, planar_from_pose
from robot_runtime.pipelines.stereo.pairs import StereoRig
from robot_runtime.vision.stereo.tracks import (
    StereoFrame,
    StereoTracker,
    TrackedFeatures,
    measurements_of,
)


class VisualOdometryResult(NamedTuple):
    """The robot's motion from the previous frame to this one."""

    increment: Increment
    failure: str | None  # why the increment is only the prediction
    d_systematic: Matrix | None = None  # of a measured increment, as `IntegratedPose` takes it

    @property
    def motion(self) -> Matrix | None:
        """The increment's pose, if it has been measured."""
        return None if self.failure else self.increment.pose


class _IncrementErrors(NamedTuple):
    """What the camera's increment adds to the error of its pose."""

    covariance: Matrix
    d_disparities: Matrix  # see `disparity_jacobian`


_NO_ERRORS = _IncrementErrors(np.zeros((6, 6)), np.zeros((6, DISPARITY_MODES)))


class StereoVisualOdometry:
    """Tracks features, fits the motion by RANSAC, and refines it in a sliding window."""

    def __init__(self, rig: StereoRig, rejected: Counter[str]) -> None:
        self._rig = rig
        self._camera = camera = rig.camera
        self._knocks = 0
        self.head_tilt = HeadTilt()
        self._rejected = rejected
        self._random = np.random.default_rng(0)
        self._tracker = StereoTracker()
        self._noise = StereoNoiseModel()
        self._offset = DisparityOffset()
        self._errors = CameraErrors(camera)
        self._witnesses = Witnesses(camera)
        self._views = ViewChangeDetector()
        self._predicted_travel = 0.0
        self._odom_from_camera = camera.robot_from_camera
        self._odom_from_last_view = self._odom_from_camera  # at the last frame that had pictures
        self._window = StereoWindow(camera, self._odom_from_camera, self._offset)
        self._prior_motion = np.eye(4)  # of the camera, since the last keyframe
        self._prior_variances = np.zeros(6)
        self._keyframe_features = 0
        self._inliers = NO_OBSERVATIONS  # of the last frame that was tracked
        self.had_pictures = False  # in the last `measure`
        self.outliers = self._tracker.features  # the features that were dropped then
        self.view_changed = False  # then, as if the robot had been carried

    @property
    def features(self) -> TrackedFeatures:
        return self._tracker.features

    @property
    def disparity_offset(self) -> float:
        """The estimate, in pixels."""
        return self._offset.pixels

    @property
    def escorted(self) -> bool:
        return self._witnesses.escorted

    def calibration(self) -> dict[str, float]:
        return {"disparity_offset_px": self.disparity_offset} | self.head_tilt.calibration()

    def observations(self) -> StereoObservations:
        """Of the tracked features in the last view, with the tracks' ids."""
        return self._observations_of(self.features)

    def points_in_camera(self, features: TrackedFeatures) -> Matrix:
        """The window's estimates, as homogeneous points in the last view's frame."""
        points = self._window.homogeneous_points(features["id"])
        return points @ inverse(self._odom_from_last_view).T

    def newly_mature_features(self) -> TrackedFeatures:
        """Those that have just proved to be static, and are near enough to have a good depth."""
        features = self.features
        near = features["surface"][:, 0] > PARAMETERS.min_landmark_disparity_px
        return np.asarray(features[near & (features["age"] == PARAMETERS.mature_age_frames)])

    def measure(self, frame: StereoFrame | None, predicted: Increment) -> VisualOdometryResult:
        """`predicted` is the robot's motion by the wheels or at constant velocity."""
        camera, before = self._camera, self._odom_from_camera
        self._predict(predicted.of_sensor(camera.robot_from_camera))
        if self._rig.knocks > self._knocks:
            self._knocks = self._rig.knocks
            self._offset.forget()
        self.had_pictures = frame is not None
        outcome = self._update(frame) if frame else "missing"
        self._predicted_travel += math.hypot(*planar_from_pose(predicted.pose))
        self.view_changed = False
        if isinstance(outcome, str):
            self._views.note_untracked(self._predicted_travel)
            return VisualOdometryResult(predicted, outcome)
        motion = inverse(before) @ self._odom_from_camera
        of_camera = Increment(motion, outcome.covariance, source="visual")
        measured = of_camera.of_sensor(camera.camera_from_robot)
        self._note_inliers(measured.pose)
        errors = self._errors.add(
            measured.pose, outcome.d_disparities, self._rig.epipolar_error, self.disparity_offset
        )
        return VisualOdometryResult(measured, None, errors)

    def _note_inliers(self, motion: Matrix) -> None:
        inliers = self._inliers
        self.head_tilt.add(motion)
        self._witnesses.accept(inliers.ids, np.array(planar_from_pose(motion)))
        if self._witnesses.vouch_for(inliers):
            self.view_changed = self._views.has_changed(inliers.ids, self._predicted_travel)

    def _predict(self, of_camera: Increment) -> None:
        self._odom_from_camera = self._odom_from_camera @ of_camera.pose
        self._prior_motion = self._prior_motion @ of_camera.pose
        self._prior_variances += of_camera.covariance.diagonal()

    def _update(self, frame: StereoFrame) -> _IncrementErrors | str:
        """The errors of the camera's increment, or the reason why there is none."""
        had_features = len(self.features) > 0
        self._track(frame)
        covariance = self._estimate_pose()
        if covariance is None:
            return self._restart(frame, had_features)
        if self._needs_keyframe():
            errors = self._errors_since_keyframe(covariance)
            self._start_keyframe(frame)
            return errors
        # A robot that stands is measured against one keyframe throughout, and so does not drift.
        self._window.drop_newest()
        self._odom_from_last_view = self._odom_from_camera
        return _NO_ERRORS

    def _errors_since_keyframe(self, covariance: Matrix) -> _IncrementErrors:
        ids, measurements, variances = self.observations()
        keyframe = self._window.poses[-2]
        d_disparities = disparity_jacobian(
            self._camera,
            inverse(keyframe) @ self._odom_from_camera,
            self._points_in(keyframe, ids),
            measurements - (0, 0, self.disparity_offset),
            2 * variances,
        )
        mean_age = self.features["age"].sum() / len(ids) if len(ids) else 1.0
        lasting = PARAMETERS.error_duration_frames / mean_age
        return _IncrementErrors(lasting * covariance, d_disparities)

    def _points_in(self, odom_from_view: Matrix, ids: Indices) -> Matrix:
        """The window's points, as y/x, z/x and 1/x in that view's frame."""
        points = self._window.homogeneous_points(ids) @ inverse(odom_from_view).T
        return np.asarray(points[:, 1:] / np.maximum(points[:, :1], 1e-3))

    def _track(self, frame: StereoFrame) -> None:
        points = self._window.homogeneous_points(self.features["id"])
        in_camera = points @ inverse(self._odom_from_camera).T
        last_depths = points @ inverse(self._odom_from_last_view)[0]
        guesses = self._camera.measure(in_camera)
        guesses[:, 2] = last_depths / in_camera[:, 0]  # the growth of each template
        self._tracker.follow(frame, guesses)

    def _estimate_pose(self) -> Matrix | None:
        """Add the frame to the window and drop its outliers. Returns the increment's covariance."""
        if len(self.features) < PARAMETERS.min_features:
            return None
        observations = self.observations()
        sigmas = np.sqrt(self._prior_variances) + PARAMETERS.jitter_sigmas
        fit = self._fit_to_keyframe(observations, sigmas)
        if fit and self._is_escort(fit, observations):  # the world may show beside it
            self._window.remove_points(observations.ids[fit.inliers])
            self._rejected["feature.outlier"] += len(fit.inliers)
            self._tracker.keep(fit.chi2 >= CHI2_3DOF_99)
            return self._estimate_pose()
        if fit is None:
            return None
        inliers = fit.chi2 < CHI2_3DOF_99
        accepted = observations.select(inliers)
        pose = self._window.poses[-1] @ fit.earlier_from_later
        self._window.add_keyframe(pose, CameraMotionPrior(self._prior_motion, sigmas), accepted)
        try:
            solution = self._window.optimise(accepted.ids)
        except np.linalg.LinAlgError:
            return None
        self._odom_from_camera = solution.odom_from_camera
        self._noise.learn(solution.chi2_per_dof)

        # A point that moves slowly is an inlier of each increment, but not of the whole window.
        static = solution.chi2_per_dof <= PARAMETERS.max_chi2_per_dof
        self._window.remove_points(accepted.ids[~static])
        inliers[inliers] = static
        self.outliers = self.features[~inliers]
        self._rejected["feature.outlier"] += len(self.outliers)
        self._tracker.keep(inliers)
        self._inliers = observations.select(inliers)
        return solution.increment_covariance

    def _is_escort(self, fit: CameraMotionFit, observations: StereoObservations) -> bool:
        camera = self._camera
        seen, predicted = (
            np.array(planar_from_pose(camera.robot_from_camera @ motion @ camera.camera_from_robot))
            for motion in (fit.earlier_from_later, self._prior_motion)
        )
        consensus = observations.select(fit.chi2 < CHI2_3DOF_99)
        return self._witnesses.is_escort(consensus, seen, predicted)

    def _fit_to_keyframe(
        self, observations: StereoObservations, sigmas: Vector
    ) -> CameraMotionFit | None:
        ids, measurements, variances = observations
        keyframe = self._window.poses[-1]
        votes = region_votes(measurements, self._camera.focal)
        votes[self.features["age"] >= PARAMETERS.mature_age_frames] *= PARAMETERS.mature_votes
        matches = FrameMatches(
            self._points_in(keyframe, ids),
            self._window.inverse_depth_variances(ids),
            measurements - (0, 0, self.disparity_offset),
            2 * variances,  # the keyframe's measurement is as noisy as this one
            votes,
        )
        prior = CameraMotionPrior(inverse(keyframe) @ self._odom_from_camera, sigmas)
        fit = fit_motion(self._camera, matches, self._random, prior)
        return fit if fit and len(fit.inliers) >= PARAMETERS.min_features else None

    def _needs_keyframe(self) -> bool:
        motion = local(self._window.poses[-2], self._odom_from_camera)
        return bool(
            np.linalg.norm(motion[:3]) > PARAMETERS.keyframe_baselines * self._camera.baseline
            or np.linalg.norm(motion[3:]) > PARAMETERS.keyframe_turn_rad
            or len(self.features) < PARAMETERS.keyframe_feature_share * self._keyframe_features
        )

    def _restart(self, frame: StereoFrame, had_features: bool) -> str:
        """Begin a new window at the predicted pose. Returns the reason for the failure."""
        self.outliers = self.features
        self._tracker.keep(np.zeros(len(self.features), bool))
        self._window = StereoWindow(self._camera, self._odom_from_camera, self._offset)
        corners = self._start_keyframe(frame)
        if len(self.features) >= PARAMETERS.min_features:
            if self.escorted:
                return "escorted"
            return "untracked" if had_features else "starting"
        return "unmatched" if corners > 4 * PARAMETERS.min_features else "featureless"

    def _start_keyframe(self, frame: StereoFrame) -> int:
        """Detect features in the cells that have none. Returns the number of corners."""
        cells = min(frame.left.size // PARAMETERS.cell_px**2, PARAMETERS.max_cells)
        corners = frame.corners(cells, measurements_of(self.features))
        new = frame.features_at(corners)
        new["id"] = self._tracker.add(new)
        self._window.add_points(self._observations_of(new))
        self._prior_motion = np.eye(4)
        self._prior_variances = np.zeros(6)
        self._odom_from_last_view = self._odom_from_camera
        self._keyframe_features = len(self.features)
        return len(corners)

    def _observations_of(self, features: TrackedFeatures) -> StereoObservations:
        variances = self._noise.variances(features["variances"])
        return StereoObservations(features["id"], measurements_of(features), variances)
