"""Hesch and Trawny's bearing-only EKF as published, to compare the default with."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.landmarks import CONTESTED, POSE, UNMATCHED
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR, linearise, sensor_pose
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter
from robot_runtime.estimation.bearing_ekf.triangulation import (
    BEARING,
    ID,
    VARIANCE,
    YAW_I,
    YAW_J,
    confirmed_triples,
    intersect,
)
from robot_runtime.estimation.core.ekf import OTHER, POINT, projected_covariance
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine
from robot_runtime.geometry.se2 import wrap


@dataclass
class _DeferredFrame:
    """Unmatched observations, with the slots of a clone of the sensor's pose."""

    position: int
    heading: int
    observations: Matrix  # with the columns of `triangulation`

    @property
    def indices(self) -> list[int]:
        return [self.position, self.position + 1, self.heading]


class PaperFilter(PlanarFilter):
    """A textbook EKF; landmarks come from two rays that a third confirms."""

    def __init__(
        self,
        sensor: BearingSensor,
        odometry: OdometryBuffer,
        wheel_noise: float,
        capacity: int,
        rejected: Counter[str],
        tracking: TrackingStateMachine,
    ) -> None:
        super().__init__(sensor, odometry, wheel_noise, capacity, rejected, tracking)
        self._deferred: list[_DeferredFrame] = []
        self._deferred_at_m = -math.inf

    def observe(self, stamp: float, observations: BearingObservations) -> bool:
        self.robot.advance(stamp)
        self.predicted_pose = self.state.mean[:3].copy()
        self.landmarks.records["frames_unseen"] += 1

        count = len(observations.bearings)
        variances = observations.variances + self.sensor.model.extra_variance_rad2
        detector_ids = np.full(count, np.nan) if observations.ids is None else observations.ids
        rows = np.column_stack([observations.bearings, variances, detector_ids])
        matches, ids, predicted = np.arange(count), np.zeros(count, np.int64), np.zeros(count)
        for index, observation in enumerate(rows.tolist()):
            row, predicted[index] = self._match_and_update(stamp, *observation)
            if row < 0:
                matches[index] = row
            else:
                ids[index] = self.landmarks.records["id"][row]
        self.association = AssociationResult(observations, observations, matches, ids, predicted)

        self._remove_spurious()
        unmatched = rows[matches == UNMATCHED]
        spacing = PARAMETERS.paper_clone_spacing * self.sensor.max_range
        if len(unmatched) and self.robot.odometer - self._deferred_at_m >= spacing:
            self._defer(unmatched)
        return bool((self.landmarks.records["frames_unseen"] == 0).any())

    def _match_and_update(
        self, stamp: float, bearing: float, variance: float, detector_id: float
    ) -> tuple[int, float]:
        """Update with the likeliest landmark in range.

        Returns its row, or UNMATCHED or CONTESTED, and its predicted bearing.
        """
        state, records = self.state, self.landmarks.records
        predicted, inverse_distances, indices, jacobian = self._linearise()
        identified = not math.isnan(detector_id)
        if identified:
            eligible = (records["id"] == detector_id) & (records["identified"] == 1)
        else:
            in_range = inverse_distances * self.sensor.max_range >= 1
            eligible = in_range & (records["frames_unseen"] > 0)
        rows = np.flatnonzero(eligible)
        if not len(rows):
            return UNMATCHED, 0.0

        innovations = wrap(bearing - predicted[rows])
        projected = projected_covariance(state.covariance, indices[rows], jacobian[rows])
        variances = projected.diagonal() + variance
        chi2 = innovations**2 / variances
        gate = PARAMETERS.paper_gate_chi2
        best = int(np.argmin(np.where(chi2 <= gate, chi2 + np.log(variances), np.inf)))
        if chi2[best] > gate:
            if not identified:
                return UNMATCHED, 0.0
            self.rejected["bearings.outlier"] += 1
            return CONTESTED, 0.0

        row = int(rows[best])
        noise = np.array([variance])
        state.update(indices[[row]], jacobian[[row]], innovations[[best]], noise, invariant=False)
        record = records[row]
        self._report_revisit(stamp, self.robot.odometer - record["fused_at_m"])
        record["frames_unseen"] = 0
        record["fused_at_m"] = self.robot.odometer
        record["persistence"] += 1
        record["confirmed"] = record["persistence"] >= PARAMETERS.paper_hits_to_confirm
        return row, float(predicted[row])

    def _linearise(self) -> tuple[Vector, Vector, Indices, Matrix]:
        return linearise(self.state.mean, self.mount, self.landmarks.slots, self.landmarks.anchors)

    def _remove_spurious(self) -> None:
        """Remove the landmarks that have left the sensor's range unconfirmed."""
        _, inverse_distances, _, _ = self._linearise()
        out_of_range = inverse_distances * self.sensor.max_range < 1
        spurious = out_of_range & (self.landmarks.records["confirmed"] == 0)
        if spurious.any():
            self.landmarks.remove(np.flatnonzero(spurious))

    def _defer(self, observations: Matrix) -> None:
        """Clone the sensor's pose. With three clones, initialise the landmarks seen from all."""
        state = self.state
        self._deferred_at_m = self.robot.odometer
        pose, jacobian = sensor_pose(state.mean, self.mount)
        frame = _DeferredFrame(state.allocate(POINT), state.allocate(OTHER), observations)
        state.assign(frame.position, pose[:2], POSE, jacobian[:2], np.zeros((2, 2)))
        state.assign(frame.heading, pose[2:], POSE, jacobian[2:], np.zeros((1, 1)))
        self._deferred.append(frame)
        if len(self._deferred) == 3:
            self._initialise_landmarks()
            oldest = self._deferred.pop(0)
            state.release(oldest.position)
            state.release(oldest.heading)

    def _initialise_landmarks(self) -> None:
        state, frames = self.state, self._deferred
        indices = np.array([index for frame in frames for index in frame.indices])
        observations = np.vstack([frame.observations for frame in frames])
        ends = np.cumsum([len(frame.observations) for frame in frames])
        covariance = state.covariance[np.ix_(indices, indices)]
        triples = confirmed_triples(
            state.mean[indices], covariance, observations, ends, self.sensor.max_range
        )
        for first, second, _ in triples[: self.landmarks.make_room(len(triples))].tolist():
            self._add_landmark(indices[:6], observations[first], observations[second])
        unused = np.isin(np.arange(len(observations)), triples, invert=True)
        for frame, kept in zip(frames, np.split(unused, ends[:2]), strict=True):
            frame.observations = frame.observations[kept]

    def _add_landmark(self, clones: Indices, first: Vector, second: Vector) -> None:
        """Equations 33 and 34, unless a landmark with this id is in the state already."""
        detector_id = None if math.isnan(first[ID]) else int(first[ID])
        if detector_id is not None and self.landmarks.rows_of_ids(np.array([detector_id]))[0] >= 0:
            return
        point, jacobian, _, _ = intersect(self.state.mean[clones], first[BEARING], second[BEARING])
        by_bearing = jacobian[:, [YAW_I, YAW_J]]
        noise = by_bearing * [first[VARIANCE], second[VARIANCE]] @ by_bearing.T
        slot = self.state.allocate(POINT)
        self.state.assign(slot, point, clones, jacobian, noise)
        record = self.landmarks.add_record(slot, NO_ANCHOR, detector_id)
        record["fused_at_m"] = self.robot.odometer
