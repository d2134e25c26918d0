"""The filter's update: iterated, observability-constrained, with leave-one-out gating."""

import numpy as np
from scipy.linalg import blas, lapack

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.gaussian_sum_ekf.gauge import gauge_coordinates, nullspace
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import OmniEkfState, OmniSlotObservations
from robot_runtime.estimation.omni.measurements import inverses_2x2, pixel_variances
from robot_runtime.geometry.arrays import times


def update(
    state: OmniEkfState, observations: OmniSlotObservations, first_step: Vector | None = None
) -> Vector:
    """Returns each observation's chi-square. The first linearisation is at `first_step`.

    The unobservable directions N depend on the mean. With C their `gauge_coordinates`, each
    Jacobian H is replaced by H (I − N C), and the covariance is transported as N moves with the
    mean. Otherwise the filter would gain false information on its scale.
    """
    prior = state.mean
    pivot = state.pose[:3, 3].copy()
    gauge = nullspace(state, prior, pivot)
    coordinates = gauge_coordinates(state)
    gauge_cross = coordinates @ state.covariance
    noise = pixel_variances(observations.measurements).repeat(2)
    step = np.zeros(state.size) if first_step is None else first_step
    residuals, jacobian = state.linearise(prior.retract(step), observations)
    for _ in range(PARAMETERS.max_iterations):
        by_gauge = jacobian @ gauge
        cross = jacobian @ state.covariance - by_gauge @ gauge_cross
        covariance = jacobian @ cross.T - by_gauge @ (coordinates @ cross.T) + np.diag(noise)
        innovation = jacobian @ step - by_gauge @ (coordinates @ step) - residuals.ravel()
        information, chi2 = _without_outliers(covariance, innovation)
        inliers = (chi2 <= PARAMETERS.inlier_chi2).repeat(2)
        weighted = information @ innovation
        step = weighted @ cross
        mean = prior.retract(step)
        residuals, jacobian = state.linearise(mean, observations)
        # A linear model would leave the residuals at −R S⁻¹ times the innovation.
        nonlinearity = np.abs(residuals.ravel() + noise * weighted) / np.sqrt(noise)
        if not (nonlinearity[inliers] > PARAMETERS.linearisation_sigmas).any():
            break
    rows = np.flatnonzero(inliers)
    gains = _whitened_gains(covariance[rows][:, rows], cross[rows])
    state.transform_covariance(nullspace(state, mean, pivot) - gauge, coordinates, gains)
    state.mean = mean
    return chi2


def _cholesky(covariance: Matrix) -> Matrix:
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
    return np.asarray(factor)


def _whitened_gains(covariance: Matrix, cross: Matrix) -> Matrix:
    """G = L⁻¹ H P with S = L Lᵀ, so that the state's covariance loses Gᵀ G."""
    if not len(cross):
        return cross
    solved = blas.dtrsm(1.0, _cholesky(covariance), cross.T, side=1, lower=True, trans_a=1)
    return np.asarray(solved.T)


def _without_outliers(covariance: Matrix, innovation: Vector) -> tuple[Matrix, Vector]:
    """The innovation's information over the inliers, and each observation's chi-square.

    The wheels predict too loosely to show a wrong match, so each observation is compared with what
    all the others predict. The worst is removed first, since it distorts the tests of the rest.
    """
    information = lapack.dpotri(_cholesky(covariance), lower=True)[0]
    information += np.tril(information, -1).T
    pairs = np.arange(len(innovation)).reshape(-1, 2)
    chi2 = np.zeros(len(pairs))
    kept = np.arange(len(pairs))
    while len(kept):
        rows = pairs[kept]
        weighted = (information @ innovation)[rows]
        conditionals = inverses_2x2(information[rows[..., None], rows[:, None]])
        chi2[kept] = (weighted * times(conditionals, weighted)).sum(axis=1)
        worst = int(chi2[kept].argmax())
        if chi2[kept[worst]] <= PARAMETERS.inlier_chi2:
            break
        coupling = information[rows[worst]]
        information -= coupling.T @ (conditionals[worst] @ coupling)
        information[rows[worst]] = information[:, rows[worst]] = 0.0
        kept = np.delete(kept, worst)
    return information, chi2
