"""Poses that also scale, singly or in stacks: 4 by 4, with the scale in the rotation's part.

A tangent vector is seven numbers in the pose's own frame: a translation, a rotation vector, and the
logarithm of a scale. With only the first six, it is one of `se3`.
"""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1).reshape(3, 9)


def skews(vectors: Matrix) -> Matrix:
    return (vectors @ _CROSS).reshape(*vectors.shape, 3)


def scales(poses: Matrix) -> Vector:
    return np.asarray(np.sqrt((poses[..., :3, 0] ** 2).sum(axis=-1)))


def rigid(poses: Matrix) -> Matrix:
    """Without their scale, and without the rounding that long products gather."""
    result = poses.copy()
    turns = poses[..., :3, :3] / scales(poses)[..., None, None]
    result[..., :3, :3] = 1.5 * turns - 0.5 * turns @ turns.swapaxes(-1, -2) @ turns
    return result


def from_tangents(tangents: Matrix) -> Matrix:
    """The retraction at the identity."""
    angles = np.sqrt((tangents[..., 3:6] ** 2).sum(axis=-1))[..., None, None] + 1e-100
    axes = skews(tangents[..., 3:6]) / angles
    poses = np.zeros((*tangents.shape[:-1], 4, 4))
    poses[..., :3, :3] = np.eye(3) + np.sin(angles) * axes + (1 - np.cos(angles)) * axes @ axes
    poses[..., :3, 3], poses[..., 3, 3] = tangents[..., :3], 1.0
    if tangents.shape[-1] == 7:
        poses[..., :3, :3] *= np.exp(tangents[..., 6, None, None])
    return poses


def to_tangents(poses: Matrix) -> Matrix:
    """The reverse of `from_tangents`, short of half a turn."""
    sizes = scales(poses)[..., None]
    turns = poses[..., :3, :3].reshape(*poses.shape[:-2], 9) / sizes
    axes, cosines = turns @ _CROSS.T / 2, (turns[..., ::4].sum(axis=-1, keepdims=True) - 1) / 2
    sines = np.sqrt((axes**2).sum(axis=-1, keepdims=True)) + 1e-100
    vectors = axes * (np.arctan2(sines, cosines) / sines)
    return np.concatenate([poses[..., :3, 3], vectors, np.log(sizes)], axis=-1)


def between(firsts: Matrix, seconds: Matrix) -> Matrix:
    """first_from_second, for poses in one frame."""
    return np.asarray(np.linalg.solve(firsts, seconds))


def adjoints(a_from_b: Matrix) -> Matrix:
    """Take a tangent vector in b's frame to that of a."""
    result, shifts = np.zeros((*a_from_b.shape[:-2], 7, 7)), a_from_b[..., :3, 3]
    turns = a_from_b[..., :3, :3] / scales(a_from_b)[..., None, None]
    result[..., :3, :3], result[..., 3:6, 3:6] = a_from_b[..., :3, :3], turns
    result[..., :3, 3:6], result[..., :3, 6], result[..., 6, 6] = skews(shifts) @ turns, -shifts, 1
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
