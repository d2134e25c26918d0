"""The orientation of a gradient, for the histograms of descriptors."""

import math

import numpy as np

from robot_runtime.compiled import borrowing

ORIENTATIONS = 8  # bins round the circle
_A, _B, _C, _D, _E = (
    np.float32(ORIENTATIONS / math.tau * term)
    for term in (0.9998660, -0.3302995, 0.1801410, -0.0851330, 0.0208351)
)  # Hastings's arctangent, good to 1e-5 radians


@borrowing
def orientation_of(x: np.float32, y: np.float32) -> np.float32:
    """From 0 to ORIENTATIONS, from x towards y. Unlike `atan2`, it vectorises."""
    ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + np.float32(1e-20))
    square = ratio * ratio
    angle = ratio * (_A + square * (_B + square * (_C + square * (_D + square * _E))))
    angle = np.float32(ORIENTATIONS / 4) - angle if abs(y) > abs(x) else angle
    angle = np.float32(ORIENTATIONS / 2) - angle if x < 0 else angle
    return np.float32(np.float32(ORIENTATIONS) - angle if y < 0 else angle)
