"""The measurement model: the bearing to a landmark, from a sensor off the turning axis.

A landmark is one cell of the state. With an anchor (the cell that holds where the sensor first saw
it from) its two numbers are a direction and an inverse depth; without one they are x and y.
"""

import math
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_START, CAMERA_TERMS
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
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
# Columns of a sparse Jacobian, after x, y, YAW and STRETCH. The caller fills in the camera's.
ANCHOR, LANDMARK, CAMERA = 4, 6, 8
INVERSE_DEPTH = LANDMARK + 1
WIDTH = CAMERA + CAMERA_TERMS
NO_WHITENER = np.empty((0, 0))
_CONVERGED = 0.01  # the squared change in an innovation, over its noise, that ends the iteration


class BearingPredictions(NamedTuple):
    """The linearised measurement model, with one row for each landmark."""

    bearings: Vector
    inverse_distances: Vector
    indices: IndexRows  # the Jacobian's columns in the state
    jacobian: Matrix
    parallax_weights: Vector
    linearisation_variances: Vector


@kernel
def sensor_pose(mean: Vector, mount: Vector) -> tuple[Vector, Matrix]:
    """map_from_sensor, and its Jacobian in the robot's pose. `mount` is x and y on the robot."""
    pose = np.empty(3)
    pose[0], pose[1], pose[2] = compose((mean[0], mean[1], mean[YAW]), (mount[0], mount[1], 0.0))
    jacobian = np.zeros((3, 3))
    jacobian[0, 0] = jacobian[1, 1] = jacobian[2, 2] = 1.0
    jacobian[0, YAW] = mean[1] - pose[1]
    jacobian[1, YAW] = pose[0] - mean[0]
    return pose, jacobian


@kernel
def linearise(
    mean: Vector, mount: Vector, slots: Indices, anchors: Indices
) -> tuple[Vector, Vector, IndexRows, Matrix]:
    """Each landmark's predicted bearing, its inverse distance, and the bearing's Jacobian."""
    pose, pose_jacobian = sensor_pose(mean, mount)
    bearings, inverse_distances = np.empty(slots.size), np.empty(slots.size)
    indices = np.empty((slots.size, WIDTH), np.int64)
    jacobian = np.zeros((slots.size, WIDTH))
    for r in range(slots.size):
        slot, anchor = slots[r], max(anchors[r], 0)
        if anchors[r] == NO_ANCHOR:
            scale = 1.0
            east, north = mean[slot] - pose[0], mean[slot + 1] - pose[1]
            squared = max(east * east + north * north, 1e-6)
            jacobian[r, LANDMARK] = -north / squared
            jacobian[r, LANDMARK + 1] = east / squared
        else:
            # The ray is scaled by the inverse depth, to stay finite for a landmark at infinity.
            scale = mean[slot + 1]
            cos, sin = math.cos(mean[slot]), math.sin(mean[slot])
            base_east, base_north = mean[anchor] - pose[0], mean[anchor + 1] - pose[1]
            east, north = cos + scale * base_east, sin + scale * base_north
            squared = max(east * east + north * north, 1e-6)
            jacobian[r, ANCHOR] = -scale * north / squared
            jacobian[r, ANCHOR + 1] = scale * east / squared
            jacobian[r, LANDMARK] = (east * cos + north * sin) / squared
            jacobian[r, INVERSE_DEPTH] = (east * base_north - north * base_east) / squared
        bearings[r] = angle_difference(math.atan2(north, east), pose[YAW])
        inverse_distances[r] = scale / math.sqrt(squared)
        for c in range(3):
            across = north * pose_jacobian[0, c] - east * pose_jacobian[1, c]
            jacobian[r, c] = scale * across / squared - pose_jacobian[YAW, c]
            indices[r, c] = c
        indices[r, STRETCH] = STRETCH
        indices[r, ANCHOR], indices[r, ANCHOR + 1] = anchor, anchor + 1
        indices[r, LANDMARK], indices[r, LANDMARK + 1] = slot, slot + 1
        for term in range(CAMERA_TERMS):
            indices[r, CAMERA + term] = BIAS_START + term
    return bearings, inverse_distances, indices, jacobian


@kernel
def weigh_parallax(
    mean: Vector, covariance: Matrix, mount: Vector, slots: Indices, anchors: Indices
) -> tuple[Vector, Vector]:
    """For each landmark, the weight of its parallax, and the variance that linearising omits.

    Parallax is inverse depth times the baseline across the ray. Driving at a landmark, that
    baseline is mostly error, and at full weight it would pull the landmark ever nearer.
    """
    pose = sensor_pose(mean, mount)[0]
    weights, variances = np.ones(slots.size), np.zeros(slots.size)
    indices, jacobian = np.empty((1, 5), np.int64), np.empty((1, 5))  # of that baseline
    for r in range(slots.size):
        slot, anchor = slots[r], anchors[r]
        if anchor == NO_ANCHOR:
            continue
        inverse_depth = mean[slot + 1]
        cos, sin = math.cos(mean[slot]), math.sin(mean[slot])
        east, north = mean[anchor] - pose[0], mean[anchor + 1] - pose[1]
        along, across = cos * east + sin * north, cos * north - sin * east
        for k, value in enumerate((sin, -cos, -sin, cos, -along)):
            indices[0, k] = (0, 1, anchor, anchor + 1, slot)[k]
            jacobian[0, k] = value
        across_variance = max(variance_of(covariance, indices, jacobian, 0), 1e-12)
        threshold = PARAMETERS.baseline_sigmas**2 * across_variance
        weights[r] = max(1 - threshold / max(across * across, 1e-12), 0.0)
        omitted = PARAMETERS.linearisation_error_frames * across_variance
        omitted += ((1 - weights[r]) * across) ** 2
        squared = max((1 + inverse_depth * along) ** 2 + (inverse_depth * across) ** 2, 1e-2)
        variances[r] = omitted * covariance[slot + 1, slot + 1] / squared**2
    return weights, variances


@borrowing
def _keep_unobservable(
    row: Vector, columns: Indices, mean: Vector, change: Vector, anchored: bool, weight: float
) -> None:
    """Adjust a Jacobian taken at mean + change, so that turning or stretching the whole map still
    changes no bearing. `weight` is that of an anchored landmark's parallax."""
    for k in (0, ANCHOR if anchored else LANDMARK):
        east, north = change[columns[k]], change[columns[k + 1]]
        row[YAW] += row[k + 1] * east - row[k] * north
        row[STRETCH] += row[k] * east + row[k + 1] * north
    if anchored:
        row[STRETCH] -= row[INVERSE_DEPTH] * change[columns[INVERSE_DEPTH]]
        row[STRETCH] -= row[INVERSE_DEPTH] * mean[columns[INVERSE_DEPTH]] * (1 - weight)
        row[INVERSE_DEPTH] *= weight


@inlined
def _kalman_step(
    covariance: Matrix, indices: IndexRows, jacobian: Matrix, weights: Vector, step: Vector
) -> None:
    """Set `step` to P Hᵀ `weights`, in the entries on which some bearing depends."""
    used = distinct(indices, step.size)[0]
    gradient = np.zeros(step.size)
    for r in range(weights.size):
        for k in range(WIDTH):
            gradient[indices[r, k]] += jacobian[r, k] * weights[r]
    for index in used:
        total = 0.0
        for other in used:
            total += covariance[np.uint64(index), np.uint64(other)] * gradient[np.uint64(other)]
        step[index] = total


@kernel
def relinearise(
    mean: Vector, covariance: Matrix, kinds: Indices, mount: Vector, slots: Indices,
    anchors: Indices, parallax_weights: Vector, camera_jacobian: Matrix, measured: Vector,
    noise: Vector, iterations: int, whiten: Matrix,
) -> tuple[IndexRows, Matrix, Vector]:  # fmt: skip
    """The Jacobian and innovation of an iterated update, which stops once they have converged.

    `whiten` is the whitener of the innovation at the mean, or NO_WHITENER.
    """
    size = 0
    for r in range(slots.size):
        size = max(size, slots[r] + 2, anchors[r] + 2)
    step = np.zeros(size)  # in the tangent space
    change = np.zeros(size)  # that the step makes in the state
    iterate = np.empty(size)
    innovation = np.empty(slots.size)
    for done in range(iterations + 1):
        for i in range(size):
            iterate[i] = mean[i] + change[i]
        predicted, _, indices, jacobian = linearise(iterate, mount, slots, anchors)
        converged = done > 0
        for r in range(slots.size):
            row = jacobian[r]
            anchored = anchors[r] != NO_ANCHOR
            _keep_unobservable(row, indices[r], mean, change, anchored, parallax_weights[r])
            value = angle_difference(measured[r], predicted[r])
            for k in range(CAMERA):
                value += row[k] * step[indices[r, k]]
            for term in range(CAMERA_TERMS):
                row[CAMERA + term] = camera_jacobian[r, term]
            converged = converged and (value - innovation[r]) ** 2 < _CONVERGED * noise[r]
            innovation[r] = value
        if converged or done == iterations:
            break
        if done or not whiten.size:
            whiten = whitener(projected_covariance(covariance, indices, jacobian), noise)
        _kalman_step(covariance, indices, jacobian, solve_whitened(whiten, innovation), step)
        change = step.copy()
        exp_sim2(kinds, change)
    return indices, jacobian, innovation


def point_from_ray(mean: Vector, slot: int, anchor: int) -> tuple[Vector, Indices, Matrix]:
    """An anchored landmark's x and y, the entries of the state they depend on, and the Jacobian."""
    cos, sin = math.cos(mean[slot]), math.sin(mean[slot])
    depth = 1 / mean[slot + 1]
    point = np.array([mean[anchor] + depth * cos, mean[anchor + 1] + depth * sin])
    jacobian = np.array(
        [[1, 0, -depth * sin, -(depth**2) * cos], [0, 1, depth * cos, -(depth**2) * sin]]
    )
    return point, np.array([anchor, anchor + 1, slot, slot + 1], np.int64), jacobian
