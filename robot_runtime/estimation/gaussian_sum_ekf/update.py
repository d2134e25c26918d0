"""The filter's update: iterated, with each sighting judged by all the others."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.gaussian_sum_ekf.state import State
from robot_runtime.estimation.omni_smoother.views import inverses
from robot_runtime.geometry.arrays import times

# Squared Mahalanobis distances: beyond the first a sighting is not used, and beyond the second its
# landmark is taken for false.
SKIPPED_BEYOND, FALSE_BEYOND = 9.2, 25.0
MOST_ROUNDS = 5
LINEAR = 0.5  # deviations by which a sighting may differ from its linear prediction


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """One row for each sighting."""

    poses: Indices
    slots: Indices
    views: Matrix
    variances: Vector


def update(state: State, batch: Batch, guess: Vector | None = None) -> Vector:
    """Returns each sighting's squared distance. `guess` is the step at which to linearise first.

    Rays show no shift, turn or stretch of the whole. Those seven directions depend on the mean,
    so the Jacobian is kept blind to them, and the covariance is carried along as the mean moves.
    Otherwise the filter would come to believe that rays measure its scale.
    """
    start, middle, reader = state.mean, state.pose[:3, 3].copy(), state.gauge_errors()
    gauge, read = state.gauge(start, middle), reader @ state.covariance
    step = np.zeros(state.size) if guess is None else guess
    noise = batch.variances.repeat(2)
    errors, jacobian = state.sight(start.moved(step), batch.poses, batch.slots, batch.views)
    for _ in range(MOST_ROUNDS):
        leak = jacobian @ gauge
        cross = jacobian @ state.covariance - leak @ read
        spread = jacobian @ cross.T - leak @ (reader @ cross.T) + np.diag(noise)
        residuals = jacobian @ step - leak @ (reader @ step) - errors.ravel()
        weights, distances = _without_outliers(spread, residuals)
        pulls = weights @ residuals
        step, used = pulls @ cross, distances <= SKIPPED_BEYOND
        mean = start.moved(step)
        errors, jacobian = state.sight(mean, batch.poses, batch.slots, batch.views)
        surprise = np.abs(errors.ravel() + noise * pulls) / np.sqrt(noise)
        if not (surprise > LINEAR)[used.repeat(2)].any():
            break
    rows = np.flatnonzero(used.repeat(2))
    gains = _gains(spread[rows][:, rows], cross[rows])
    state.carry(state.gauge(mean, middle) - gauge, reader, gains)
    state.mean = mean
    return distances


def _factor(spread: Matrix) -> Matrix:
    factor, failed = lapack.dpotrf(spread, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the innovations have no covariance")
    return np.asarray(factor)


def _gains(spread: Matrix, cross: Matrix) -> Matrix:
    """Whitened: their product with themselves is what the covariance loses."""
    if not len(cross):
        return cross
    solved = blas.dtrsm(1.0, _factor(spread), cross.T, side=1, lower=True, trans_a=1)
    return np.asarray(solved.T)


def _without_outliers(spread: Matrix, residuals: Vector) -> tuple[Matrix, Vector]:
    """The inverse of `spread` over the sightings that agree, and the distance of each.

    The wheels predict too loosely to show a wrong match, so a sighting's distance is from where
    all the others put it. The worst goes first, since it distorts the distances of the rest.
    """
    weights = lapack.dpotri(_factor(spread), lower=True)[0]
    weights += np.tril(weights, -1).T
    pairs = np.arange(len(residuals)).reshape(-1, 2)
    distances, kept = np.zeros(len(pairs)), np.arange(len(pairs))
    while len(kept):
        rows = pairs[kept]
        pulls, spreads = (
            (weights @ residuals)[rows],
            inverses(weights[rows[..., None], rows[:, None]])[0],
        )
        distances[kept] = (pulls * times(spreads, pulls)).sum(axis=1)
        worst = int(distances[kept].argmax())
        if distances[kept[worst]] <= SKIPPED_BEYOND:
            break
        shared = weights[rows[worst]]
        weights -= shared.T @ (spreads[worst] @ shared)
        weights[rows[worst]] = weights[:, rows[worst]] = 0.0
        kept = np.delete(kept, worst)
    return weights, distances
