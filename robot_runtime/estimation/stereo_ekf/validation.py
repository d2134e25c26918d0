"""Which of one frame's sightings to believe.

`residuals` has three numbers for each sighting, and `spread` is their joint covariance.
"""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.geometry.cholesky import factorise, whiten
from robot_runtime.geometry.covariance import CHI2_3DOF_99

ENOUGH = 0.8  # the share of the votes that must agree for a primary update to be taken at once
WILD = 10 * CHI2_3DOF_99  # a primary this far from the prediction is not tried


def gate(residuals: Vector, spread: Matrix) -> Vector:
    """The chi-square of each sighting by itself. The pose's doubt makes this gate wide."""
    return misfits_after(-1, residuals, spread)


def validate(residuals: Vector, spread: Matrix, votes: Vector, order: Indices) -> NDArray[np.bool_]:
    """Herath's method: update by one sighting, in `order`, and gate the others tightly.

    They share the error of the pose, so one right sighting takes it out of them all.
    """
    alone, best = gate(residuals, spread), np.zeros(len(order), bool)
    for primary in order[alone[order] < WILD].tolist():
        agreeing = misfits_after(primary, residuals, spread) < CHI2_3DOF_99
        agreeing[primary] = alone[primary] < CHI2_3DOF_99 or agreeing.sum() > 2
        if votes @ agreeing > votes @ best:
            best = agreeing
        if votes @ best >= ENOUGH * votes.sum():
            break
    return best


@kernel
def misfits_after(primary: int, residuals: Vector, spread: Matrix) -> Vector:
    """Each sighting's chi-square after an update by the `primary`, or by none if that is -1."""
    misfits, factor, lead = np.full(residuals.size // 3, np.inf), np.eye(3), np.zeros(3)
    own, ties, rest, first = np.empty((3, 3)), np.zeros((3, 3)), np.empty(3), 3 * primary
    for r in range(3 if primary >= 0 else 0):
        lead[r] = residuals[first + r]
        for c in range(3):
            factor[r, c] = spread[first + r, first + c]
    if not factorise(factor):
        return misfits
    whiten(factor, lead)
    for index in range(misfits.size):
        for r in range(3):
            rest[r] = residuals[3 * index + r]
            for c in range(3):
                own[r, c] = spread[3 * index + r, 3 * index + c]
                ties[r, c] = spread[3 * index + r, first + c] if primary >= 0 else 0.0
            whiten(factor, ties[r])
            for k in range(3):
                rest[r] -= ties[r, k] * lead[k]
                for c in range(r + 1):
                    own[r, c] -= ties[r, k] * ties[c, k]
        if index != primary and factorise(own):
            misfits[index] = whiten(own, rest)
    return misfits


@kernel
def misfits_among(residuals: Vector, whitener: Matrix) -> Vector:
    """Each sighting's chi-square after an update by all the others."""
    misfits, white = np.zeros(residuals.size // 3), np.zeros(residuals.size)
    for r in range(residuals.size):
        for c in range(r + 1):
            white[r] += whitener[r, c] * residuals[c]
    for index in range(misfits.size):
        own, pull = np.zeros((3, 3)), np.zeros(3)
        for k in range(3 * index, residuals.size):
            for r in range(3):
                pull[r] += whitener[k, 3 * index + r] * white[k]
                for c in range(r + 1):
                    own[r, c] += whitener[k, 3 * index + r] * whitener[k, 3 * index + c]
        misfits[index] = whiten(own, pull) if factorise(own) else np.inf
    return misfits
