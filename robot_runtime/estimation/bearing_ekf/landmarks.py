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
from robot_runtime.estimation.bearing_ekf.positions import XX, YY, landmark_positions
from robot_runtime.estimation.core.ekf import POINT, RAY, STRETCH, YAW, Gaussian
from robot_runtime.geometry.se2 import wrap

# A hit is a frame in which the landmark is matched, and a miss one in which it should have been.
RECORD = np.dtype(
    [
        ("id", np.int64),
        ("slot", np.int64),  # its first index in the state
        ("anchor", np.int64),  # its anchor's, or NO_ANCHOR
        ("identified", np.int64),  # 1 if the id is the detector's
        ("map_row", np.int64),  # if it came from the keyframe map, or else NOT_IN_MAP
        ("confirmed", np.int64),
        ("hits", np.int64),
        ("streak", np.int64),  # hits since its track was last broken
        ("frames_unseen", np.int64),  # since the last hit
        ("persistence", np.int64),  # up with each hit, down with each miss in plain view
        ("static_in_image", np.int64),  # 1 until it has moved: it may be part of the robot
        ("first_bearing", np.float64),
        ("created_at_m", np.float64),  # readings of the odometer
        ("seen_at_m", np.float64),
        ("fused_at_m", np.float64),
        ("missed_m", np.float64),  # driven in plain view of it since the last hit
        ("view_from", np.float64),  # the arc of directions along which it has been seen
        ("view_to", np.float64),
        ("min_inverse_distance", np.float64),  # from which it has been seen
        ("centre_jacobian", np.float64),  # of its last observation
        ("mean_residual", np.float64),  # a running mean, in sigmas
        ("descriptor", np.float64, DESCRIPTOR_SIZE),
    ]
)
LandmarkRecords = Annotated[NDArray[Any], array_of(RECORD, 1)]

NOT_IN_MAP = -1
UNMATCHED, CONTESTED = -1, -2  # in place of a row: no landmark matches, or more than one may
POSE = np.arange(3)  # the robot's indices in the state
_LONG_UNSEEN = 1000  # frames
_MAX_ID = 2**62
_NO_NOISE = np.zeros((2, 2))
_RAY_SOURCES = np.array([YAW, STRETCH, *range(BIAS_START, BIAS_START + BIAS_TERMS)])


def merge_view_ranges(record: Any, duplicate: Any) -> None:
    """Expect the landmark also from where its duplicate has been seen."""
    first, last = duplicate["view_from"], duplicate["view_to"]
    offset = (first + last - record["view_from"] - record["view_to"]) / 2
    whole_turns = offset - wrap(offset)
    record["view_from"] = min(record["view_from"], first - whole_turns)
    record["view_to"] = max(record["view_to"], last - whole_turns)
    record["min_inverse_distance"] = min(
        record["min_inverse_distance"], duplicate["min_inverse_distance"]
    )
    record["missed_m"] = 0


@kernel
def _delete_rows(records: LandmarkRecords, rows: Indices) -> int:
    """Move the other records to the front, and return their number."""
    for row in rows:
        records[row].slot = -1
    count = 0
    for row in range(records.size):
        if records[row].slot >= 0:
            records[count] = records[row]
            count += 1
    return count


class FilterLandmarks:
    """The landmarks in a filter's state. `records` are in order of age, the eldest first."""

    def __init__(self, state: Gaussian, capacity: int) -> None:
        self._state = state
        self.capacity = capacity
        self._table = np.zeros(capacity, RECORD)
        self.records: LandmarkRecords = self._table[:0]
        self.slots: Indices = np.zeros(0, np.int64)  # contiguous copies of those two fields
        self.anchors: Indices = np.zeros(0, np.int64)
        self._rows_by_id: dict[int, int] | None = None  # made when it is needed
        self.next_id = 0
        # For the keyframe map to collect: confirmed landmarks that have left the state, each with
        # its position and covariance, and the map's rows of landmarks that have proved false.
        self.marginalised: list[tuple[Any, Vector, Matrix]] = []
        self.removed_map_rows: list[int] = []
        self.merged: list[tuple[int, int]] = []  # for the smoother: an id, and the one it became

    def rows_of_ids(self, ids: Indices) -> Indices:
        """For each of the detector's ids, its row or UNMATCHED."""
        if (rows := self._rows_by_id) is None:
            own, identified = self.records["id"].tolist(), self.records["identified"].tolist()
            rows = self._rows_by_id = {own[row]: row for row in range(len(own)) if identified[row]}
        return np.array([rows.get(wanted, UNMATCHED) for wanted in ids.tolist()], np.int64)

    def add_anchor(self, pose: Vector, jacobian: Matrix) -> int:
        """Clone the sensor's position, for all the landmarks that are first seen from there."""
        anchor = self._state.allocate(POINT)
        self._state.assign(anchor, pose[:2], POSE, jacobian[:2], _NO_NOISE)
        return anchor

    def add_ray(
        self,
        anchor: int,
        ray: Vector,
        variances: Vector,
        bias_jacobian: Vector,
        detector_id: int | None,
        scale_free_prior: bool,
    ) -> Any:
        """Add a landmark by its direction and inverse depth, and return its record to fill in."""
        direction, inverse_depth = ray
        jacobian = np.zeros((2, len(_RAY_SOURCES)))
        jacobian[0, 0] = 1.0
        jacobian[0, 2:] = -bias_jacobian
        if scale_free_prior:
            jacobian[1, 1] = -inverse_depth
        slot = self._state.allocate(RAY)
        self._state.assign(slot, ray, _RAY_SOURCES, jacobian, np.diag(variances))
        record = self.add_record(slot, anchor, detector_id)
        record["view_from"] = record["view_to"] = direction
        return record

    def add_record(self, slot: int, anchor: int, detector_id: int | None) -> Any:
        """Add the record of a cell that the caller has already filled."""
        count = len(self.records)
        self._table[count] = 0
        record = self._table[count]
        record["slot"], record["anchor"] = slot, anchor
        record["min_inverse_distance"] = math.inf
        record["map_row"] = NOT_IN_MAP
        if detector_id is None:
            record["id"] = self.next_id
            self.next_id += 1
        else:
            record["id"] = detector_id
            record["identified"] = 1
            self.next_id = max(self.next_id, min(detector_id + 1, _MAX_ID))
        self._resize(count + 1)
        return record

    def add_map_points(self, positions: Matrix, covariances: Matrix) -> LandmarkRecords:
        """Add points with independent errors as the eldest, and return their records to fill in."""
        state = self._state
        count, added = len(self.records), len(positions)
        self._table[added : added + count] = self.records.copy()
        records = self._table[:added]
        records[:] = 0
        for record, position, covariance in zip(records, positions, covariances, strict=True):
            record["slot"] = slot = state.allocate(POINT)
            state.mean[slot : slot + 2] = position
            state.covariance[slot : slot + 2, slot : slot + 2] = covariance
        records["anchor"] = NO_ANCHOR
        records["confirmed"] = 1
        records["frames_unseen"] = _LONG_UNSEEN
        self._resize(count + added)
        return records

    def make_point(self, row: int) -> None:
        """Convert a landmark from a direction and an inverse depth to x and y."""
        slot, anchor = int(self.slots[row]), int(self.anchors[row])
        self._state.assign(slot, *point_from_ray(self._state.mean, slot, anchor), _NO_NOISE)
        self._state.kinds[slot // 2] = POINT
        self.records["anchor"][row] = self.anchors[row] = NO_ANCHOR
        self._release_unused([anchor])

    def make_ray(self, row: int) -> None:
        """Give a point an anchor again. The caller must fill in both cells."""
        self.records["anchor"][row] = self.anchors[row] = self._state.allocate(POINT)
        self._state.kinds[self.slots[row] // 2] = RAY

    def remove(self, rows: Indices) -> None:
        """Delete these landmarks from the state, and have the keyframe map delete them too."""
        map_rows = self.records["map_row"][rows].tolist()
        self.removed_map_rows += [row for row in map_rows if row != NOT_IN_MAP]
        self.drop(rows)

    def marginalise(self, rows: Indices) -> None:
        """Delete these landmarks from the state, and pass the confirmed ones to the map."""
        kept = rows[self.records["confirmed"][rows] == 1]
        self.marginalised += zip(self.records[kept], *self.estimates(kept), strict=True)
        self.drop(rows)

    def drop(self, rows: Indices) -> None:
        """Delete these landmarks from the state, and leave the keyframe map as it is."""
        for slot in self.slots[rows].tolist():
            self._state.release(slot)
        anchors = self.anchors[rows].tolist()
        self._resize(_delete_rows(self.records, rows))
        self._release_unused(anchors)

    def make_room(self, wanted: int) -> int:
        """Marginalise the landmarks that are unseen for longest, and return the free rows."""
        lacking = len(self.records) + wanted - self.capacity
        if lacking > 0:
            unseen = self.records["frames_unseen"]
            rows = np.argsort(-unseen, kind="stable")[:lacking]
            self.marginalise(rows[unseen[rows] > 0])
        return self.capacity - len(self.records)

    def estimates(self, rows: Indices) -> tuple[Matrix, Matrix]:
        """The positions and covariances of these landmarks."""
        positions, covariances = landmark_positions(
            self._state.mean, self._state.covariance, self.slots[rows], self.anchors[rows], False
        )
        return positions, covariances.reshape(-1, 2, 2)

    def positions(self) -> Matrix:
        return self.estimates(np.arange(len(self.records)))[0]

    def relative_to_robot(self) -> tuple[Matrix, Vector]:
        """Offsets from the robot along the map's axes, and their mean variance per axis."""
        positions, covariances = landmark_positions(
            self._state.mean, self._state.covariance, self.slots, self.anchors, True
        )
        return positions - self._state.mean[:2], (covariances[:, XX] + covariances[:, YY]) / 2

    def copy(self, state: Gaussian) -> "FilterLandmarks":
        """The same landmarks in a copy of the state."""
        other = copy.copy(self)
        other._state = state
        other._table = self._table.copy()
        other.marginalised = self.marginalised.copy()
        other.removed_map_rows = self.removed_map_rows.copy()
        other.merged = []
        other._resize(len(self.records))
        return other

    def _resize(self, count: int) -> None:
        self.records, self._rows_by_id = self._table[:count], None
        self.slots, self.anchors = self.records["slot"].copy(), self.records["anchor"].copy()

    def _release_unused(self, anchors: list[int]) -> None:
        for anchor in sorted(set(anchors) - {NO_ANCHOR, *self.anchors.tolist()}):
            self._state.release(anchor)
