"""Joly and Rives's minimal landmark: a direction and an inverse depth from an anchor.

The anchor is no variable. It is a constant in each linearisation, and between two it is moved
with a pose that saw the landmark.
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, inlined, kernel

ANCHOR_X, ANCHOR_Y, DIRECTION, INVERSE_DEPTH = range(4)  # columns of a landmark
CLOSEST = 0.25  # metres from the sensor at which a landmark is still looked for
DEPTHS, WITNESSES = 16, 24  # tried, and asked about each, for a first guess


def sensor_poses(poses: Matrix, mount: Vector) -> Matrix:
    """`mount` is x and y on the robot: once, or for each pose."""
    cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    sensors = poses.copy()
    sensors[:, 0] += cos * mount[..., 0] - sin * mount[..., 1]
    sensors[:, 1] += sin * mount[..., 0] + cos * mount[..., 1]
    return sensors


def points_from_rays(landmarks: Matrix) -> tuple[Matrix, Matrix]:
    """Each landmark's x and y, and their 2 by 2 Jacobian in its direction and inverse depth."""
    cos, sin = np.cos(landmarks[:, DIRECTION]), np.sin(landmarks[:, DIRECTION])
    depth = 1 / landmarks[:, INVERSE_DEPTH]
    slopes = np.column_stack([-sin, -depth * cos, cos, -depth * sin]) * depth[:, None]
    points = landmarks[:, :2] + depth[:, None] * np.column_stack([cos, sin])
    return points, slopes.reshape(-1, 2, 2)


def rays_from_points(anchors: Matrix, points: Matrix) -> Matrix:
    east, north = (points - anchors).T
    return np.column_stack([anchors, np.arctan2(north, east), 1 / np.hypot(east, north).clip(1e-3)])


@kernel
def anchor_slopes(landmarks: Matrix) -> Matrix:
    """How direction and inverse depth change when the anchor moves and the landmark stays.

    Each row is a flat 2 by 2.
    """
    slopes = np.empty((len(landmarks), 4))
    for k in range(len(landmarks)):
        direction, nearness = landmarks[k, DIRECTION], landmarks[k, INVERSE_DEPTH]
        east, north = nearness * math.cos(direction), nearness * math.sin(direction)
        slopes[k, 0], slopes[k, 1] = north, -east
        slopes[k, 2], slopes[k, 3] = nearness * east, nearness * north
    return slopes


@kernel
def step_rays(landmarks: Matrix, steps: Matrix, shifts: Matrix) -> Matrix:
    """Take these steps, while the anchors shift.

    The shift is undone to first order only, so a landmark that moves with its anchor does so
    exactly, however far.
    """
    moved, slopes = landmarks.copy(), anchor_slopes(landmarks)
    for k in range(len(landmarks)):
        for r in range(2):
            moved[k, r] += shifts[k, r]
            undone = slopes[k, 2 * r] * shifts[k, 0] + slopes[k, 2 * r + 1] * shifts[k, 1]
            moved[k, DIRECTION + r] += steps[k, r] + undone
    return moved


@inlined
def _misfit(sights: Matrix, witnesses: Indices, host: int, nearness: float) -> float:
    """Each observation adds up to one, so outliers and a drifted pass cannot outvote the rest."""
    total = 0.0
    for witness in witnesses:
        east = sights[host, 2] + nearness * (sights[host, 0] - sights[witness, 0])
        north = sights[host, 3] + nearness * (sights[host, 1] - sights[witness, 1])
        along = east * sights[witness, 2] + north * sights[witness, 3]
        across = north * sights[witness, 2] - east * sights[witness, 3]
        squared = across * across
        total += squared / (squared + 0.01 * along * along) if along > 0 else 1.0
    return total


@kernel
def guess_rays(
    sensors: Matrix, pairs: IndexRows, bearings: Vector, order: Indices, count: int, reach: float
) -> tuple[Matrix, Indices]:
    """A first guess at `count` landmarks, and the pose that hosts each one's anchor.

    Each pair is a pose and a landmark; `order` sorts them by landmark.
    """
    landmarks, hosts, first = np.zeros((count, 4)), np.zeros(count, np.int64), 0
    sights, ratio = np.empty((WITNESSES, 4)), (reach / CLOSEST) ** (1 / DEPTHS)
    while first < order.size:
        k, end = pairs[order[first], 1], first
        while end < order.size and pairs[order[end], 1] == k:
            end += 1
        witnesses, best = np.arange(min(end - first, WITNESSES)), math.inf
        rows = order[first + witnesses * (end - first) // witnesses.size]
        for witness, row in enumerate(rows):
            sensor = sensors[pairs[row, 0]]
            sights[witness, 0], sights[witness, 1] = sensor[0], sensor[1]
            direction = sensor[2] + bearings[row]
            sights[witness, 2], sights[witness, 3] = math.cos(direction), math.sin(direction)
        for quarter in range(4):
            host = quarter * witnesses.size // 4
            for depth in range(DEPTHS):
                nearness = ratio**depth / reach
                # Without parallax all depths fit alike: then take a middling one, from the first.
                misfit = _misfit(sights, witnesses, host, nearness)
                misfit += 0.02 * abs(depth - DEPTHS / 4) + 0.1 * quarter
                if misfit < best:
                    best, hosts[k], ray = misfit, pairs[rows[host], 0], landmarks[k]
                    ray[ANCHOR_X], ray[ANCHOR_Y] = sights[host, 0], sights[host, 1]
                    ray[DIRECTION] = sensors[hosts[k], 2] + bearings[rows[host]]
                    ray[INVERSE_DEPTH] = nearness
        first = end
    return landmarks, hosts
