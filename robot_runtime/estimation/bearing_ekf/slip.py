"""Detects motion that the wheels do not report: they spin, or the robot is pushed or carried."""

import math
from enum import Enum, auto

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.edges import lasting_error_factor
from robot_runtime.estimation.bearing_ekf.landmarks import LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR, BearingPredictions
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import (
    projected_covariance,
    rows_of,
    solve_whitened,
    whitener,
)
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine
from robot_runtime.geometry.se2 import angle_difference

_FEWEST_OUTLIERS = 3  # that contradict a view. To show a slip takes more bearings still


class MotionVerdict(Enum):
    """The motion that explains a frame."""

    NOMINAL = auto()
    SLIPPED = auto()
    UNEXPLAINED = auto()  # no small motion does


@inlined
def _log_likelihood(projected: Matrix, noise: Vector, innovation: Vector) -> tuple[float, float]:
    """The innovation's log likelihood, up to a constant, and its χ²."""
    whiten = whitener(projected, noise)
    weights = solve_whitened(whiten, innovation)
    chi2 = log_scale = 0.0
    for r in range(noise.size):
        chi2 += weights[r] * innovation[r]
        log_scale += math.log(whiten[r, r])
    return log_scale - chi2 / 2, chi2


@kernel
def slip_log_odds(
    covariance: Matrix, indices: IndexRows, jacobian: Matrix, innovation: Vector, noise: Vector
) -> tuple[float, float, int]:
    """The log odds of a slip, the χ² given one, and how many bearings are outliers without one."""
    projected = projected_covariance(covariance, indices, jacobian)
    outliers = 0
    for r in range(noise.size):
        if innovation[r] ** 2 > PARAMETERS.contradiction_chi2 * (projected[r, r] + noise[r]):
            outliers += 1
    nominal, _ = _log_likelihood(projected, noise, innovation)
    slip = PARAMETERS.slip_covariance
    for r in range(noise.size):
        for c in range(noise.size):
            for axis in range(3):
                projected[r, c] += jacobian[r, axis] * slip[axis, axis] * jacobian[c, axis]
    slipped, chi2 = _log_likelihood(projected, noise, innovation)
    return slipped - nominal, chi2, outliers


@kernel
def _test_matches(
    covariance: Matrix, records: LandmarkRecords, matches: Indices,
    predicted: Vector, indices: IndexRows, jacobian: Matrix, linearisation_variances: Vector,
    bearings: Vector, variances: Vector,
) -> tuple[int, float, float, int]:  # fmt: skip
    """The size of a subset of the matches, and the results of `slip_log_odds` on that subset."""
    capacity = PARAMETERS.slip_max_landmarks
    rows = np.empty(capacity, np.int64)
    innovation, noise = np.empty(capacity), np.empty(capacity)
    count = 0
    stride = 1 + matches.size // capacity  # so that the subset lies all round the view
    for points in (True, False):  # points say more than inverse depths do
        for first in range(stride):
            for observation in range(first, matches.size, stride):
                row = matches[observation]
                if row < 0 or count == capacity or (records[row].anchor == NO_ANCHOR) != points:
                    continue
                if points or records[row].hits >= PARAMETERS.slip_min_hits:
                    rows[count] = row
                    innovation[count] = angle_difference(bearings[observation], predicted[row])
                    noise[count] = variances[observation] + linearisation_variances[row]
                    noise[count] *= lasting_error_factor(records[row].mean_residual)
                    count += 1
    indices, jacobian = rows_of(indices, jacobian, rows[:count])
    odds, chi2, outliers = slip_log_odds(
        covariance, indices, jacobian, innovation[:count], noise[:count]
    )
    return count, odds, chi2, outliers


class SlipDetector:
    """A sequential likelihood ratio test for slip."""

    def __init__(self, tracking: TrackingStateMachine) -> None:
        self._tracking = tracking
        self._log_odds = 0.0  # summed over the last frames, and never below zero

    def judge(
        self,
        stamp: float,
        covariance: Matrix,
        records: LandmarkRecords,
        predictions: BearingPredictions,
        observations: BearingObservations,
        matches: Indices,
        needs_proof: bool,
    ) -> MotionVerdict:
        """With `needs_proof`, a frame is UNEXPLAINED unless its matches are inliers."""
        if len(matches) < _FEWEST_OUTLIERS and not needs_proof:
            return MotionVerdict.NOMINAL
        count, odds, chi2, outliers = _test_matches(
            covariance, records, matches,
            predictions.bearings, predictions.indices, predictions.jacobian,
            predictions.linearisation_variances,
            observations.bearings, observations.variances,
        )  # fmt: skip
        consistent = chi2 < PARAMETERS.slip_inlier_chi2 * count
        many_outliers = outliers >= max(_FEWEST_OUTLIERS, count / 4)
        contradicted = many_outliers and chi2 > PARAMETERS.slip_outlier_chi2 * count
        if contradicted or (needs_proof and not (consistent and count > 1)):
            return MotionVerdict.UNEXPLAINED
        if count < PARAMETERS.slip_min_landmarks or not consistent:
            return MotionVerdict.NOMINAL
        self._log_odds = max(self._log_odds + odds, 0.0)
        proven = self._tracking.is_slipping(stamp) or self._log_odds > PARAMETERS.slip_log_odds
        if odds > 0 and proven:
            self._log_odds = 0.0
            return MotionVerdict.SLIPPED
        return MotionVerdict.NOMINAL
