"""The map of the stereo EKF: keyframe poses in its state, and landmarks anchored to them.

A landmark that is no longer tracked is marginalised, and kept as a point in a keyframe's frame.
So closing a loop moves the whole map, at the cost of a state that holds only the keyframes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector
from robot_runtime.estimation.core.ekf import HEADING, OTHER
from robot_runtime.estimation.core.table import (
    LARGEST,
    Rows,
    Table,
    columns_of,
    require,
    require_covariances,
    rows_from,
)
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.geometry.arrays import times
from robot_runtime.geometry.covariance import rotations, transport_jacobians
from robot_runtime.geometry.se2 import wrap

_LANDMARK = [
    ("id", np.int64),
    ("keyframe", np.int64),
    ("point", np.float64, 3),  # in the frame of the keyframe
    ("covariance", np.float64, (3, 3)),
    ("failed_searches", np.int64),  # in a row
]
_THREE = np.arange(3)  # the entries of a pose or a point, from its slot on


class KeyframeConstraint(NamedTuple):
    """The robot's pose in the map, as the landmarks of one keyframe show it."""

    keyframe: int
    pose: Vector
    covariance: Matrix  # relative to the keyframe

    def innovation(self, pose: Vector) -> Vector:
        return np.append(self.pose[:2] - pose[:2], wrap(self.pose[2] - pose[2]))


def keyframe_capacity(max_landmarks: int, saved: Mapping[str, Rows] | None) -> int:
    """As configured, or more for a saved map that needs more."""
    stored = saved["keyframes.pose"].size // 3 if saved and "keyframes.pose" in saved else 0
    configured = max_landmarks // PARAMETERS.landmarks_per_keyframe
    return max(configured, min(stored, PARAMETERS.max_saved_keyframes))


class EkfKeyframeMap:
    """Shares the filter's state. `appearance` has the front end's fields of a landmark."""

    def __init__(self, ekf: StereoEkf, capacity: int, appearance: list[Any]) -> None:
        self._ekf = ekf
        self._state = ekf.state
        self._capacity = capacity
        self._slots: Indices = np.zeros(0, np.int64)  # of the keyframes, the oldest first
        self._table = Table(np.zeros(0, np.dtype(_LANDMARK + appearance)))
        self._seen_at_travel: Vector = np.zeros(0)  # of each landmark
        self._frozen_covariance: Matrix | None = None  # of all keyframes, kept out of the state
        self.reference: int | None = None  # the keyframe that anchors newly stored landmarks

    @property
    def poses(self) -> Matrix:
        return self._ekf.means(self._slots)

    @property
    def landmarks(self) -> Rows:
        return self._table.rows

    def travel_since_seen(self, rows: Indices) -> Vector:
        return self._ekf.travel - self._seen_at_travel[rows]

    def mark_seen(self, rows: Indices) -> None:
        self._seen_at_travel[rows] = self._ekf.travel

    def record_search(self, sought: Indices, found: Indices) -> None:
        self.landmarks["failed_searches"][sought] += 1
        self.landmarks["failed_searches"][found] = 0

    def robot_covariances(self) -> Stack:
        """The covariance of the robot's pose relative to each keyframe."""
        return self._relative_covariances(self._slots, np.zeros_like(self._slots))

    def frozen_covariance(self, row: int) -> Matrix:
        """Of this landmark's keyframe, if the map is frozen. Otherwise the state includes it."""
        if self._frozen_covariance is None:
            return np.zeros((3, 3))
        indices = 3 * self.landmarks["keyframe"][row] + _THREE
        return self._frozen_covariance[np.ix_(indices, indices)]

    def choose_anchor_keyframe(self) -> None:
        """Take the nearest keyframe, or add one at the robot's pose if none is near."""
        pose = self._ekf.pose
        distances = _effective_distances(self.poses - pose, self.robot_covariances())
        if len(distances) and distances.min() < PARAMETERS.keyframe_spacing_m:
            self.reference = int(distances.argmin())
            return
        if len(self._slots) >= self._capacity:
            self._merge_closest_keyframes()
        slot = self._ekf.allocate(HEADING)
        self._state.assign(slot, pose, _THREE, np.eye(3), np.zeros((3, 3)))
        self.reference = len(self._slots)
        self._slots = np.append(self._slots, slot)

    def positions(self, rows: Indices) -> tuple[Matrix, Stack]:
        """Landmarks in the map frame, with their covariances relative to their keyframes."""
        return self._to_map(self.landmarks, rows)

    def marginals(self, landmarks: Rows) -> tuple[Matrix, Stack]:
        """Positions in the map frame, with covariances that include those of the keyframes."""
        keyframes = landmarks["keyframe"]
        points, covariances = self._to_map(landmarks, slice(None))
        d_keyframe = _point_jacobians(points - self.poses[keyframes])
        of_keyframes = self._joint_covariances(self._slots[:, None] + _THREE)[keyframes]
        return points, covariances + d_keyframe @ of_keyframes @ d_keyframe.swapaxes(1, 2)

    def anchored(self, slots: Indices, landmarks: Rows) -> Rows:
        """A copy of `landmarks`, with the filter's points in the reference keyframe's frame."""
        landmarks = landmarks.copy()
        if not len(slots):
            return landmarks
        assert self.reference is not None
        anchor = self._slots[self.reference] + _THREE
        x, y, yaw = self._state.mean[anchor].tolist()
        keyframe_from_map = rotations(-yaw)
        offsets = self._ekf.means(slots) - (x, y, 0.0)
        d_keyframe = -_point_jacobians(offsets)
        d_point = np.broadcast_to(np.eye(3), d_keyframe.shape)
        jacobians = keyframe_from_map @ np.concatenate([d_point, d_keyframe], axis=2)
        indices = np.hstack([slots[:, None] + _THREE, np.tile(anchor, (len(slots), 1))])
        covariances = jacobians @ self._joint_covariances(indices) @ jacobians.swapaxes(1, 2)
        floor = PARAMETERS.min_landmark_sigma_m**2 * np.eye(3)
        landmarks["keyframe"] = self.reference
        landmarks["point"] = times(keyframe_from_map, offsets)
        landmarks["covariance"] = (covariances + covariances.swapaxes(1, 2)) / 2 + floor
        return landmarks

    def store(
        self, slots: Indices, landmarks: Rows, neighbours: Indices, neighbour_points: Matrix
    ) -> None:
        """Copy points of the filter into the map, but not where one of `neighbours` is already."""
        offsets = neighbour_points - self._ekf.means(slots)[:, None]
        close = (offsets**2).sum(axis=2) < PARAMETERS.landmark_spacing_m**2
        fresh = self.landmarks["failed_searches"][neighbours] < PARAMETERS.stale_after_searches
        wanted = ~(close & fresh).any(axis=1)
        # A point with only stale neighbours replaces the first, and then blocks later points there.
        replaces = close & (close.cumsum(axis=1) == 1) & wanted[:, None]
        already_replaced = replaces.cumsum(axis=0) > replaces
        wanted &= ~(close & already_replaced).any(axis=1)

        landmarks = self.anchored(slots[wanted], landmarks[wanted])
        replacing, replaced = np.nonzero(replaces[wanted])
        self.landmarks[neighbours[replaced]] = landmarks[replacing]
        self.mark_seen(neighbours[replaced])
        new = np.delete(landmarks, replacing)
        self._table.extend(new)
        self._seen_at_travel = np.append(self._seen_at_travel, np.full(len(new), self._ekf.travel))

    def reactivate(self, row: int) -> int:
        """Put a landmark back into the filter, and return its slot."""
        (point,), (covariance,) = self.positions(np.array([row]))
        anchor = self._slots[self.landmarks["keyframe"][row]] + _THREE
        slot = self._ekf.allocate(OTHER)
        d_keyframe = _point_jacobians(point - self._state.mean[anchor])
        self._state.assign(slot, point, anchor, d_keyframe, covariance)
        return slot

    def close_loop(self, constraint: KeyframeConstraint) -> None:
        """An EKF update by the robot's pose relative to the keyframe."""
        anchor = self._slots[constraint.keyframe] + _THREE
        d_keyframe = -transport_jacobians(constraint.pose - self._state.mean[anchor])
        whitening = np.linalg.inv(np.linalg.cholesky(constraint.covariance))
        jacobian = whitening @ np.hstack([np.eye(3), d_keyframe])
        innovation = whitening @ constraint.innovation(self._ekf.pose)
        indices = np.tile(np.concatenate([_THREE, anchor]), (3, 1))
        self._state.update(indices, jacobian, innovation, np.ones(3), True)

    def relocalise(self, constraint: KeyframeConstraint) -> None:
        """Replace the robot's pose, of which the filter knew nothing."""
        anchor = self._slots[constraint.keyframe] + _THREE
        d_keyframe = transport_jacobians(constraint.pose - self._state.mean[anchor])
        self._state.assign(0, constraint.pose, anchor, d_keyframe, constraint.covariance)

    def tables(self, landmarks: Rows) -> dict[str, Rows]:
        indices = (self._slots[:, None] + _THREE).ravel()
        return {
            "keyframes.pose": self.poses,
            "keyframes.covariance": self._state.covariance[np.ix_(indices, indices)],
            **columns_of("landmarks", landmarks),
        }

    def load(self, tables: Mapping[str, Rows], frozen: bool) -> None:
        """The keyframes of a `frozen` map get no covariance, so that no update moves them."""
        poses = rows_from("keyframes", np.dtype([("pose", np.float64, 3)]), tables)["pose"]
        key = "keyframes.covariance"
        covariance = tables.get(key, np.zeros(0))
        require(0 < len(poses) <= self._capacity, key)
        require(covariance.shape == (poses.size, poses.size), key)
        require((np.abs(covariance) < LARGEST).all(), key)
        require_covariances((covariance + 1e-6 * np.eye(poses.size))[None], key)
        landmarks = rows_from("landmarks", self.landmarks.dtype, tables)
        require(np.isin(landmarks["keyframe"], np.arange(len(poses))).all(), "landmarks.keyframe")
        require_covariances(landmarks["covariance"], "landmarks.covariance")

        self._slots = np.array([self._ekf.allocate(HEADING) for _ in poses])
        indices = (self._slots[:, None] + _THREE).ravel()
        self._state.mean[indices] = poses.ravel()
        self._state.covariance[np.ix_(indices, indices)] = 0.0 if frozen else covariance
        self._frozen_covariance = covariance if frozen else None
        self._table = Table(landmarks)
        self._seen_at_travel = np.full(len(landmarks), -np.inf)

    def _to_map(self, landmarks: Rows, rows: Indices | slice) -> tuple[Matrix, Stack]:
        origins = self.poses[landmarks["keyframe"][rows]]
        map_from_keyframe = rotations(origins[:, 2])
        origins[:, 2] = 0.0
        points = origins + np.einsum("nij,nj->ni", map_from_keyframe, landmarks["point"][rows])
        covariances = landmarks["covariance"][rows]
        return points, map_from_keyframe @ covariances @ map_from_keyframe.swapaxes(1, 2)

    def _joint_covariances(self, indices: Indices) -> Stack:
        """The covariance of each row of state indices."""
        return np.asarray(self._state.covariance[indices[:, :, None], indices[:, None, :]])

    def _relative_covariances(self, firsts: Indices, seconds: Indices) -> Stack:
        """The covariance of each second pose relative to the first. Both are given by slot."""
        offsets = self._ekf.means(seconds) - self._ekf.means(firsts)
        jacobians = np.empty((len(firsts), 3, 6))
        jacobians[:, :, :3] = np.eye(3)
        jacobians[:, :, 3:] = -transport_jacobians(offsets)
        indices = np.hstack([seconds[:, None] + _THREE, firsts[:, None] + _THREE])
        return np.asarray(jacobians @ self._joint_covariances(indices) @ jacobians.swapaxes(1, 2))

    def _merge_closest_keyframes(self) -> None:
        """Marginalise one keyframe, and anchor its landmarks to the keyframe before."""
        poses, landmarks = self.poses, self.landmarks
        relative = self._relative_covariances(self._slots[:-1], self._slots[1:])
        kept = int(_effective_distances(np.diff(poses, axis=0), relative).argmin())
        removed = kept + 1
        rows = np.flatnonzero(landmarks["keyframe"] == removed)
        points, covariances = self.positions(rows)
        d_removed = _point_jacobians(points - poses[removed])
        covariances += d_removed @ relative[kept] @ d_removed.swapaxes(1, 2)
        x, y, yaw = poses[kept]
        kept_from_map = rotations(-yaw)
        landmarks["point"][rows] = (points - (x, y, 0.0)) @ kept_from_map.T
        landmarks["covariance"][rows] = kept_from_map @ covariances @ kept_from_map.T
        landmarks["keyframe"][landmarks["keyframe"] >= removed] -= 1
        self._ekf.marginalise(int(self._slots[removed]))
        self._slots = np.delete(self._slots, removed)


def position_sigmas(covariances: Stack) -> Vector:
    """The root mean square error in x and y."""
    return np.asarray(np.sqrt(np.maximum(covariances[:, 0, 0] + covariances[:, 1, 1], 0)))


def _effective_distances(offsets: Matrix, covariances: Stack) -> Vector:
    """Two poses that are uncertain relative to each other count as further apart."""
    distances = np.hypot(offsets[:, 0], offsets[:, 1])
    return np.asarray(distances + PARAMETERS.metres_per_sigma * position_sigmas(covariances))


def _point_jacobians(offsets: Matrix) -> Stack:
    """Of points in the planar pose that anchors them. A turn does not change a point's height."""
    jacobians = transport_jacobians(offsets)
    jacobians[..., 2, 2] = 0.0
    return jacobians
