"""Landmarks' positions and covariances, whichever way the state holds them."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.core.ekf import YAW

_MIN_INVERSE_DEPTH = 1e-3  # a landmark at or beyond infinity is put a kilometre away
# Columns of a position's Jacobian: its point or its anchor, its ray, and the robot's pose.
_X, _Y, _DIRECTION, _INVERSE_DEPTH, _ROBOT_X, _ROBOT_Y, _ROBOT_YAW, _WIDTH = range(8)
XX, XY, YX, YY = range(4)  # columns of a flat covariance


@kernel
def landmark_positions(
    mean: Vector, covariance: Matrix, slots: Indices, anchors: Indices, from_robot: bool
) -> tuple[Matrix, Matrix]:
    """Positions and flat covariances. `from_robot` leaves out the error shared with the robot."""
    positions, covariances = np.empty((slots.size, 2)), np.zeros((slots.size, 4))
    sources = np.zeros(_WIDTH, np.int64)
    sources[_ROBOT_Y], sources[_ROBOT_YAW] = 1, YAW
    jacobian = np.zeros((2, _WIDTH))
    jacobian[0, _X] = jacobian[1, _Y] = 1.0
    jacobian[0, _ROBOT_X] = jacobian[1, _ROBOT_Y] = -1.0
    width = _WIDTH if from_robot else _ROBOT_X
    for row, slot in enumerate(slots):
        origin = slot
        east = north = depth = 0.0
        if anchors[row] != NO_ANCHOR:
            origin = anchors[row]
            depth = 1 / max(mean[slot + 1], _MIN_INVERSE_DEPTH)
            east, north = depth * math.cos(mean[slot]), depth * math.sin(mean[slot])
        x, y = mean[origin] + east, mean[origin + 1] + north
        positions[row, 0], positions[row, 1] = x, y
        sources[_X], sources[_Y] = origin, origin + 1
        sources[_DIRECTION], sources[_INVERSE_DEPTH] = slot, slot + 1
        jacobian[0, _DIRECTION], jacobian[1, _DIRECTION] = -north, east
        jacobian[0, _INVERSE_DEPTH], jacobian[1, _INVERSE_DEPTH] = -depth * east, -depth * north
        jacobian[0, _ROBOT_YAW], jacobian[1, _ROBOT_YAW] = y - mean[1], mean[0] - x
        for a in range(width):
            for b in range(width):
                value = covariance[sources[a], sources[b]]
                covariances[row, XX] += jacobian[0, a] * value * jacobian[0, b]
                covariances[row, XY] += jacobian[0, a] * value * jacobian[1, b]
                covariances[row, YY] += jacobian[1, a] * value * jacobian[1, b]
        covariances[row, YX] = covariances[row, XY]
    return positions, covariances
