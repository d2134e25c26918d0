"""Finds the robot among landmarks by their descriptors alone: at a loop, or when it is lost."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.fastslam.association import (
    SiftAssociation,
    SiftMatches,
    SiftObservations,
)
from robot_runtime.estimation.fastslam.inverse_depth import clamp_disparities, to_points
from robot_runtime.estimation.fastslam.landmarks import SharedLandmarks
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.tilt import TiltModel
from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer
from robot_runtime.estimation.slam.pose_hint import HintCheck, HintedRegion
from robot_runtime.estimation.stereo.planar_ransac import StereoCorrespondences, ransac_planar_pose
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se2 import wrap


@dataclass(frozen=True, slots=True, eq=False)
class SiftLocation:
    """Where one frame puts the robot."""

    pose: Vector
    covariance: Matrix
    keyframe: int  # of most of the inliers
    share: float  # of the frame's features that are inliers

    def residual(self, predicted: Vector) -> Vector:
        x, y, turn = self.pose - predicted
        return np.array([x, y, wrap(turn)])


class SiftPlaceRecogniser:
    """Matches descriptors, finds a pose by RANSAC, and verifies the pose by guided matching."""

    def __init__(
        self,
        camera: StereoCamera,
        landmarks: SharedLandmarks,
        tilt: TiltModel,
        random: np.random.Generator,
        hint: HintCheck | None = None,
    ) -> None:
        self._camera = camera
        self._landmarks = landmarks
        self._tilt = tilt
        self._random = random
        self._association = SiftAssociation(camera, landmarks, tilt)
        self._confirmer = LoopConfirmer(PARAMETERS.confirmation_patience, hint=hint)
        self._part = 0  # of a large map; the search stays on one while it has a candidate

    @property
    def has_candidate(self) -> bool:
        """Whether a location waits for later views to confirm it."""
        return self._confirmer.views > 0

    def next_region(self) -> HintedRegion | None:
        """Of a hint, if it is that region's turn to be searched."""
        return self._confirmer.next_region()

    def query(self, rows: Indices, observations: SiftObservations) -> SiftLocation | None:
        """Among these landmarks, or among the current part of them if they are many."""
        if len(rows) < PARAMETERS.min_ransac_inliers:
            return None
        rows = self._current_part(rows)
        matches = self._mutual_matches(rows, observations)
        if len(matches) < PARAMETERS.min_ransac_inliers:
            return None
        matched = observations[matches.features]
        correspondences = StereoCorrespondences(
            matches.features,
            clamp_disparities(self._camera, matched.measurements),
            matches.rows,
            *to_points(self._landmarks.estimates(matches.rows)),
        )
        from_tilt = self._tilt.measurement_variances(matched.measurements)
        variances = (PARAMETERS.revisit_noise_scale * matched.variances + from_tilt).mean(axis=0)
        guess = ransac_planar_pose(self._camera, correspondences, variances, self._random)
        if guess is None or len(guess.inliers) < PARAMETERS.min_ransac_inliers:
            return None
        covariance = guess.covariance + PARAMETERS.slip_covariance
        guided = self._association.match(rows, observations, guess.pose, covariance)
        fit = self._association.fit_pose(guided, observations, guess.pose, covariance)
        if fit is None or fit.inliers.sum() < PARAMETERS.min_verified_inliers:
            return None
        keyframe = np.bincount(self._landmarks.keyframes(matches.rows[guess.inliers])).argmax()
        share = float(fit.inliers.sum()) / len(observations)
        return SiftLocation(fit.pose, fit.pose_covariance, int(keyframe), share)

    def confirm(self, location: SiftLocation | None, pose: Vector, views: int) -> bool:
        """Take a query's result at the filter's `pose`. Returns whether so many views agree."""
        if location is None:
            self._confirmer.miss()
            if not self.has_candidate:
                self._part += 1
            return False
        confirmed = self._confirmer.confirm(location.pose, pose, views)
        if confirmed:
            self._confirmer.reset()
        return confirmed

    def _current_part(self, rows: Indices) -> Indices:
        size = PARAMETERS.landmarks_per_query
        if len(rows) <= size:
            return rows
        rows = rows[np.argsort(self._landmarks.keyframes(rows), kind="stable")]
        start = self._part * (size * 3 // 4)  # the parts overlap, so each view is whole in one
        return rows.take(np.arange(start, start + size), mode="wrap")

    def _mutual_matches(self, rows: Indices, observations: SiftObservations) -> SiftMatches:
        """The pairs that are each other's nearest descriptor, the best first."""
        matrix = self._landmarks.classes.distance_matrix(rows, observations.descriptors)
        nearest, distances = matrix.argmin(axis=0), matrix.min(axis=0)
        mutual = matrix[nearest].argmin(axis=1) == np.arange(len(nearest))
        features = np.flatnonzero(mutual & (distances < 1))
        features = features[np.argsort(distances[features], kind="stable")]
        features = features[: PARAMETERS.max_ransac_matches]
        return SiftMatches(rows[nearest[features]], features, distances[features])
