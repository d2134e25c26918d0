"""The map of `stereo-odometry`: landmarks collected along the path, and localisation on them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Stack
from robot_runtime.estimation.core.table import Rows, Table, columns_of, require, rows_from
from robot_runtime.estimation.slam.pose_hint import HintedRegion
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo_odometry.integrator import IntegratedPose
from robot_runtime.estimation.stereo_odometry.motion_fit import FrameMatches, fit_motion
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import adjoint, inverse, nearest_rotation
from robot_runtime.messages import Map
from robot_runtime.vision.stereo.appearance import (
    APPEARANCE,
    align_templates,
    appearances_of,
    best_for_verification,
    candidate_matches,
    check_appearances,
    viewpoints_of,
)
from robot_runtime.vision.stereo.parameters import PARAMETERS as STEREO_VISION
from robot_runtime.vision.stereo.tracks import StereoFrame, TrackedFeatures, measurements_of

_LANDMARK = np.dtype(
    [
        ("id", np.int64),
        ("point", np.float64, 3),
        ("covariance", np.float64, (3, 3)),
        *APPEARANCE.descr,
    ]
)
_MIN_MATCHES = PARAMETERS.min_verified_landmarks // 2  # for a pose that is still to be verified
_MAX_CONDITION = 1e12  # of the information of a pose


@dataclass(frozen=True, slots=True, eq=False)
class MapLocalisation:
    """The robot's pose, as the landmarks of a saved map show it."""

    map_from_robot: Matrix
    covariance: Matrix  # of its tangent, relative to those landmarks
    map_covariance: Matrix  # of the map's own positions here
    observations: StereoObservations


class OdometryMap:
    """At most one landmark in each voxel.

    The landmarks of a saved map are never replaced. Those of this run share the pose's drift, so
    they are sought only while `recognises_own` is set.
    """

    def __init__(self, camera: StereoCamera, tables: Mapping[str, Rows] | None) -> None:
        saved = np.zeros(0, _LANDMARK)
        if tables is not None:
            saved = rows_from("landmarks", _LANDMARK, tables)
            check_appearances(saved)
            require(len(saved), "landmarks.id")
        self.first_new_id = int(saved["id"].max(initial=-1)) + 1
        self._camera = camera
        self._random = np.random.default_rng(1)
        self._table = Table(saved)
        self.recognises_own = False
        self._saved_count = len(saved)
        self._added_count = 0
        self._occupied = set(self._voxels_of(saved["point"]))

    def __len__(self) -> int:
        return len(self._table)

    def map(self, time: float) -> Map:
        rows = self._table.rows
        return Map(time, rows["id"].copy(), rows["point"].copy(), rows["covariance"].copy())

    def tables(self) -> dict[str, Rows]:
        return columns_of("landmarks", self._table.rows)

    def add(
        self,
        frame: StereoFrame,
        features: TrackedFeatures,
        in_camera: Matrix,
        robot: IntegratedPose,
    ) -> None:
        """`in_camera` has the features' homogeneous points."""
        camera = self._camera
        map_from_camera = robot.pose @ camera.robot_from_camera
        homogeneous = in_camera @ map_from_camera.T
        finite = homogeneous[:, 3] * camera.focal * camera.baseline > 1
        points = homogeneous[finite, :3] / homogeneous[finite, 3:]
        voxels = {voxel: row for row, voxel in enumerate(self._voxels_of(points))}
        rows = [row for voxel, row in voxels.items() if voxel not in self._occupied]
        if not rows:
            return
        features, points = features[finite][rows], points[rows]
        to_camera = adjoint(camera.camera_from_robot)
        of_camera = to_camera @ robot.covariance @ to_camera.T
        new = np.zeros(len(rows), _LANDMARK)
        new[list(APPEARANCE.names or ())] = appearances_of(frame, camera, features, map_from_camera)
        new["id"] = self.first_new_id + features["id"]
        new["point"] = points
        new["covariance"] = _landmark_covariances(points, map_from_camera, of_camera)
        self._insert(new)
        self._occupied.update(voxels)

    def localise_globally(
        self, frame: StereoFrame, features: TrackedFeatures, region: HintedRegion | None = None
    ) -> MapLocalisation | None:
        """Match by descriptor, fit a pose, and verify the pose on the rest of the map. With a
        hint's `region`, only what was seen from there is matched."""
        camera, table = self._camera, self._recognisable()
        allowed = None
        if region:
            hinted = region.reaches(viewpoints_of(table["point"], table))
            allowed = np.tile(hinted, (len(features), 1))
        owners, rows = candidate_matches(frame, features, table["descriptor"].copy(), allowed)
        targets = measurements_of(features)[owners]
        found, aligned = align_templates(frame, camera, table[rows], targets, None)
        landmarks = table[rows[aligned]]
        if len(landmarks) < _MIN_MATCHES:
            return None
        # The correct matches were all mapped from about one viewpoint, so the fit starts there.
        rotations = landmarks["map_from_camera"]
        viewpoints = viewpoints_of(landmarks["point"], landmarks)
        distances = np.linalg.norm(viewpoints[:, None] - viewpoints, axis=2)
        covisible = distances < PARAMETERS.covisible_baselines * camera.baseline
        centre = covisible.sum(axis=1).argmax()
        start = np.eye(4)
        start[:3, :3] = nearest_rotation(rotations[centre].astype(np.float64))
        start[:3, 3] = viewpoints[centre]
        guess = self._fit(found[covisible[centre]], landmarks[covisible[centre]], start)
        return self.localise_near(frame, guess.map_from_robot) if guess else None

    def localise_near(self, frame: StereoFrame, map_from_robot: Matrix) -> MapLocalisation | None:
        """Succeeds if this pose predicts enough landmarks to within a few pixels."""
        camera, saved = self._camera, self._recognisable()
        map_from_camera = map_from_robot @ camera.robot_from_camera
        points = np.column_stack([saved["point"], np.ones(len(saved))])
        predicted = camera.measure(points @ inverse(map_from_camera).T)
        rows = best_for_verification(camera, saved["ray"], predicted, frame.left.shape)
        sought = saved[rows]
        found, aligned = align_templates(frame, camera, sought, predicted[rows], map_from_camera)
        result = self._fit(found, sought[aligned], map_from_camera)
        needed = max(PARAMETERS.min_verified_landmarks, PARAMETERS.min_verified_share * len(rows))
        return result if result and len(result.observations.ids) >= needed else None

    def _recognisable(self) -> Rows:
        return self._table.rows[: None if self.recognises_own else self._saved_count]

    def _fit(
        self, features: TrackedFeatures, landmarks: Rows, map_from_start: Matrix
    ) -> MapLocalisation | None:
        """Fit the camera's motion from a starting pose, as visual odometry does from a keyframe."""
        camera = self._camera
        in_start = (landmarks["point"] - map_from_start[:3, 3]) @ map_from_start[:3, :3]
        ahead = in_start[:, 0] > camera.baseline
        landmarks, in_start = landmarks[ahead], in_start[ahead]
        measurements = measurements_of(features[ahead])
        ones = np.ones(len(landmarks))
        points = np.column_stack([in_start[:, 1:], ones]) / in_start[:, :1]
        matches = FrameMatches(
            points,
            inverse_depth_variances=(PARAMETERS.landmark_range_sigma * points[:, 2]) ** 2,
            measurements=measurements,
            variances=2 * STEREO_VISION.rematch_variances * ones[:, None],
            votes=ones,
        )
        fit = fit_motion(camera, matches, self._random)
        if fit is None or len(fit.inliers) < _MIN_MATCHES:
            return None
        if np.linalg.cond(fit.information) > _MAX_CONDITION:
            return None
        of_camera = PARAMETERS.localisation_inflation * np.linalg.inv(fit.information)
        to_robot = adjoint(camera.robot_from_camera)
        floor = np.diag(PARAMETERS.min_localisation_sigmas) ** 2
        inliers = landmarks[fit.inliers]
        most_certain = inliers["covariance"].trace(axis1=1, axis2=2).argmin()
        unit_variances = np.ones((len(inliers), 3))
        return MapLocalisation(
            map_from_start @ fit.earlier_from_later @ camera.camera_from_robot,
            to_robot @ of_camera @ to_robot.T + floor,
            inliers["covariance"][most_certain],
            StereoObservations(inliers["id"], measurements[fit.inliers], unit_variances),
        )

    def _insert(self, new: Rows) -> None:
        """The rows after those of the saved map are a ring buffer."""
        serials = self._added_count + np.arange(len(new))
        rows = self._saved_count + serials % PARAMETERS.max_new_landmarks
        reused = rows < len(self._table)
        self._occupied.difference_update(self._voxels_of(self._table.rows["point"][rows[reused]]))
        self._table.extend(new[~reused])
        self._table.rows[rows[reused]] = new[reused]
        self._added_count += len(new)

    def _voxels_of(self, points: Matrix) -> list[tuple[int, ...]]:
        edge = PARAMETERS.voxel_baselines * self._camera.baseline
        return list(map(tuple, (points // edge).astype(int).tolist()))


def _landmark_covariances(points: Matrix, map_from_camera: Matrix, of_camera: Matrix) -> Stack:
    """The camera's covariance propagated to each point, plus the error along the point's ray."""
    rotation = map_from_camera[:3, :3]
    rays = points - map_from_camera[:3, 3]
    jacobians = np.empty((len(points), 3, 6))
    jacobians[:, :, :3] = rotation
    jacobians[:, :, 3:] = np.cross(rotation.T, rays[:, None]).swapaxes(1, 2)
    floor = PARAMETERS.min_landmark_sigma_m**2 * np.eye(3)
    along_ray = PARAMETERS.landmark_range_sigma**2 * rays[:, :, None] * rays[:, None, :]
    return np.asarray(jacobians @ of_camera @ jacobians.swapaxes(1, 2) + floor + along_ray)
