"""The odometry and bearing factors: whitened residuals and Jacobians, under Cauchy kernels."""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_smoother.increments import (
    JACOBIAN,
    MOTION,
    WHEEL_TERMS,
    WHITENER,
    YAW,
    X,
    Y,
)
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    ANCHOR_X,
    ANCHOR_Y,
    DIRECTION,
    INVERSE_DEPTH,
    KEYFRAME,
    LANDMARK,
)
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple, between, wrap

# Columns of a bearing: its value, one over its sigma, and for a camera its Jacobian in the bias.
MEASURED, WEIGHT, BIAS_JACOBIAN = range(3)
# Columns of the factors' Jacobians, after the X, Y and YAW of their first pose
_NEXT_X, _NEXT_Y, _NEXT_YAW, _WHEELS = range(3, 7)
_BY_DIRECTION, _BY_INVERSE_DEPTH, _BIAS = range(3, 6)


@inlined
def cauchy(squared: float, scale: float) -> tuple[float, float]:
    """The cost of a squared residual, and the root of its weight."""
    ratio = squared / (scale * scale)
    return scale * scale * math.log1p(ratio) / 2, 1 / math.sqrt(1 + ratio)


def without_kernel(residuals: Vector, scale: float) -> Vector:
    """Whitened residuals as they were before `cauchy` scaled them."""
    return np.asarray(residuals / np.sqrt((1 - (residuals / scale) ** 2).clip(1e-6)))


@inlined
def _odometry_error(
    a: Vector, b: Vector, calibration: Vector, increment: Matrix
) -> tuple[Triple, Triple]:
    """The motion from pose `a` to pose `b`, and its difference from the calibrated increment."""
    motion = between((a[X], a[Y], a[YAW]), (b[X], b[Y], b[YAW]))
    x = motion[X] - increment[X, MOTION]
    y = motion[Y] - increment[Y, MOTION]
    yaw = motion[YAW] - increment[YAW, MOTION]
    for term in range(WHEEL_TERMS):
        x -= increment[X, JACOBIAN + term] * calibration[term]
        y -= increment[Y, JACOBIAN + term] * calibration[term]
        yaw -= increment[YAW, JACOBIAN + term] * calibration[term]
    return motion, (x, y, wrap(yaw))


@kernel
def odometry_factors(
    poses: Matrix, calibration: Vector, increments: Matrix, scale: float
) -> tuple[float, Matrix, Vector]:
    """The cost, Jacobian and residuals, with three rows for each pair of consecutive poses."""
    jacobian = np.zeros((len(increments), _WHEELS + WHEEL_TERMS))
    residuals = np.zeros(len(increments))
    total = 0.0
    for k in range(len(poses) - 1):
        increment = increments[3 * k : 3 * k + 3]
        motion, error = _odometry_error(poses[k], poses[k + 1], calibration, increment)
        squared = 0.0
        for r in range(3):
            for c in range(3):
                residuals[3 * k + r] += increment[r, WHITENER + c] * error[c]
            squared += residuals[3 * k + r] ** 2
        cost, root = cauchy(squared, scale)
        total += cost
        cos, sin = math.cos(poses[k, YAW]), math.sin(poses[k, YAW])
        for r in range(3):
            x, y = root * increment[r, WHITENER + X], root * increment[r, WHITENER + Y]
            yaw = root * increment[r, WHITENER + YAW]
            row = jacobian[3 * k + r]
            row[_NEXT_X], row[_NEXT_Y], row[_NEXT_YAW] = x * cos - y * sin, x * sin + y * cos, yaw
            row[X], row[Y] = -row[_NEXT_X], -row[_NEXT_Y]
            row[YAW] = x * motion[Y] - y * motion[X] - yaw
            for term in range(WHEEL_TERMS):
                c = JACOBIAN + term
                by_term = -x * increment[X, c] - y * increment[Y, c] - yaw * increment[YAW, c]
                row[_WHEELS + term] = by_term
            residuals[3 * k + r] *= root
    return total, jacobian, residuals


@kernel
def bearing_factors(
    poses: Matrix, calibration: Vector, landmarks: Matrix, mounts: Matrix, pairs: IndexRows,
    bearings: Matrix, scale: float,
) -> tuple[float, Matrix, Vector]:  # fmt: skip
    """The cost, Jacobian and residuals, with one row for each pair of a keyframe and a landmark."""
    terms = bearings.shape[1] - BIAS_JACOBIAN
    jacobian, residuals = np.empty((len(pairs), _BIAS + terms)), np.empty(len(pairs))
    units = np.empty((len(landmarks), 2))
    for k in range(len(landmarks)):
        direction = landmarks[k, DIRECTION]
        units[k, X], units[k, Y] = math.cos(direction), math.sin(direction)
    total = 0.0
    p = -1
    mount_east = mount_north = 0.0
    for r in range(len(pairs)):
        if pairs[r, KEYFRAME] != p:
            p = pairs[r, KEYFRAME]
            cos, sin = math.cos(poses[p, YAW]), math.sin(poses[p, YAW])
            mount_east = cos * mounts[p, X] - sin * mounts[p, Y]
            mount_north = sin * mounts[p, X] + cos * mounts[p, Y]
        k = pairs[r, LANDMARK]
        base_east = landmarks[k, ANCHOR_X] - poses[p, X] - mount_east
        base_north = landmarks[k, ANCHOR_Y] - poses[p, Y] - mount_north
        # The ray is scaled by the inverse depth, to stay finite for a landmark at infinity.
        inverse_depth = landmarks[k, INVERSE_DEPTH]
        east = units[k, X] + inverse_depth * base_east
        north = units[k, Y] + inverse_depth * base_north
        error = math.atan2(north, east) - poses[p, YAW] - bearings[r, MEASURED]
        for term in range(terms):
            error += bearings[r, BIAS_JACOBIAN + term] * calibration[WHEEL_TERMS + term]
        error = (error - math.tau * np.rint(error / math.tau)) * bearings[r, WEIGHT]
        cost, root = cauchy(error * error, scale)
        total += cost
        residuals[r] = root * error

        weight = root * bearings[r, WEIGHT]
        gain = weight / max(east * east + north * north, 1e-6)
        jacobian[r, X], jacobian[r, Y] = gain * inverse_depth * north, -gain * inverse_depth * east
        jacobian[r, YAW] = jacobian[r, Y] * mount_east - jacobian[r, X] * mount_north - weight
        jacobian[r, _BY_DIRECTION] = gain * (east * units[k, X] + north * units[k, Y])
        jacobian[r, _BY_INVERSE_DEPTH] = gain * (east * base_north - north * base_east)
        for term in range(terms):
            jacobian[r, _BIAS + term] = weight * bearings[r, BIAS_JACOBIAN + term]
    return total, jacobian, residuals


@kernel
def shrinkage(poses: Matrix, calibration: Vector, increments: Matrix, scale: float) -> float:
    """The share by which an optimum is too small.

    A smaller map has smaller slips and the same bearings. So least squares trades the slips' part
    of the cost against the wheels' distance.
    """
    slips, distance = 0.0, 1.0
    for k in range(len(poses) - 1):
        increment = increments[3 * k : 3 * k + 3]
        motion, error = _odometry_error(poses[k], poses[k + 1], calibration, increment)
        squared = slipped = driven = 0.0
        for r in range(3):
            x, y = increment[r, WHITENER + X], increment[r, WHITENER + Y]
            slip = x * error[X] + y * error[Y]
            residual = slip + increment[r, WHITENER + YAW] * error[YAW]
            squared += residual**2
            slipped += slip * residual
            driven += (x * motion[X] + y * motion[Y] - slip) ** 2
        weight = cauchy(squared, scale)[1] ** 2
        slips += weight * slipped
        distance += weight * driven
    return min(max(slips / distance, 0.0), PARAMETERS.max_shrinkage)
