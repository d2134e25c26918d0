"""Learns how noisy this robot's wheels and this camera's lines really are.

Robots differ a hundredfold in the variance of their slip. Both learners compare the innovations
with what the filter expected of them, and creep towards agreement.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.estimation.core.ekf import YAW, solve_whitened

SUM, EXPECTED, ADDED, CLOSED, LAST = range(5)  # columns of a window
WINDOW = 6.0  # closes after about this many squared time constants of the filter
FIRST_RATE, LAST_RATE = 0.15, 0.03  # of learning the slip: quick at first, then steady
QUIETEST, NOISIEST = 0.03, 25.0  # bounds on the slip, against the configured one
LINE_RATE = 0.03
LEAST_LINE_VARIANCE = math.radians(0.08) ** 2  # lasting errors do not show in the innovations


@kernel
def learn_slip(
    slip: Vector,
    configured: Vector,
    windows: Matrix,
    efforts: Vector,
    heading: float,
    jacobian: Matrix,
    whiten: Matrix,
    residual: Vector,
    lasting: int,
) -> None:
    """Adjust the forward, sideways and heading slip in place.

    The innovations' pull along one axis is white if the slip is right. Summed over a window it
    is too large if the slip is too small, and cancels if the slip is too large. If the sensor's
    errors are `lasting`, a steady forward pull is the map's error of scale, which only the wheels
    can mend. Then the change from one window to the next counts, as in an Allan variance.
    """
    cos, sin = math.cos(heading), math.sin(heading)
    direction = np.empty(residual.size)
    for axis in range(3):
        east, north = (cos, sin) if axis == 0 else (-sin, cos)
        for r in range(residual.size):
            along = east * jacobian[r, 0] + north * jacobian[r, 1]
            direction[r] = jacobian[r, YAW] if axis == YAW else along
        weights, window = solve_whitened(whiten, direction), windows[axis]
        for r in range(residual.size):
            window[SUM] += weights[r] * residual[r]
            window[EXPECTED] += weights[r] * direction[r]
        window[ADDED] += slip[axis] * efforts[axis]
        if window[ADDED] * window[EXPECTED] > WINDOW:
            pull = window[SUM] / math.sqrt(window[EXPECTED])
            squared = (pull - window[LAST]) ** 2 / 2 if lasting and axis == 0 else pull**2
            surprise, window[LAST] = min(squared, 8.0), pull
            rate = max(FIRST_RATE / (1 + window[CLOSED] / 50), LAST_RATE)
            ratio = slip[axis] / configured[axis] * math.exp(rate * (surprise - 1))
            slip[axis] = configured[axis] * min(max(ratio, QUIETEST), NOISIEST)
            window[:CLOSED], window[CLOSED] = 0, window[CLOSED] + 1


@kernel
def learn_line_variance(extra: float, whiten: Matrix, residual: Vector) -> float:
    """The variance to add to every line's own: one step of Fisher scoring."""
    weights, score, information = solve_whitened(whiten, residual), 0.0, 0.0
    for r in range(residual.size):
        precision = 0.0
        for k in range(r, residual.size):
            precision += whiten[k, r] ** 2
        score += min(weights[r] ** 2, 9 * precision) - precision
        information += precision**2
    change = LINE_RATE * min(residual.size / 10, 1.0) * score / information
    return max(extra + min(max(change, -extra / 4), extra / 4), LEAST_LINE_VARIANCE)
