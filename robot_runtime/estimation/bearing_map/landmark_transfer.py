"""Landmarks are marginalised into the map when they are out of view, and reactivated from it."""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.association import descriptor_score
from robot_runtime.estimation.bearing_ekf.landmarks import (
    NOT_IN_MAP,
    FilterLandmarks,
    merge_view_ranges,
)
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.map import LANDMARK, SHARED_FIELDS
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.slam.keyframe_map import FREE
from robot_runtime.geometry.se2 import wrap

# What a stored landmark inherits from its duplicate in the filter, so that tracking goes on.
_TRACK_FIELDS = "streak", "frames_unseen", "seen_at_m", "fused_at_m", "descriptor", "missed_m"
_STORED_COVARIANCE = PARAMETERS.stored_sigma_m**2 * np.eye(2)


class LandmarkTransfer:
    """Moves landmarks between the filter and the map. If `frozen`, it never writes to the map."""

    def __init__(
        self,
        active: ActiveKeyframes,
        landmarks: FilterLandmarks,
        sensor: BearingSensor,
        frozen: bool,
    ) -> None:
        self._active = active
        self._map = active.map
        self._landmarks = landmarks
        self._sensor = sensor
        self._frozen = frozen

    def marginalise_unseen(self, odometer: float) -> None:
        """Those that are out of view. One without a depth waits longer, as it may yet get one."""
        records, max_range = self._landmarks.records, self._sensor.max_range
        unseen_for = odometer - records["seen_at_m"]
        positions = self._landmarks.positions()
        in_view = self._in_view(records, positions, PARAMETERS.retention_margin)
        gone = np.where(
            records["anchor"] != NO_ANCHOR,
            unseen_for > 2 * max_range,
            ~in_view & (unseen_for > max_range / 4),
        )
        self.marginalise(np.flatnonzero(gone))

    def marginalise(self, rows: Indices) -> None:
        """Those of these rows whose nearest keyframe is stored, and so can own them."""
        active, landmarks = self._active, self._landmarks
        if len(rows) and active.clones:
            has_owner = active.nearest(landmarks.positions()[rows])[0] < len(active.near)
            rows = rows[has_owner | (landmarks.records["map_row"][rows] != NOT_IN_MAP)]
        if len(rows):
            landmarks.marginalise(rows)
            self.update_map(may_remove=False)

    def update_map(self, may_remove: bool) -> None:
        """Store what has left the filter since the last call, and remove what it found false."""
        landmarks = self._landmarks
        if not self._frozen:
            for row in landmarks.removed_map_rows if may_remove else ():
                self._map.remove_landmark(row)
            for record, position, covariance in landmarks.marginalised:
                self._store(record, position, (covariance + covariance.T) / 2)
        landmarks.removed_map_rows.clear()
        landmarks.marginalised.clear()

    def reactivate_expected(self, odometer: float) -> None:
        """Put the stored landmarks that should be in view back into the filter."""
        landmarks, table = self._landmarks, self._map.landmarks
        rows = table.of(self._active.near)
        stored = table.rows[rows]
        rows = rows[self._in_view(stored, stored["position"], PARAMETERS.reactivation_margin)]
        room = int((1 - PARAMETERS.room_for_new) * landmarks.capacity) - len(landmarks.records)
        present = set(landmarks.records["id"].tolist())
        ids = table.rows["id"][rows].tolist()
        absent = [row for row, each in zip(rows.tolist(), ids, strict=True) if each not in present]
        if absent and room > 0:
            self._reactivate(absent[:room], odometer)

    def replace(self, duplicate_id: int | None, row: int, odometer: float) -> None:
        """A stored landmark takes over from its duplicate in the filter, if it has one there."""
        landmarks = self._landmarks
        duplicate = np.flatnonzero(landmarks.records["id"] == duplicate_id)[:1]
        duplicate_is_gone = duplicate_id is not None and not len(duplicate)
        if duplicate_is_gone or self._map.landmarks.rows["keyframe"][row] == FREE:
            return
        track = landmarks.records[duplicate]
        landmarks.remove(np.union1d(duplicate, np.flatnonzero(landmarks.records["map_row"] == row)))
        landmarks.removed_map_rows[:] = [each for each in landmarks.removed_map_rows if each != row]
        if len(landmarks.records) == landmarks.capacity:
            return
        record = self._reactivate([row], odometer)
        record["streak"] = FILTER.probation_frames
        record["frames_unseen"] = 0
        record["fused_at_m"] = odometer
        if duplicate_id is not None:
            for field in _TRACK_FIELDS:
                record[field] = track[field]
            if duplicate_id != record["id"][0]:
                landmarks.merged.append((duplicate_id, int(record["id"][0])))

    def replace_by_ids(self, odometer: float) -> None:
        """Stored landmarks nearby take over from those that were mapped again under their ids."""
        records = self._landmarks.records
        mapped_again = (records["identified"] == 1) & (records["map_row"] == NOT_IN_MAP)
        for landmark_id in records["id"][mapped_again].tolist():
            row = self._map.rows_by_id.get(landmark_id)
            if row is not None and self._map.landmarks.rows["keyframe"][row] in self._active.near:
                self.replace(landmark_id, row, odometer)

    def _reactivate(self, rows: list[int], odometer: float) -> Rows:
        stored = self._map.landmarks.rows[rows]
        records = self._landmarks.add_map_points(stored["position"], stored["covariance"])
        for field in SHARED_FIELDS.names or ():
            records[field] = stored[field]
        records["map_row"] = rows
        records["created_at_m"] = records["seen_at_m"] = odometer
        records["persistence"] = np.where(
            stored["identified"], FILTER.max_outlier_run, FILTER.max_persistence
        )
        return records

    def _in_view(self, records: Rows, positions: Matrix, margin: float) -> NDArray[np.bool_]:
        rays = (positions - self._active.robot_position) @ [1, 1j]
        distances, max_range = np.abs(rays), self._sensor.max_range
        if not self._sensor.sees_edges:
            return np.asarray(distances < margin * (max_range * PARAMETERS.point_range_margin))
        # Walls hide an edge, so it is expected only from about where it has been seen.
        first, last = records["view_from"], records["view_to"]
        outside = np.abs(wrap(np.angle(rays) - (first + last) / 2)) - (last - first) / 2
        visible: NDArray[np.bool_] = distances < margin * (max_range * FILTER.distance_margin)
        visible &= outside < margin**2 * FILTER.view_margin_rad
        visible &= distances * records["min_inverse_distance"] < margin * FILTER.distance_margin
        return visible

    def _store(self, record: Rows, position: Vector, covariance: Matrix) -> None:
        if not (len(self._active.near) and np.isfinite(covariance.sum() + position.sum())):
            return
        entry = np.zeros((), LANDMARK)
        for field in SHARED_FIELDS.names or ():
            entry[field] = record[field]
        entry["position"] = position
        entry["covariance"] = covariance + _STORED_COVARIANCE
        entry["min_inverse_distance"] = min(record["min_inverse_distance"], 1.0)
        if record["map_row"] != NOT_IN_MAP:
            self._refresh(int(record["map_row"]), entry)
        elif (duplicate := self._duplicate_of(entry)) is not None:
            stored = self._map.landmarks.rows[duplicate]
            merge_view_ranges(stored, entry)
            if stored["id"] != entry["id"]:
                self._landmarks.merged.append((int(entry["id"]), int(stored["id"])))
        else:
            near = self._active.near
            # The origin has no error, so it may own a landmark only while it is the base.
            owners = near[near != 0] if self._active.base else near
            entry["keyframe"] = self._map.nearest_keyframe(owners, position)
            self._map.add_landmark(entry)

    def _refresh(self, row: int, entry: Rows) -> None:
        """A reactivated landmark returns. Its position changes only if it is much better known."""
        stored = self._map.landmarks.rows[row]
        limit = PARAMETERS.replacing_variance_share * np.trace(stored["covariance"])
        if np.trace(entry["covariance"]) > limit:
            entry["position"], entry["covariance"] = stored["position"], stored["covariance"]
        entry["keyframe"] = stored["keyframe"]
        self._map.landmarks.rows[row] = entry

    def _duplicate_of(self, entry: Rows) -> int | None:
        if entry["identified"]:
            return self._map.rows_by_id.get(int(entry["id"]))
        table = self._map.landmarks
        rows = table.of(self._active.near)
        distances = np.hypot(*(table.rows["position"][rows] - entry["position"]).T)
        always, never = PARAMETERS.always_duplicate_m, PARAMETERS.never_duplicate_m
        for index in np.argsort(distances, kind="stable")[:3].tolist():
            if distances[index] >= never:
                break
            stored = table.rows[rows[index]]
            sigma = np.trace(stored["covariance"] + entry["covariance"]) ** 0.5
            close = distances[index] < np.clip(3 * sigma, always, never)
            score = descriptor_score(
                stored["descriptor"], entry["descriptor"], PARAMETERS.descriptor_sigma
            )
            if close and score > -1 and not stored["identified"]:
                return int(rows[index])
        return None
