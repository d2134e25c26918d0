"""The landmarks in the filter: their records, and their cells in the state."""

import copy
import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, array_of, kernel
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_START, BIAS_TERMS
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR, point_from_ray
from robot_runtime.estimation.bearing_ekf.observations import DESCRIPTOR_SIZE
from robot_runtime.estimation.bearing_ekf.positions import landmark_positions
from robot_runtime.estimation.core.ekf import POINT, RAY, STRETCH, YAW, Gaussian
from robot_runtime.geometry.se2 import wrap

RECORD = np.dtype(
    [
        ("id", np.int64),
        ("slot", np.int64),
        ("anchor", np.int64),
        ("identified", np.int64),  # 1 if the id is the detector's
        ("map_row", np.int64),  # its row in the atlas, if it came from there
        ("confirmed", np.int64),
        ("hits", np.int64),
        ("streak", np.int64),  # frames in which it has been followed since it was last lost
        ("frames_unseen", np.int64),  # frames since the last hit
        ("persistence", np.int64),  # up with each hit, down with each miss in plain view
        (
            "static_in_image",
            np.int64,
        ),  # 1 until it has moved in the picture: it may be the robot itself
        ("first_bearing", np.float64),
        ("created_at_m", np.float64),  # the odometer then
        ("seen_at_m", np.float64),
        ("fused_at_m", np.float64),
        ("missed_m", np.float64),  # metres driven in plain view of it since the last hit
        ("view_from", np.float64),  # the arc of directions along which it has been seen
        ("view_to", np.float64),
        ("min_inverse_distance", np.float64),  # as an inverse distance
        ("inverse_radius", np.float64),  # of its last observation
        ("mean_residual", np.float64),  # the running mean of its residuals, in deviations
        ("descriptor", np.float64, DESCRIPTOR_SIZE),
    ]
)
LandmarkRecords = Annotated[NDArray[Any], array_of(RECORD, 1)]

NOT_IN_MAP = -1
LONG_UNSEEN = 1000  # frames
_NO_NOISE = np.zeros((2, 2))
_DIRECTION_SOURCES = np.array([YAW, STRETCH, *range(BIAS_START, BIAS_START + BIAS_TERMS)])
POSE = np.arange(3)  # where the robot's pose is in the state


def merge_view_ranges(record: Any, twin: Any) -> None:
    """The landmark is also to be expected from where its twin has been seen."""
    middle = (twin["view_from"] + twin["view_to"] - record["view_from"] - record["view_to"]) / 2
    whole_turns = middle - wrap(middle)
    record["view_from"] = min(record["view_from"], twin["view_from"] - whole_turns)
    record["view_to"] = max(record["view_to"], twin["view_to"] - whole_turns)
    record["min_inverse_distance"], record["missed_m"] = (
        min(record["min_inverse_distance"], twin["min_inverse_distance"]),
        0,
    )


@kernel
def _close_gaps(records: LandmarkRecords, gone: Indices) -> int:
    """Returns how many are left."""
    for row in gone:
        records[row].slot = -1
    count = 0
    for row in range(records.size):
        if records[row].slot >= 0:
            records[count] = records[row]
            count += 1
    return count


class FilterLandmarks:
    """Rows of `records` keep their order; a removal closes the gap."""

    def __init__(self, state: Gaussian, capacity: int) -> None:
        self._state, self.capacity = state, capacity
        self._table = np.zeros(capacity, RECORD)
        self.records: LandmarkRecords = self._table[:0]
        self.slots: Indices = np.zeros(0, np.int64)
        self.anchors: Indices = np.zeros(0, np.int64)
        # For the atlas to collect: confirmed landmarks that have left, with position and
        # covariance, and the rows of stored ones that have proved false or gone.
        self.marginalised: list[tuple[Any, Vector, Matrix]] = []
        self.removed_map_rows: list[int] = []
        self.merged: list[tuple[int, int]] = []  # an id that has ended, and the one it became
        self.next_id = 0

    def add_anchor(self, pose: Vector, jacobian: Matrix) -> int:
        """Clone the sensor's position, for all the landmarks that are first seen from it."""
        anchor = self._state.allocate(POINT)
        self._state.assign(anchor, pose[:2], POSE, jacobian[:2], _NO_NOISE)
        return anchor

    def add_ray(
        self, anchor: int, basis: Vector, ray: Vector, variances: Vector, name: int | None,
        scale_free: bool = False,
    ) -> Any:  # fmt: skip
        """A new landmark from its direction and inverse depth. Returns its record to fill in.

        `basis` is the lens's Jacobian for the bearing that the direction comes from. A
        `scale_free` prior on the inverse depth stretches with the map, and so says nothing of its
        size: a detector's range does say something, and an edge may be at any distance.
        """
        slot = self._state.allocate(RAY)
        jacobian = np.zeros((2, 2 + BIAS_TERMS))
        jacobian[0, 0], jacobian[0, 2:], jacobian[1, 1] = 1.0, -basis, -ray[1] * scale_free
        self._state.assign(slot, ray, _DIRECTION_SOURCES, jacobian, np.diag(variances))
        record = self.add_record(slot, anchor, name)
        record["view_from"] = record["view_to"] = ray[0]
        return record

    def add_record(self, slot: int, anchor: int, name: int | None) -> Any:
        """Enter a cell that the caller has already filled."""
        count = len(self.records)
        self._table[count] = 0
        record = self._table[count]
        record["slot"], record["anchor"], record["min_inverse_distance"] = slot, anchor, math.inf
        record["map_row"] = NOT_IN_MAP
        if name is None:
            record["id"], self.next_id = self.next_id, self.next_id + 1
        else:
            record["id"], record["identified"] = name, 1
            self.next_id = max(self.next_id, min(name + 1, 2**62))
        self._resize(count + 1)
        return record

    def add_map_points(self, positions: Matrix, covariances: Matrix) -> LandmarkRecords:
        """Points with errors of their own. They go first, as the eldest; fill in their records."""
        state, count, added = self._state, len(self.records), len(positions)
        self._table[added : added + count] = self.records.copy()
        records = self._table[:added]
        records[:] = 0
        for record, position, covariance in zip(records, positions, covariances, strict=True):
            record["slot"] = slot = state.allocate(POINT)
            state.mean[slot : slot + 2] = position
            state.covariance[slot : slot + 2, slot : slot + 2] = covariance
        records["anchor"], records["confirmed"], records["frames_unseen"] = (
            NO_ANCHOR,
            1,
            LONG_UNSEEN,
        )
        self._resize(count + added)
        return records

    def make_point(self, row: int) -> None:
        """Trade an anchored landmark's direction and inverse depth for x and y."""
        slot, anchor = int(self.slots[row]), int(self.anchors[row])
        self._state.assign(slot, *point_from_ray(self._state.mean, slot, anchor), _NO_NOISE)
        self._state.kinds[slot // 2] = POINT
        self.records["anchor"][row] = self.anchors[row] = NO_ANCHOR
        self._release_unused([anchor])

    def remove(self, rows: Indices) -> None:
        """For good: the atlas is to forget them too."""
        self.removed_map_rows += [
            row for row in self.records["map_row"][rows].tolist() if row != NOT_IN_MAP
        ]
        self.drop(rows)

    def marginalise(self, rows: Indices) -> None:
        """Those that are confirmed stay on the map."""
        kept = rows[self.records["confirmed"][rows] == 1]
        self.marginalised += zip(self.records[kept], *self.estimates(kept), strict=True)
        self.drop(rows)

    def drop(self, rows: Indices) -> None:
        """From the filter alone."""
        for slot in self.slots[rows].tolist():
            self._state.release(slot)
        anchors = self.anchors[rows].tolist()
        self._resize(_close_gaps(self.records, rows))
        self._release_unused(anchors)

    def make_room(self, wanted: int) -> int:
        """Retire those unseen for longest. Returns the room."""
        lacking = len(self.records) + wanted - self.capacity
        if lacking > 0:
            unseen = self.records["frames_unseen"]
            rows = np.argsort(-unseen, kind="stable")[:lacking]
            self.marginalise(rows[unseen[rows] > 0])
        return self.capacity - len(self.records)

    def estimates(self, rows: Indices) -> tuple[Matrix, Matrix]:
        """Positions and covariances."""
        state = self._state
        found = landmark_positions(
            state.mean, state.covariance, self.slots[rows], self.anchors[rows], False
        )
        return found[0], found[1].reshape(-1, 2, 2)

    def positions(self) -> Matrix:
        return self.estimates(np.arange(len(self.records)))[0]

    def relative_to_robot(self) -> tuple[Matrix, Vector]:
        """Offsets along the map's axes, and their variance per axis as the robot sees them."""
        state = self._state
        positions, spreads = landmark_positions(
            state.mean, state.covariance, self.slots, self.anchors, True
        )
        return positions - state.mean[:2], (spreads[:, 0] + spreads[:, 3]) / 2

    def copy(self, state: Gaussian) -> "FilterLandmarks":
        """For a copy of the state."""
        twin = copy.copy(self)
        twin._state, twin._table = state, self._table.copy()
        twin.marginalised, twin.removed_map_rows, twin.merged = (
            self.marginalised.copy(),
            self.removed_map_rows.copy(),
            [],
        )
        twin._resize(len(self.records))
        return twin

    def _resize(self, count: int) -> None:
        self.records = self._table[:count]
        self.slots, self.anchors = self.records["slot"].copy(), self.records["anchor"].copy()

    def _release_unused(self, anchors: list[int]) -> None:
        for anchor in sorted(set(anchors) - {NO_ANCHOR, *self.anchors.tolist()}):
            self._state.release(anchor)
