"""The filter's Gaussian: calibration, the last few poses of the camera, and landmarks.

A pose has the viewpoint as its origin and the robot's axes. Its error is a shift and then a turn,
both in the axes of the filter's frame. A landmark is `anchor + (1, u, v) axes / nearness`, with a
constant anchor and constant axes, so that a point at infinity is one whose nearness is zero.
Slots that are not in use have no variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, kernel
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.omni_smoother.views import misses, ray_jacobians, true_rays
from robot_runtime.geometry.arrays import lengths, times
from robot_runtime.geometry.se3 import in_map_axes, normalised
from robot_runtime.geometry.sim3 import from_tangents, skews
from robot_runtime.geometry.two_views import tangents

# The wheels' turn scale, drift and crab; by how much stamps are late; the mirror's centre.
WHEELS, DELAY, CENTRE, HEAD = slice(0, 3), 3, slice(4, 6), 6
HEAD_SIGMAS = np.array([0.1, 0.02, 0.05, 0.05, 1.5, 1.5])
POSES = 8
FIRST_LANDMARK = HEAD + 6 * POSES
DEEP = 0.15  # the relative deviation of a nearness that counts as a depth
WITNESSES, LEAST_BASELINE = 15, 0.05  # depths, or metres, that tell the scale

LANDMARK = np.dtype(
    [
        ("id", np.int64),  # -1: the slot is free
        ("track", np.int64),  # -1: it is not being followed
        ("anchor", np.float64, 3),
        ("axes", np.float64, (3, 3)),  # in rows
        ("sightings", np.int64),
        ("misses", np.int64),  # in a row
        ("looks", np.uint8, 128),
    ]
)


@dataclass(frozen=True, slots=True, eq=False)
class Mean:
    head: Vector
    poses: Matrix
    points: Matrix  # u, v and nearness

    def moved(self, step: Vector) -> "Mean":
        changes, poses = step[HEAD:FIRST_LANDMARK].reshape(-1, 6), self.poses.copy()
        poses[:, :3, :3] = from_tangents(changes)[:, :3, :3] @ poses[:, :3, :3]
        poses[:, :3, 3] += changes[:, :3]
        points = self.points + step[FIRST_LANDMARK:].reshape(-1, 3)
        return Mean(self.head + step[:HEAD], poses, points)


def pose_columns(slots: Indices | int) -> IndexRows:
    return HEAD + 6 * np.asarray(slots)[..., None] + np.arange(6)


def landmark_columns(slots: Indices) -> IndexRows:
    return FIRST_LANDMARK + 3 * slots[:, None] + np.arange(3)


def levers(offsets: Matrix) -> Matrix:
    """Take a pose's error to that of one which is rigidly tied to it, `offsets` away."""
    result = np.tile(np.eye(6), (*offsets.shape[:-1], 1, 1))
    result[..., :3, 3:] = -skews(offsets)
    return result


class State:
    """`now` is the slot of the newest pose. The slots are used in turn."""

    def __init__(self, capacity: int, pose: Matrix) -> None:
        self.mean = Mean(np.zeros(HEAD), np.tile(pose, (POSES, 1, 1)), np.zeros((capacity, 3)))
        self.size, self.now = FIRST_LANDMARK + 3 * capacity, 0
        self.covariance = np.diag(np.append(HEAD_SIGMAS**2, np.zeros(self.size - HEAD)))
        self.landmarks: Rows = np.zeros(capacity, LANDMARK)
        self.landmarks["id"] = self.landmarks["track"] = -1

    @property
    def pose(self) -> Matrix:
        return np.asarray(self.mean.poses[self.now])

    def block(self, columns: IndexRows) -> Matrix:
        """The covariance of each row of columns."""
        return np.asarray(self.covariance[columns[..., None], columns[..., None, :]])

    def pose_covariance(self, slot: int) -> Matrix:
        """Of a change in the pose's own frame."""
        back = self.mean.poses[slot, :3, :3].T
        return in_map_axes(back, self.block(pose_columns(slot)))

    def predict(self, step: Matrix, slopes: Matrix, noise: Matrix) -> None:
        """A new pose replaces the oldest. `slopes` in the head and `noise` are in its own frame."""
        before, sources = self.pose.copy(), np.append(np.arange(HEAD), pose_columns(self.now))
        self.now = (self.now + 1) % POSES
        self.mean.poses[self.now] = after = normalised(before @ step)
        turn = np.kron(np.eye(2), after[:3, :3])
        jacobian = np.hstack([turn @ slopes, levers((after - before)[:3, 3])])
        rows = self.spread(sources[None], jacobian[None])
        self._assign(pose_columns(self.now), rows, (turn @ noise @ turn.T)[None])

    def add(
        self, slots: Indices, poses: Indices, views: Matrix, variances: Vector, nearness: Vector,
        sigmas: Vector,
    ) -> None:  # fmt: skip
        """Landmarks along the rays that these poses saw, with all their correlations."""
        cameras = self.mean.poses[poses]
        rays = times(cameras[:, :3, :3], true_rays(views, self.mean.head[CENTRE]))
        across = tangents(rays)
        self.landmarks["anchor"][slots] = cameras[:, :3, 3]
        self.landmarks["axes"][slots] = np.concatenate([rays[:, None], across], axis=1)
        self.mean.points[slots] = nearness[:, None] * [0, 0, 1]
        by_pixel = across @ cameras[:, :3, :3] @ ray_jacobians(views)
        jacobian, noise = np.zeros((len(slots), 3, 8)), np.zeros((len(slots), 3, 3))
        jacobian[:, :2, :3] = nearness[:, None, None] * across
        jacobian[:, 2, :3] = -(nearness[:, None] ** 2) * rays
        jacobian[:, :2, 3:6], jacobian[:, :2, 6:] = -across @ skews(rays), -by_pixel
        noise[:, :2, :2] = variances[:, None, None] * by_pixel @ by_pixel.swapaxes(1, 2)
        noise[:, 2, 2] = sigmas**2
        rows = self.spread(_with_centre(pose_columns(poses)), jacobian)
        self._assign(landmark_columns(slots).ravel(), rows, noise)

    def remove(self, slots: Indices) -> None:
        columns = landmark_columns(slots).ravel()
        self.covariance[columns] = self.covariance[:, columns] = 0.0
        self.landmarks["id"][slots] = self.landmarks["track"][slots] = -1
        self.landmarks["axes"][slots] = self.mean.points[slots] = 0.0

    def spread(self, columns: IndexRows, jacobian: Matrix) -> sparse.csr_array:
        """Blocks of rows, each with its own columns, as one matrix."""
        count, height, width = jacobian.shape
        starts = width * np.arange(count * height + 1)
        entries = jacobian.ravel(), columns.repeat(height, axis=0).ravel(), starts
        return sparse.csr_array(entries, shape=(count * height, self.size))

    def towards(self, mean: Mean, slots: Indices | slice, places: Matrix) -> Matrix:
        """From `places` to each landmark, times its nearness."""
        own, points = self.landmarks, mean.points[slots]
        axes = own["axes"][slots]
        rays = axes[:, 0] + points[:, :1] * axes[:, 1] + points[:, 1:2] * axes[:, 2]
        return np.asarray(rays + points[:, 2:] * (own["anchor"][slots] - places))

    def sight(
        self, mean: Mean, poses: Indices, slots: Indices, views: Matrix
    ) -> tuple[Matrix, sparse.csr_array]:
        """By how many pixels each landmark misses its view, and the Jacobian of that."""
        cameras, nearness = mean.poses[poses], mean.points[slots, 2, None, None]
        towards = self.towards(mean, slots, cameras[:, :3, 3])
        errors, slopes, by_turn = misses(views, mean.head[CENTRE], cameras[:, :3, :3], towards)
        by_point = slopes @ self._point_slopes(slots, cameras[:, :3, 3])
        by_centre = np.broadcast_to(np.eye(2), (len(slots), 2, 2))
        jacobian = np.concatenate([-nearness * slopes, by_turn, by_point, by_centre], axis=2)
        columns = _with_centre(np.hstack([pose_columns(poses), landmark_columns(slots)]))
        return errors, self.spread(columns, jacobian)

    def nearness_sigmas(self) -> Vector:
        return np.sqrt(np.maximum(self.covariance.diagonal()[FIRST_LANDMARK + 2 :: 3], 0))

    def deep(self) -> Indices:
        """The landmarks that have a depth."""
        return np.flatnonzero(self.nearness_sigmas() < DEEP * self.mean.points[:, 2])

    def positions(self, slots: Indices) -> tuple[Matrix, Matrix]:
        """Of landmarks that have a depth, with their covariances."""
        nearness = self.mean.points[slots, 2:]
        positions = self.towards(self.mean, slots, np.zeros(3)) / nearness
        slopes = self._point_slopes(slots, positions) / nearness[:, None]
        return positions, slopes @ self.block(landmark_columns(slots)) @ slopes.swapaxes(1, 2)

    def gauge(self, mean: Mean, middle: Vector) -> Matrix:
        """The seven changes that no ray shows: a shift, a turn and a stretch about `middle`."""
        offsets = mean.poses[:, :3, 3] - middle
        poses = np.concatenate([levers(offsets), np.hstack([offsets, 0 * offsets])[..., None]], 2)
        towards, points = self.towards(mean, slice(None), middle), mean.points[..., None]
        moves = np.concatenate([points[:, 2:] * np.eye(3), -skews(towards), towards[..., None]], 2)
        moves = self.landmarks["axes"] @ moves
        landmarks = -points * moves[:, :1]
        landmarks[:, :2] += moves[:, 1:]
        return np.vstack([np.zeros((HEAD, 7)), poses.reshape(-1, 7), landmarks.reshape(-1, 7)])

    def gauge_errors(self) -> Matrix:
        """Reads those seven off an error: the newest pose's, and the stretch.

        That is the mean of the depths', or while few are known, the longest baseline's.
        """
        reader, deep = np.zeros((7, self.size)), self.deep()
        reader[np.arange(6), pose_columns(self.now)] = 1.0
        back = self.mean.poses[:, :3, 3] - self.pose[:3, 3]
        if len(deep) < WITNESSES and (length := lengths(back).max()) > LEAST_BASELINE:
            far = int(lengths(back).argmax())
            reader[6, pose_columns(far)[:3]] = back[far] / length**2
            reader[6, pose_columns(self.now)[:3]] = -back[far] / length**2
        elif len(deep):
            place, nearness = self.pose[:3, 3], self.mean.points[deep, 2]
            towards = self.towards(self.mean, deep, place)
            weights = (nearness / self.nearness_sigmas()[deep]) ** 2
            along = towards * (weights / weights.sum() / lengths(towards) ** 2)[:, None]
            slopes = self._point_slopes(deep, place + towards / nearness[:, None])
            reader[6, landmark_columns(deep)] = (along[:, None] @ slopes)[:, 0]
            reader[6, pose_columns(self.now)[:3]] = -nearness @ along
        return reader

    def carry(self, change: Matrix, reader: Matrix, gains: Matrix | None = None) -> None:
        """Take gainsᵀ gains away, and then add `change` times what `reader` reads to every error.

        Both are done in place, on one triangle.
        """
        read, columns = reader @ self.covariance, self.covariance.T
        if gains is not None and len(gains):
            read -= (reader @ gains.T) @ gains
            columns = blas.dsyrk(-1.0, gains.T, 1.0, columns, overwrite_c=True)
        read += (read @ reader.T) @ change.T / 2
        self.covariance = blas.dsyr2k(1.0, change, read.T, 1.0, columns, overwrite_c=True).T
        _fill_upper(self.covariance)

    def rebase(self) -> None:
        """From now on, errors are relative to the newest pose. No estimate changes."""
        self.carry(-self.gauge(self.mean, self.pose[:3, 3])[:, :6], self.gauge_errors()[:6])

    def _point_slopes(self, slots: Indices, places: Matrix) -> Matrix:
        """The Jacobian of `towards` in u, v and nearness."""
        back = self.landmarks["anchor"][slots] - places
        return np.concatenate([self.landmarks["axes"][slots, 1:], back[:, None]], 1).swapaxes(1, 2)

    def _assign(self, columns: Indices, jacobian: sparse.csr_array, noise: Matrix) -> None:
        rows = jacobian @ self.covariance
        rows[:, columns] = jacobian @ rows.T
        self.covariance[columns], self.covariance[:, columns] = rows, rows.T
        blocks = columns.reshape(noise.shape[:2])
        self.covariance[blocks[..., None], blocks[:, None]] += noise


def _with_centre(columns: IndexRows) -> IndexRows:
    return np.hstack([columns, np.tile(np.arange(HEAD)[CENTRE], (len(columns), 1))])


@kernel
def _fill_upper(matrix: Matrix) -> None:
    """From the lower triangle, a few rows at a time so that their cache lines are used whole."""
    size = len(matrix)
    for first in range(0, size, 8):
        for c in range(first + 1, size):
            for r in range(first, min(first + 8, c)):
                matrix[np.uint64(r), np.uint64(c)] = matrix[np.uint64(c), np.uint64(r)]
