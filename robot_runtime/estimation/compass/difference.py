"""The one kind of update that the compass's filter makes."""

import numpy as np

from robot_runtime.estimation.core.ekf import YAW, Gaussian
from robot_runtime.estimation.motion.wheels import ROBOT_SIZE, TURN_SCALE

GATE = 9.0  # χ²
_CALIBRATION, _SIGNS = slice(TURN_SCALE, ROBOT_SIZE), np.array([[1.0, -1.0]])


def spread_against(state: Gaussian, slot: int) -> float:
    """The variance of the heading less the angle in this slot."""
    covariance = state.covariance
    return float(covariance[YAW, YAW] - 2 * covariance[YAW, slot] + covariance[slot, slot])


def fuse_against(
    state: Gaussian, slot: int, residual: float, variance: float, calibrates: bool
) -> float:
    """A measurement of that difference. Returns the change in the heading.

    Unless it `calibrates`, the wheels' calibration stays as it is, as in Schmidt's filter.
    """
    mean, covariance = state.mean.copy(), state.covariance[_CALIBRATION, _CALIBRATION].copy()
    indices = np.array([[YAW, slot]])
    state.update(indices, _SIGNS, np.array([residual]), np.array([variance]), invariant=True)
    if not calibrates:
        state.mean[_CALIBRATION] = mean[_CALIBRATION]
        state.covariance[_CALIBRATION, _CALIBRATION] = covariance
    return float(state.mean[YAW] - mean[YAW])
