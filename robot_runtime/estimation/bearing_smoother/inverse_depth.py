"""Joly and Rives's minimal landmark, a ray: a direction and an inverse depth from an anchor.

The anchor is no variable. It is a constant in each linearisation, and between two it moves with
its host, a pose that saw the landmark.
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector, inlined, kernel
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW

ANCHOR_X, ANCHOR_Y, DIRECTION, INVERSE_DEPTH = range(4)  # columns of a landmark
ANCHOR, RAY = slice(0, 2), slice(2, 4)
KEYFRAME, LANDMARK = range(2)  # columns of an observation's pair of indices
_X, _Y, _COS, _SIN = range(4)  # columns of an observed ray: its origin and direction


def sensor_poses(poses: Matrix, mount: Vector) -> Matrix:
    """`mount` is the sensor's x and y on the robot: once, or for each pose."""
    cos, sin = np.cos(poses[:, YAW]), np.sin(poses[:, YAW])
    sensors = poses.copy()
    sensors[:, 0] += cos * mount[..., 0] - sin * mount[..., 1]
    sensors[:, 1] += sin * mount[..., 0] + cos * mount[..., 1]
    return sensors


def points_from_rays(landmarks: Matrix) -> tuple[Matrix, Matrix]:
    """Each landmark's x and y, and their 2 by 2 Jacobian in its direction and inverse depth."""
    cos, sin = np.cos(landmarks[:, DIRECTION]), np.sin(landmarks[:, DIRECTION])
    depth = 1 / landmarks[:, INVERSE_DEPTH]
    jacobians = np.column_stack([-sin, -depth * cos, cos, -depth * sin]) * depth[:, None]
    points = landmarks[:, ANCHOR] + depth[:, None] * np.column_stack([cos, sin])
    return points, jacobians.reshape(-1, 2, 2)


def rays_from_points(anchors: Matrix, points: Matrix) -> Matrix:
    east, north = (points - anchors).T
    return np.column_stack([anchors, np.arctan2(north, east), 1 / np.hypot(east, north).clip(1e-3)])


@kernel
def anchor_jacobians(landmarks: Matrix) -> Stack:
    """How each direction and inverse depth change when the anchor moves and the landmark stays."""
    jacobians = np.empty((len(landmarks), 2, 2))
    for k in range(len(landmarks)):
        direction, inverse_depth = landmarks[k, DIRECTION], landmarks[k, INVERSE_DEPTH]
        east, north = inverse_depth * math.cos(direction), inverse_depth * math.sin(direction)
        jacobians[k, 0, 0], jacobians[k, 0, 1] = north, -east
        jacobians[k, 1, 0], jacobians[k, 1, 1] = inverse_depth * east, inverse_depth * north
    return jacobians


@kernel
def retract_rays(landmarks: Matrix, steps: Matrix, shifts: Matrix) -> Matrix:
    """Take these steps in direction and inverse depth, while the anchors shift.

    The shift is undone to first order only, so a landmark that moves with its anchor does so
    exactly, however far.
    """
    result = landmarks.copy()
    jacobians = anchor_jacobians(landmarks)
    for k in range(len(landmarks)):
        for r in range(2):
            result[k, ANCHOR_X + r] += shifts[k, r]
            undone = jacobians[k, r, 0] * shifts[k, 0] + jacobians[k, r, 1] * shifts[k, 1]
            result[k, DIRECTION + r] += steps[k, r] + undone
    return result


@inlined
def _depth_cost(rays: Matrix, count: int, host: int, inverse_depth: float) -> float:
    """How far the first `count` rays are from the point at this depth on the host's.

    Each costs at most one, so outliers and a drifted pass cannot outvote the rest.
    """
    total = 0.0
    for other in range(count):
        east = rays[host, _COS] + inverse_depth * (rays[host, _X] - rays[other, _X])
        north = rays[host, _SIN] + inverse_depth * (rays[host, _Y] - rays[other, _Y])
        along = east * rays[other, _COS] + north * rays[other, _SIN]
        across = north * rays[other, _COS] - east * rays[other, _SIN]
        squared = across * across
        total += squared / (squared + 0.01 * along * along) if along > 0 else 1.0
    return total


@inlined
def _best_depth(rays: Matrix, count: int, max_range: float) -> tuple[int, float]:
    """The ray and the inverse depth along it that cost least. The ray is -1 if all overflow."""
    depths = PARAMETERS.trial_depths
    ratio = (max_range / PARAMETERS.min_depth_m) ** (1 / depths)
    best_cost = math.inf
    best = -1, 0.0
    for quarter in range(4):
        host = quarter * count // 4
        for depth in range(depths):
            inverse_depth = ratio**depth / max_range
            cost = _depth_cost(rays, count, host, inverse_depth)
            # Without parallax all depths cost the same: then take a middling one, on the first ray.
            cost += 0.02 * abs(depth - depths / 4) + 0.1 * quarter
            if cost < best_cost:
                best_cost = cost
                best = host, inverse_depth
    return best


@kernel
def guess_rays(
    sensors: Matrix, pairs: IndexRows, bearings: Vector, order: Indices, count: int,
    max_range: float,
) -> tuple[Matrix, Indices]:  # fmt: skip
    """A first guess at `count` landmarks, and their hosts. `order` sorts `pairs` by landmark."""
    landmarks, hosts = np.zeros((count, 4)), np.zeros(count, np.int64)
    rays = np.empty((PARAMETERS.trial_observations, 4))
    first = 0
    while first < order.size:
        k = pairs[order[first], LANDMARK]
        end = first
        while end < order.size and pairs[order[end], LANDMARK] == k:
            end += 1
        sampled = min(end - first, len(rays))
        rows = order[first + np.arange(sampled) * (end - first) // sampled]
        for index, row in enumerate(rows):
            sensor = sensors[pairs[row, KEYFRAME]]
            direction = sensor[YAW] + bearings[row]
            rays[index, _X], rays[index, _Y] = sensor[0], sensor[1]
            rays[index, _COS], rays[index, _SIN] = math.cos(direction), math.sin(direction)
        best, inverse_depth = _best_depth(rays, sampled, max_range)
        if best >= 0:
            hosts[k] = pairs[rows[best], KEYFRAME]
            landmarks[k, ANCHOR_X], landmarks[k, ANCHOR_Y] = rays[best, _X], rays[best, _Y]
            landmarks[k, DIRECTION] = sensors[hosts[k], YAW] + bearings[rows[best]]
            landmarks[k, INVERSE_DEPTH] = inverse_depth
        first = end
    return landmarks, hosts
