"""Rigid motion in space. A pose is a 4 by 4 matrix.

A tangent vector is six numbers in the pose's own frame: a translation, then a rotation vector.
"""

import math
from collections.abc import Sequence

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel
from robot_runtime.geometry.se2 import Triple

Quaternion = tuple[float, float, float, float]  # x, y, z, w


@kernel
def skew(vector: Vector) -> Matrix:
    """The matrix that takes the cross product with `vector`."""
    result = np.zeros((3, 3))
    result[2, 1], result[0, 2], result[1, 0] = vector[0], vector[1], vector[2]
    result[1, 2], result[2, 0], result[0, 1] = -vector[0], -vector[1], -vector[2]
    return result


@kernel
def rotation_from_vector(vector: Vector) -> Matrix:
    """The exponential map."""
    angle = math.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)
    sine = math.sin(angle) / angle if angle > 1e-9 else 1.0
    versine = 2 * (math.sin(angle / 2) / angle) ** 2 if angle > 1e-9 else 0.5
    result = skew(vector)
    for r in range(3):
        for c in range(3):
            result[r, c] = sine * result[r, c] + versine * vector[r] * vector[c]
        result[r, r] += math.cos(angle)
    return result


@kernel
def quaternion_of(pose: Matrix) -> Quaternion:
    """Of a pose or a rotation, with w never negative."""
    trace, parts = pose[0, 0] + pose[1, 1] + pose[2, 2], np.empty(4)
    i = 0 if pose[0, 0] > pose[1, 1] else 1
    i = 2 if pose[2, 2] > pose[i, i] else i
    if trace >= pose[i, i]:  # built round its largest part, so that nothing cancels
        parts[0], parts[1] = pose[2, 1] - pose[1, 2], pose[0, 2] - pose[2, 0]
        parts[2], parts[3] = pose[1, 0] - pose[0, 1], 1 + trace
    else:
        j, k = (i + 1) % 3, (i + 2) % 3
        parts[i], parts[3] = 1 + 2 * pose[i, i] - trace, pose[k, j] - pose[j, k]
        parts[j], parts[k] = pose[j, i] + pose[i, j], pose[k, i] + pose[i, k]
    size = math.sqrt(parts[0] ** 2 + parts[1] ** 2 + parts[2] ** 2 + parts[3] ** 2)
    size = -size if parts[3] < 0 else size
    return parts[0] / size, parts[1] / size, parts[2] / size, parts[3] / size


@kernel
def vector_from_rotation(pose: Matrix) -> Vector:
    """The logarithm of a rotation, or of a pose's."""
    x, y, z, w = quaternion_of(pose)
    sine = math.sqrt(x * x + y * y + z * z)
    scale = 2 * math.atan2(sine, w) / sine if sine > 1e-12 else 2.0
    return np.array([scale * x, scale * y, scale * z])


@kernel
def inverse(a_from_b: Matrix) -> Matrix:
    """b_from_a."""
    result = np.eye(4)
    for r in range(3):
        for c in range(3):
            result[r, c] = a_from_b[c, r]
            result[r, 3] -= a_from_b[c, r] * a_from_b[c, 3]
    return result


@kernel
def retract(pose: Matrix, tangent: Vector) -> Matrix:
    """`pose`, moved by a tangent vector."""
    turn, result = rotation_from_vector(tangent[3:]), pose.copy()
    for r in range(3):
        for c in range(3):
            result[r, 3] += pose[r, c] * tangent[c]
            result[r, c] = (
                pose[r, 0] * turn[0, c] + pose[r, 1] * turn[1, c] + pose[r, 2] * turn[2, c]
            )
    return result


@inlined
def transform_point(a_from_b: Matrix, point: Triple, weight: float = 1.0) -> Triple:
    """A point of b in a. The point is `point` over `weight`, so a weight of 0 is a direction."""
    m, (x, y, z) = a_from_b, point
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3] * weight,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] * weight,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3] * weight,
    )


def local(start: Matrix, end: Matrix) -> Vector:
    """The tangent vector that `retract` takes from `start` to `end`."""
    step = inverse(start) @ end
    return np.concatenate([step[:3, 3], vector_from_rotation(step)])


def normalised(pose: Matrix) -> Matrix:
    """Rounding skews a rotation that is multiplied again and again. This undoes that."""
    result, rotation = pose.copy(), pose[:3, :3]
    result[:3, :3] = 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation
    return result


@kernel
def adjoint(a_from_b: Matrix) -> Matrix:
    """Takes a tangent vector in b's frame to that of a, which is rigidly attached to b."""
    result = np.zeros((6, 6))
    for r in range(3):
        i, j = (r + 1) % 3, (r + 2) % 3
        for c in range(3):
            result[r, c] = result[3 + r, 3 + c] = a_from_b[r, c]
            result[r, 3 + c] = a_from_b[i, 3] * a_from_b[j, c] - a_from_b[j, 3] * a_from_b[i, c]
    return result


def in_map_axes(map_from_robot: Matrix, covariance: Matrix) -> Matrix:
    """A tangent vector's covariance as it is published: along and about the map's axes."""
    turn = np.zeros((6, 6))
    turn[:3, :3] = turn[3:, 3:] = map_from_robot[:3, :3]
    return turn @ covariance @ turn.T


def pose_from_planar(pose: Triple) -> Matrix:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    return np.array([[cos, -sin, 0, pose[0]], [sin, cos, 0, pose[1]], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def planar_from_pose(pose: Matrix) -> Triple:
    """x, y and the heading, seen from above."""
    return float(pose[0, 3]), float(pose[1, 3]), math.atan2(pose[1, 0], pose[0, 0])


def pose_from_parts(position: Triple, orientation: Quaternion) -> Matrix:
    x, y, z, w = orientation
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y), position[0]],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x), position[1]],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y), position[2]],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


def parts_of(pose: Matrix) -> tuple[Triple, Quaternion]:
    x, y, z = pose[:3, 3].tolist()
    return (x, y, z), quaternion_of(pose)


def mounting(position: Triple, rotation_deg: Triple) -> Matrix:
    """robot_from_sensor, for roll, pitch and yaw about the robot's fixed axes, in that order."""
    roll, pitch, yaw = map(rotation_from_vector, np.diag(np.radians(rotation_deg)))
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = yaw @ pitch @ roll, position
    return result


def nearest_rotation(matrix: Matrix) -> Matrix:
    """To a 3 by 3 matrix. For a sum of outer products, the turn that fits them best."""
    left, _, right = np.linalg.svd(matrix)
    left[:, 2] *= np.linalg.det(left @ right)
    return np.asarray(left @ right)


def stamped_rows(times: Sequence[float] | Vector, poses: Matrix) -> Matrix:
    """Rows of time, position and quaternion."""
    turns = np.reshape([quaternion_of(pose) for pose in poses], (-1, 4))
    return np.column_stack([times, poses[:, :3, 3], turns])
