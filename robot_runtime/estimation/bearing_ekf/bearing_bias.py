"""The bias that an imperfect camera adds to a bearing, linear in terms that the filter estimates.

A centre that is one pixel off bends bearings by a third of a degree, once round the circle, and
ruins a map. Pixels that are not square bend them twice round. A horizon at the wrong radius leaves
part of each tilt in them. And as the robot rocks, a camera on a mast moves.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel

# In the state: two terms for the centre in pixels, two for the pixels' shape in radians, and the
# tangent of the horizon's error. Then the camera's height over the axis of rocking.
BIAS_START = 8
BIAS_TERMS = 5
BIAS = slice(BIAS_START, BIAS_START + BIAS_TERMS)
MAST_HEIGHT = BIAS_START + BIAS_TERMS
CAMERA_TERMS = BIAS_TERMS + 1


@inlined
def bias_jacobian(
    bearing: float, centre_jacobian: float, tilt_x: float, tilt_y: float
) -> tuple[float, float, float, float, float]:
    """A bearing's Jacobian in the five terms. A sensor that is no camera has no inverse radius."""
    if centre_jacobian == 0:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    cos, sin = math.cos(bearing), math.sin(bearing)
    return (
        centre_jacobian * sin,
        centre_jacobian * cos,
        2 * sin * cos,
        cos * cos - sin * sin,
        cos * tilt_y - sin * tilt_x,
    )


@kernel
def bias_jacobians(bearings: Vector, centre_jacobians: Vector, tilts: Matrix) -> Matrix:
    """`tilts` has a row for each bearing, or one for all."""
    jacobians = np.empty((bearings.size, BIAS_TERMS))
    for r in range(bearings.size):
        tilt = tilts[min(r, len(tilts) - 1)]
        row = bias_jacobian(bearings[r], centre_jacobians[r], tilt[0], tilt[1])
        for term, value in enumerate(row):
            jacobians[r, term] = value
    return jacobians


@kernel
def correct_bearings(
    bearings: Vector, centre_jacobians: Vector, tilt: Vector, mean: Vector
) -> tuple[Vector, Matrix]:
    """The bearings less the bias in the state's `mean`, and their `bias_jacobians`."""
    jacobians = bias_jacobians(bearings, centre_jacobians, tilt.reshape(1, 2))
    corrected = bearings.copy()
    for r in range(bearings.size):
        for term in range(BIAS_TERMS):
            corrected[r] -= jacobians[r, term] * mean[BIAS_START + term]
    return corrected, jacobians
