"""The planar bearing system's results, in the three-dimensional forms that are published."""

from typing import TYPE_CHECKING

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.landmarks import UNMATCHED
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se2 import quaternion_from_yaw, wrap
from robot_runtime.messages import Map
from robot_runtime.pipelines.outputs import MATCHED, NEW, REJECTED, Refined

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.estimation.bearing_smoother.refinement import (
        PlanarLandmarks,
        PlanarRefinement,
    )

HEIGHT_VARIANCE = 1.0  # m²: a vertical line has no one height


def planar_map(time: float, landmarks: "PlanarLandmarks", scale_sigma: float) -> Map:
    ids, points, planar_covariances = landmarks
    positions = _on_the_floor(points)
    covariances = scale_covariance(positions, scale_sigma)
    covariances[:, :2, :2] += planar_covariances
    covariances[:, 2, 2] = HEIGHT_VARIANCE
    finite = np.isfinite(covariances).all(axis=(1, 2))
    return Map(time, ids[finite], positions[finite], covariances[finite])


def planar_refined(refinement: "PlanarRefinement", live: "PlanarLandmarks") -> Refined:
    """The `live` landmarks stand if the refinement has rejected its own result."""
    times, x, y, yaws = refinement.track.T
    orientations = np.array([quaternion_from_yaw(yaw) for yaw in yaws]).reshape(-1, 4)
    poses = np.column_stack([times, x, y, np.zeros(len(x)), orientations])
    reason = refinement.rejection
    ids, points, _ = live if reason else refinement.landmarks
    warning = reason and f"--refine kept the live estimates, and dropped its result: {reason}"
    return Refined(poses, ids, _on_the_floor(points), warning)


def bearing_outcomes(
    bearings: Vector, association: AssociationResult | None
) -> tuple[Matrix, Indices, Indices, Vector]:
    """Rays, outcomes, ids and residuals, as `FrameObservations` has them."""
    count = len(bearings)
    rays = np.column_stack([np.cos(bearings), np.sin(bearings), np.zeros(count)])
    outcomes, ids, residuals = np.full(count, REJECTED), np.full(count, -1), np.full(count, np.nan)
    if association is None:
        return rays, outcomes, ids, residuals
    matched = association.matches >= 0
    rows = association.matches[matched]
    outcomes[matched] = MATCHED
    outcomes[association.matches == UNMATCHED] = NEW
    ids[matched] = association.ids[rows]
    residuals[matched] = wrap(association.corrected.bearings[matched] - association.predicted[rows])
    if association.created:
        ids[list(association.created)] = list(association.created.values())
    if association.outliers is not None:
        outcomes[association.outliers] = REJECTED
        residuals[association.outliers] = np.nan
    return rays, outcomes, ids, residuals


def _on_the_floor(points: Matrix) -> Matrix:
    return np.column_stack([points, np.zeros(len(points))])
