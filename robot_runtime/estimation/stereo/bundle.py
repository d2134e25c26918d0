"""Bundle adjustment of a whole stereo run, as a problem for `minimise`."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import Linearisation
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.stereo.reprojection import RESIDUAL, WIDTH, relate, reproject, weigh
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import adjoint, inverse, retract, vector_from_rotation
from robot_runtime.messages import Map

Estimate = tuple[Stack, Matrix]  # map_from_camera of each view; each point in its anchor

# The published steps hold what the pictures leave loose: a deviation, and one per step's length.
STEP_SIGMAS, STEP_SHARE = np.array([0.01] * 3 + [0.005] * 3), 0.05
STEP_TOLERANCE = 20.0  # chi-square; the jump at a closed loop is no step
FLOOR_SIGMAS = np.array([0.005, 0.01, 0.01])  # of a planar robot's height, roll and pitch
MAPPED_SIGMA = 0.05  # metres: of a saved map's landmark against its neighbours
BEHIND = 1e4  # the chi-square of a point behind the camera


@dataclass(frozen=True, slots=True, eq=False)
class BundleObservations:
    """One row each, in order of view."""

    views: Indices
    ids: Indices
    measurements: Matrix
    weights: Matrix  # one over each deviation


class StereoBundle:
    """The first view is fixed, unless landmarks of a `loaded` map are seen."""

    def __init__(
        self, camera: StereoCamera, poses: Stack, sightings: BundleObservations, planar: bool,
        loaded: Map | None,
    ) -> None:  # fmt: skip
        """`poses` are map_from_robot."""
        self._camera, self._sightings, self._planar = camera, sightings, planar
        self.tolerances = np.full(
            len(sightings.ids), CHI2_3DOF_99
        )  # of Cauchy's loss, as chi-squares
        self._ids, firsts, self._points = np.unique(sightings.ids, True, True)
        cameras = poses @ camera.robot_from_camera
        self._anchors = cameras[sightings.views[firsts]]
        self.start = cameras, camera.rays(sightings.measurements[firsts])[:, 1:].copy()
        self._steps = np.linalg.inv(cameras[:-1]) @ cameras[1:]
        sizes = np.linalg.norm(_changes(self._steps).reshape(-1, 2, 3), axis=2)
        self._step_weights = 1 / (STEP_SIGMAS + STEP_SHARE * sizes.repeat(3, axis=1))
        self._mapped, self._mapped_points = self._find_mapped(loaded)

        first = 6 * len(poses)
        views = np.arange(first).reshape(-1, 6)
        points = first + np.arange(3 * len(self._ids)).reshape(-1, 3)
        if not len(self._mapped):
            views[0, [0, 1, 5] if planar else slice(None)] = -1
        groups = [
            np.hstack([views[sightings.views], points[self._points]]).repeat(3, axis=0),
            np.hstack([views[:-1], views[1:]]).repeat(6, axis=0),
            views.repeat(3 * planar, axis=0),
            points[self._mapped].repeat(3, axis=0),
        ]
        self._free = views >= 0
        self.equations = NormalEquations(first + points.size, groups, first, 3)

    def linearise(self, estimate: Estimate) -> Linearisation:
        (cameras, points), seen = estimate, self._sightings
        rows, misfits = _sight_all(
            self._camera.optics, cameras, self._anchors, points, seen.views, self._points,
            seen.measurements, seen.weights, self.tolerances,
        )  # fmt: skip
        steps = np.linalg.inv(cameras[:-1]) @ cameras[1:]
        errors = _changes(np.linalg.inv(self._steps) @ steps) * self._step_weights
        strains = (errors**2).sum(axis=1) / STEP_TOLERANCE
        robust = (1 + strains[:, None]) ** -0.5
        backs = np.array([-adjoint(inverse(step)) for step in steps]).reshape(-1, 6, 6)
        links = np.concatenate([backs, np.broadcast_to(np.eye(6), backs.shape)], axis=2)
        links *= (robust * self._step_weights)[:, :, None]
        level, level_slopes = self._level(cameras[: len(cameras) * self._planar])
        wanted, weights = self._mapped_points
        strays = ((points[self._mapped] - wanted) * weights).ravel()
        cost = self.tolerances @ np.log1p(misfits / self.tolerances)
        cost += STEP_TOLERANCE * np.log1p(strains).sum() + level @ level + strays @ strays
        ties = (weights[:, :, None] * np.eye(3)).reshape(-1, 3)
        return Linearisation(
            float(cost),
            [rows[:, :RESIDUAL], links.reshape(-1, 12), level_slopes, ties],
            [rows[:, RESIDUAL], (robust * errors).ravel(), level, strays],
        )

    def retract(self, estimate: Estimate, step: Vector) -> Estimate:
        cameras, points = estimate
        changes = step[: self._free.size].reshape(-1, 6) * self._free
        cameras = np.array(list(map(retract, cameras, changes)))
        return cameras, points + step[self._free.size :].reshape(-1, 3)

    def results(self, estimate: Estimate) -> tuple[Stack, Indices, Matrix]:
        """map_from_robot of each view, and the ids and positions of points that have a depth."""
        cameras, points = estimate
        deep = points[:, 2] * self._camera.focal * self._camera.baseline > 0.1
        anchors = self._anchors[deep, :3]
        rays = anchors[:, :, 0] + np.einsum("nij,nj->ni", anchors[:, :, 1:], points[deep])
        return cameras @ self._camera.camera_from_robot, self._ids[deep], rays / points[deep, 2:]

    def _level(self, cameras: Stack) -> tuple[Vector, Matrix]:
        """The robot's height, and that of its left and forward axes."""
        robots, slopes = cameras @ self._camera.camera_from_robot, np.zeros((len(cameras), 3, 6))
        up = robots[:, 2, :3]
        slopes[:, 0, :3] = up
        slopes[:, 1, 3:], slopes[:, 2, 3:] = np.cross([0, 1, 0], up), np.cross([1, 0, 0], up)
        slopes = slopes @ adjoint(self._camera.robot_from_camera) / FLOOR_SIGMAS[:, None]
        return (robots[:, 2, [3, 1, 0]] / FLOOR_SIGMAS).ravel(), slopes.reshape(-1, 6)

    def _find_mapped(self, loaded: Map | None) -> tuple[Indices, tuple[Matrix, Matrix]]:
        """The points that are mapped already, where they are in their anchors, and the weights."""
        if loaded is None:
            return np.zeros(0, np.int64), (np.zeros((0, 3)), np.zeros((0, 3)))
        _, rows, theirs = np.intersect1d(self._ids, loaded.ids, return_indices=True)
        anchors = self._anchors[rows]
        local = np.einsum(
            "nji,nj->ni", anchors[:, :3, :3], loaded.positions[theirs] - anchors[:, :3, 3]
        )
        ahead = local[:, 0] > MAPPED_SIGMA
        depths = local[ahead, :1]
        wanted = np.hstack([local[ahead, 1:], np.ones_like(depths)]) / depths
        return rows[ahead], (wanted, depths ** [1, 1, 2] / MAPPED_SIGMA)


def _changes(steps: Stack) -> Matrix:
    turns = np.reshape([vector_from_rotation(step) for step in steps], (-1, 3))
    return np.hstack([steps[:, :3, 3], turns])


@kernel
def _sight_all(
    optics: Vector, cameras: Stack, anchors: Stack, points: Matrix, views: Indices,
    owners: Indices, measurements: Matrix, weights: Matrix, tolerances: Vector,
) -> tuple[Matrix, Vector]:  # fmt: skip
    rows, misfits = np.zeros((3 * views.size, WIDTH)), np.full(views.size, BEHIND)
    view = np.eye(4)
    for index in range(views.size):
        relate(inverse(cameras[views[index]]), anchors[owners[index]], view)
        own = rows[3 * index : 3 * index + 3]
        if reproject(optics, view, points[owners[index]], measurements[index], own):
            misfits[index] = weigh(own, weights[index], tolerances[index])
    return rows, misfits
