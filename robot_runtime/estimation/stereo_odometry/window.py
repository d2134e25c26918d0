"""The last few views and their points, adjusted together on reprojection error."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.stereo.reprojection import (
    POINT,
    RESIDUAL,
    WIDTH,
    relate,
    reproject,
    weigh,
)
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.cholesky import factorise
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import adjoint, inverse, retract, vector_from_rotation

VIEWS, ROUNDS = 6, 2
OFFSET_MEMORY = 0.999  # per frame
TRACKING_BIAS = 0.06  # pixels of offset that tracking feigns, and which are mostly not applied
LINK_TOLERANCE = 20.0  # chi-square at which an expected step has lost half its say


@dataclass(slots=True)
class DisparityOffset:
    """What is too much in every disparity, because the eyes have turned since they were calibrated.

    It would scale the whole path, and the parallax of near against far points shows it.
    """

    pixels: float = 0.0
    information: float = 0.0
    pull: float = 0.0

    def learn(self, information: float, slope: float) -> None:
        """From the curvature and the slope of a window's cost."""
        self.information = OFFSET_MEMORY * self.information + information
        self.pull = OFFSET_MEMORY * self.pull + information * self.pixels - slope
        estimate = self.pull / (self.information + TRACKING_BIAS**-2)
        self.pixels = estimate**3 / (estimate**2 + TRACKING_BIAS**2)


class StereoWindow:
    """Poses are odom_from_camera, the oldest first and fixed. Points are in order of id.

    A point is y/x, z/x and 1/x in its anchor: a constant, the pose from which it was first seen.
    """

    def __init__(self, camera: StereoCamera, pose: Matrix, offset: DisparityOffset) -> None:
        self._camera, self.offset = camera, offset
        self.poses: Stack = pose[None].copy()
        # The step to each view as it was expected, and its deviations.
        self._links, self._link_sigmas = np.zeros((VIEWS, 4, 4)), np.zeros((VIEWS, 6))
        self.ids: Indices = np.zeros(0, np.int64)
        self.points, self.nearness_variances = np.zeros((0, 3)), np.zeros(0)
        self._anchors: Stack = np.zeros((0, 4, 4))
        self._sightings: Stack = np.zeros((0, VIEWS, 6))  # the measurement, and its weights

    def rays(self, ids: Indices) -> Matrix:
        """These points, homogeneous, in the odom frame."""
        rows = np.searchsorted(self.ids, ids)
        anchors = self._anchors[rows]
        return np.asarray(
            anchors[:, :, 0] + np.einsum("nij,nj->ni", anchors[:, :, 1:], self.points[rows])
        )

    def add_points(self, ids: Indices, measurements: Matrix, variances: Matrix) -> None:
        """First seen in the newest view. The ids are larger than any before."""
        sightings, camera = np.zeros((len(ids), VIEWS, 6)), self._camera
        sightings[:, len(self.poses) - 1] = np.hstack([measurements, variances**-0.5])
        spreads = variances[:, 2] / (camera.focal * camera.baseline) ** 2
        self.ids = np.append(self.ids, ids)
        self.points = np.vstack(
            [self.points, camera.rays(measurements - (0, 0, self.offset.pixels))[:, 1:]]
        )
        self.nearness_variances = np.append(self.nearness_variances, spreads)
        self._anchors = np.vstack([self._anchors, np.tile(self.poses[-1], (len(ids), 1, 1))])
        self._sightings = np.vstack([self._sightings, sightings])

    def add_view(
        self, pose: Matrix, link: tuple[Matrix, Vector], ids: Indices, measurements: Matrix,
        variances: Matrix,
    ) -> None:  # fmt: skip
        if len(self.poses) == VIEWS:
            self.poses = self.poses[1:]
            self._links[:-1], self._link_sigmas[:-1] = self._links[1:], self._link_sigmas[1:]
            self._sightings[:, :-1], self._sightings[:, -1] = self._sightings[:, 1:], 0.0
        rows = np.searchsorted(self.ids, ids)
        self._sightings[rows, len(self.poses)] = np.hstack([measurements, variances**-0.5])
        self._links[len(self.poses)], self._link_sigmas[len(self.poses)] = link
        self.poses = np.vstack([self.poses, pose[None]])
        useful = np.count_nonzero(self._sightings[:, :, 3], axis=1) > 1
        useful[rows] = True
        self._keep(useful)

    def drop_view(self) -> None:
        """The newest, which was too like the one before to be worth a place."""
        self.poses = self.poses[:-1]
        self._sightings[:, len(self.poses)] = 0.0

    def forget(self, ids: Indices) -> None:
        kept = np.ones(len(self.ids), bool)
        kept[np.searchsorted(self.ids, ids)] = False
        self._keep(kept)

    def adjust(self) -> tuple[Matrix, Vector]:
        """Returns the covariance of the newest step, and each point's chi-square per freedom."""
        size = 6 * len(self.poses)
        covariance, step = np.zeros((size, size)), np.zeros(size + 1)
        for _ in range(ROUNDS):
            system, eliminated, misfits = _reduce(
                self._camera.optics, self.offset.pixels, self.poses, self._anchors, self.points,
                self._sightings,
            )  # fmt: skip
            _add_links(system, self.poses, self._links, self._link_sigmas)
            covariance[6:, 6:] = np.linalg.inv(system[6:size, 6:size])
            step[:size] = -covariance @ system[:size, -1]
            if not np.isfinite(step).all():
                raise np.linalg.LinAlgError("the window has no solution")
            self.nearness_variances = _move(self.poses, self.points, eliminated, step)
        ties, (curvature, slope) = system[size, :size], system[size, size:]
        self.offset.learn(
            float(curvature - ties @ covariance @ ties), float(slope + ties @ step[:size])
        )
        newest = np.hstack([-adjoint(inverse(self.poses[-1]) @ self.poses[-2]), np.eye(6)])
        return newest @ covariance[-12:, -12:] @ newest.T, misfits

    def _keep(self, kept: NDArray[Any]) -> None:
        self.ids, self.points = self.ids[kept], self.points[kept]
        self.nearness_variances = self.nearness_variances[kept]
        self._anchors, self._sightings = self._anchors[kept], self._sightings[kept]


@kernel
def _reduce(
    optics: Vector, offset: float, poses: Stack, anchors: Stack, points: Matrix, sightings: Stack
) -> tuple[Matrix, Stack, Vector]:
    """The normal equations of poses and offset by Schur complement; the gradient is appended.

    Of each point it keeps, whitened, its ties to those columns, and below them its own factor.
    """
    count, size = poses.shape[0], 6 * poses.shape[0] + 2
    system, misfits = np.zeros((size, size)), np.zeros(points.shape[0])
    eliminated = np.zeros((points.shape[0], 3, size + 3))
    views, view, rows = np.empty_like(poses), np.eye(4), np.zeros((3, WIDTH + 1))
    own = np.empty((3, 3))
    for k in range(count):
        relate(inverse(poses[k]), np.eye(4), views[k])
    for index in range(points.shape[0]):
        ties, first, seen = eliminated[index], size - 2, 0
        own[:] = 0.0
        for k in range(count):
            if sightings[index, k, 3] == 0:
                continue
            relate(views[k], anchors[index], view)
            if not reproject(optics, view, points[index], sightings[index, k], rows):
                misfits[index] = math.inf
                continue
            rows[2, RESIDUAL], rows[2, WIDTH] = rows[2, RESIDUAL] + offset, 1.0
            misfits[index] += weigh(rows, sightings[index, k, 3:], CHI2_3DOF_99)
            first, seen = min(first, 6 * k), seen + 1
            for r in range(8):
                source, column = (r, 6 * k + r) if r < 6 else (WIDTH + 6 - r, size - 8 + r)
                a, b, c = rows[0, source], rows[1, source], rows[2, source]
                for i in range(min(r + 1, 6)):
                    system[column, 6 * k + i] += a * rows[0, i] + b * rows[1, i] + c * rows[2, i]
                for i in range(3):
                    ties[i, column] += (
                        a * rows[0, POINT + i] + b * rows[1, POINT + i] + c * rows[2, POINT + i]
                    )
                if r >= 6:
                    system[column, size - 2] += c * rows[2, WIDTH]
            for r in range(3):
                for i in range(9):
                    own[r, i % 3] += rows[i // 3, POINT + r] * rows[i // 3, POINT + i % 3]
        misfits[index] /= 3 * max(seen - 1, 1)
        if not factorise(own):
            ties[:], own[:], misfits[index] = 0.0, 1.0, math.inf
        for r in range(3):
            for i in range(3):
                ties[r, size + i] = own[r, i]
            for i in range(r):
                for column in range(first, size):
                    ties[r, column] -= own[r, i] * ties[i, column]
            for column in range(first, size):
                ties[r, column] /= own[r, r]
        x, y, z = ties[0, first:], ties[1, first:], ties[2, first:]
        for r in range(size - first):
            a, b, c, line = x[r], y[r], z[r], system[first + r, first:]
            for i in range(r + 1 if a or b or c else 0):
                line[i] -= a * x[i] + b * y[i] + c * z[i]
    for r in range(size):
        for i in range(r):
            system[i, r] = system[r, i]
    return system[:-1], eliminated, misfits


@kernel
def _add_links(system: Matrix, poses: Stack, links: Stack, sigmas: Matrix) -> None:
    """The expected steps hold whatever direction the points leave loose."""
    step, error = np.eye(4), np.eye(4)
    for view in range(1, poses.shape[0]):
        relate(inverse(poses[view - 1]), poses[view], step)
        relate(inverse(links[view]), step, error)
        turn, back, rows = vector_from_rotation(error), adjoint(inverse(step)), np.zeros((6, 13))
        strain, first = 0.0, 6 * view - 6
        for r in range(6):
            for c in range(6):
                rows[r, c] = -back[r, c]
            rows[r, 6 + r], rows[r, 12] = 1.0, error[r, 3] if r < 3 else turn[r - 3]
            strain += (rows[r, 12] / sigmas[view, r]) ** 2 / LINK_TOLERANCE
        for k in range(6):
            for r in range(12):
                weighted = rows[k, r] / (sigmas[view, k] ** 2 * (1 + strain))
                system[first + r, -1] += weighted * rows[k, 12]
                for c in range(12):
                    system[first + r, first + c] += weighted * rows[k, c]


@kernel
def _move(poses: Stack, points: Matrix, eliminated: Stack, step: Vector) -> Vector:
    """Take the poses' step, and the points' that follows. Returns the variance of each 1/x."""
    size, variances, pull = step.size, np.empty(points.shape[0]), np.empty(3)
    for k in range(poses.shape[0]):
        relate(retract(poses[k], step[6 * k : 6 * k + 6]), np.eye(4), poses[k])
    for index in range(points.shape[0]):
        ties = eliminated[index]
        for c in range(2, -1, -1):
            pull[c] = ties[c, size]
            for r in range(size):
                pull[c] += ties[c, r] * step[r]
            for r in range(c + 1, 3):
                pull[c] -= ties[r, size + 1 + c] * pull[r]
            pull[c] /= ties[c, size + 1 + c]
            points[index, c] -= pull[c]
        variances[index] = 1 / ties[2, size + 3] ** 2
    return variances
