"""Resection: one camera's pose from its rays to landmarks whose depths are uncertain, or unknown.

Each inverse depth is marginalised. So an error in depth counts only as far as the camera has moved
from the anchor, and far landmarks still give the rotation.
"""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.omni.landmarks import (
    BY_CENTRE,
    BY_LANDMARK,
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
    count, sigmas = len(table), np.ascontiguousarray(sigmas, np.float64)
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
        plain = observation_rows(
            pose[None], table, centre, observations, PARAMETERS.pose_noise_factor, np.inf
        )
        rows, chi2, depth_steps = marginal_rows(*plain, sigmas)
        typical = float(np.partition(chi2, rank)[rank])
        squared_scale = max(narrowest, min(typical, squared_scale / PARAMETERS.pose_annealing))
        hessian = (rows.T / (1 + chi2 / squared_scale).repeat(2)) @ rows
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


@kernel
def marginal_rows(
    residuals: Vector, jacobian: Matrix, plain_chi2: Vector, sigmas: Vector
) -> tuple[Matrix, Vector, Vector]:
    """Each observation's two augmented rows, its chi-square, and the step in its inverse depth.

    An error in depth adds s sᵀ to the whitened pixel's covariance, with s the Jacobian in a depth
    of one sigma. With w = √(1 + sᵀ s), the inverse root of that sum is I − s sᵀ / (w (w + 1)).
    """
    rows = np.empty((len(residuals), RESIDUAL + 1))
    chi2, depth_steps = np.empty(len(sigmas)), np.empty(len(sigmas))
    for n in range(len(sigmas)):
        i, j = 2 * n, 2 * n + 1
        s = jacobian[i, BY_INVERSE_DEPTH] * sigmas[n], jacobian[j, BY_INVERSE_DEPTH] * sigmas[n]
        w = math.sqrt(1 + s[0] ** 2 + s[1] ** 2)
        for c in range(RESIDUAL + 1):
            x, y = (
                (residuals[i], residuals[j]) if c == RESIDUAL else (jacobian[i, c], jacobian[j, c])
            )
            along = (s[0] * x + s[1] * y) / (w * (w + 1))
            rows[i, c], rows[j, c] = x - s[0] * along, y - s[1] * along
        behind = jacobian[i, BY_CENTRE] == 0  # which is the row's weight
        chi2[n] = plain_chi2[n] if behind else rows[i, RESIDUAL] ** 2 + rows[j, RESIDUAL] ** 2
        depth_steps[n] = -sigmas[n] * (s[0] * residuals[i] + s[1] * residuals[j]) / w**2
    return rows, chi2, depth_steps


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
