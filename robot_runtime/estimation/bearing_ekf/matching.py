"""Matches a frame to the landmarks under two hypotheses: that the wheels are right, or slipped."""

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.bearing_ekf.association import associate
from robot_runtime.estimation.bearing_ekf.landmarks import CONTESTED, FilterLandmarks
from robot_runtime.estimation.bearing_ekf.measurement import BearingPredictions
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.slip import MotionVerdict
from robot_runtime.estimation.core.ekf import YAW, Gaussian


class BearingMatcher:
    """Associates each frame, and learns what support is usual."""

    def __init__(self, sensor: BearingSensor, state: Gaussian, landmarks: FilterLandmarks) -> None:
        self._sensor = sensor
        self._state = state
        self._landmarks = landmarks
        self._usual_support = PARAMETERS.min_support

    def match(
        self, predictions: BearingPredictions, observations: BearingObservations, failing: bool
    ) -> tuple[Indices, MotionVerdict]:
        """Each observation's row among the landmarks, and the motion that explains those matches.

        `failing` says that the frame before was UNEXPLAINED.
        """
        if observations.ids is not None:
            return self._landmarks.rows_of_ids(observations.ids), MotionVerdict.NOMINAL
        matches, support = self._associate(predictions, observations)
        slip_matches, slip_support = matches, support
        usual = max(PARAMETERS.min_support, self._usual_support - PARAMETERS.support_scatter)
        if support < min(PARAMETERS.clear_support, usual):  # slip has heavier tails than a Gaussian
            slip_matches, slip_support = self._associate_after_slip(predictions, observations)

        if support >= PARAMETERS.min_support:
            self._usual_support += PARAMETERS.support_rate * (support - self._usual_support)
            # Far lines match at a wrong position too, so the slip test gets the fuller set.
            fuller = slip_support > support + PARAMETERS.support_scatter
            return slip_matches if fuller else matches, MotionVerdict.NOMINAL
        needed = max(PARAMETERS.min_support, PARAMETERS.clear_support * self._usual_support)
        if slip_support >= needed:
            return slip_matches, MotionVerdict.SLIPPED
        contested = np.full(len(matches), CONTESTED)
        if failing or support < self._sensor.model.chance_support:
            return contested, MotionVerdict.UNEXPLAINED
        return contested, MotionVerdict.NOMINAL

    def _associate_after_slip(
        self, predictions: BearingPredictions, observations: BearingObservations
    ) -> tuple[Indices, float]:
        pose_covariance = self._state.covariance[:3, :3]
        nominal = pose_covariance.copy()
        pose_covariance += PARAMETERS.slip_covariance
        result = self._associate(predictions, observations)
        pose_covariance[:] = nominal
        return result

    def _associate(
        self, predictions: BearingPredictions, observations: BearingObservations
    ) -> tuple[Indices, float]:
        sensor, model = self._sensor, self._sensor.model
        return associate(
            self._state.covariance, self._landmarks.records, self._state.mean.item(YAW),
            predictions.bearings, predictions.inverse_distances, predictions.indices,
            predictions.jacobian, predictions.linearisation_variances,
            observations.bearings, observations.variances, observations.descriptors,
            sensor.half_view, sensor.max_range, model.range_margin, model.reacquisition_share,
            sensor.sees_edges,
        )  # fmt: skip
