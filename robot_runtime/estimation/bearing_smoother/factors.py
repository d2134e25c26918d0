"""Whitened residuals and Jacobians of the planar problem, with their robust losses."""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_smoother.increments import (
    JACOBIAN,
    MOTION,
    WHEEL_TERMS,
    WHITENER,
)
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    ANCHOR_X,
    ANCHOR_Y,
    DIRECTION,
    INVERSE_DEPTH,
)
from robot_runtime.geometry.se2 import Triple, between, wrap

MEASURED, WEIGHT, BASIS = range(3)  # of a bearing: WEIGHT is one over its deviation
LEG_WIDTH = 6 + WHEEL_TERMS  # both poses, then the wheels' terms
SIGHT_WIDTH = 5  # the pose and the landmark; the lens follows, if there is one
MOST_SHRINKAGE = 0.1


@inlined
def cauchy(squared: float, scale: float) -> tuple[float, float]:
    """The cost of a squared residual, and the root of its weight."""
    ratio = squared / (scale * scale)
    return scale * scale * math.log1p(ratio) / 2, 1 / math.sqrt(1 + ratio)


def without_loss(residuals: Vector, scale: float) -> Vector:
    """Whitened residuals as they were before `cauchy` scaled them."""
    return np.asarray(residuals / np.sqrt((1 - (residuals / scale) ** 2).clip(1e-6)))


@inlined
def _leg_error(a: Vector, b: Vector, calibration: Vector, leg: Matrix) -> tuple[Triple, Triple]:
    """The motion from `a` to `b`, and what the wheels do not tell of it."""
    moved = between((a[0], a[1], a[2]), (b[0], b[1], b[2]))
    x, y, yaw = moved[0] - leg[0, MOTION], moved[1] - leg[1, MOTION], moved[2] - leg[2, MOTION]
    for term in range(WHEEL_TERMS):
        slopes, value = leg[:, JACOBIAN + term], calibration[term]
        x, y, yaw = x - slopes[0] * value, y - slopes[1] * value, yaw - slopes[2] * value
    return moved, (x, y, wrap(yaw))


@kernel
def leg_rows(
    poses: Matrix, calibration: Vector, legs: Matrix, scale: float
) -> tuple[float, Matrix, Vector]:
    """The cost, and three rows for each pair of consecutive poses."""
    jacobian, residuals = np.zeros((len(legs), LEG_WIDTH)), np.zeros(len(legs))
    total = 0.0
    for k in range(len(poses) - 1):
        a, b, leg = poses[k], poses[k + 1], legs[3 * k : 3 * k + 3]
        moved, error = _leg_error(a, b, calibration, leg)
        cos, sin, squared = math.cos(a[2]), math.sin(a[2]), 0.0
        for r in range(3):
            for c in range(3):
                residuals[3 * k + r] += leg[r, WHITENER + c] * error[c]
            squared += residuals[3 * k + r] ** 2
        cost, root = cauchy(squared, scale)
        total += cost
        for r in range(3):
            row = jacobian[3 * k + r]
            x, y = root * leg[r, WHITENER], root * leg[r, WHITENER + 1]
            row[3], row[4], row[5] = x * cos - y * sin, x * sin + y * cos, root * leg[r, -1]
            row[0], row[1], row[2] = -row[3], -row[4], x * moved[1] - y * moved[0] - row[5]
            for term in range(WHEEL_TERMS):
                slope = JACOBIAN + term
                row[6 + term] = -x * leg[0, slope] - y * leg[1, slope] - row[5] * leg[2, slope]
            residuals[3 * k + r] *= root
    return total, jacobian, residuals


@kernel
def sight_rows(
    poses: Matrix, calibration: Vector, landmarks: Matrix, mounts: Matrix, pairs: IndexRows,
    bearings: Matrix, scale: float,
) -> tuple[float, Matrix, Vector]:  # fmt: skip
    """The cost, and one row for each pair of a pose and a landmark."""
    terms, rays = bearings.shape[1] - BASIS, np.empty((len(landmarks), 2))
    jacobian, residuals = np.empty((len(pairs), SIGHT_WIDTH + terms)), np.empty(len(pairs))
    for k in range(len(landmarks)):
        direction = landmarks[k, DIRECTION]
        rays[k, 0], rays[k, 1] = math.cos(direction), math.sin(direction)
    total, last, arm_east, arm_north = 0.0, -1, 0.0, 0.0
    for r in range(len(pairs)):
        p, k = pairs[r, 0], pairs[r, 1]
        if p != last:
            cos, sin, last = math.cos(poses[p, 2]), math.sin(poses[p, 2]), p
            ahead, left = mounts[p, 0], mounts[p, 1]
            arm_east, arm_north = cos * ahead - sin * left, sin * ahead + cos * left
        base_east = landmarks[k, ANCHOR_X] - poses[p, 0] - arm_east
        base_north = landmarks[k, ANCHOR_Y] - poses[p, 1] - arm_north
        # The ray times the inverse depth: it stays finite for a landmark at infinity.
        nearness = landmarks[k, INVERSE_DEPTH]
        east, north = rays[k, 0] + nearness * base_east, rays[k, 1] + nearness * base_north
        error = math.atan2(north, east) - poses[p, 2] - bearings[r, MEASURED]
        for term in range(terms):
            error += bearings[r, BASIS + term] * calibration[WHEEL_TERMS + term]
        error = (error - math.tau * np.rint(error / math.tau)) * bearings[r, WEIGHT]
        cost, root = cauchy(error * error, scale)
        total, residuals[r], weight = total + cost, root * error, root * bearings[r, WEIGHT]
        slope = weight / max(east * east + north * north, 1e-6)
        jacobian[r, 0], jacobian[r, 1] = slope * nearness * north, -slope * nearness * east
        jacobian[r, 2] = jacobian[r, 1] * arm_east - jacobian[r, 0] * arm_north - weight
        jacobian[r, 3] = slope * (east * rays[k, 0] + north * rays[k, 1])
        jacobian[r, 4] = slope * (east * base_north - north * base_east)
        for term in range(terms):
            jacobian[r, SIGHT_WIDTH + term] = weight * bearings[r, BASIS + term]
    return total, jacobian, residuals


@kernel
def shrinkage(poses: Matrix, calibration: Vector, legs: Matrix, scale: float) -> float:
    """The share by which an optimum is too small.

    A smaller map has smaller slips, and bearings do not mind. So least squares trades the slips'
    part of the cost against the wheels' distance.
    """
    slips, distance = 0.0, 1.0
    for k in range(len(poses) - 1):
        leg = legs[3 * k : 3 * k + 3]
        moved, error = _leg_error(poses[k], poses[k + 1], calibration, leg)
        squared = slipped = driven = 0.0
        for r in range(3):
            x, y = leg[r, WHITENER], leg[r, WHITENER + 1]
            slip = x * error[0] + y * error[1]
            residual = slip + leg[r, WHITENER + 2] * error[2]
            squared, slipped = squared + residual**2, slipped + slip * residual
            driven += (x * moved[0] + y * moved[1] - slip) ** 2
        weight = cauchy(squared, scale)[1] ** 2
        slips, distance = slips + weight * slipped, distance + weight * driven
    return min(max(slips / distance, 0.0), MOST_SHRINKAGE)
