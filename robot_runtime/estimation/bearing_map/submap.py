"""Keeps the filter small: it holds only the landmarks and keyframes around the robot."""

import copy

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.bearing_ekf.landmarks import NOT_IN_MAP, FilterLandmarks
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.landmark_transfer import LandmarkTransfer
from robot_runtime.estimation.bearing_map.map import BearingMap
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.bearing_map.verification import inliers_needed
from robot_runtime.estimation.core.table import Rows


class ActiveSubmap:
    """The part of the map that is in the filter, and the whole map as the two make it up."""

    def __init__(self, estimator: PlanarFilter, stored_map: BearingMap, frozen: bool) -> None:
        self._filter = estimator
        self._landmarks = estimator.landmarks
        self._map = stored_map
        self._frozen = frozen
        self.keyframes = ActiveKeyframes(estimator.state, stored_map, estimator.sensor.max_range)
        self.transfer = LandmarkTransfer(self.keyframes, self._landmarks, estimator.sensor, frozen)

    @property
    def anchored(self) -> bool:
        """Whether stored landmarks have lately held the robot's pose."""
        keyframes = self.keyframes
        lasts = PARAMETERS.anchoring_rounds * PARAMETERS.maintenance_ranges * keyframes.max_range
        return self._filter.robot.odometer - keyframes.anchored_at_m < lasts

    def follow_robot(self) -> None:
        """Add a keyframe if one is due, store what is left behind, and reactivate what is ahead."""
        odometer = self._filter.robot.odometer
        if not self._filter.supports_submaps:
            self.keyframes.follow_robot(odometer, may_add=False)
            return
        self._check_anchoring(odometer)
        self.keyframes.follow_robot(odometer, may_add=not self._frozen and self._needs_keyframes())
        self._shrink(odometer)
        if len(self._map.landmarks):
            self.transfer.reactivate_expected(odometer)

    def empty_filter(self) -> None:
        """Store all that the filter holds, young landmarks too if they are precise enough.

        The newest are those by which the robot is likeliest to be found again.
        """
        records = self._landmarks.records
        max_sigma = PARAMETERS.early_sigma_ranges * self.keyframes.max_range
        precise = self._landmarks.relative_to_robot()[1] < max_sigma**2
        precise &= records["hits"] >= FILTER.hits_to_confirm
        precise &= records["view_to"] - records["view_from"] > FILTER.min_parallax_rad
        records["confirmed"] |= precise
        self._store_all(self.keyframes, self._landmarks)

    def is_recognisable(self, count: int) -> bool:
        """Whether a lost robot could find itself among so many landmarks."""
        by_ids = bool(self._map.rows_by_id) or bool(self._landmarks.records["identified"].any())
        return count >= inliers_needed(self._filter.sensor.sees_edges, by_ids, expected=False)

    def landmarks(self) -> tuple[Indices, Matrix, Matrix]:
        """The ids, positions and covariances of the confirmed landmarks on the map."""
        stored, new = self._map.landmarks.rows[self._stored_rows()], self._new_rows()
        inherited = self._map.keyframe_covariances(stored["keyframe"], stored["position"])
        positions, covariances = self._landmarks.estimates(new)
        if self.keyframes.base:
            covariances += self._map.keyframe_covariances(self.keyframes.base, positions)
        return (
            np.concatenate([stored["id"], self._landmarks.records["id"][new]]),
            np.concatenate([stored["position"], positions]),
            np.concatenate([stored["covariance"] + inherited, covariances]),
        )

    def landmark_count(self) -> int:
        return len(self._stored_rows()) + len(self._new_rows())

    def tables(self) -> dict[str, Rows]:
        """The map as it would be if all in the filter were stored now."""
        if self._frozen:
            return self._map.columns()
        state, stored_map = self._filter.state.compact(spare=2), self._map.copy()
        copies = {id(self._map): stored_map, id(self._filter.state): state}
        self._store_all(copy.deepcopy(self.keyframes, copies), self._landmarks.copy(state))
        return stored_map.columns()

    def _new_rows(self) -> Indices:
        """In the filter: the confirmed landmarks that belong on the map, and are not yet stored."""
        if self._frozen or self.keyframes.component != 0:
            return np.zeros(0, np.int64)
        records = self._landmarks.records
        return np.flatnonzero((records["confirmed"] == 1) & (records["map_row"] == NOT_IN_MAP))

    def _stored_rows(self) -> Indices:
        """In the map: the landmarks that the filter has not mapped again under the same id."""
        rows, new_ids = (
            self._map.connected_landmarks(),
            self._landmarks.records["id"][self._new_rows()],
        )
        if not (len(rows) and len(new_ids)):
            return rows
        return rows[np.isin(self._map.landmarks.rows["id"][rows], new_ids, invert=True)]

    def _needs_keyframes(self) -> bool:
        keyframes = self.keyframes
        if keyframes.base != 0 or keyframes.clones or self._filter.sensor.sees_edges:
            return True
        return self.landmark_count() > PARAMETERS.single_filter_landmarks

    def _check_anchoring(self, odometer: float) -> None:
        records = self._landmarks.records
        tracked = (records["map_row"] != NOT_IN_MAP) & (records["frames_unseen"] <= 1)
        tracked &= (records["streak"] >= FILTER.probation_frames) & (records["missed_m"] == 0)
        if np.count_nonzero(tracked) >= PARAMETERS.anchoring_landmarks:
            owners = self._map.landmarks.rows["keyframe"][records["map_row"][tracked]]
            nearest = self._map.nearest_keyframe(owners, self.keyframes.robot_position)
            self.keyframes.anchor(nearest, odometer)

    def _shrink(self, odometer: float) -> None:
        keyframes, landmarks = self.keyframes, self._landmarks
        budget = min(PARAMETERS.landmark_budget, PARAMETERS.budget_share * landmarks.capacity)
        if max(len(landmarks.records), len(self._map.landmarks)) > budget:
            self.transfer.marginalise_unseen(odometer)
        if len(keyframes.clones) < (1 if self.anchored else 2):
            return
        oldest = keyframes.oldest()
        out_of_range = keyframes.distance_to(oldest) > keyframes.max_range
        unneeded = len(landmarks.records) > budget or oldest.left_at_m < keyframes.anchored_at_m
        if len(keyframes.clones) >= FILTER.max_keyframe_clones or (out_of_range and unneeded):
            self.transfer.marginalise_unseen(odometer)
            keyframes.store(oldest)
            self.transfer.marginalise_unseen(odometer)

    def _store_all(self, keyframes: ActiveKeyframes, landmarks: FilterLandmarks) -> None:
        transfer = LandmarkTransfer(keyframes, landmarks, self._filter.sensor, self._frozen)
        confirmed = landmarks.records["confirmed"] == 1
        if keyframes.base is None and not self.is_recognisable(int(confirmed.sum())):
            keyframes.drop_clones()
        points = confirmed & (landmarks.anchors == NO_ANCHOR)
        only_origin = keyframes.base == 0 and len(keyframes.map.graph) == 1 and not keyframes.clones
        if only_origin and np.count_nonzero(points) > 2:
            keyframes.rebase_on_centroid(landmarks.slots[points])
        transfer.marginalise(np.arange(len(landmarks.records)))
        while keyframes.clones:
            keyframes.store(keyframes.oldest())
            transfer.marginalise(np.arange(len(landmarks.records)))
