"""Geometric verification of a recognised place: matches, the baseline's length, and resection."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.omni.landmarks import new_landmarks
from robot_runtime.estimation.omni.measurements import corrected_rays, measure
from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.estimation.omni.pose_solver import baseline_length, solve_pose, two_view_pose
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.vision.omni_points.features import DescribedPoints, verified_matches
from robot_runtime.vision.omni_points.parameters import PARAMETERS as FEATURES
from robot_runtime.vision.omni_points.picture import Bytes
from robot_runtime.vision.omni_points.places import LENGTH

SIGNATURE = np.dtype([("signature", np.float32, LENGTH)])  # a column of the stored places


@dataclass(frozen=True, slots=True, eq=False)
class VerifiedPlace:
    """A camera's pose at a stored place, with the inliers that give it."""

    place_from_camera: UncertainPose
    points: Rows
    measurements: Matrix


def verify_place(
    points: Rows,
    descriptors: Bytes,
    frame: MirrorFrame,
    centre: Vector,
    min_inliers: int,
    depth_relative_sigma: float,
) -> VerifiedPlace | None:
    """Locate `frame` among a place's points, which have a `ray`, `inverse_depth` and `sigma`.

    The near points with a known depth must be inliers, since the others fit almost any translation.
    A depth is known if its relative sigma is under `depth_relative_sigma`.
    """
    corners = frame.corners
    measurements = measure(frame.model, corners.rays, FEATURES.detection_sigma_rad**2)
    stored = DescribedPoints(points["ray"].astype(np.float64), descriptors)
    current = DescribedPoints(corrected_rays(measurements, centre), corners.descriptors)
    matches = verified_matches(stored, current, min_inliers)
    if matches is None:
        return None
    rows, corner_rows, views = matches
    points, rays, measurements = points[rows], stored.rays[rows], measurements[corner_rows]
    inverse_depths = points["inverse_depth"].astype(np.float64)
    known = points["sigma"] < depth_relative_sigma * inverse_depths
    if known.sum() < PARAMETERS.place_min_depths:
        return None

    current_rays = current.rays[corner_rows]
    length = baseline_length(views, rays[known], inverse_depths[known], current_rays[known])
    prior = with_covariance(two_view_pose(views, length), np.diag(PARAMETERS.place_sigmas) ** 2)
    table = new_landmarks(np.eye(4), rays, inverse_depths)
    solution = solve_pose(table, points["sigma"].astype(np.float64), measurements, centre, prior)
    inliers = solution.inliers
    near_share = np.average(inliers[known], weights=inverse_depths[known])
    if inliers.sum() < min_inliers or inliers[known].sum() < PARAMETERS.place_min_depths:
        return None
    if min(inliers.mean(), near_share) < PARAMETERS.place_inlier_share:
        return None

    pose = solution.camera.pose
    covariance = PARAMETERS.place_covariance_inflation * solution.camera.covariance
    baseline_sigma = PARAMETERS.place_baseline_error * np.linalg.norm(pose[:3, 3])
    covariance[:3, :3] += baseline_sigma**2 * np.eye(3)
    return VerifiedPlace(UncertainPose(pose, covariance), points[inliers], measurements[inliers])
