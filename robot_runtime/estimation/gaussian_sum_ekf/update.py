"""The filter's update: iterated, observability-constrained, with leave-one-out gating."""

import numpy as np
from scipy.linalg import blas, lapack

from robot_runtime.compiled import Matrix, Vector, borrowing, kernel
from robot_runtime.estimation.gaussian_sum_ekf.gauge import gauge_coordinates, nullspace
from robot_runtime.estimation.gaussian_sum_ekf.jacobian import sparse_product
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    OmniEkfState,
    OmniSlotObservations,
    fill_upper,
)
from robot_runtime.estimation.omni.measurements import pixel_variances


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
    gauge_cross = sparse_product(coordinates, state.covariance)
    noise = pixel_variances(observations.measurements).repeat(2)
    step = np.zeros(state.size) if first_step is None else first_step
    residuals, jacobian = state.linearise(prior.retract(step), observations)
    for _ in range(PARAMETERS.max_iterations):
        by_gauge = jacobian @ gauge
        cross = _less_product(jacobian @ state.covariance, by_gauge, gauge_cross)
        covariance = _less_product(jacobian @ cross.T, by_gauge, coordinates @ cross.T)
        covariance[np.diag_indices(len(noise))] += noise
        predicted = (jacobian @ step[:, None]).ravel() - by_gauge @ (coordinates @ step)
        innovation = predicted - residuals.ravel()
        information, chi2 = without_outliers(covariance, innovation)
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
    gains = _whitened_gains(covariance[rows].take(rows, axis=1), cross[rows])
    state.transform_covariance(nullspace(state, mean, pivot) - gauge, coordinates, gains)
    state.mean = mean
    return chi2


def _less_product(matrix: Matrix, left: Matrix, right: Matrix) -> Matrix:
    """matrix − left right, in the place of `matrix`."""
    return np.asarray(blas.dgemm(-1.0, right.T, left.T, 1.0, matrix.T, overwrite_c=True).T)


def _cholesky(covariance: Matrix) -> Matrix:
    factor, failed = lapack.dpotrf(covariance.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
    return np.asarray(factor)


def _whitened_gains(covariance: Matrix, cross: Matrix) -> Matrix:
    """G = L⁻¹ H P with S = L Lᵀ, in the place of `cross`. The state's covariance loses Gᵀ G."""
    if not len(cross):
        return cross
    solved = blas.dtrsm(
        1.0, _cholesky(covariance), cross.T, side=1, lower=True, trans_a=1, overwrite_b=True
    )
    return np.asarray(solved.T)


def without_outliers(covariance: Matrix, innovation: Vector) -> tuple[Matrix, Vector]:
    """The innovation's information over the inliers, and each observation's chi-square.

    The wheels predict too loosely to show a wrong match, so each observation is compared with what
    all the others predict. The worst is removed first, since it distorts the tests of the rest.
    """
    information = lapack.dpotri(_cholesky(covariance), lower=True, overwrite_c=True)[0]
    information = np.ascontiguousarray(information)
    fill_upper(information)
    return information, _remove_outliers(information, innovation)


@borrowing
def _solve_block(matrix: Matrix, first: int, x: float, y: float) -> tuple[float, float]:
    """Divide (x, y) by a 2 by 2 block on the diagonal."""
    xx, xy, yy = matrix[first, first], matrix[first, first + 1], matrix[first + 1, first + 1]
    determinant = xx * yy - xy * xy
    return (yy * x - xy * y) / determinant, (xx * y - xy * x) / determinant


@kernel
def _remove_outliers(information: Matrix, innovation: Vector) -> Vector:
    """Marginalise the outliers out of `information`, and set their rows and columns to zero."""
    size = len(innovation)
    chi2, coupling = np.zeros(size // 2), np.empty((2, size))
    weighted = np.zeros(size)
    for r in range(size):
        for c in range(size):
            weighted[c] += information[r, c] * innovation[r]
    for _ in range(size // 2):
        worst, most = -1, PARAMETERS.inlier_chi2
        for row in range(0, size, 2):
            if information[row, row]:
                x, y = _solve_block(information, row, weighted[row], weighted[row + 1])
                chi2[row // 2] = x * weighted[row] + y * weighted[row + 1]
                if chi2[row // 2] > most:
                    worst, most = row, chi2[row // 2]
        if worst < 0:
            break
        for c in range(size):
            pair = information[worst, c], information[worst + 1, c]
            coupling[0, c], coupling[1, c] = _solve_block(information, worst, pair[0], pair[1])
        first, second = weighted[worst], weighted[worst + 1]
        for r in range(size):
            x, y = information[r, worst], information[r, worst + 1]
            weighted[r] -= coupling[0, r] * first + coupling[1, r] * second
            for c in range(size):
                information[r, c] -= x * coupling[0, c] + y * coupling[1, c]
        for c in range(size):
            for row in range(worst, worst + 2):
                information[row, c] = information[c, row] = 0.0
    return chi2
