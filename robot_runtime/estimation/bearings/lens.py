"""What an imperfect mirror camera adds to a bearing.

A centre that is one pixel off bends bearings by a third of a degree, once round the circle, and
ruins a map. Pixels that are not square bend them twice round. Both are linear in four numbers,
which the filter estimates.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel

LENS = 8  # where they are in the state
LENS_TERMS = 4
LENS_SIGMAS = np.array([2.0, 2.0, 0.002, 0.002])  # pixels, pixels, radians, radians


@kernel
def lens_basis(bearings: Vector, levers: Vector) -> Matrix:
    """Each bearing's Jacobian in the four. A lever is one over the line's radius in pixels, or
    zero for a sensor that is no mirror."""
    basis = np.zeros((bearings.size, LENS_TERMS))
    for r in range(bearings.size):
        if levers[r] != 0:
            cos, sin = math.cos(bearings[r]), math.sin(bearings[r])
            basis[r, 0], basis[r, 1] = levers[r] * sin, levers[r] * cos
            basis[r, 2], basis[r, 3] = 2 * sin * cos, cos * cos - sin * sin
    return basis
