"""RANSAC for the motion of a stereo head between two frames."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.stereo.reprojection import (
    INVERSE_DEPTH,
    RESIDUAL,
    WIDTH,
    reproject,
    whiten_robustly,
)
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.cholesky import factorise, solve_factorised
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import inverse, local, nearest_rotation, retract, transform_point

# The kernels take the fields of `FrameMatches` side by side in one table, the point first.
_INVERSE_DEPTH_VARIANCE, _MEASUREMENT, _VARIANCES = 3, 4, 7


@dataclass(frozen=True, slots=True, eq=False)
class FrameMatches:
    """Points of the earlier frame and their measurements in the later one, one row each."""

    points: Matrix  # y/x, z/x and 1/x in the earlier camera's frame
    inverse_depth_variances: Vector
    measurements: Matrix
    variances: Matrix
    votes: Vector  # the weight of each match in the consensus


class CameraMotionPrior(NamedTuple):
    """The predicted motion, and the six sigmas of its tangent."""

    earlier_from_later: Matrix
    sigmas: Vector


@dataclass(frozen=True, slots=True, eq=False)
class CameraMotionFit:
    """The result of `fit_motion`."""

    earlier_from_later: Matrix
    information: Matrix  # in the later camera's tangent space
    chi2: Vector  # of each match

    @property
    def inliers(self) -> Indices:
        return np.flatnonzero(self.chi2 < CHI2_3DOF_99)


def fit_rigid(earlier: Matrix, later: Matrix, weights: Vector) -> Matrix:
    """earlier_from_later, by Arun's least squares on two sets of points."""
    earlier_centroid, later_centroid, correlation = _moments(earlier, later, weights)
    result = np.eye(4)
    result[:3, :3] = nearest_rotation(correlation)
    result[:3, 3] = earlier_centroid - result[:3, :3] @ later_centroid
    return result


def fit_rejecting(earlier: Matrix, later: Matrix, weights: Vector) -> Matrix:
    """Lemaire and Lacroix's method: fit, drop the worst points, and repeat with a tighter bound."""
    motion = fit_rigid(earlier, later, weights)
    for sigmas in PARAMETERS.rejection_sigmas:
        squares = _weighted_squares(motion, earlier, later, weights)
        kept = squares <= sigmas**2 * squares.sum() / (3 * len(squares))
        if 3 <= np.count_nonzero(kept) < len(kept):
            earlier, later, weights = earlier[kept], later[kept], weights[kept]
            motion = fit_rigid(earlier, later, weights)
    return motion


def fit_motion(
    camera: StereoCamera,
    matches: FrameMatches,
    random: np.random.Generator,
    prior: CameraMotionPrior | None = None,
) -> CameraMotionFit | None:
    """The motion with the most votes, refined on the reprojection error of its inliers.

    The paper's fit follows whatever fills the view, such as a lorry. So it is only one hypothesis,
    beside the prior and the fits to random samples of three points.
    """
    points, rays = matches.points, camera.rays(matches.measurements)
    disparities = np.fmin(points[:, 2], rays[:, 3]) * camera.focal * camera.baseline
    finite = np.flatnonzero(disparities > 1)
    if len(finite) < 3:
        return None
    earlier = np.column_stack([np.ones(len(finite)), points[finite, :2]]) / points[finite, 2:]
    later = rays[finite, :3] / rays[finite, 3:]
    table = np.column_stack(
        [points, matches.inverse_depth_variances, matches.measurements, matches.variances]
    )
    total_votes = float(matches.votes.sum())
    best, best_votes = None, -math.inf
    for trial, sample in enumerate(_draw_samples(matches.votes[finite], random)):
        rows = np.arange(len(table)) if trial <= 1 else finite[sample]
        if prior is not None and trial != 1:
            start = prior.earlier_from_later
        elif trial <= 1:
            # The sigma of a depth grows with the depth's square.
            start = fit_rejecting(earlier, later, rays[finite, 3] ** 4)
        else:
            start = fit_rigid(earlier[sample], later[sample], np.ones(3))
        fit = CameraMotionFit(*_gauss_newton(camera.optics, table, rows, start))
        votes = float(matches.votes @ np.maximum(1 - (fit.chi2 / CHI2_3DOF_99) ** 2, 0))
        if votes > best_votes and prior is not None:
            votes -= total_votes * PARAMETERS.prior_vote_share * _contradiction(prior, fit)
        if votes > best_votes:
            best, best_votes = fit, votes
        inlier_ratio = max(best_votes, 0) / total_votes
        if (1 - inlier_ratio**3) ** trial < PARAMETERS.failure_probability:
            break
    if best is None or len(best.inliers) < 3:
        return None
    start = best.earlier_from_later
    return CameraMotionFit(*_gauss_newton(camera.optics, table, best.inliers, start))


def _draw_samples(votes: Vector, random: np.random.Generator) -> Indices:
    """Three rows for each trial, drawn by their votes, or a walker would be in every sample."""
    draws = random.random((PARAMETERS.max_trials, 3)) * votes.sum()
    return np.asarray(np.searchsorted(votes.cumsum(), draws).clip(max=len(votes) - 1))


def _contradiction(prior: CameraMotionPrior, fit: CameraMotionFit) -> float:
    """0 up to the prior's robust scale, rising to 1 at twice that chi-square."""
    chi2 = ((local(prior.earlier_from_later, fit.earlier_from_later) / prior.sigmas) ** 2).sum()
    scale = PARAMETERS.prior_scale_chi2
    return float(min(max(chi2 - scale, 0) / scale, 1))


@kernel
def _moments(earlier: Matrix, later: Matrix, weights: Vector) -> tuple[Vector, Vector, Matrix]:
    """The weighted centroids of two sets of points, and the correlation about those."""
    earlier_centroid, later_centroid = np.zeros(3), np.zeros(3)
    total = weights.sum()
    for row in range(weights.size):
        for r in range(3):
            earlier_centroid[r] += weights[row] / total * earlier[row, r]
            later_centroid[r] += weights[row] / total * later[row, r]
    correlation = np.zeros((3, 3))
    for row in range(weights.size):
        for r in range(3):
            weighted = weights[row] * (earlier[row, r] - earlier_centroid[r])
            for c in range(3):
                correlation[r, c] += weighted * (later[row, c] - later_centroid[c])
    return earlier_centroid, later_centroid, correlation


@kernel
def _weighted_squares(motion: Matrix, earlier: Matrix, later: Matrix, weights: Vector) -> Vector:
    """Of the distance from each earlier point to the later one, moved by `motion`."""
    squares = np.zeros(weights.size)
    for row in range(weights.size):
        moved = transform_point(motion, (later[row, 0], later[row, 1], later[row, 2]))
        for r in range(3):
            squares[row] += weights[row] * (moved[r] - earlier[row, r]) ** 2
    return squares


@kernel
def _linearise(
    optics: Vector, later_from_earlier: Matrix, match: Vector, scale_chi2: float, factor: Matrix,
    inverse_sigmas: Vector,
) -> float:  # fmt: skip
    """Fill `factor` and return its chi-square. The inverse depth's variance counts as noise."""
    if not reproject(optics, later_from_earlier, match, match[_MEASUREMENT:], factor):
        return math.inf
    for r in range(3):
        from_depth = match[_INVERSE_DEPTH_VARIANCE] * factor[r, INVERSE_DEPTH] ** 2
        inverse_sigmas[r] = 1 / math.sqrt(match[_VARIANCES + r] + from_depth)
    return whiten_robustly(factor, inverse_sigmas, scale_chi2)


@kernel
def _gauss_newton(
    optics: Vector, table: Matrix, rows: Indices, start: Matrix
) -> tuple[Matrix, Matrix, Vector]:
    """The fields of a `CameraMotionFit` to these rows of the table."""
    pose = start
    factor, scratch = np.empty((3, WIDTH)), np.empty(3)
    information = np.zeros((6, 6))
    for widening in PARAMETERS.annealing:
        scale = widening * CHI2_3DOF_99
        later_from_earlier = inverse(pose)
        information, step = np.zeros((6, 6)), np.zeros(6)
        for row in rows:
            if _linearise(optics, later_from_earlier, table[row], scale, factor, scratch) < np.inf:
                for k in range(3):
                    for r in range(6):
                        step[r] -= factor[k, r] * factor[k, RESIDUAL]
                        for c in range(6):
                            information[r, c] += factor[k, r] * factor[k, c]
        cholesky = information.copy()
        if factorise(cholesky):
            solve_factorised(cholesky, step)
            pose = retract(pose, step)
    later_from_earlier = inverse(pose)
    chi2 = np.empty(table.shape[0])
    for row in range(chi2.size):
        match = table[row]
        chi2[row] = _linearise(optics, later_from_earlier, match, CHI2_3DOF_99, factor, scratch)
    return pose, information, chi2
