"""What an imperfect camera adds to a bearing, linear in a few numbers that the filter estimates.

A centre that is one pixel off bends bearings by a third of a degree, once round the circle, and
ruins a map. Pixels that are not square bend them twice round. A horizon at the wrong radius leaves
part of each tilt in them. And as the robot rocks, a camera on a mast moves.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel

# Where they are in the state: two for the centre in pixels, two for the pixels' shape in radians,
# and the tangent of the horizon's error. Then the camera's height over the axis of rocking.
BIAS_START, BIAS_TERMS = 8, 5
MAST_HEIGHT = BIAS_START + BIAS_TERMS
CAMERA_TERMS = BIAS_TERMS + 1
BIAS = slice(BIAS_START, BIAS_START + BIAS_TERMS)


@inlined
def bias_jacobian(
    bearing: float, lever: float, tilt_x: float, tilt_y: float
) -> tuple[float, float, float, float, float]:
    """A bearing's Jacobian in the five. The lever is zero for a sensor that is no camera."""
    if lever == 0:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    cos, sin = math.cos(bearing), math.sin(bearing)
    return (
        lever * sin,
        lever * cos,
        2 * sin * cos,
        cos * cos - sin * sin,
        cos * tilt_y - sin * tilt_x,
    )


@kernel
def bias_jacobians(bearings: Vector, levers: Vector, tilts: Matrix) -> Matrix:
    """`tilts` has a row for each bearing, or one for all."""
    basis = np.empty((bearings.size, BIAS_TERMS))
    for r in range(bearings.size):
        tilt = tilts[min(r, len(tilts) - 1)]
        for term, value in enumerate(bias_jacobian(bearings[r], levers[r], tilt[0], tilt[1])):
            basis[r, term] = value
    return basis


@kernel
def correct_bearings(
    bearings: Vector, levers: Vector, tilt: Vector, state: Vector
) -> tuple[Vector, Matrix]:
    """The bearings without what the lens adds, and their `bias_jacobians`."""
    basis, corrected = bias_jacobians(bearings, levers, tilt.reshape(1, 2)), bearings.copy()
    for r in range(bearings.size):
        for term in range(BIAS_TERMS):
            corrected[r] -= basis[r, term] * state[BIAS_START + term]
    return corrected, basis
