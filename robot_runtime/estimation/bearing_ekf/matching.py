"""Matches one frame's observations to the landmarks, and judges the wheels by how well they fit."""

from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.association import CONTESTED, PROOF, associate
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_ekf.slip import SLIP_COVARIANCE, MotionVerdict
from robot_runtime.estimation.core.ekf import YAW

# Shares of the followed landmarks: that another view may seem to hold, and that leave no doubt.
CHANCE, PLAINLY = 0.3, 0.8
USUAL_SCATTER = 0.1  # of that share, from frame to frame


class Predictions(NamedTuple):
    """One row for each landmark."""

    bearings: Vector
    nearness: Vector
    indices: IndexRows
    jacobian: Matrix
    omitted: Vector  # the variance that linearising leaves out


class Matcher:
    """`view` is as `associate` takes it."""

    def __init__(self, estimator: PlanarFilter, view: Vector) -> None:
        self._filter, self._view = estimator, view
        self._usual_support = PROOF

    def match(
        self, stamp: float, model: Predictions, observations: BearingObservations, resting: bool
    ) -> tuple[Indices, MotionVerdict]:
        """Each observation's row among the landmarks. A jolt is left for the caller to apply."""
        estimator, named = self._filter, observations.ids is not None
        if observations.ids is None:
            matches, verdict = self._associate(model, observations)
        else:
            matches, verdict = estimator.match_ids(observations.ids), MotionVerdict.NOMINAL
        if verdict is MotionVerdict.NOMINAL or (verdict is MotionVerdict.SLIPPED and resting):
            verdict = estimator.slip.judge(
                stamp, estimator.state.covariance, estimator.landmarks.records, matches,
                (model.bearings, model.indices, model.jacobian, model.omitted), observations,
                doubted=named and estimator.kidnap.failures > 0,
            )  # fmt: skip
        return matches, verdict

    def _associate(
        self, model: Predictions, observations: BearingObservations
    ) -> tuple[Indices, MotionVerdict]:
        """Slip has heavier tails than a Gaussian: if the view does not fit, suppose a jolt."""
        state, found = self._filter.state, []
        for jolted in (False, True):
            if jolted:
                calm = state.covariance[:3, :3].copy()
                state.covariance[:3, :3] += SLIP_COVARIANCE
            matches, support = associate(
                state.covariance, self._filter.landmarks.records, *model, state.mean.item(YAW),
                self._view, observations.bearings, observations.variances, observations.descriptors,
            )  # fmt: skip
            if jolted:
                state.covariance[:3, :3] = calm
            found.append((matches, support))
            if support >= min(PLAINLY, max(PROOF, self._usual_support - USUAL_SCATTER)):
                break
        (first, calm_support), (matches, support) = found[0], found[-1]
        if calm_support >= PROOF:
            self._usual_support += 0.05 * (calm_support - self._usual_support)
            # Far lines fit a wrong position too. The slip watch weighs the fuller reading.
            return matches if support > calm_support + 0.1 else first, MotionVerdict.NOMINAL
        if support >= max(PROOF, PLAINLY * self._usual_support):
            return matches, MotionVerdict.SLIPPED
        # Points have no looks, so more of them fit by chance.
        chance = CHANCE if self._filter.sensor.sees_edges else PROOF
        strange = calm_support < chance or self._filter.kidnap.failures
        return np.full(
            len(matches), CONTESTED
        ), MotionVerdict.UNEXPLAINED if strange else MotionVerdict.NOMINAL
