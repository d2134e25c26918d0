"""The direction of a gradient, for the histograms of descriptors."""

import math

import numpy as np

from robot_runtime.compiled import borrowing

SLANTS = 8  # bins round the circle
_A, _B, _C, _D, _E = (
    np.float32(SLANTS / math.tau * term)
    for term in (0.9998660, -0.3302995, 0.1801410, -0.0851330, 0.0208351)
)  # Hastings's arctangent, good to 1e-5 radians


@borrowing
def slant_of(x: np.float32, y: np.float32) -> np.float32:
    """From 0 to SLANTS, from x towards y. Unlike `atan2`, a loop over it is vectorised."""
    ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + np.float32(1e-20))
    square = ratio * ratio
    slant = ratio * (_A + square * (_B + square * (_C + square * (_D + square * _E))))
    slant = np.float32(SLANTS / 4) - slant if abs(y) > abs(x) else slant
    slant = np.float32(SLANTS / 2) - slant if x < 0 else slant
    return np.float32(np.float32(SLANTS) - slant if y < 0 else slant)
