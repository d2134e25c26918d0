"""Bundle adjustment of a whole stereo run, as a problem for `minimise`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import Linearisation, minimise
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.stereo.parameters import PARAMETERS
from robot_runtime.estimation.stereo.reprojection import (
    RESIDUAL,
    WIDTH,
    compose_into,
    reproject,
    whiten_robustly,
)
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import adjoint, inverse, retract
from robot_runtime.geometry.sim3 import between, between_factor, to_tangents
from robot_runtime.messages import Map

_BEHIND_CAMERA_CHI2 = 1e4
_MIN_DISPARITY_PX = 0.1  # a point with less is at infinity
_X_Y_YAW = [0, 1, 5]  # in a tangent vector


@dataclass(frozen=True, slots=True, eq=False)
class BundleObservations:
    """One row each, in order of keyframe."""

    keyframes: Indices
    ids: Indices
    measurements: Matrix
    inverse_sigmas: Matrix


class StereoBundleEstimate(NamedTuple):
    """The variables of a `StereoBundle`."""

    map_from_cameras: Stack
    points: Matrix  # inverse-depth, each anchored at the keyframe that first observed it


class _Factors(NamedTuple):
    """All factors of one kind, whitened and weighted."""

    cost: float
    jacobian: Matrix
    residuals: Vector


class StereoBundle:
    """Reprojection factors, between-factors on the published increments, and two kinds of prior.

    The first keyframe is fixed, unless landmarks of the `saved` map are observed.
    """

    def __init__(
        self,
        camera: StereoCamera,
        map_from_robots: Stack,
        observations: BundleObservations,
        planar: bool,
        saved: Map | None,
    ) -> None:
        self._camera = camera
        self._observations = observations
        self._scales_chi2 = np.full(len(observations.ids), PARAMETERS.observation_scale_chi2)
        self._ids, firsts, self._point_rows = np.unique(
            observations.ids, return_index=True, return_inverse=True
        )
        cameras = map_from_robots @ camera.robot_from_camera
        self._map_from_anchors = cameras[observations.keyframes[firsts]]
        points = camera.rays(observations.measurements[firsts])[:, 1:].copy()
        self.initial = StereoBundleEstimate(cameras, points)

        self._increments = between(cameras[:-1], cameras[1:])
        self._increment_whiteners = _whiteners_for(self._increments)
        self._on_floor = slice(None) if planar else slice(0)  # the keyframes with a floor prior
        self._saved_rows, self._saved_points, self._saved_weights = self._priors_from(saved)

        pose_size = 6 * len(cameras)
        pose_columns = np.arange(pose_size).reshape(-1, 6)
        point_columns = pose_size + np.arange(points.size).reshape(-1, 3)
        if not len(self._saved_rows):
            pose_columns[0, _X_Y_YAW if planar else slice(None)] = -1
        self._free = pose_columns >= 0
        observed = [pose_columns[observations.keyframes], point_columns[self._point_rows]]
        pattern = [
            np.hstack(observed).repeat(3, axis=0),
            np.hstack([pose_columns[:-1], pose_columns[1:]]).repeat(6, axis=0),
            pose_columns[self._on_floor].repeat(3, axis=0),
            point_columns[self._saved_rows].repeat(3, axis=0),
        ]
        self.equations = NormalEquations(pose_size + points.size, pattern, pose_size, 3)

    def solve(self, start: StereoBundleEstimate, scales_chi2: Vector) -> StereoBundleEstimate:
        """Minimise, with a scale of Cauchy's kernel for each observation."""
        self._scales_chi2 = scales_chi2
        return minimise(self, start, rounds=10, tolerance=1e-3)[0]

    def linearise(self, estimate: StereoBundleEstimate) -> Linearisation:
        factors = [
            self._reprojection_factors(estimate),
            self._between_factors(estimate.map_from_cameras),
            self._floor_priors(estimate.map_from_cameras[self._on_floor]),
            self._saved_landmark_priors(estimate.points),
        ]
        return Linearisation(
            sum(each.cost for each in factors),
            [each.jacobian for each in factors],
            [each.residuals for each in factors],
        )

    def retract(self, estimate: StereoBundleEstimate, step: Vector) -> StereoBundleEstimate:
        tangents = step[: self._free.size].reshape(-1, 6)
        cameras = map(retract, estimate.map_from_cameras, np.where(self._free, tangents, 0.0))
        points = estimate.points + step[self._free.size :].reshape(-1, 3)
        return StereoBundleEstimate(np.array(list(cameras)), points)

    def landmarks(self, estimate: StereoBundleEstimate) -> tuple[Indices, Matrix]:
        """The ids and map positions of the points that are not at infinity."""
        disparities = estimate.points[:, 2] * self._camera.focal * self._camera.baseline
        finite = disparities > _MIN_DISPARITY_PX
        points = estimate.points[finite]
        anchors = self._map_from_anchors[finite, :3]
        rays = anchors[:, :, 0] + np.einsum("nij,nj->ni", anchors[:, :, 1:], points)
        return self._ids[finite], rays / points[:, 2:]

    def _reprojection_factors(self, estimate: StereoBundleEstimate) -> _Factors:
        observations, scales = self._observations, self._scales_chi2
        factors, chi2 = _reproject_all(
            self._camera.optics, estimate.map_from_cameras, self._map_from_anchors,
            estimate.points, observations.keyframes, self._point_rows, observations.measurements,
            observations.inverse_sigmas, scales,
        )  # fmt: skip
        cost = float(scales @ np.log1p(chi2 / scales))
        return _Factors(cost, factors[:, :RESIDUAL], factors[:, RESIDUAL])

    def _between_factors(self, cameras: Stack) -> _Factors:
        residuals, jacobians = between_factor(
            cameras[:-1], cameras[1:], self._increments, self._increment_whiteners
        )
        ratios = (residuals**2).sum(axis=1) / PARAMETERS.increment_scale_chi2
        weights = (1 + ratios[:, None]) ** -0.5
        cost = PARAMETERS.increment_scale_chi2 * float(np.log1p(ratios).sum())
        jacobians *= weights[:, :, None]
        return _Factors(cost, jacobians.reshape(-1, 12), (weights * residuals).ravel())

    def _floor_priors(self, cameras: Stack) -> _Factors:
        """On the height of the robot's origin, and of its left and forward unit vectors."""
        sigmas = np.array(PARAMETERS.floor_sigmas)
        robots = cameras @ self._camera.camera_from_robot
        residuals = (robots[:, 2, [3, 1, 0]] / sigmas).ravel()
        up = robots[:, 2, :3]
        jacobians = np.zeros((len(cameras), 3, 6))
        jacobians[:, 0, :3] = up
        jacobians[:, 1, 3:] = np.cross([0, 1, 0], up)
        jacobians[:, 2, 3:] = np.cross([1, 0, 0], up)
        jacobians = jacobians @ adjoint(self._camera.robot_from_camera) / sigmas[:, None]
        return _Factors(float(residuals @ residuals), jacobians.reshape(-1, 6), residuals)

    def _saved_landmark_priors(self, points: Matrix) -> _Factors:
        residuals = ((points[self._saved_rows] - self._saved_points) * self._saved_weights).ravel()
        jacobians = self._saved_weights[:, :, None] * np.eye(3)
        return _Factors(float(residuals @ residuals), jacobians.reshape(-1, 3), residuals)

    def _priors_from(self, saved: Map | None) -> tuple[Indices, Matrix, Matrix]:
        """The rows of the points that are in the saved map, their values, and inverse sigmas."""
        if saved is None:
            return np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3))
        sigma = PARAMETERS.saved_landmark_sigma_m
        _, rows, saved_rows = np.intersect1d(self._ids, saved.ids, return_indices=True)
        anchors = self._map_from_anchors[rows]
        offsets = saved.positions[saved_rows] - anchors[:, :3, 3]
        in_anchor = np.einsum("nji,nj->ni", anchors[:, :3, :3], offsets)
        ahead = in_anchor[:, 0] > sigma
        depths = in_anchor[ahead, :1]
        points = np.hstack([in_anchor[ahead, 1:], np.ones_like(depths)]) / depths
        return rows[ahead], points, depths ** [1, 1, 2] / sigma


def _whiteners_for(increments: Stack) -> Stack:
    """The sigmas of translation and of rotation each grow with the size of that part."""
    sizes = np.linalg.norm(to_tangents(increments)[:, :6].reshape(-1, 2, 3), axis=2)
    relative = PARAMETERS.increment_relative_sigma * sizes.repeat(3, axis=1)
    return np.asarray(np.eye(6) / (PARAMETERS.increment_sigmas + relative)[:, :, None])


@kernel
def _reproject_all(
    optics: Vector, map_from_cameras: Stack, map_from_anchors: Stack, points: Matrix,
    keyframes: Indices, point_rows: Indices, measurements: Matrix, inverse_sigmas: Matrix,
    scales_chi2: Vector,
) -> tuple[Matrix, Vector]:  # fmt: skip
    factors = np.zeros((3 * keyframes.size, WIDTH))
    chi2 = np.full(keyframes.size, _BEHIND_CAMERA_CHI2)
    camera_from_anchor = np.eye(4)
    for index in range(keyframes.size):
        row = point_rows[index]
        camera_from_map = inverse(map_from_cameras[keyframes[index]])
        compose_into(camera_from_map, map_from_anchors[row], camera_from_anchor)
        factor = factors[3 * index : 3 * index + 3]
        if reproject(optics, camera_from_anchor, points[row], measurements[index], factor):
            chi2[index] = whiten_robustly(factor, inverse_sigmas[index], scales_chi2[index])
    return factors, chi2
