"""Learns how noisy this robot's wheels and this camera's lines really are.

Robots differ a hundredfold in the variance of their slip. Both learners compare the innovations
with their predicted covariance, and move slowly towards agreement.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, borrowing, kernel
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW, solve_whitened
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, adapted_slip

FORWARD = 0  # the first axis of the slip; sideways and YAW follow
# Columns of one axis's window: the sum of the innovations along it, that sum's variance, the
# process noise that was added, the number of windows so far, and the last one's sum in sigmas.
SUM, SUM_VARIANCE, PROCESS_NOISE, CLOSED, LAST_SUM, WINDOW_COLUMNS = range(6)


@borrowing
def _close_window(window: Vector, differenced: bool) -> tuple[float, float]:
    """Start a new window, and return the old one's χ² and the rate at which to learn from it."""
    normalised = window[SUM] / math.sqrt(window[SUM_VARIANCE])
    chi2 = (normalised - window[LAST_SUM]) ** 2 / 2 if differenced else normalised**2
    rate = max(PARAMETERS.first_slip_rate / (1 + window[CLOSED] / 50), PARAMETERS.last_slip_rate)
    window[SUM] = window[SUM_VARIANCE] = window[PROCESS_NOISE] = 0.0
    window[CLOSED] += 1
    window[LAST_SUM] = normalised
    return chi2, rate


@kernel
def learn_slip(
    slip: Vector, configured: Vector, windows: Matrix, driven: float, turned: float, heading: float,
    jacobian: Matrix, whiten: Matrix, innovation: Vector, lasting_errors: bool,
) -> tuple[float, float]:  # fmt: skip
    """Adjust the forward, sideways and heading slip in place. Returns the innovations' forward
    component and its variance.

    The innovations' component along one axis is white if the slip is right. Summed over a window it
    is too large if the slip is too small, and cancels if the slip is too large. If the sensor has
    `lasting_errors`, a steady forward component is the map's error of scale, which only the wheels
    can mend. Then the change from one window to the next counts, as in an Allan variance.
    """
    cos, sin = math.cos(heading), math.sin(heading)
    direction = np.empty(innovation.size)
    forward = 0.0, 0.0
    for axis in range(3):
        east, north = (cos, sin) if axis == FORWARD else (-sin, cos)
        for r in range(innovation.size):
            along = east * jacobian[r, 0] + north * jacobian[r, 1]
            direction[r] = jacobian[r, YAW] if axis == YAW else along
        weights = solve_whitened(whiten, direction)
        component = variance = 0.0
        for r in range(innovation.size):
            component += weights[r] * innovation[r]
            variance += weights[r] * direction[r]
        if axis == FORWARD:
            forward = component, variance
        window = windows[axis]
        window[SUM] += component
        window[SUM_VARIANCE] += variance
        window[PROCESS_NOISE] += slip[axis] * (driven + METRES_PER_RADIAN[axis] * turned)
        if window[PROCESS_NOISE] * window[SUM_VARIANCE] > PARAMETERS.slip_window:
            chi2, rate = _close_window(window, lasting_errors and axis == FORWARD)
            slip[axis] = adapted_slip(slip[axis], configured[axis], chi2, rate)
    return forward


@borrowing
def learn_extra_variance(extra: float, weighted: Vector, information: Vector) -> float:
    """The variance to add to every line's own, after one step of Fisher scoring.

    `weighted` is S⁻¹ times the innovation, and `information` is the diagonal of S⁻¹.
    """
    score = fisher = 0.0
    for r in range(weighted.size):
        score += min(weighted[r] ** 2, PARAMETERS.outlier_chi2 * information[r]) - information[r]
        fisher += information[r] ** 2
    change = PARAMETERS.extra_variance_rate * min(weighted.size / 10, 1.0) * score / fisher
    change = min(max(change, -extra / 4), extra / 4)
    return max(extra + change, PARAMETERS.min_extra_variance_rad2)
