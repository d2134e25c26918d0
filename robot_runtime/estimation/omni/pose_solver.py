"""Resection: one camera's pose from its rays to landmarks whose depths are uncertain, or unknown.

Each inverse depth is marginalised. So an error in depth counts only as far as the camera has moved
from the anchor, and far landmarks still give the rotation.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.omni.landmarks import (
    BY_LANDMARK,
    BY_ROTATION,
    EUCLIDEAN,
    INVERSE_DEPTH,
    RayObservations,
    observation_rows,
    seen_from,
)
from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance
from robot_runtime.geometry.two_views import TwoViews

BY_INVERSE_DEPTH = BY_LANDMARK + 2
RESIDUAL = 6  # the column after the pose's, in augmented rows


@dataclass(frozen=True, slots=True, eq=False)
class RayPoseSolution:
    """The result of `solve_pose`."""

    camera: UncertainPose  # in the landmarks' frame
    inliers: Flags
    prior_chi2: float  # of the solution against the prior
    table: Matrix  # the landmarks, with the inverse depths that this view gives

    def predicted_rays(self) -> Matrix:
        """The direction of each landmark, in the camera's axes."""
        pose = self.camera.pose
        return seen_from(self.table, pose[:3, 3])[0] @ pose[:3, :3]


@dataclass(frozen=True, slots=True, eq=False)
class LocatedTracks:
    """A frame's pose, with the tracks that have a landmark."""

    solution: RayPoseSolution
    track_rows: Indices
    landmark_ids: Indices
    inliers: Indices  # into those two, in the order of the solution's inliers
    centre: Vector


def solve_pose(
    table: Matrix, sigmas: Vector, measurements: Matrix, centre: Vector, prior: UncertainPose
) -> RayPoseSolution:
    """Each measurement is of the same row of `table`, and `sigmas` are of the inverse depths.

    Gauss-Newton from the prior, under a Cauchy loss that begins as wide as the residuals and
    narrows. The prior is robust too, so that enough rays overrule wheels that slip.
    """
    table = table.copy()
    table[:, EUCLIDEAN] = 0
    count = len(table)
    observations = RayObservations(np.zeros(count, np.int64), np.arange(count), measurements)
    prior_information = np.linalg.inv(prior.covariance[:6, :6])
    pose = prior.pose
    offset = np.zeros(6)  # from the prior to the pose
    prior_chi2 = 0.0
    narrowest = PARAMETERS.pose_kernel_scale**2
    squared_scale = np.inf
    # Most landmarks may be too far away to show a translation, so the median would hide one.
    rank = int(PARAMETERS.pose_kernel_quantile * count)
    for _ in range(PARAMETERS.pose_iterations):
        rows, chi2, depth_steps = _marginal_rows(pose, table, sigmas, centre, observations)
        typical = float(np.partition(chi2, rank)[rank])
        squared_scale = max(narrowest, min(typical, squared_scale / PARAMETERS.pose_annealing))
        weighted = (rows / np.sqrt(1 + chi2 / squared_scale)[:, None, None]).reshape(-1, 7)
        hessian = weighted.T @ weighted
        robust_prior = prior_information / (1 + prior_chi2 / PARAMETERS.prior_kernel_scale**2)
        covariance = np.linalg.inv(hessian[:6, :6] + robust_prior).astype(np.float64)
        gradient = hessian[:6, RESIDUAL] + robust_prior @ offset
        step = -covariance @ gradient
        pose = retract(pose, step)
        offset = local(prior.pose, pose)
        prior_chi2 = float(offset @ prior_information @ offset)
        if squared_scale == narrowest and -step @ gradient < 1:  # a step of under one sigma
            break
    table[:, INVERSE_DEPTH] += depth_steps
    inliers = chi2 < PARAMETERS.pose_inlier_chi2
    return RayPoseSolution(with_covariance(pose, covariance), inliers, prior_chi2, table)


def _marginal_rows(
    pose: Matrix, table: Matrix, sigmas: Vector, centre: Vector, observations: RayObservations
) -> tuple[Matrix, Vector, Vector]:
    """Each observation's two augmented rows, its chi-square, and the step in its inverse depth.

    An error in depth adds s sᵀ to the whitened pixel's covariance, with s the Jacobian in a depth
    of one sigma. With w = √(1 + sᵀ s), the inverse root of that sum is I − s sᵀ / (w (w + 1)).
    """
    residuals, jacobian, plain_chi2 = observation_rows(
        pose[None], table, centre, observations, PARAMETERS.pose_noise_factor, np.inf
    )
    rows = np.column_stack([jacobian[:, :BY_LANDMARK], residuals]).reshape(-1, 2, 7)
    s = jacobian[:, BY_INVERSE_DEPTH].reshape(-1, 1, 2) * sigmas[:, None, None]
    w = np.sqrt(1 + (s**2).sum(axis=2, keepdims=True))
    along = s @ rows
    rows -= s.swapaxes(1, 2) * along / (w * (w + 1))
    behind = ~rows[:, :, BY_ROTATION:BY_LANDMARK].any(axis=(1, 2))
    chi2 = np.where(behind, plain_chi2, (rows[:, :, RESIDUAL] ** 2).sum(axis=1))
    return rows, chi2, -sigmas * along[:, 0, RESIDUAL] / w[:, 0, 0] ** 2


def baseline_length(
    views: TwoViews, first_rays: Matrix, inverse_depths: Vector, second_rays: Matrix
) -> float:
    """The distance between two views: the weighted median of what each point's depth gives."""
    if not views.direction.any():
        return 0.0
    rotated = second_rays @ views.first_from_second.T
    by_length = np.cross(rotated, views.direction) * inverse_depths[:, None]
    information = (by_length**2).sum(axis=1) + 1e-12
    lengths = (np.cross(rotated, first_rays) * by_length).sum(axis=1) / information
    order = np.argsort(lengths)
    cumulative = np.cumsum(np.sqrt(information[order]))
    return float(lengths[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])


def two_view_pose(views: TwoViews, length: float) -> Matrix:
    """first_from_second, for views that are `length` apart."""
    pose = np.eye(4)
    pose[:3, :3] = views.first_from_second
    pose[:3, 3] = length * views.direction
    return pose
