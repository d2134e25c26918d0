"""Bundle adjustment in six degrees of freedom: all the poses and landmarks of a run at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import Linearisation, minimise
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.omni.landmarks import (
    ANCHOR,
    DIRECTION,
    INVERSE_DEPTH,
    PRIOR_MEAN,
    FactorRows,
    RayObservations,
    depth_prior_rows,
    move_anchors,
    new_landmarks,
    observation_rows,
    retract_landmarks,
)
from robot_runtime.estimation.omni.measurements import RAY
from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.geometry.arrays import times
from robot_runtime.geometry.sim3 import between_factor, from_tangents, whiteners


@dataclass(frozen=True, eq=False)
class BundleEdges:
    """Measured relative poses. They must connect every pose to the first, if only loosely."""

    firsts: Indices
    seconds: Indices
    first_from_second: Matrix  # n by 4 by 4
    covariances: Matrix  # n by 6 by 6

    @cached_property
    def weights(self) -> Matrix:
        return whiteners(self.covariances)


@dataclass(frozen=True, slots=True, eq=False)
class AdjustedBundle:
    """The result of `adjust_bundle`."""

    poses: Matrix
    ids: Indices  # of the landmarks that have a depth
    positions: Matrix
    centre: Vector


class _BundleEstimate(NamedTuple):
    """The variables of `_RayBundle`."""

    poses: Matrix
    table: Matrix
    centre: Vector


def adjust_bundle(
    poses: Matrix, observations: RayObservations, edges: BundleEdges, noise: float
) -> AdjustedBundle:
    """`poses` are initial values of map_from_camera, and the first is held fixed.

    The observations may give their landmarks any ids. `noise` multiplies their pixel sigmas.
    """
    ids, observations = _observed_twice(observations)
    firsts = observations[np.searchsorted(observations.landmarks, np.arange(len(ids)))]
    problem = _RayBundle(len(poses), len(ids), observations, edges, noise)
    estimate = _BundleEstimate(poses, _triangulate(poses, observations, firsts), np.zeros(2))
    for kernel_scale, iterations in (
        (PARAMETERS.wide_kernel_scale, PARAMETERS.wide_iterations),
        (PARAMETERS.kernel_scale, PARAMETERS.bundle_iterations),
    ):
        move_anchors(estimate.table, estimate.poses[firsts.poses, :3, 3])
        estimate.table[:, PRIOR_MEAN] = estimate.table[:, INVERSE_DEPTH]
        estimate = problem.solve(estimate, kernel_scale, iterations)
    chi2 = observation_rows(*estimate, observations, noise, PARAMETERS.kernel_scale).chi2
    mapped = _with_parallax(estimate, observations[chi2 < PARAMETERS.outlier_chi2])
    table = estimate.table[mapped]
    positions = table[:, ANCHOR] + table[:, DIRECTION] / table[:, INVERSE_DEPTH, None]
    return AdjustedBundle(estimate.poses, ids[mapped], positions, estimate.centre)


def edge_rows(poses: Matrix, edges: BundleEdges) -> FactorRows:
    """A block of six rows for each edge: `between_factor` under Cauchy's loss."""
    residuals, jacobians = between_factor(
        poses[edges.firsts], poses[edges.seconds], edges.first_from_second, edges.weights
    )
    chi2 = (residuals**2).sum(axis=1)
    robust = 1 / np.sqrt(1 + chi2 / PARAMETERS.edge_kernel_scale**2)
    return FactorRows(residuals * robust[:, None], jacobians * robust[:, None, None], chi2)


def _observed_twice(observations: RayObservations) -> tuple[Indices, RayObservations]:
    """The ids that occur more than once, and their observations, sorted and indexed from zero."""
    ids, rows, counts = np.unique(observations.landmarks, return_inverse=True, return_counts=True)
    repeated = counts > 1
    landmarks = np.cumsum(repeated)[rows] - 1
    kept = RayObservations(observations.poses, landmarks, observations.measurements)[repeated[rows]]
    return ids[repeated], kept[np.lexsort((kept.poses, kept.landmarks))]


def _triangulate(poses: Matrix, observations: RayObservations, firsts: RayObservations) -> Matrix:
    """Each landmark along its first ray, at the least-squares inverse depth of its other rays."""
    count = len(firsts.poses)
    sigma = PARAMETERS.unknown_inverse_depth_sigma
    table = new_landmarks(poses[firsts.poses], firsts.measurements[:, RAY], np.zeros(count), sigma)
    observed = table[observations.landmarks]
    cameras = poses[observations.poses]
    rays = times(cameras[:, :3, :3], observations.measurements[:, RAY])
    jacobians = np.cross(rays, observed[:, ANCHOR] - cameras[:, :3, 3])
    residuals = np.cross(rays, observed[:, DIRECTION])
    gradient = np.bincount(observations.landmarks, (jacobians * residuals).sum(axis=1), count)
    information = np.bincount(observations.landmarks, (jacobians**2).sum(axis=1), count)
    table[:, INVERSE_DEPTH] = np.maximum(-gradient, 0) / (information + 1e-4)
    return table


def _with_parallax(estimate: _BundleEstimate, inliers: RayObservations) -> Indices:
    """The landmarks whose depth some inlier has measured."""
    observed = estimate.table[inliers.landmarks]
    baselines = observed[:, ANCHOR] - estimate.poses[inliers.poses, :3, 3]
    across = np.linalg.norm(np.cross(observed[:, DIRECTION], baselines), axis=1)
    parallax = across * observed[:, INVERSE_DEPTH]
    return np.unique(inliers.landmarks[parallax > PARAMETERS.min_parallax_rad])


def _cauchy_cost(chi2: Vector, scale: float) -> float:
    return float(scale**2 * np.log1p(chi2 / scale**2).sum())


class _RayBundle:
    """The least-squares problem. Its columns are the centre, each pose but the first, and the
    landmarks."""

    def __init__(
        self,
        pose_count: int,
        landmark_count: int,
        observations: RayObservations,
        edges: BundleEdges,
        noise: float,
    ) -> None:
        self._observations = observations
        self._edges = edges
        self._noise = noise
        self._kernel_scale = PARAMETERS.kernel_scale
        self._first_landmark = first = 2 + 6 * (pose_count - 1)
        of_pose = np.append(np.full(6, -1), np.arange(2, first)).reshape(-1, 6)
        of_landmark = first + np.arange(3 * landmark_count).reshape(-1, 3)
        of_centre = np.tile([0, 1], (len(observations.poses), 1))
        of_observation = np.hstack(
            [of_pose[observations.poses], of_landmark[observations.landmarks], of_centre]
        )
        of_edge = np.hstack([of_pose[edges.firsts], of_pose[edges.seconds]])
        of_centre_prior = np.array([[0], [1]])
        columns = [of_observation.repeat(2, 0), of_edge.repeat(6, 0), of_landmark, of_centre_prior]
        self.equations = NormalEquations(first + 3 * landmark_count, columns, first, 3)

    def solve(
        self, start: _BundleEstimate, kernel_scale: float, iterations: int
    ) -> _BundleEstimate:
        self._kernel_scale = kernel_scale
        return minimise(self, start, iterations, 1e-4)[0]

    def linearise(self, estimate: _BundleEstimate) -> Linearisation:
        rays = observation_rows(*estimate, self._observations, self._noise, self._kernel_scale)
        edges = edge_rows(estimate.poses, self._edges)
        depths = depth_prior_rows(estimate.table)
        centre_residual = estimate.centre / PARAMETERS.centre_sigma_px
        centre_jacobian = np.full((2, 1), 1 / PARAMETERS.centre_sigma_px)
        cost = _cauchy_cost(rays.chi2, self._kernel_scale)
        cost += _cauchy_cost(edges.chi2, PARAMETERS.edge_kernel_scale)
        return Linearisation(
            float(cost + depths.chi2.sum() + centre_residual @ centre_residual),
            [rays.jacobian, edges.jacobian.reshape(-1, 12), depths.jacobian, centre_jacobian],
            [rays.residuals, edges.residuals.ravel(), depths.residuals, centre_residual],
        )

    def retract(self, estimate: _BundleEstimate, step: Vector) -> _BundleEstimate:
        pose_steps = np.append(np.zeros(6), step[2 : self._first_landmark]).reshape(-1, 6)
        return _BundleEstimate(
            estimate.poses @ from_tangents(pose_steps),
            retract_landmarks(estimate.table, step[self._first_landmark :].reshape(-1, 3)),
            estimate.centre + step[:2],
        )
