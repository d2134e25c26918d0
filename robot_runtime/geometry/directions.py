"""Rotations that are known by what they do to a direction."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import rotation_from_vector, skew


def rotation_between(start: Vector, end: Vector) -> Matrix:
    """The least rotation that takes one direction to the other. Between opposites it is about x."""
    axis = skew(start) @ end
    sine, cosine = math.hypot(*axis), float(start @ end)
    if sine < 1e-9:
        return np.eye(3) if cosine > 0 else np.diag([1.0, -1.0, -1.0])
    return rotation_from_vector(axis * (math.atan2(sine, cosine) / sine))


def degrees_of(rotation: Matrix) -> Triple:
    """The roll, pitch and yaw that `se3.mounting` takes."""
    level = math.hypot(rotation[0, 0], rotation[1, 0])
    pitch = math.atan2(-rotation[2, 0], level)
    if level < 1e-6:  # roll and yaw are then about one axis
        roll, yaw = 0.0, math.atan2(-rotation[0, 1], rotation[1, 1])
    else:
        roll = math.atan2(rotation[2, 1], rotation[2, 2])
        yaw = math.atan2(rotation[1, 0], rotation[0, 0])
    return math.degrees(roll), math.degrees(pitch), math.degrees(yaw)
