"""The last few views and their points, adjusted together on reprojection error."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.stereo.reprojection import (
    GATE,
    POINT,
    RESIDUAL,
    WIDTH,
    relate,
    reproject,
    weigh,
)
from robot_runtime.geometry.small import factorise, whiten
from robot_runtime.geometry.spatial import adjoint, inverse, moved, vector_from_rotation
from robot_runtime.geometry.stereo import StereoCamera

VIEWS, ROUNDS = 6, 2
LINK_TOLERANCE = 20.0  # chi-square at which an expected step has lost half its say


class Window:
    """Poses are odom_from_camera, the oldest first and fixed. Points are in order of id.

    A point is y/x, z/x and 1/x in its anchor: a constant, the pose from which it was first seen.
    """

    def __init__(self, camera: StereoCamera, pose: Matrix) -> None:
        self._camera = camera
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
        self.points = np.vstack([self.points, camera.rays(measurements)[:, 1:]])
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
        optics, count, size = self._camera.optics, len(self.poses), 6 * len(self.poses)
        for _ in range(ROUNDS):
            system, eliminated, misfits = _reduce(
                optics, self.poses, self._anchors, self.points, self._sightings
            )
            _add_links(system, self.poses, self._links, self._link_sigmas)
            covariance = np.zeros((size, size))
            covariance[6:, 6:] = np.linalg.inv(system[6:, 6:-1])
            step = -covariance @ system[:, -1]
            self.nearness_variances = _move(self.poses, self.points, eliminated, step)
        newest = np.hstack([-adjoint(inverse(self.poses[-1]) @ self.poses[-2]), np.eye(6)])
        return newest @ covariance[6 * count - 12 :, 6 * count - 12 :] @ newest.T, misfits

    def _keep(self, kept: NDArray[Any]) -> None:
        self.ids, self.points = self.ids[kept], self.points[kept]
        self.nearness_variances = self.nearness_variances[kept]
        self._anchors, self._sightings = self._anchors[kept], self._sightings[kept]


@kernel
def _reduce(
    optics: Vector, poses: Stack, anchors: Stack, points: Matrix, sightings: Stack
) -> tuple[Matrix, Stack, Vector]:
    """The poses' normal equations by Schur complement, with the gradient as a last column.

    Of each point it keeps its own factor, and its whitened ties to the poses and its gradient.
    """
    count, size = poses.shape[0], 6 * poses.shape[0]
    system, misfits = np.zeros((size, size + 1)), np.zeros(points.shape[0])
    eliminated = np.zeros((points.shape[0], size + 4, 3))
    views, view, rows = np.empty_like(poses), np.eye(4), np.empty((3, WIDTH))
    for k in range(count):
        relate(inverse(poses[k]), np.eye(4), views[k])
    for index in range(points.shape[0]):
        ties, first, last, seen = eliminated[index], size, 0, 0
        own = ties[size + 1 :]
        for k in range(count):
            sighting = sightings[index, k]
            if sighting[3] == 0:
                continue
            relate(views[k], anchors[index], view)
            if not reproject(optics, view, points[index], sighting, rows):
                misfits[index] = math.inf
                continue
            misfits[index] += weigh(rows, sighting[3:], GATE)
            first, last, seen = min(first, 6 * k), 6 * k + 6, seen + 1
            for row in rows:
                for r in range(6):
                    system[6 * k + r, size] += row[r] * row[RESIDUAL]
                    for c in range(r + 1):
                        system[6 * k + r, 6 * k + c] += row[r] * row[c]
                    for c in range(3):
                        ties[6 * k + r, c] += row[r] * row[POINT + c]
                for r in range(3):
                    ties[size, r] += row[POINT + r] * row[RESIDUAL]
                    for c in range(3):
                        own[r, c] += row[POINT + r] * row[POINT + c]
        misfits[index] /= 3 * max(seen - 1, 1)
        if not factorise(own):
            ties[:], misfits[index] = 0.0, math.inf
            own[0, 0] = own[1, 1] = own[2, 2] = 1.0
        whiten(own, ties[size])
        for r in range(first, last):
            whiten(own, ties[r])
            a, b, c = ties[r, 0], ties[r, 1], ties[r, 2]
            system[r, size] -= a * ties[size, 0] + b * ties[size, 1] + c * ties[size, 2]
            for k in range(first, r + 1):
                system[r, k] -= a * ties[k, 0] + b * ties[k, 1] + c * ties[k, 2]
    for r in range(size):
        for c in range(r):
            system[c, r] = system[r, c]
    return system, eliminated, misfits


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
        relate(moved(poses[k], step[6 * k : 6 * k + 6]), np.eye(4), poses[k])
    for index in range(points.shape[0]):
        ties = eliminated[index]
        own = ties[size + 1 :]
        for c in range(2, -1, -1):
            pull[c] = ties[size, c]
            for r in range(size):
                pull[c] += ties[r, c] * step[r]
            for r in range(c + 1, 3):
                pull[c] -= own[r, c] * pull[r]
            pull[c] /= own[c, c]
            points[index, c] -= pull[c]
        variances[index] = 1 / own[2, 2] ** 2
    return variances
