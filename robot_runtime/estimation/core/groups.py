"""What a pose graph needs of its Lie group, for stacks of poses.

In SE(2) a pose is (x, y, yaw), and its error is counted along the map's axes. In SE(3) and Sim(3)
a pose is a 4 by 4 matrix, and its error is a tangent vector in its own frame.
"""

from typing import Protocol

import numpy as np

from robot_runtime.compiled import Matrix, Stack
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import wrap


class Group(Protocol):
    dof: int  # the size of a tangent vector
    gauge_dof: int  # how many of those are held at the first node of each component
    pose_shape: tuple[int, ...]
    covariance_floor: Matrix  # added to every covariance, so that it has a Cholesky factor

    def positions(self, poses: Matrix) -> Matrix: ...

    def retract(self, poses: Matrix, tangents: Matrix) -> Matrix: ...

    def between_factor(
        self, firsts: Matrix, seconds: Matrix, measured: Matrix, whiteners: Stack
    ) -> tuple[Matrix, Stack]:
        """Whitened residuals of edges, and their Jacobians in the first pose and the second."""

    def transport(
        self, covariances: Stack, firsts: Matrix, seconds: Matrix, target: Matrix
    ) -> Stack:
        """What each edge's covariance adds to that of the pose `target`."""

    def are_valid(self, poses: Matrix) -> bool:
        """Whether finite numbers from a file are members of the group."""


class PlanarGroup:
    """SE(2)."""

    dof = gauge_dof = 3
    pose_shape: tuple[int, ...] = (3,)
    covariance_floor = np.diag([1e-3, 1e-3, 1e-4]) ** 2

    def positions(self, poses: Matrix) -> Matrix:
        return poses[..., :2]

    def retract(self, poses: Matrix, tangents: Matrix) -> Matrix:
        return poses + tangents

    def between_factor(
        self, firsts: Matrix, seconds: Matrix, measured: Matrix, whiteners: Stack
    ) -> tuple[Matrix, Stack]:
        first_from_map = rotations(firsts[:, 2]).swapaxes(-1, -2)
        predicted = (first_from_map @ (seconds - firsts)[..., None])[..., 0]
        jacobians = np.concatenate([-first_from_map, first_from_map], axis=2)
        jacobians[:, 0, 2] = predicted[:, 1]
        jacobians[:, 1, 2] = -predicted[:, 0]
        residuals = predicted - measured
        residuals[:, 2] = wrap(residuals[:, 2])
        return (whiteners @ residuals[..., None])[..., 0], whiteners @ jacobians

    def transport(
        self, covariances: Stack, firsts: Matrix, seconds: Matrix, target: Matrix
    ) -> Stack:
        map_from_first = rotations(firsts[:, 2])
        in_map_axes = map_from_first @ covariances @ map_from_first.swapaxes(-1, -2)
        return transported(in_map_axes, target[:2] - seconds[:, :2])

    def are_valid(self, poses: Matrix) -> bool:
        return True


SE2 = PlanarGroup()
