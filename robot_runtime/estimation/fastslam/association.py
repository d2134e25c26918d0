"""Data association, done once for all particles, since they share the landmarks' descriptors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.fastslam.descriptors import Descriptors
from robot_runtime.estimation.fastslam.inverse_depth import predict
from robot_runtime.estimation.fastslam.landmarks import SharedLandmarks
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.pose_fit import TiltedPose, fit_tilted_pose, tilted_prior
from robot_runtime.estimation.fastslam.tilt import TiltModel
from robot_runtime.geometry.arrays import one_to_one
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import CHI2_3DOF_99

COLUMN, ROW = 0, 1  # of a measurement


@dataclass(frozen=True, slots=True, eq=False)
class SiftObservations:
    """The features of one stereo frame, one in each row."""

    measurements: Matrix  # column, row and disparity
    variances: Matrix
    descriptors: Descriptors

    def __len__(self) -> int:
        return len(self.measurements)

    def __getitem__(self, chosen: Indices) -> "SiftObservations":
        return SiftObservations(
            self.measurements[chosen], self.variances[chosen], self.descriptors[chosen]
        )


@dataclass(frozen=True, slots=True, eq=False)
class SiftMatches:
    """Pairs of a row of the landmark table and a feature. Either may occur more than once."""

    rows: Indices
    features: Indices
    distances: Vector  # between their descriptors

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Indices) -> "SiftMatches":
        return SiftMatches(self.rows[chosen], self.features[chosen], self.distances[chosen])

    def unique(self, penalties: Vector | float = 0.0) -> Indices:
        """The nearest matches in which no row and no feature occurs twice."""
        return one_to_one(self.distances + penalties, self.features, self.rows)


class GatedMatches(NamedTuple):
    """The one-to-one matches that pass the chi-square gate."""

    matches: SiftMatches
    chi2: Vector
    residuals: Matrix  # measured less predicted
    shifts: Matrix  # of each ray, by its Kalman update

    def select(self, chosen: Indices) -> "GatedMatches":
        return GatedMatches(
            self.matches[chosen], self.chi2[chosen], self.residuals[chosen], self.shifts[chosen]
        )


class SiftAssociation:
    """Matches features to landmarks by position and descriptor, and verifies them by a pose fit."""

    def __init__(self, camera: StereoCamera, landmarks: SharedLandmarks, tilt: TiltModel) -> None:
        self._camera = camera
        self._landmarks = landmarks
        self._tilt = tilt

    def match(
        self, rows: Indices, observations: SiftObservations, pose: Vector, covariance: Matrix
    ) -> SiftMatches:
        """Every feature that lies in the search window of one of `rows`, with a near descriptor."""
        measured = observations.measurements
        variances = observations.variances.mean(axis=0)
        predicted = predict(self._camera, pose, self._landmarks.estimates(rows), variances)
        visible = _near_any(predicted.measurements, measured)
        rows = rows[visible]
        centres = predicted.measurements[visible]
        jacobians = predicted.pose_jacobians[visible]
        from_landmark = predicted.innovation_covariances[visible].diagonal(axis1=1, axis2=2)
        from_pose = (jacobians @ (covariance + PARAMETERS.slip_covariance) * jacobians).sum(axis=2)
        from_tilt = self._tilt.measurement_variances(centres)
        radii = PARAMETERS.search_sigmas * np.sqrt(from_landmark + from_pose + from_tilt)
        # One coordinate rules out most pairs, and costs a third as much as all three.
        on_row = np.abs(centres[:, ROW, None] - measured[:, ROW]) < radii[:, ROW, None]
        windows, features = np.nonzero(on_row)
        inside = (np.abs(centres[windows] - measured[features]) < radii[windows]).all(axis=1)
        rows, features = rows[windows[inside]], features[inside]
        distances = self._landmarks.classes.distances(rows, features, observations.descriptors)
        return SiftMatches(rows, features, distances)[np.flatnonzero(distances < 1)]

    def fit_pose(
        self, matches: SiftMatches, observations: SiftObservations, pose: Vector, covariance: Matrix
    ) -> TiltedPose | None:
        """The pose that the matches give near the predicted one, or further off if it slipped."""
        matches = matches[matches.unique()]
        min_inliers = max(PARAMETERS.min_inliers, PARAMETERS.min_inlier_ratio * len(matches))
        if len(matches) < min_inliers:
            return None
        landmarks = self._landmarks.estimates(matches.rows)
        measured = observations.measurements[matches.features]
        variances = observations.variances[matches.features]

        def fit_within(prior_covariance: Matrix) -> TiltedPose:
            prior = tilted_prior(pose, prior_covariance, self._tilt)
            return fit_tilted_pose(self._camera, self._tilt, prior, landmarks, measured, variances)

        fit = fit_within(covariance)
        contradicts = _contradicts(fit, pose, covariance)
        if contradicts or fit.inliers.mean() < PARAMETERS.no_slip_inlier_ratio:
            slipped = fit_within(covariance + PARAMETERS.slip_covariance)
            columns = measured[slipped.inliers, COLUMN]
            width = np.ptp(observations.measurements[:, COLUMN])
            if (
                len(columns) >= max(min_inliers, PARAMETERS.min_slip_inliers)
                and columns.std() > PARAMETERS.min_slip_width * width
                and (fit.inliers & ~slipped.inliers).sum() < PARAMETERS.min_wheel_inliers
                and _contradicts(slipped, pose, covariance)
            ):
                return replace(slipped, slipped=True)
        return None if contradicts or fit.inliers.sum() < min_inliers else fit

    def gate(
        self, matches: SiftMatches, levelled: SiftObservations, fit: TiltedPose
    ) -> GatedMatches:
        """Where a landmark and a candidate compete for a feature, the landmark gets it."""
        measured = levelled.measurements[matches.features]
        variances = levelled.variances[matches.features]
        predicted = predict(
            self._camera, fit.pose, self._landmarks.estimates(matches.rows), variances
        )
        jacobians = np.concatenate([predicted.pose_jacobians, self._tilt.jacobians(measured)], 2)
        from_fit = jacobians @ fit.covariance @ jacobians.swapaxes(1, 2)
        residuals = measured - predicted.measurements
        solved = np.linalg.solve(predicted.innovation_covariances + from_fit, residuals[..., None])
        chi2 = (residuals * solved[..., 0]).sum(axis=1)
        inliers = np.flatnonzero(chi2 < CHI2_3DOF_99)
        penalties = np.where(self._landmarks.is_mapped(matches.rows[inliers]), 0.0, 1.0)
        chosen = inliers[matches[inliers].unique(penalties)]
        shifts = (predicted.cross_covariances[chosen] @ solved[chosen])[..., 0]
        return GatedMatches(matches[chosen], chi2[chosen], residuals[chosen], shifts)


def _near_any(predicted: Matrix, measured: Matrix) -> Indices:
    """The predictions whose pixels lie in or near the bounding box of the measured ones."""
    low, high = measured[:, :2].min(axis=0), measured[:, :2].max(axis=0)
    limits = (0.5 + PARAMETERS.search_margin) * (high - low)
    return np.flatnonzero((np.abs(predicted[:, :2] - (low + high) / 2) < limits).all(axis=1))


def _contradicts(fit: TiltedPose, pose: Vector, covariance: Matrix) -> bool:
    residual = fit.pose - pose
    combined = covariance + PARAMETERS.slip_fit_scale * fit.pose_covariance
    return bool(residual @ np.linalg.solve(combined, residual) > PARAMETERS.slip_gate_chi2)
