"""Notices motion that the wheels do not tell: they spin, or the robot is pushed or carried."""

import math
from enum import Enum, auto

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.edges import bias_penalty
from robot_runtime.estimation.bearing_ekf.landmarks import LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.core.ekf import (
    projected_covariance,
    rows_of,
    solve_whitened,
    whitener,
)
from robot_runtime.geometry.se2 import wrap

SLIP_COVARIANCE = np.diag([0.08, 0.08, 0.15]) ** 2  # of the pose, in one frame
FEWEST, MOST = 4, 16  # landmarks: a jolt explains any three bearings
SEASONED = 5  # observations after which a landmark without a sure depth is weighed too
PROOF = 14.0  # the log odds that begin a slip; any above even keep it going
NOTABLE = 0.08  # metres or radians of summed error that make a slip; a shaking camera's cancel
LINGERS = 1.0  # s
FITS, MISFITS = 4.0, 10.0  # χ² per bearing, given a jolt
CONTRADICTS = 16.0  # χ² of one bearing


class MotionVerdict(Enum):
    NOMINAL = auto()
    SLIPPED = auto()
    UNEXPLAINED = auto()  # no small motion explains the view


@kernel
def slip_log_odds(
    covariance: Matrix, indices: IndexRows, jacobian: Matrix, residual: Vector, noise: Vector
) -> tuple[float, float, int]:
    """The log odds of a jolt, the χ² given one, and how many bearings are outliers without."""
    projected, odds, misfit = projected_covariance(covariance, indices, jacobian), 0.0, 0.0
    against = 0
    for r in range(noise.size):
        against += residual[r] ** 2 > CONTRADICTS * (projected[r, r] + noise[r])
    for sign in (-1.0, 1.0):
        whiten, misfit = whitener(projected, noise), 0.0
        weights = solve_whitened(whiten, residual)
        for r in range(noise.size):
            misfit += weights[r] * residual[r]
            odds += sign * math.log(whiten[r, r])
            for c in range(noise.size if sign < 0 else 0):
                for axis in range(3):
                    projected[r, c] += (
                        jacobian[r, axis] * SLIP_COVARIANCE[axis, axis] * jacobian[c, axis]
                    )
        odds -= sign * misfit / 2
    return odds, misfit, against


@kernel
def _weigh_points(
    covariance: Matrix, records: LandmarkRecords, matches: Indices, predicted: Vector,
    indices: IndexRows,
    jacobian: Matrix, omitted: Vector, bearings: Vector, variances: Vector,
) -> tuple[int, float, float, int]:  # fmt: skip
    """How many observations are weighed, and the result. Points go first: they tell the most."""
    rows, residual, noise, used = np.empty(MOST, np.int64), np.empty(MOST), np.empty(MOST), 0
    stride = 1 + matches.size // MOST  # so that they are spread round the view
    for turn in range(2 * stride):
        for observation in range(turn % stride, matches.size, stride):
            row = matches[observation]
            if row < 0 or used == MOST:
                continue
            point = records[row].anchor == NO_ANCHOR
            if point if turn < stride else (not point and records[row].hits >= SEASONED):
                rows[used], noise[used] = row, variances[observation] + omitted[row]
                noise[used] *= bias_penalty(records[row].mean_residual)
                residual[used], used = wrap(bearings[observation] - predicted[row]), used + 1
    indices, jacobian = rows_of(indices, jacobian, rows[:used])
    odds, misfit, against = slip_log_odds(
        covariance, indices, jacobian, residual[:used], noise[:used]
    )
    return used, odds, misfit, against


class SlipDetector:
    """`episodes` counts slips, however many frames each lasts. The last is `counted`."""

    def __init__(self) -> None:
        self._slipped_at, self.counted = -math.inf, False
        self._evidence = 0.0  # the log odds of the last frames, while they add up
        self._error = np.zeros(3)
        self.episodes = 0

    def judge(
        self, stamp: float, covariance: Matrix, records: LandmarkRecords, matches: Indices,
        model: tuple[Vector, IndexRows, Matrix, Vector], observations: BearingObservations,
        doubted: bool,
    ) -> MotionVerdict:  # fmt: skip
        """`model` is each landmark's predicted bearing, its Jacobian and its omitted variance.
        Once `doubted`, a view stays strange until the landmarks agree with it."""
        count, odds, misfit, against = _weigh_points(
            covariance, records, matches, *model, observations.bearings, observations.variances
        )
        fits = misfit < FITS * count
        contradicts = against >= max(3, count / 4) and misfit > MISFITS * count
        if contradicts or (doubted and not (fits and count > 1)):
            return MotionVerdict.UNEXPLAINED
        if count < FEWEST or not fits:
            return MotionVerdict.NOMINAL
        self._evidence = max(self._evidence + odds, 0.0)
        if odds > 0 and (self.is_slipping(stamp) or self._evidence > PROOF):
            self._evidence = 0.0
            return MotionVerdict.SLIPPED
        return MotionVerdict.NOMINAL

    def is_slipping(self, stamp: float) -> bool:
        return stamp - self._slipped_at < LINGERS

    def note_slip(self, stamp: float, error: Vector) -> None:
        """The wheels were wrong in this frame, by this much in x, y and yaw."""
        if not self.is_slipping(stamp):
            self._error, self.counted = np.zeros(3), False
        self._error, self._slipped_at = self._error + error, stamp
        if not self.counted and np.linalg.norm(self._error) > NOTABLE:
            self.episodes, self.counted = self.episodes + 1, True
