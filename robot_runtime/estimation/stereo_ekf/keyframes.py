"""The map behind the stereo filter: past poses in its state, and landmarks tied to those.

A landmark that is no longer followed leaves the state, and is kept as a point in the frame of a
place. So a loop that closes moves all the map, at the cost of a state of places alone.
"""

from collections.abc import Mapping
from typing import Any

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
from robot_runtime.geometry.arrays import times
from robot_runtime.geometry.covariance import rotations, transport_jacobians
from robot_runtime.geometry.se2 import wrap

LANDMARK = [
    ("id", np.int64),
    ("place", np.int64),
    ("point", np.float64, 3),  # in the frame of its place
    ("covariance", np.float64, (3, 3)),
    ("misses", np.int64),  # times in a row that it was looked for in vain
]
SPACING = 2.5  # metres between places, until there are too many
DOUBT_LENGTH = 20.0  # metres that each metre of deviation between two places counts as
LEAST_SPREAD = 0.005**2 * np.eye(3)  # of a landmark in its place's frame
CROWDED = 0.2  # metres between two landmarks, of which the map then keeps one
STALE = 4  # misses, after which a landmark yields to a new one
_POSE = np.arange(3)


class EkfKeyframeMap:
    """`extra` are the fields that a landmark has besides those of LANDMARK."""

    def __init__(self, estimator: StereoEkf, most: int, extra: list[Any]) -> None:
        self._filter, self._state, self.most = estimator, estimator.state, most
        self.slots: Indices = np.zeros(0, np.int64)  # in the order in which they were made
        self.table = Table(np.zeros(0, np.dtype(LANDMARK + extra)))
        self.seen_at: Vector = np.zeros(0)  # the filter's travel when each landmark was last seen
        self.home = -1  # the place that takes the landmarks which are lost now

    @property
    def poses(self) -> Matrix:
        return self._filter.points(self.slots)

    def errors(self) -> Stack:
        """For each place, the covariance of the robot's pose against it."""
        return self._between(self.slots, np.zeros(len(self.slots), np.int64))

    def settle(self) -> None:
        """Choose the home, or make a new place here."""
        distances = np.hypot(*(self.poses[:, :2] - self._state.mean[:2]).T)
        lengths = distances + DOUBT_LENGTH * _deviations(self.errors())
        if len(lengths) and lengths.min() < SPACING:
            self.home = int(lengths.argmin())
            return
        if len(self.slots) >= self.most:
            self._merge_two()
        slot = self._filter.allocate(HEADING)
        self._state.assign(slot, self._state.mean[:3].copy(), _POSE, np.eye(3), np.zeros((3, 3)))
        self.slots, self.home = np.append(self.slots, slot), len(self.slots)

    def located(self, rows: Indices | slice, table: Rows | None = None) -> tuple[Matrix, Stack]:
        """Landmarks in the map frame, with their covariances against their places."""
        table = self.table.rows if table is None else table
        poses = self.poses[table["place"][rows]]
        turns, poses[:, 2] = rotations(poses[:, 2]), 0.0
        points = poses + np.einsum("nij,nj->ni", turns, table["point"][rows])
        return points, turns @ table["covariance"][rows] @ turns.swapaxes(1, 2)

    def in_map(self, landmarks: Rows) -> tuple[Matrix, Stack]:
        """Their positions and whole covariances."""
        places, (points, covariances) = landmarks["place"], self.located(slice(None), landmarks)
        levers, columns = _levers(points - self.poses[places]), self.slots[:, None] + _POSE
        shared = self._state.covariance[columns[:, :, None], columns[:, None, :]][places]
        return points, covariances + levers @ shared @ levers.swapaxes(1, 2)

    def tied(self, slots: Indices, landmarks: Rows) -> Rows:
        """A copy of `landmarks`, with the filter's points in the frame of the home."""
        landmarks = landmarks.copy()
        if not len(slots):
            return landmarks
        state, homes = self._state, np.full_like(slots, self.slots[self.home])
        x, y, yaw = state.mean[homes[0] + _POSE].tolist()
        back, offsets = rotations(-yaw), self._filter.points(slots) - (x, y, 0.0)
        levers = _levers(offsets)
        jacobians = back @ np.concatenate([np.broadcast_to(np.eye(3), levers.shape), -levers], 2)
        columns = np.hstack([slots[:, None] + _POSE, homes[:, None] + _POSE])
        joint = state.covariance[columns[:, :, None], columns[:, None, :]]
        spreads = jacobians @ joint @ jacobians.swapaxes(1, 2)
        landmarks["place"], landmarks["point"] = self.home, times(back, offsets)
        landmarks["covariance"] = (spreads + spreads.swapaxes(1, 2)) / 2 + LEAST_SPREAD
        return landmarks

    def store(self, slots: Indices, landmarks: Rows, rivals: Indices, rival_points: Matrix) -> None:
        """Keep copies of the filter's points, except where one of the `rivals` is already."""
        offsets = rival_points - self._filter.points(slots)[:, None]
        crowding = (offsets**2).sum(axis=2) < CROWDED**2
        wanted = ~(crowding & (self.table.rows["misses"][rivals] < STALE)).any(axis=1)
        # One that is crowded by stale rivals alone replaces the first, which then crowds the rest.
        replaced = crowding & (crowding.cumsum(axis=1) == 1) & wanted[:, None]
        wanted &= ~(crowding & (replaced.cumsum(axis=0) > replaced)).any(axis=1)
        landmarks, replaced = self.tied(slots[wanted], landmarks[wanted]), replaced[wanted]
        new, rows = ~replaced.any(axis=1), rivals[np.nonzero(replaced)[1]]
        self.table.rows[rows], self.seen_at[rows] = landmarks[~new], self._filter.travel
        self.table.extend(landmarks[new])
        self.seen_at = np.append(self.seen_at, np.full(new.sum(), self._filter.travel))

    def revive(self, row: int) -> int:
        """Put a landmark into the filter again. Returns its slot."""
        (point,), (covariance,) = self.located(np.array([row]))
        place, slot = int(self.slots[self.table.rows["place"][row]]), self._filter.allocate(OTHER)
        lever = _levers(point - self._state.mean[place : place + 3])
        self._state.assign(slot, point, place + _POSE, lever, covariance)
        return slot

    def close_loop(self, place: int, pose: Vector, covariance: Matrix) -> None:
        """By the landmarks of this place, as it lies now, the robot is at `pose`."""
        mean, slot = self._state.mean, int(self.slots[place])
        residual = np.append(pose[:2] - mean[:2], wrap(pose[2] - mean[2]))
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        jacobian = whiten @ np.hstack(
            [np.eye(3), -transport_jacobians(pose - mean[slot : slot + 3])]
        )
        indices = np.tile(np.concatenate([_POSE, slot + _POSE]), (3, 1))
        self._state.update(indices, jacobian, whiten @ residual, np.ones(3), True)

    def put_robot(self, place: int, pose: Vector, covariance: Matrix) -> None:
        """As `close_loop`, for a robot that had no idea where it was."""
        slot = int(self.slots[place])
        lever = transport_jacobians(pose - self._state.mean[slot : slot + 3])
        self._state.assign(0, pose, slot + _POSE, lever, covariance)

    def tables(self, landmarks: Rows) -> dict[str, Rows]:
        columns = (self.slots[:, None] + _POSE).ravel()
        covariance = self._state.covariance[np.ix_(columns, columns)]
        tables = {"places.pose": self.poses, "places.covariance": covariance}
        return tables | columns_of("landmarks", landmarks)

    def load(self, tables: Mapping[str, Rows], frozen: bool) -> None:
        """The places of a `frozen` map have no doubt, so that nothing moves them."""
        poses = rows_from("places", np.dtype([("pose", np.float64, 3)]), tables)["pose"]
        covariance, size = tables.get("places.covariance", np.zeros(0)), poses.size
        require(
            covariance.shape == (size, size) and 0 < len(poses) <= self.most, "places.covariance"
        )
        require((np.abs(covariance) < LARGEST).all(), "places.covariance")
        require_covariances((covariance + 1e-6 * np.eye(size))[None], "places.covariance")
        landmarks = rows_from("landmarks", self.table.rows.dtype, tables)
        require(np.isin(landmarks["place"], np.arange(len(poses))).all(), "landmarks.place")
        require_covariances(landmarks["covariance"], "landmarks.covariance")
        self.slots = np.array([self._filter.allocate(HEADING) for _ in poses])
        columns = (self.slots[:, None] + _POSE).ravel()
        self._state.mean[columns] = poses.ravel()
        self._state.covariance[np.ix_(columns, columns)] = 0.0 if frozen else covariance
        self.table, self.seen_at = Table(landmarks), np.full(len(landmarks), -np.inf)

    def _between(self, firsts: Indices, seconds: Indices) -> Stack:
        """The covariance of each of the second poses against the first."""
        columns = np.hstack([seconds[:, None] + _POSE, firsts[:, None] + _POSE])
        poses = self._state.mean[columns]
        jacobians = np.empty((len(columns), 3, 6))
        jacobians[:, :, :3], jacobians[:, :, 3:] = (
            np.eye(3),
            -transport_jacobians(poses[:, :3] - poses[:, 3:]),
        )
        joint = self._state.covariance[columns[:, :, None], columns[:, None, :]]
        return np.asarray(jacobians @ joint @ jacobians.swapaxes(1, 2))

    def _merge_two(self) -> None:
        """The two places that are nearest and best tied become one."""
        poses, errors = self.poses, self._between(self.slots[:-1], self.slots[1:])
        lengths = np.hypot(*np.diff(poses[:, :2], axis=0).T) + DOUBT_LENGTH * _deviations(errors)
        kept, table = int(lengths.argmin()), self.table.rows
        rows = np.flatnonzero(table["place"] == kept + 1)
        points, covariances = self.located(rows)
        levers, back = _levers(points - poses[kept + 1]), rotations(-poses[kept, 2])
        covariances += levers @ errors[kept] @ levers.swapaxes(1, 2)
        table["point"][rows] = (points - (*poses[kept, :2], 0.0)) @ back.T
        table["covariance"][rows] = back @ covariances @ back.T
        table["place"] -= table["place"] > kept
        self._filter.release(int(self.slots[kept + 1]))
        self.slots = np.delete(self.slots, kept + 1)


def _levers(offsets: Matrix) -> Stack:
    """As `transport_jacobians`, for a point in space: a turn leaves its height as it is."""
    result = transport_jacobians(offsets)
    result[..., 2, 2] = 0.0
    return result


def _deviations(errors: Stack) -> Vector:
    return np.asarray(np.sqrt(np.maximum(errors[:, 0, 0] + errors[:, 1, 1], 0)))
