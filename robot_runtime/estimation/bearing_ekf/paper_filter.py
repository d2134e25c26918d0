"""Hesch and Trawny's bearing-only EKF as published, to compare the default with."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.bearing_ekf.association import CONTESTED, UNMATCHED
from robot_runtime.estimation.bearing_ekf.landmarks import POSE
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR, linearise, sensor_pose
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter
from robot_runtime.estimation.bearing_ekf.triangulation import GATE, confirmed_triples, intersect
from robot_runtime.estimation.core.ekf import OTHER, POINT, projected_covariance
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.geometry.se2 import wrap

# The paper gives no figures for these.
DEFER_EVERY = 0.06  # of the sensor's range
PERSISTENT = 12  # observations that a landmark needs by the time it leaves the sensor's range
LINE_VARIANCE = math.radians(0.2) ** 2


@dataclass
class _Deferred:
    """Observations kept with a clone of the sensor's pose."""

    cells: tuple[int, int]
    rows: Matrix  # bearing, variance, id

    @property
    def indices(self) -> list[int]:
        return [self.cells[0], self.cells[0] + 1, self.cells[1]]


class PaperFilter(PlanarFilter):
    """A textbook EKF; landmarks come from two rays that a third confirms."""

    def __init__(
        self,
        sensor: BearingSensor,
        path: OdometryBuffer,
        slip: float,
        capacity: int,
        rejected: Counter[str],
    ) -> None:
        super().__init__(sensor, path, slip, capacity, rejected)
        self._deferred: list[_Deferred] = []
        self._deferred_at = -math.inf

    def observe(self, stamp: float, observations: BearingObservations) -> bool:
        self.robot.advance(stamp)
        self.predicted_pose = self.state.mean[:3].copy()
        self.landmarks.records["frames_unseen"] += 1
        variances = observations.variances + LINE_VARIANCE * self.sensor.sees_edges
        names = np.full(len(variances), np.nan) if observations.ids is None else observations.ids
        rows = np.column_stack([observations.bearings, variances, names])
        gated = [self._gate(*row) for row in rows.tolist()]
        fates, ids, expected = (np.array([each[k] for each in gated]) for k in range(3))
        matches = np.where(fates < 0, fates, np.arange(len(rows))).astype(np.int64)
        self.association = AssociationResult(observations, observations, matches, ids, expected)
        matched = matches != UNMATCHED
        self._forget_phantoms()
        due = self.robot.odometer - self._deferred_at >= DEFER_EVERY * self.sensor.max_range
        if due and not matched.all():
            self._defer(rows[~matched])
        return bool((self.landmarks.records["frames_unseen"] == 0).any())

    def _gate(self, bearing: float, variance: float, name: float) -> tuple[int, int, float]:
        """Update with the likeliest landmark in range.

        Returns its row, or UNMATCHED or CONTESTED, and its id and expected bearing.
        """
        state, records = self.state, self.landmarks.records
        slots, anchors = self.landmarks.slots, self.landmarks.anchors
        predicted, nearness, indices, jacobian = linearise(state.mean, self.mount, slots, anchors)
        if math.isnan(name):
            eligible = (nearness * self.sensor.max_range >= 1) & (records["frames_unseen"] > 0)
        else:
            eligible = (records["id"] == name) & (records["identified"] == 1)
        if not len(rows := np.flatnonzero(eligible)):
            return UNMATCHED, 0, 0.0
        residuals = wrap(bearing - predicted[rows])
        expected = (
            projected_covariance(state.covariance, indices[rows], jacobian[rows]).diagonal()
            + variance
        )
        distances = residuals**2 / expected
        best = int(np.argmin(np.where(distances <= GATE, distances + np.log(expected), np.inf)))
        if distances[best] > GATE:
            if not math.isnan(name):
                self.rejected["bearings.outlier"] += 1
            return UNMATCHED if math.isnan(name) else CONTESTED, 0, 0.0
        row = rows[best : best + 1]
        state.update(indices[row], jacobian[row], residuals[[best]], np.array([variance]), False)
        record = records[row[0]]
        self.note_revisit(self.robot.odometer - record["fused_at_m"])
        record["frames_unseen"], record["fused_at_m"] = 0, self.robot.odometer
        record["persistence"] += 1
        record["confirmed"] = record["persistence"] >= PERSISTENT
        return int(row[0]), int(record["id"]), float(predicted[row[0]])

    def _forget_phantoms(self) -> None:
        landmarks = self.landmarks
        nearness = linearise(self.state.mean, self.mount, landmarks.slots, landmarks.anchors)[1]
        gone = (nearness * self.sensor.max_range < 1) & (landmarks.records["confirmed"] == 0)
        if gone.any():
            landmarks.remove(np.flatnonzero(gone))

    def _defer(self, rows: Matrix) -> None:
        """Clone the sensor's pose; with three clones, initialise what they agree on."""
        state, self._deferred_at = self.state, self.robot.odometer
        pose, jacobian = sensor_pose(state.mean, self.mount)
        cells = state.allocate(POINT), state.allocate(OTHER)
        state.assign(cells[0], pose[:2], POSE, jacobian[:2], np.zeros((2, 2)))
        state.assign(cells[1], pose[2:], POSE, jacobian[2:], np.zeros((1, 1)))
        self._deferred.append(_Deferred(cells, rows))
        if len(self._deferred) == 3:
            self._initialise()
            for cell in self._deferred.pop(0).cells:
                state.release(cell)

    def _initialise(self) -> None:
        state, deferred = self.state, self._deferred
        indices = np.array([index for clone in deferred for index in clone.indices])
        sets = np.vstack([clone.rows for clone in deferred])
        ends = np.cumsum([len(clone.rows) for clone in deferred])
        covariance = state.covariance[np.ix_(indices, indices)]
        triples = confirmed_triples(
            state.mean[indices], covariance, sets, ends, self.sensor.max_range
        )
        for first, second, _ in triples[: self.landmarks.make_room(len(triples))].tolist():
            name = None if math.isnan(sets[first, 2]) else int(sets[first, 2])
            if name is None or self.match_ids(np.array([name]))[0] < 0:
                self._add_landmark(indices[:6], sets[first], sets[second], name)
        unused = np.isin(np.arange(len(sets)), triples, invert=True)
        for clone, keep in zip(deferred, np.split(unused, ends[:2]), strict=True):
            clone.rows = clone.rows[keep]

    def _add_landmark(
        self, clones: np.ndarray, first: Vector, second: Vector, name: int | None
    ) -> None:
        """Equations 33 and 34."""
        point, jacobian, _, _ = intersect(self.state.mean[clones], first[0], second[0])
        by_bearing = jacobian[:, [2, 5]]
        slot = self.state.allocate(POINT)
        noise = by_bearing * [first[1], second[1]] @ by_bearing.T
        self.state.assign(slot, point, clones, jacobian, noise)
        self.landmarks.add_record(slot, NO_ANCHOR, name)["fused_at_m"] = self.robot.odometer
