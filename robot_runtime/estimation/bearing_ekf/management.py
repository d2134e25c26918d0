"""Landmark management: which landmarks enter the filter, and which leave it."""

from collections import Counter

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf import edges, lifecycle
from robot_runtime.estimation.bearing_ekf.landmarks import UNMATCHED, FilterLandmarks
from robot_runtime.estimation.bearing_ekf.measurement import BearingPredictions, sensor_pose
from robot_runtime.estimation.bearing_ekf.merging import merge_duplicates
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.tracks import (
    TRACK_COLUMNS,
    extend_tracks,
    inverse_depth_prior,
)
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.wheels import WheelPredictor


class LandmarkManager:
    """Applies the rules of `lifecycle`, and keeps the tracks from which new landmarks come."""

    def __init__(
        self,
        sensor: BearingSensor,
        robot: WheelPredictor,
        landmarks: FilterLandmarks,
        rejected: Counter[str],
    ) -> None:
        self._sensor = sensor
        self._robot = robot
        self._state = robot.state
        self._landmarks = landmarks
        self._rejected = rejected
        self._tracks = np.empty((0, TRACK_COLUMNS))
        self._heading_variance = 0.0  # gathered since landmarks last held the heading

    def predict(self, driven: float, heading_variance: float) -> None:
        """The robot has driven this far since the last frame, and gained this variance."""
        self._heading_variance += heading_variance
        if driven > self._sensor.max_range / 3:
            # After so long a drive without frames, what was last in view need not be in view now.
            self._landmarks.records["frames_unseen"] += PARAMETERS.track_gap_frames + 1
            self.clear_tracks()

    def clear_tracks(self) -> None:
        self._tracks = self._tracks[:0]

    def count_hits_and_misses(
        self,
        predictions: BearingPredictions,
        observations: BearingObservations,
        matches: Indices,
        driven: float,
    ) -> tuple[Indices, float]:
        """Returns the observations to fuse, and the longest absence of their landmarks."""
        fused, absence = lifecycle.count_hits_and_misses(
            self._landmarks.records, predictions.bearings, predictions.inverse_distances,
            self._state.mean.item(YAW), matches, observations.bearings, observations.descriptors,
            self._robot.odometer, self._sensor.half_view, driven,
        )  # fmt: skip
        if len(fused) >= 3:
            self._heading_variance = 0.0
        return fused, absence

    def review(self, inverse_distances: Vector) -> float:
        """Convert, remove and merge landmarks. Returns the longest absence that a merge ends."""
        state, landmarks, sensor = self._state, self._landmarks, self._sensor
        verdicts = lifecycle.review(
            state.mean, state.covariance, landmarks.records, inverse_distances,
            self._robot.odometer, sensor.max_range, sensor.sees_edges,
        ).tolist()  # fmt: skip
        if not any(verdicts):
            return 0.0
        if beyond := verdicts.count(lifecycle.OUT_OF_RANGE):
            self._rejected["bearings.beyond_range"] += beyond
        converted = [row for row, verdict in enumerate(verdicts) if verdict == lifecycle.MAKE_POINT]
        for row in converted:
            landmarks.make_point(row)
        if removed := [row for row, verdict in enumerate(verdicts) if verdict >= lifecycle.REMOVE]:
            landmarks.remove(np.array(removed))
        if not converted:
            return 0.0
        return merge_duplicates(state, landmarks, sensor.sees_edges, self._robot.odometer)

    def add_landmarks(
        self,
        mount: Vector,
        observations: BearingObservations,
        bias_jacobians: Matrix,
        matches: Indices,
    ) -> dict[int, int]:
        """Initialise landmarks from unmatched observations. Returns their ids, by observation."""
        if observations.ids is not None and UNMATCHED not in matches.tolist():
            return {}
        pose, jacobian = sensor_pose(self._state.mean, mount)
        candidates = self._candidates(pose, observations, matches)
        room = self._landmarks.make_room(len(candidates)) if candidates else 0
        if not room:
            return {}
        anchor = self._landmarks.add_anchor(pose, jacobian)
        created = {}
        for number, inverse_depth, variance in candidates[:room]:
            index = int(number)
            record = self._landmarks.add_ray(
                anchor,
                np.array([pose[YAW] + observations.bearings[index], inverse_depth]),
                np.array([observations.variances[index], variance]),
                bias_jacobians[index],
                None if observations.ids is None else int(observations.ids[index]),
                self._sensor.model.scale_free_prior,
            )
            record["descriptor"] = observations.descriptors[index]
            record["centre_jacobian"] = observations.centre_jacobians[index]
            record["first_bearing"] = observations.bearings[index]
            record["static_in_image"] = self._sensor.sees_edges
            for field in ("created_at_m", "seen_at_m", "fused_at_m"):
                record[field] = self._robot.odometer
            record["hits"] = 1
            record["streak"] = record["persistence"] = PARAMETERS.probation_frames
            if record["identified"]:
                record["persistence"] = PARAMETERS.max_outlier_run
            created[index] = int(record["id"])
        return created

    def _candidates(
        self, pose: Vector, observations: BearingObservations, matches: Indices
    ) -> list[list[float]]:
        """Rows as `extend_tracks` gives them. An observation with an id needs no track."""
        max_range = self._sensor.max_range
        if observations.ids is not None:
            prior = inverse_depth_prior(max_range)
            return [[index, *prior] for index in np.flatnonzero(matches == UNMATCHED).tolist()]
        seen = matches, observations.bearings, observations.variances
        self._tracks, found = extend_tracks(
            self._tracks, pose, self._heading_variance, max_range, *seen, observations.descriptors
        )
        if len(found) and self._sensor.sees_edges:
            found = edges.worth_adding(found, *seen)
        candidates: list[list[float]] = found.tolist()
        return candidates
