"""Outlier rejection among one frame's observations, whose innovations are correlated by the pose.

`innovations` has three numbers for each observation, and `covariance` is their joint covariance.
"""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.geometry.cholesky import factorise, whiten
from robot_runtime.geometry.covariance import CHI2_3DOF_99

_NO_PRIMARY = -1


def individual_chi2(innovations: Vector, covariance: Matrix) -> Vector:
    """Of each observation by itself. The pose's uncertainty makes a gate on this wide."""
    return conditional_chi2(_NO_PRIMARY, innovations, covariance)


def validate(
    innovations: Vector, covariance: Matrix, votes: Vector, order: Indices
) -> NDArray[np.bool_]:
    """The inliers by Herath's method, a one-point RANSAC that tries primaries in `order`.

    An update by one correct observation removes the pose's error from all the others, whose gates
    are then tight.
    """
    individual = individual_chi2(innovations, covariance)
    plausible = individual[order] < PARAMETERS.primary_gate_factor * CHI2_3DOF_99
    best = np.zeros(len(order), bool)
    for primary in order[plausible].tolist():
        inliers = conditional_chi2(primary, innovations, covariance) < CHI2_3DOF_99
        supported = inliers.sum() >= PARAMETERS.min_inliers
        inliers[primary] = supported or individual[primary] < CHI2_3DOF_99
        if votes @ inliers > votes @ best:
            best = inliers
        if votes @ best >= PARAMETERS.consensus_share * votes.sum():
            break
    return best


@kernel
def conditional_chi2(primary: int, innovations: Vector, covariance: Matrix) -> Vector:
    """Of each observation after an update by the `primary`, whose own is infinite."""
    chi2 = np.full(innovations.size // 3, np.inf)
    first = 3 * primary
    cholesky, whitened = np.eye(3), np.zeros(3)  # of the primary
    if primary != _NO_PRIMARY:
        for r in range(3):
            whitened[r] = innovations[first + r]
            for c in range(3):
                cholesky[r, c] = covariance[first + r, first + c]
    if not factorise(cholesky):
        return chi2
    whiten(cholesky, whitened)
    innovation, block = np.empty(3), np.empty((3, 3))
    cross = np.zeros((3, 3))
    for index in range(chi2.size):
        for r in range(3):
            row = 3 * index + r
            innovation[r] = innovations[row]
            for c in range(3):
                block[r, c] = covariance[row, 3 * index + c]
                cross[r, c] = 0.0 if primary == _NO_PRIMARY else covariance[row, first + c]
            whiten(cholesky, cross[r])
            for k in range(3):
                innovation[r] -= cross[r, k] * whitened[k]
                for c in range(r + 1):
                    block[r, c] -= cross[r, k] * cross[c, k]
        if index != primary and factorise(block):
            chi2[index] = whiten(block, innovation)
    return chi2


@kernel
def leave_one_out_chi2(innovations: Vector, whitener: Matrix) -> Vector:
    """Of each observation after an update by all the others.

    With the information Λ = WᵀW, that is gᵀ Λᵢᵢ⁻¹ g for the observation's part g of Λ innovations.
    """
    whitened = np.zeros(innovations.size)
    for r in range(innovations.size):
        for c in range(r + 1):
            whitened[r] += whitener[r, c] * innovations[c]
    chi2 = np.zeros(innovations.size // 3)
    for index in range(chi2.size):
        information, gradient = np.zeros((3, 3)), np.zeros(3)
        for k in range(3 * index, innovations.size):
            for r in range(3):
                gradient[r] += whitener[k, 3 * index + r] * whitened[k]
                for c in range(r + 1):
                    information[r, c] += whitener[k, 3 * index + r] * whitener[k, 3 * index + c]
        chi2[index] = whiten(information, gradient) if factorise(information) else np.inf
    return chi2
