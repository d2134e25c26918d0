"""Pairs features with the landmarks in their neighbourhood, and finds the pose that fits."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.fastslam.classes import Descriptors
from robot_runtime.estimation.fastslam.consensus import Consensus, Fit
from robot_runtime.estimation.fastslam.landmarks import ENTERED, Landmarks
from robot_runtime.geometry.arrays import one_to_one
from robot_runtime.geometry.covariance import CHI2_3DOF_99

LEAST_AGREEING, LEAST_SHARE = 8, 0.2  # of the pairings, for a pose to be believed
SLIPPING = np.diag([0.04, 0.02, 0.02]) ** 2  # what wheels that slip may add to one step
SLIP_GATE = 30.0  # chi-square
MOST = 0.7  # of the pairings; if these agree with the wheels, there is no slip
AGAINST_WHEELS, LOYAL = 15, 5  # pairings that show a slip, and those that deny it
BROAD = 0.12  # of the view's width: the deviation of the former
REACH = 3.5  # deviations to the edge of a neighbourhood


@dataclass(frozen=True, slots=True, eq=False)
class Sight:
    """The features of one view."""

    measurements: Matrix
    variances: Matrix
    descriptors: Descriptors

    def __getitem__(self, chosen: Indices) -> "Sight":
        return Sight(self.measurements[chosen], self.variances[chosen], self.descriptors[chosen])


@dataclass(frozen=True, slots=True, eq=False)
class Pairs:
    """One row each."""

    rows: Indices  # of landmarks or candidates
    features: Indices
    distances: Vector

    def __getitem__(self, chosen: Indices) -> "Pairs":
        return Pairs(self.rows[chosen], self.features[chosen], self.distances[chosen])

    def best(self, handicaps: Vector | float = 0.0) -> Indices:
        return one_to_one(self.distances + handicaps, self.features, self.rows)


class Association:
    """Descriptors are the same for every particle, so they are compared once for all."""

    def __init__(self, landmarks: Landmarks, consensus: Consensus) -> None:
        self._landmarks, self._consensus = landmarks, consensus

    def neighbours(self, rows: Indices, view: Sight, pose: Vector, doubt: Matrix) -> Pairs:
        """Every feature that lies near where one of `rows` should be, and looks like it."""
        consensus, seen = self._consensus, view.measurements
        estimates, usual = self._landmarks.estimates(rows), view.variances.mean(axis=0)
        expected, by_pose, spreads, _ = consensus.foresee(pose, estimates, usual)
        low, high = seen.min(axis=0), seen.max(axis=0)
        around = (np.abs(expected - (low + high) / 2) < 0.75 * (high - low))[:, :2].all(axis=1)
        rows, expected, by_pose = rows[around], expected[around], by_pose[around]
        variances = spreads[around].diagonal(axis1=1, axis2=2)
        variances = variances + (by_pose @ (doubt + SLIPPING) * by_pose).sum(axis=2)
        reach = REACH * np.sqrt(
            variances + consensus.tilt_slopes(expected) ** 2 @ consensus.rocking
        )
        near, features = np.nonzero(np.abs(expected[:, 1:2] - seen[:, 1]) < reach[:, 1:2])
        inside = (np.abs(expected[near] - seen[features]) < reach[near]).all(axis=1)
        rows, features = rows[near[inside]], features[inside]
        distances = self._landmarks.classes.distances(rows, features, view.descriptors)
        return Pairs(rows, features, distances)[np.flatnonzero(distances < 1)]

    def agree(
        self, pairs: Pairs, view: Sight, pose: Vector, doubt: Matrix
    ) -> tuple[Fit, bool] | None:
        """The pose that the best pairings give, and whether it shows that the wheels slipped."""
        consensus, pairs = self._consensus, pairs[pairs.best()]
        least = max(LEAST_AGREEING, LEAST_SHARE * len(pairs.rows))
        if len(pairs.rows) < least:
            return None
        estimates, features = self._landmarks.estimates(pairs.rows), pairs.features
        seen = estimates, view.measurements[features], view.variances[features]
        fit = consensus.fit(consensus.prior(pose, doubt), *seen)
        if fit.agrees.mean() < MOST or _contradicts(fit, pose, doubt):
            rival = consensus.fit(consensus.prior(pose, doubt + SLIPPING), *seen)
            # Something that moves may outnumber the walls, but it does not take all their support
            # from the wheels, and it fills only a part of the view.
            columns, width = seen[1][rival.agrees, 0], np.ptp(view.measurements[:, 0])
            broad = len(columns) >= max(least, AGAINST_WHEELS) and columns.std() > BROAD * width
            loyal = (fit.agrees & ~rival.agrees).sum()
            if broad and loyal < LOYAL and _contradicts(rival, pose, doubt):
                return rival, True
            if _contradicts(fit, pose, doubt):
                return None
        return (fit, False) if fit.agrees.sum() >= least else None

    def accept(self, pairs: Pairs, view: Sight, fit: Fit) -> tuple[Pairs, Vector, Matrix, Matrix]:
        """The pairings that fit a level view, landmarks first: with their misfits, the shifts of
        their rays, and their residuals."""
        consensus, landmarks = self._consensus, self._landmarks
        seen, variances = view.measurements[pairs.features], view.variances[pairs.features]
        estimates = landmarks.estimates(pairs.rows)
        expected, by_pose, spreads, shared = consensus.foresee(fit.pose, estimates, variances)
        slopes = np.concatenate([by_pose, consensus.tilt_slopes(seen)], axis=2)
        spreads += slopes @ fit.covariance @ slopes.swapaxes(1, 2)
        residuals = seen - expected
        solved = np.linalg.solve(spreads, residuals[..., None])
        misfits = (residuals * solved[..., 0]).sum(axis=1)
        fitting = np.flatnonzero(misfits < CHI2_3DOF_99)
        waiting = landmarks.stages[pairs.rows[fitting]] != ENTERED
        chosen = fitting[pairs[fitting].best(waiting.astype(float))]
        shifts = (shared[chosen] @ solved[chosen])[..., 0]
        return pairs[chosen], misfits[chosen], shifts, residuals[chosen]


def _contradicts(fit: Fit, pose: Vector, doubt: Matrix) -> bool:
    change = fit.pose - pose
    return bool(change @ np.linalg.solve(doubt + 4 * fit.spread, change) > SLIP_GATE)
