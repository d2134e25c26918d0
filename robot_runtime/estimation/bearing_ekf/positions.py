"""Where landmarks lie and how well that is known, whichever way the state holds them."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.core.ekf import YAW

LEAST_NEARNESS = 1e-3  # a landmark at or beyond infinity is put a kilometre away


@kernel
def landmark_positions(
    mean: Vector, covariance: Matrix, slots: Indices, anchors: Indices, from_robot: bool
) -> tuple[Matrix, Matrix]:
    """Positions, and covariances in rows of four. `from_robot` leaves out the error that they
    share with the robot's pose."""
    positions, spreads = np.empty((slots.size, 2)), np.zeros((slots.size, 4))
    sources, jacobian = np.zeros(7, np.int64), np.zeros((2, 7))
    sources[5], sources[6] = 1, YAW
    jacobian[0, 0] = jacobian[1, 1] = 1.0
    jacobian[0, 4] = jacobian[1, 5] = -1.0
    for row, slot in enumerate(slots):
        origin, east, north, depth = slot, 0.0, 0.0, 0.0
        if anchors[row] != NO_ANCHOR:
            origin, depth = anchors[row], 1 / max(mean[slot + 1], LEAST_NEARNESS)
            east, north = depth * math.cos(mean[slot]), depth * math.sin(mean[slot])
        x, y = mean[origin] + east, mean[origin + 1] + north
        positions[row, 0], positions[row, 1] = x, y
        sources[0], sources[1], sources[2], sources[3] = origin, origin + 1, slot, slot + 1
        jacobian[0, 2], jacobian[0, 3], jacobian[0, 6] = -north, -depth * east, y - mean[1]
        jacobian[1, 2], jacobian[1, 3], jacobian[1, 6] = east, -depth * north, mean[0] - x
        width = 7 if from_robot else 4
        for a in range(width):
            for b in range(width):
                value = covariance[sources[a], sources[b]]
                spreads[row, 0] += jacobian[0, a] * value * jacobian[0, b]
                spreads[row, 1] += jacobian[0, a] * value * jacobian[1, b]
                spreads[row, 3] += jacobian[1, a] * value * jacobian[1, b]
        spreads[row, 2] = spreads[row, 1]
    return positions, spreads
