"""The bearing to a landmark, from a sensor off the turning axis.

A landmark is one cell. With an anchor (the cell that holds where the sensor first saw it from)
its numbers are a direction and an inverse depth; without one they are x and y.
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_START, CAMERA_TERMS
from robot_runtime.estimation.core.ekf import (
    STRETCH,
    YAW,
    exp_sim2,
    projected_covariance,
    solve_whitened,
    variance_of,
    whitener,
)
from robot_runtime.estimation.core.products import distinct
from robot_runtime.geometry.se2 import angle_difference, compose

NO_ANCHOR = -1
SIGNIFICANT = 2.0  # deviations that a baseline must exceed before its parallax tells a depth
LINGERING = 10.0  # frames over which one error of linearisation repeats itself
# A row of a Jacobian: x, y, yaw, the stretch (in an iterated update), the anchor, the landmark,
# and then the camera, which is left for the caller to fill.
GEOMETRY = 8
WIDTH = GEOMETRY + CAMERA_TERMS
NO_WHITENER = np.empty((0, 0))


@kernel
def sensor_pose(mean: Vector, mount: Vector) -> tuple[Vector, Matrix]:
    """map_from_sensor, and its Jacobian in the robot's pose. `mount` is x and y on the robot."""
    pose, jacobian = np.empty(3), np.zeros((3, 3))
    pose[0], pose[1], pose[2] = compose((mean[0], mean[1], mean[YAW]), (mount[0], mount[1], 0.0))
    jacobian[0, 0] = jacobian[1, 1] = jacobian[2, 2] = 1.0
    jacobian[0, YAW], jacobian[1, YAW] = mean[1] - pose[1], pose[0] - mean[0]
    return pose, jacobian


@kernel
def linearise(
    mean: Vector, mount: Vector, slots: Indices, anchors: Indices
) -> tuple[Vector, Vector, IndexRows, Matrix]:
    """Each landmark's predicted bearing, its inverse distance, and the bearing's Jacobian."""
    pose, pose_jacobian = sensor_pose(mean, mount)
    bearings, nearness = np.empty(slots.size), np.empty(slots.size)
    indices, jacobian = np.empty((slots.size, WIDTH), np.int64), np.zeros((slots.size, WIDTH))
    for r in range(slots.size):
        slot, anchor = slots[r], max(anchors[r], 0)
        if anchors[r] == NO_ANCHOR:
            scale, east, north = 1.0, mean[slot] - pose[0], mean[slot + 1] - pose[1]
            squared = max(east * east + north * north, 1e-6)
            jacobian[r, 6], jacobian[r, 7] = -north / squared, east / squared
        else:
            # The ray times the inverse depth: it stays finite for a landmark at infinity.
            scale, cos, sin = mean[slot + 1], math.cos(mean[slot]), math.sin(mean[slot])
            base_east, base_north = mean[anchor] - pose[0], mean[anchor + 1] - pose[1]
            east, north = cos + scale * base_east, sin + scale * base_north
            squared = max(east * east + north * north, 1e-6)
            jacobian[r, 4], jacobian[r, 5] = -scale * north / squared, scale * east / squared
            jacobian[r, 6] = (east * cos + north * sin) / squared
            jacobian[r, 7] = (east * base_north - north * base_east) / squared
        bearings[r] = angle_difference(math.atan2(north, east), pose[2])
        nearness[r] = scale / math.sqrt(squared)
        for c in range(3):
            moved = north * pose_jacobian[0, c] - east * pose_jacobian[1, c]
            indices[r, c], jacobian[r, c] = c, scale * moved / squared - pose_jacobian[2, c]
        indices[r, 4], indices[r, 5] = anchor, anchor + 1
        indices[r, 6], indices[r, 7] = slot, slot + 1
        indices[r, STRETCH] = STRETCH
        for term in range(CAMERA_TERMS):
            indices[r, GEOMETRY + term] = BIAS_START + term
    return bearings, nearness, indices, jacobian


@kernel
def parallax_doubts(
    mean: Vector, covariance: Matrix, mount: Vector, slots: Indices, anchors: Indices
) -> tuple[Vector, Vector]:
    """For each landmark, how far to trust its parallax, and the variance that linearising omits.

    Parallax is inverse depth times the baseline across the ray. Driving at a landmark, that
    baseline is mostly its own error; taken at its word, it would pull the landmark ever nearer.
    """
    pose = sensor_pose(mean, mount)[0]
    trust, variances = np.ones(slots.size), np.zeros(slots.size)
    indices, jacobian = np.empty((1, 5), np.int64), np.empty((1, 5))
    for r in range(slots.size):
        slot, anchor = slots[r], anchors[r]
        if anchor == NO_ANCHOR:
            continue
        cos, sin, inverse_depth = math.cos(mean[slot]), math.sin(mean[slot]), mean[slot + 1]
        east, north = mean[anchor] - pose[0], mean[anchor + 1] - pose[1]
        along, across = cos * east + sin * north, cos * north - sin * east
        for k, weight in enumerate((sin, -cos, -sin, cos, -along)):
            indices[0, k], jacobian[0, k] = (0, 1, anchor, anchor + 1, slot)[k], weight
        doubt = max(variance_of(covariance, indices, jacobian, 0), 1e-12)
        squared = max((1 + inverse_depth * along) ** 2 + (inverse_depth * across) ** 2, 1e-2)
        trust[r] = max(1 - SIGNIFICANT**2 * doubt / max(across * across, 1e-12), 0.0)
        omitted = LINGERING * doubt + ((1 - trust[r]) * across) ** 2
        variances[r] = omitted * covariance[slot + 1, slot + 1] / squared**2
    return trust, variances


@kernel
def relinearise(
    mean: Vector,
    covariance: Matrix,
    kinds: Indices,
    mount: Vector,
    slots: Indices,
    anchors: Indices,
    trust: Vector,
    basis: Matrix,
    measured: Vector,
    noise: Vector,
    rounds: int,
    whiten: Matrix,
) -> tuple[IndexRows, Matrix, Vector]:
    """The Jacobian and residual of an iterated update. It stops once the model is linear enough.

    `whiten` is the whitener at the mean, or UNKNOWN.
    """
    size = max(slots.max(), anchors.max()) + 2
    step, change, moved = np.zeros(size), np.zeros(size), np.empty(size)
    residual = np.empty(slots.size)
    for done in range(rounds + 1):
        for i in range(size):
            moved[i] = mean[i] + change[i]
        predicted, _, indices, jacobian = linearise(moved, mount, slots, anchors)
        settled = done > 0
        for r in range(slots.size):
            # Away from the mean, turning or stretching the whole map must still change no bearing.
            row = jacobian[r]
            for k in (0, 6 if anchors[r] == NO_ANCHOR else 4):
                east, north = change[indices[r, k]], change[indices[r, k + 1]]
                row[YAW] += row[k + 1] * east - row[k] * north
                row[STRETCH] += row[k] * east + row[k + 1] * north
            if anchors[r] != NO_ANCHOR:
                row[STRETCH] -= row[7] * change[indices[r, 7]]
                row[STRETCH] -= row[7] * mean[indices[r, 7]] * (1 - trust[r])
                row[7] *= trust[r]
            value = angle_difference(measured[r], predicted[r])
            for k in range(GEOMETRY):
                value += row[k] * step[indices[r, k]]
            for term in range(CAMERA_TERMS):
                row[GEOMETRY + term] = basis[r, term]
            settled = settled and (value - residual[r]) ** 2 < 0.01 * noise[r]
            residual[r] = value
        if settled or done == rounds:
            break
        if done or not whiten.size:
            whiten = whitener(projected_covariance(covariance, indices, jacobian), noise)
        weights = solve_whitened(whiten, residual)
        used, pull = distinct(indices, size)[0], np.zeros(size)
        for r in range(slots.size):
            for k in range(WIDTH):
                pull[indices[r, k]] += jacobian[r, k] * weights[r]
        for index in used:  # no bearing depends on the rest
            total = 0.0
            for other in used:
                total += covariance[np.uint64(index), np.uint64(other)] * pull[np.uint64(other)]
            step[index] = total
        change = step.copy()
        exp_sim2(kinds, change)
    return indices, jacobian, residual


def point_from_ray(mean: Vector, slot: int, anchor: int) -> tuple[Vector, Indices, Matrix]:
    """An anchored landmark's x and y, the numbers they depend on, and their Jacobian."""
    cos, sin, depth = math.cos(mean[slot]), math.sin(mean[slot]), 1 / mean[slot + 1]
    point = np.array([mean[anchor] + depth * cos, mean[anchor + 1] + depth * sin])
    jacobian = np.array(
        [[1, 0, -depth * sin, -(depth**2) * cos], [0, 1, depth * cos, -(depth**2) * sin]]
    )
    return point, np.array([anchor, anchor + 1, slot, slot + 1], np.int64), jacobian
