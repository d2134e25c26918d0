"""Place recognition for `stereo-klt`: landmarks by their prediction, loops, and relocalisation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack
from robot_runtime.estimation.slam.pose_hint import HintedRegion
from robot_runtime.estimation.stereo.planar_ransac import (
    PlanarPoseFit,
    StereoCorrespondences,
    ransac_planar_pose,
)
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import (
    EkfKeyframeMap,
    KeyframeConstraint,
    position_sigmas,
)
from robot_runtime.estimation.stereo_ekf.measurement_model import D_POINT
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.vision.stereo.appearance import (
    align_templates,
    best_for_verification,
    candidate_matches,
    matchable,
    viewpoints_of,
)
from robot_runtime.vision.stereo.corners import BORDER
from robot_runtime.vision.stereo.parameters import PARAMETERS as STEREO_VISION
from robot_runtime.vision.stereo.tracks import StereoFrame, TrackedFeatures, measurements_of

_MIN_DISPARITY_PX = 0.1  # keeps a triangulated point finite


@dataclass(frozen=True, slots=True, eq=False)
class KltLocalMap:
    """The landmarks of the map around the robot, one row each."""

    rows: Indices  # in the map
    points: Matrix
    predicted: Matrix  # measurements
    covariances: Stack  # of the innovations, for the candidates alone
    candidates: NDArray[np.bool_]  # perhaps in view, and at a size that KLT can match

    @property
    def within_basin(self) -> NDArray[np.bool_]:
        """Whether KLT would converge on the landmark from its predicted pixel."""
        pixel_variances = self.covariances[:, 0, 0] + self.covariances[:, 1, 1]
        return np.asarray(pixel_variances < PARAMETERS.klt_basin_px**2)


class KltRecognition(NamedTuple):
    """A verified pose."""

    constraint: KeyframeConstraint
    rows: Indices  # of the landmarks that are its inliers


class KltPlaceRecogniser:
    """Finds the map's landmarks in a frame by aligning their stored templates."""

    def __init__(self, ekf: StereoEkf, keyframe_map: EkfKeyframeMap) -> None:
        self._ekf = ekf
        self._camera = ekf.camera
        self._map = keyframe_map
        self._random = np.random.default_rng(1)

    def local_map(self, shape: tuple[int, ...]) -> KltLocalMap:
        """Predict the landmarks near the robot into a picture of this shape."""
        landmarks = self._map.landmarks
        of_robot = self._map.robot_covariances()
        rows = np.flatnonzero(self._keyframes_in_range(of_robot)[landmarks["keyframe"]])
        points, of_points = self._map.positions(rows)
        predicted, jacobians = self._ekf.project(points)
        margin = shape[1] / 4
        candidates = matchable(self._camera, landmarks["ray"][rows], predicted, shape, margin)
        candidates &= self._map.travel_since_seen(rows) > PARAMETERS.rematch_after_travel
        d_pose, d_point = jacobians[candidates, :, :3], jacobians[candidates, :, D_POINT:]
        covariances = np.zeros((len(rows), 3, 3))
        covariances[candidates] = (
            d_pose @ of_robot[landmarks["keyframe"][rows[candidates]]] @ d_pose.swapaxes(1, 2)
            + d_point @ of_points[candidates] @ d_point.swapaxes(1, 2)
            + np.diag(STEREO_VISION.rematch_variances)
        )
        return KltLocalMap(rows, points, predicted, covariances, candidates)

    def search_by_projection(
        self, frame: StereoFrame, local: KltLocalMap, taken: Matrix, limit: int
    ) -> tuple[TrackedFeatures, Indices]:
        """Seek up to `limit` landmarks at their predicted pixels, away from the pixels `taken`.

        Returns the features that were found, and their rows in the map.
        """
        camera, landmarks = self._camera, self._map.landmarks
        distances = np.abs(local.predicted[:, None, :2] - taken).max(axis=2)
        free = (distances > 2 * PARAMETERS.same_feature_px).all(axis=1)
        sought = np.flatnonzero(local.candidates & local.within_basin & free)
        rays = landmarks["ray"][local.rows[sought]]
        sought = sought[matchable(camera, rays, local.predicted[sought], frame.left.shape, -BORDER)]
        sought = self._random.permutation(sought)[:limit]
        rows, predicted = local.rows[sought], local.predicted[sought]
        pose = self._ekf.map_from_camera()
        features, aligned = align_templates(frame, camera, landmarks[rows], predicted, pose)

        innovations = measurements_of(features) - predicted[aligned]
        weighted = np.linalg.solve(local.covariances[sought[aligned]], innovations[:, :, None])
        inliers = (innovations * weighted[:, :, 0]).sum(axis=1) < CHI2_3DOF_99
        found = rows[aligned[inliers]]
        self._map.record_search(rows, found)
        return features[inliers], found

    def find_loop(self, frame: StereoFrame, local: KltLocalMap) -> KltRecognition | None:
        """Match new corners to the landmarks that the filter's covariance allows."""
        gate = PARAMETERS.loop_gate_chi2
        min_landmarks, _ = PARAMETERS.loop_verification
        candidates = local.candidates
        if (candidates & ~local.within_basin).sum() < min_landmarks:
            return None
        features = _detect(frame)
        innovations = measurements_of(features)[:, None] - local.predicted[candidates]
        variances = local.covariances[candidates].diagonal(axis1=1, axis2=2)
        allowed = np.asarray((innovations**2 < gate * variances).all(axis=2))
        rows = local.rows[candidates]
        guess = self._match(frame, features, rows, allowed, self._ekf.map_from_camera())
        found = self._verify(frame, guess, rows, PARAMETERS.loop_verification) if guess else None
        if found is None:
            return None
        constraint = found.constraint
        innovation = constraint.innovation(self._ekf.pose)
        covariance = self._map.robot_covariances()[constraint.keyframe] + constraint.covariance
        return found if innovation @ np.linalg.solve(covariance, innovation) < gate else None

    def find_anywhere(
        self, frame: StereoFrame, region: HintedRegion | None = None
    ) -> KltRecognition | None:
        """Match new corners to all the landmarks of about their height, or to those of them that
        were seen from a hint's `region`."""
        camera = self._ekf.tilted_camera()
        features = _detect(frame)
        features = features[features["surface"][:, 0] > 1]
        points, _ = camera.triangulate(measurements_of(features))
        heights = points[:, 2:]
        above_camera = np.abs(heights - camera.robot_from_camera[2, 3])
        margins = PARAMETERS.height_margin_m + PARAMETERS.height_margin_share * above_camera
        mapped_heights = self._map.landmarks["point"][:, 2].astype(np.float32)
        allowed = np.abs(heights.astype(np.float32) - mapped_heights) < margins
        rows = np.arange(len(mapped_heights))
        if region:
            mapped, _ = self._map.positions(rows)
            allowed &= region.reaches(viewpoints_of(mapped, self._map.landmarks))
        guess = self._match(frame, features, rows, allowed, None)
        return self._verify(frame, guess, rows, PARAMETERS.global_verification) if guess else None

    def _keyframes_in_range(self, of_robot: Stack) -> NDArray[np.bool_]:
        positions = self._map.poses[:, :2]
        visible = self._camera.focal * self._camera.baseline / PARAMETERS.min_disparity_px
        # A keyframe that has been merged with later ones has landmarks all the way to the next.
        extents = np.hypot(*np.diff(positions, axis=0, append=positions[-1:]).T)
        distances = np.hypot(*(positions - self._ekf.pose[:2]).T)
        return np.asarray(distances < visible + extents + 3 * position_sigmas(of_robot))

    def _match(
        self,
        frame: StereoFrame,
        features: TrackedFeatures,
        rows: Indices,
        allowed: NDArray[np.bool_],
        map_from_camera: Matrix | None,
    ) -> PlanarPoseFit | None:
        """Test each feature's best descriptor matches by KLT, and find their consensus."""
        if not len(features) or not len(rows):
            return None
        landmarks = self._map.landmarks
        owners, matches = candidate_matches(frame, features, landmarks["descriptor"][rows], allowed)
        rows = rows[matches]
        targets = measurements_of(features)[owners]
        found, aligned = align_templates(
            frame, self._camera, landmarks[rows], targets, map_from_camera
        )
        return self._fit_pose(owners[aligned], found, rows[aligned])

    def _verify(
        self,
        frame: StereoFrame,
        guess: PlanarPoseFit,
        rows: Indices,
        threshold: tuple[int, float],
    ) -> KltRecognition | None:
        """Seek the landmarks that `guess` puts in view, and fit the pose again to those found."""
        camera, landmarks = self._camera, self._map.landmarks
        points, _ = self._map.positions(rows)
        predicted, _ = self._ekf.project(points, guess.pose)
        in_view = best_for_verification(camera, landmarks["ray"][rows], predicted, frame.left.shape)
        rows, predicted = rows[in_view], predicted[in_view]
        pose = self._ekf.map_from_camera(guess.pose)
        found, aligned = align_templates(frame, camera, landmarks[rows], predicted, pose)
        fit = self._fit_pose(aligned, found, rows[aligned])
        min_landmarks, min_share = threshold
        if fit is None or len(fit.inliers) < max(min_landmarks, min_share * len(rows)):
            return None
        inliers = rows[aligned[fit.inliers]]
        keyframe = int(np.bincount(landmarks["keyframe"][inliers]).argmax())
        floor = np.diag(PARAMETERS.min_recognition_sigmas) ** 2
        covariance = PARAMETERS.recognition_inflation * fit.covariance + floor
        return KltRecognition(KeyframeConstraint(keyframe, fit.pose, covariance), inliers)

    def _fit_pose(
        self, owners: Indices, features: TrackedFeatures, rows: Indices
    ) -> PlanarPoseFit | None:
        measurements = measurements_of(features) - (0, 0, self._ekf.disparity_offset)
        measurements[:, 2] = np.maximum(measurements[:, 2], _MIN_DISPARITY_PX)
        matches = StereoCorrespondences(owners, measurements, rows, *self._map.positions(rows))
        # The fit is planar, so the error of the estimated pitch is noise in the rows.
        row_sigma = self._camera.focal * PARAMETERS.shake_sigma_rad / 2
        variances = STEREO_VISION.rematch_variances + np.square([0, row_sigma, 0])
        return ransac_planar_pose(self._ekf.tilted_camera(), matches, variances, self._random)


def _detect(frame: StereoFrame) -> TrackedFeatures:
    return frame.features_at(frame.corners(PARAMETERS.recognition_cells, np.empty((0, 2))))
