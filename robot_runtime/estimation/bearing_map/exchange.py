"""Landmarks go from the filter into the atlas when they are out of sight, and come back."""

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
from robot_runtime.estimation.bearing_map.atlas import KEPT, LANDMARK
from robot_runtime.estimation.bearing_map.window import Window
from robot_runtime.estimation.core.table import Rows
from robot_runtime.geometry.se2 import wrap

# How much wider than association's the view is in which one is recalled, and in which it stays.
RECALLED, STAYS = 1.1, 1.3
LEAST_VARIANCE = 0.01**2  # m²: stored errors are shared, and the filter takes them as independent
MUCH_BETTER = 0.4  # of the stored variance: any smaller gain would let the map wander
TWIN_GAPS = 0.06, 0.2  # metres within which two are always one, and at most
ROOM_FOR_NEW = 0.2  # of the filter, which recalled landmarks leave free
_LEAST_COVARIANCE = LEAST_VARIANCE * np.eye(2)


class Exchange:
    """A frozen one never writes to the atlas."""

    def __init__(
        self, window: Window, landmarks: FilterLandmarks, sensor: BearingSensor, frozen: bool
    ) -> None:
        self._window, self._landmarks = window, landmarks
        self._sensor, self._frozen = sensor, frozen

    def retire_idle(self, odometer: float) -> None:
        """Those out of sight whose nearest place has settled."""
        records, reach = self._landmarks.records, self._sensor.max_range
        rays, unseen_for = records["anchor"] != NO_ANCHOR, odometer - records["seen_at_m"]
        expected = self._in_sight(records, self._landmarks.positions(), STAYS)
        idle = np.where(rays, unseen_for > 2 * reach, ~expected & (unseen_for > reach / 4))
        self.retire(np.flatnonzero(idle))

    def retire(self, rows: Indices) -> None:
        """Those of these rows whose nearest place has settled."""
        window, landmarks = self._window, self._landmarks
        if len(rows) and window.visits:
            settled = window.nearest(landmarks.positions()[rows])[0] < len(window.near)
            rows = rows[settled | (landmarks.records["map_row"][rows] != NOT_IN_MAP)]
        if len(rows):
            landmarks.marginalise(rows)
            self.keep_books(may_forget=False)

    def keep_books(self, may_forget: bool) -> None:
        """Enter in the atlas what has left the filter since the last call."""
        window, landmarks = self._window, self._landmarks
        if not self._frozen:
            for row in landmarks.removed_map_rows if may_forget else ():
                window.atlas.forget(row)
            for record, position, covariance in landmarks.marginalised:
                self._store(record, position, (covariance + covariance.T) / 2)
        landmarks.removed_map_rows.clear()
        landmarks.marginalised.clear()

    def recall_expected(self, odometer: float) -> None:
        atlas = self._window.atlas
        rows = atlas.landmarks_of(self._window.near)
        stored = atlas.landmarks.rows[rows]
        rows = rows[self._in_sight(stored, stored["position"], RECALLED)]
        room = int((1 - ROOM_FOR_NEW) * self._landmarks.capacity) - len(self._landmarks.records)
        active = set(self._landmarks.records["id"].tolist())
        ids = atlas.landmarks.rows["id"][rows].tolist()
        absent = [row for row, name in zip(rows.tolist(), ids, strict=True) if name not in active]
        if absent and room > 0:
            self._recall(absent[:room], odometer)

    def replace(self, name: int | None, row: int, odometer: float) -> None:
        """A stored landmark takes over from the one with this id, or from a mere observation."""
        landmarks = self._landmarks
        own = np.flatnonzero(landmarks.records["id"] == name)[:1]
        if (name is not None and not len(own)) or self._window.atlas.landmarks.rows["place"][
            row
        ] < 0:
            return
        followed = landmarks.records[own]
        landmarks.remove(np.union1d(own, np.flatnonzero(landmarks.records["map_row"] == row)))
        landmarks.removed_map_rows[:] = [
            ended for ended in landmarks.removed_map_rows if ended != row
        ]
        if len(landmarks.records) == landmarks.capacity:
            return
        record = self._recall([row], odometer)
        record["streak"], record["frames_unseen"], record["fused_at_m"] = (
            FILTER.probation_frames,
            0,
            odometer,
        )
        if name is not None:
            for field in (
                "streak",
                "frames_unseen",
                "seen_at_m",
                "fused_at_m",
                "descriptor",
                "missed_m",
            ):
                record[field] = followed[field]
            if name != record["id"][0]:
                landmarks.merged.append((name, int(record["id"][0])))

    def replace_namesakes(self, odometer: float) -> None:
        """Stored landmarks nearby take over from those that have been mapped again by their ids."""
        atlas, records = self._window.atlas, self._landmarks.records
        for name in records["id"][
            (records["identified"] == 1) & (records["map_row"] == NOT_IN_MAP)
        ].tolist():
            row = atlas.rows_by_name.get(name)
            if row is not None and atlas.landmarks.rows["place"][row] in self._window.near:
                self.replace(name, row, odometer)

    def _recall(self, rows: list[int], odometer: float) -> Rows:
        stored = self._window.atlas.landmarks.rows[rows]
        records = self._landmarks.add_map_points(stored["position"], stored["covariance"])
        for field in (*KEPT, "descriptor"):
            records[field] = stored[field]
        records["map_row"], records["created_at_m"], records["seen_at_m"] = rows, odometer, odometer
        records["persistence"] = np.where(
            stored["identified"], FILTER.max_outlier_run, FILTER.max_persistence
        )
        return records

    def _in_sight(self, records: Rows, positions: Matrix, slack: float) -> NDArray[np.bool_]:
        rays = (positions - self._window.state.mean[:2]) @ [1, 1j]
        reach = self._sensor.max_range * (
            FILTER.distance_margin if self._sensor.sees_edges else 1.1
        )
        visible: NDArray[np.bool_] = np.abs(rays) < slack * reach
        if self._sensor.sees_edges:
            first, last = records["view_from"], records["view_to"]
            off = np.abs(wrap(np.angle(rays) - (first + last) / 2)) - (last - first) / 2
            visible &= off < slack**2 * FILTER.view_margin_rad
            visible &= (
                np.abs(rays) * records["min_inverse_distance"] < slack * FILTER.distance_margin
            )
        return visible

    def _store(self, record: Rows, position: Vector, covariance: Matrix) -> None:
        window, atlas = self._window, self._window.atlas
        covariance = covariance + _LEAST_COVARIANCE
        if not (len(window.near) and np.isfinite(covariance.sum() + position.sum())):
            return
        entry = np.zeros((), LANDMARK)
        for field in (*KEPT, "descriptor"):
            entry[field] = record[field]
        entry["position"], entry["covariance"] = position, covariance
        entry["min_inverse_distance"] = min(record["min_inverse_distance"], 1.0)
        if (row := int(record["map_row"])) != NOT_IN_MAP:
            old = atlas.landmarks.rows[row]
            if np.trace(covariance) > MUCH_BETTER * np.trace(old["covariance"]):
                entry["position"], entry["covariance"] = old["position"], old["covariance"]
            entry["place"] = old["place"]
            atlas.landmarks.rows[row] = entry
        elif (twin := self._twin_of(entry)) is None:
            gaps = np.hypot(*(atlas.graph.poses[window.near, :2] - position).T)
            if window.base:  # the origin has no error, and this landmark has lost its share of that
                gaps[window.near == 0] = np.inf
            entry["place"] = window.near[gaps.argmin()]
            atlas.store(entry)
        else:
            self._absorb(atlas.landmarks.rows[twin], entry)

    def _twin_of(self, entry: Rows) -> int | None:
        atlas = self._window.atlas
        if entry["identified"]:
            return atlas.rows_by_name.get(int(entry["id"]))
        rows = atlas.landmarks_of(self._window.near)
        gaps = np.hypot(*(atlas.landmarks.rows["position"][rows] - entry["position"]).T)
        for index in np.argsort(gaps, kind="stable")[:3].tolist():
            if gaps[index] >= TWIN_GAPS[1]:
                break
            old = atlas.landmarks.rows[rows[index]]
            widest = np.clip(
                3 * np.trace(old["covariance"] + entry["covariance"]) ** 0.5, *TWIN_GAPS
            )
            alike = descriptor_score(old["descriptor"], entry["descriptor"], 0.2) > -1
            if gaps[index] < widest and alike and not old["identified"]:
                return int(rows[index])
        return None

    def _absorb(self, old: Rows, entry: Rows) -> None:
        merge_view_ranges(old, entry)
        if old["id"] != entry["id"]:
            self._landmarks.merged.append((int(entry["id"]), int(old["id"])))
