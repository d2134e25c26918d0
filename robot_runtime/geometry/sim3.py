"""Poses that also scale, singly or in stacks: 4 by 4, with the scale in the rotation's part.

A tangent vector is seven numbers in the pose's own frame: a translation, a rotation vector, and the
logarithm of a scale. With only the first six, it is one of `se3`.
"""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Stack, Vector, borrowing, kernel
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.geometry.triples import column_of, combined, cross, dot, scaled, write

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1).reshape(3, 9)


def skews(vectors: Matrix) -> Matrix:
    return (vectors @ _CROSS).reshape(*vectors.shape, 3)


def scales(poses: Matrix) -> Vector:
    return np.asarray(np.sqrt((poses[..., :3, 0] ** 2).sum(axis=-1)))


def rigid(poses: Matrix) -> Matrix:
    """Without their scale, and without the rounding that long products gather."""
    return _rigid(_stacked(poses)).reshape(poses.shape)


def from_tangents(tangents: Matrix) -> Matrix:
    """The retraction at the identity."""
    rows = np.array(tangents, np.float64, order="C").reshape(-1, tangents.shape[-1])
    return _from_tangents(rows).reshape(*tangents.shape[:-1], 4, 4)


def to_tangents(poses: Matrix) -> Matrix:
    """The reverse of `from_tangents`, short of half a turn."""
    return _to_tangents(_stacked(poses)).reshape(*poses.shape[:-2], 7)


def between(firsts: Matrix, seconds: Matrix) -> Matrix:
    """first_from_second, for poses in one frame."""
    return _inverses(_stacked(firsts)).reshape(firsts.shape) @ seconds


def adjoints(a_from_b: Matrix) -> Matrix:
    """Take a tangent vector in b's frame to that of a."""
    return _adjoints(_stacked(a_from_b)).reshape(*a_from_b.shape[:-2], 7, 7)


def _stacked(poses: Matrix) -> Stack:
    return np.array(poses, np.float64, order="C").reshape(-1, 4, 4)


@borrowing
def _scale(poses: Stack, n: int) -> float:
    return math.sqrt(dot(column_of(poses, n, 0), column_of(poses, n, 0)))


@kernel
def _rigid(poses: Stack) -> Stack:
    """One Newton step from each unscaled matrix towards the nearest rotation."""
    result = poses.copy()
    for n in range(len(poses)):
        scale = _scale(poses, n)
        x, y, z = column_of(poses, n, 0), column_of(poses, n, 1), column_of(poses, n, 2)
        for c in range(3):
            axis = column_of(poses, n, c)
            cubed = combined((dot(x, axis), dot(y, axis), dot(z, axis)), x, y, z)
            for r in range(3):
                result[n, r, c] = 1.5 * axis[r] / scale - 0.5 * cubed[r] / scale**3
    return result


@kernel
def _from_tangents(tangents: Matrix) -> Stack:
    poses = np.zeros((len(tangents), 4, 4))
    for n in range(len(tangents)):
        turn = rotation_from_vector(tangents[n, 3:6])
        scale = math.exp(tangents[n, 6]) if tangents.shape[1] == 7 else 1.0
        for r in range(3):
            poses[n, r, 3] = tangents[n, r]
            for c in range(3):
                poses[n, r, c] = scale * turn[r, c]
        poses[n, 3, 3] = 1.0
    return poses


@kernel
def _to_tangents(poses: Stack) -> Matrix:
    tangents = np.empty((len(poses), 7))
    for n in range(len(poses)):
        m, scale = poses[n], _scale(poses, n)
        axis = m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]
        length = math.sqrt(dot(axis, axis)) + 1e-100
        angle = math.atan2(length, m[0, 0] + m[1, 1] + m[2, 2] - scale)
        write(tangents, n, 0, column_of(poses, n, 3))
        write(tangents, n, 3, scaled(angle / length, axis))
        tangents[n, 6] = math.log(scale)
    return tangents


@kernel
def _inverses(poses: Stack) -> Stack:
    """By the adjugate, since a transpose would double the rounding of a rotation."""
    result = np.zeros(poses.shape)
    for n in range(len(poses)):
        for r in range(3):
            row = cross(column_of(poses, n, (r + 1) % 3), column_of(poses, n, (r + 2) % 3))
            row = scaled(1 / dot(row, column_of(poses, n, r)), row)
            write(result[n], r, 0, row)
            result[n, r, 3] = -dot(row, column_of(poses, n, 3))
        result[n, 3, 3] = 1.0
    return result


@kernel
def _adjoints(poses: Stack) -> Stack:
    result = np.zeros((len(poses), 7, 7))
    for n in range(len(poses)):
        shift, scale = column_of(poses, n, 3), _scale(poses, n)
        for c in range(3):
            moment = cross(shift, column_of(poses, n, c))
            for r in range(3):
                result[n, r, c], result[n, 3 + r, 3 + c] = poses[n, r, c], poses[n, r, c] / scale
                result[n, r, 3 + c] = moment[r] / scale
            result[n, c, 6] = -shift[c]
        result[n, 6, 6] = 1.0
    return result


@kernel
def _inverse_adjoint(a_from_b: Matrix) -> Matrix:
    """The `adjoints` of one pose's inverse, which every product of uncertain poses needs."""
    m, result = a_from_b, np.zeros((7, 7))
    scale = math.sqrt(m[0, 0] ** 2 + m[1, 0] ** 2 + m[2, 0] ** 2)
    for r in range(3):
        for c in range(3):
            i, j = (c + 1) % 3, (c + 2) % 3
            result[r, c], result[3 + r, 3 + c] = m[c, r] / scale**2, m[c, r] / scale
            result[r, 3 + c] = (m[i, 3] * m[j, r] - m[j, 3] * m[i, r]) / scale**2
            result[r, 6] += result[r, c] * m[c, 3]
    result[6, 6] = 1.0
    return result


def whiteners(covariances: Matrix) -> Matrix:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariances)))


def between_factor(
    firsts: Matrix, seconds: Matrix, steps: Matrix, weights: Matrix
) -> tuple[Matrix, Matrix]:
    """The residuals of pairs of poses against their measured `steps`, whitened by `weights`, and
    the Jacobian in the first pose and then the second. That is exact at a residual of zero."""
    width = weights.shape[-1]
    second_from_first = between(seconds, firsts)
    residuals = -to_tangents(second_from_first @ steps)[:, :width]
    jacobians = np.concatenate(
        [-weights @ adjoints(second_from_first)[:, :width, :width], weights], axis=2
    )
    return (weights @ residuals[:, :, None])[:, :, 0], jacobians


@dataclass(frozen=True, slots=True, eq=False)
class UncertainPose:
    """A pose, and the covariance of its tangent vector. Products take the two as independent."""

    pose: Matrix
    covariance: Matrix  # 7 by 7

    def __matmul__(self, other: "UncertainPose") -> "UncertainPose":
        adjoint = _inverse_adjoint(np.ascontiguousarray(other.pose))
        covariance = adjoint @ self.covariance @ adjoint.T + other.covariance
        return UncertainPose(self.pose @ other.pose, (covariance + covariance.T) / 2)

    def inverse(self) -> "UncertainPose":
        adjoint = adjoints(self.pose)
        covariance = adjoint @ self.covariance @ adjoint.T
        return UncertainPose(between(self.pose, np.eye(4)), (covariance + covariance.T) / 2)


def with_covariance(
    pose: Matrix, covariance: Matrix | None = None, scale: float = 0.0
) -> UncertainPose:
    """From a covariance of six, if any, and the variance of the scale."""
    whole = np.zeros((7, 7))
    whole[:6, :6], whole[6, 6] = 0.0 if covariance is None else covariance, scale
    return UncertainPose(pose, whole)


IDENTITY = with_covariance(np.eye(4))


def chi_square(one: UncertainPose, other: UncertainPose) -> float:
    """The squared Mahalanobis distance between two independent estimates of a pose."""
    error = to_tangents(between(one.pose, other.pose))
    innovation_covariance = one.covariance + other.covariance + 1e-12 * np.eye(7)
    return float(error @ np.linalg.solve(innovation_covariance, error))


def fused(one: UncertainPose, other: UncertainPose) -> UncertainPose:
    """From two independent measurements of a pose. The second should know its rotation well."""
    innovation_covariance = one.covariance + other.covariance + 1e-12 * np.eye(7)
    gain = np.linalg.solve(innovation_covariance, other.covariance).T
    pose = other.pose @ from_tangents(gain @ to_tangents(between(other.pose, one.pose)))
    covariance = other.covariance - gain @ other.covariance
    return UncertainPose(pose, (covariance + covariance.T) / 2)
