"""What an imperfect mirror camera adds to a bearing.

A centre that is one pixel off bends bearings by a third of a degree, once round the circle, and
ruins a map. Pixels that are not square bend them twice round. Both are linear in four numbers,
which the filter estimates.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel

LENS = 8  # where they are in the state
LENS_TERMS = 4
LENS_SIGMAS = np.array([2.0, 2.0, 0.002, 0.002])  # pixels, pixels, radians, radians


@inlined
def lens_terms(bearing: float, lever: float) -> tuple[float, float, float, float]:
    """A bearing's Jacobian in the four. A lever is one over the line's radius in pixels, or
    zero for a sensor that is no mirror."""
    if lever == 0:
        return 0.0, 0.0, 0.0, 0.0
    cos, sin = math.cos(bearing), math.sin(bearing)
    return lever * sin, lever * cos, 2 * sin * cos, cos * cos - sin * sin


@kernel
def lens_basis(bearings: Vector, levers: Vector) -> Matrix:
    basis = np.empty((bearings.size, LENS_TERMS))
    for r in range(bearings.size):
        basis[r, 0], basis[r, 1], basis[r, 2], basis[r, 3] = lens_terms(bearings[r], levers[r])
    return basis


@kernel
def unbend(bearings: Vector, levers: Vector, state: Vector) -> tuple[Vector, Matrix]:
    """The bearings without what the lens adds, and their `lens_basis`."""
    basis, corrected = lens_basis(bearings, levers), bearings.copy()
    for r in range(bearings.size):
        for term in range(LENS_TERMS):
            corrected[r] -= basis[r, term] * state[LENS + term]
    return corrected, basis
