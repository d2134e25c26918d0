"""Matches one frame's sightings to the landmarks, and judges the wheels by how well they fit."""

from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.association import CONTESTED, PROOF, associate
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_ekf.slip import JOLT, Verdict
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
        self, stamp: float, model: Predictions, sightings: BearingObservations, resting: bool
    ) -> tuple[Indices, Verdict]:
        """Each sighting's row among the landmarks. A jolt is left for the caller to apply."""
        estimator, named = self._filter, sightings.ids is not None
        if sightings.ids is None:
            matches, verdict = self._associate(model, sightings)
        else:
            matches, verdict = estimator.match_ids(sightings.ids), Verdict.CALM
        if verdict is Verdict.CALM or (verdict is Verdict.JOLTED and resting):
            verdict = estimator.slip.judge(
                stamp, estimator.state.covariance, estimator.landmarks.records, matches,
                (model.bearings, model.indices, model.jacobian, model.omitted), sightings,
                doubted=named and estimator.doubt.frames > 0,
            )  # fmt: skip
        return matches, verdict

    def _associate(
        self, model: Predictions, sightings: BearingObservations
    ) -> tuple[Indices, Verdict]:
        """Slip has heavier tails than a Gaussian: if the view does not fit, suppose a jolt."""
        state, found = self._filter.state, []
        for jolted in (False, True):
            if jolted:
                calm = state.covariance[:3, :3].copy()
                state.covariance[:3, :3] += JOLT
            matches, support = associate(
                state.covariance, self._filter.landmarks.records, *model, state.mean.item(YAW),
                self._view, sightings.bearings, sightings.variances, sightings.appearances,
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
            return matches if support > calm_support + 0.1 else first, Verdict.CALM
        if support >= max(PROOF, PLAINLY * self._usual_support):
            return matches, Verdict.JOLTED
        # Points have no looks, so more of them fit by chance.
        chance = CHANCE if self._filter.sensor.sees_edges else PROOF
        strange = calm_support < chance or self._filter.doubt.frames
        return np.full(len(matches), CONTESTED), Verdict.STRANGE if strange else Verdict.CALM
