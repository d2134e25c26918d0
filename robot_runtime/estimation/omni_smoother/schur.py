"""The window's dense normal equations, with the landmarks eliminated by the Schur complement.

The columns are the mirror's centre, and then six for each pose. The matrices are augmented: one
more row and column hold the gradient.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.omni.bundle import BundleEdges, edge_rows
from robot_runtime.estimation.omni.landmarks import (
    BY_CENTRE,
    BY_LANDMARK,
    RayObservations,
    depth_prior_rows,
    observation_rows,
)
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.geometry.cholesky import factorise, whiten

FIRST_POSE, GRADIENT = 2, -1  # columns
DAMPING = 1e-6  # keeps a landmark that has lost its observations solvable


@dataclass(frozen=True, slots=True, eq=False)
class ReducedSystem:
    """The equations of the centre and the poses, and what back-substitution needs."""

    hessian: Matrix
    roots: Stack  # R for each landmark, where Rᵀ R is its covariance given the poses
    coupling: Matrix  # R times the block between the landmarks and the columns
    chi2: Vector  # of each observation

    def landmark_steps(self, step: Vector) -> Matrix:
        """Back-substitute a step of the centre and the poses."""
        whitened = (self.coupling @ np.append(step, 1.0)).reshape(-1, 1, 3)
        return np.ascontiguousarray(-(whitened @ self.roots)[:, 0])


def reduce(
    poses: Stack, table: Matrix, centre: Vector, observations: RayObservations, edges: BundleEdges
) -> ReducedSystem:
    """Each of the `edges` must lead from a pose to the next."""
    size = FIRST_POSE + 6 * len(poses) + 1
    rays = observation_rows(poses, table, centre, observations, 1.0, OMNI.kernel_scale)
    depths = depth_prior_rows(table)
    hessian = np.zeros((size, size))
    information = depths.jacobian[:, :, None] * depths.jacobian[:, None] + DAMPING * np.eye(3)
    coupling = np.zeros((len(table), 3, size))
    coupling[:, :, GRADIENT] = depths.jacobian * depths.residuals[:, None]
    indices = observations.poses, observations.landmarks
    _accumulate(rays.residuals, rays.jacobian, *indices, hessian, information, coupling)
    roots = covariance_roots(information)
    if np.isnan(roots).any():
        raise np.linalg.LinAlgError("a landmark has no covariance")
    whitened = (roots @ coupling).reshape(-1, size)
    hessian -= whitened.T @ whitened
    return ReducedSystem(hessian + _edge_hessian(poses, edges, size), roots, whitened, rays.chi2)


def _edge_hessian(poses: Stack, edges: BundleEdges, size: int) -> Matrix:
    residuals, jacobians, _ = edge_rows(poses, edges)
    blocks = np.zeros((len(residuals), 6, size))
    blocks[:, :, GRADIENT] = residuals
    for block, jacobian, first in zip(
        blocks, jacobians, FIRST_POSE + 6 * edges.firsts, strict=True
    ):
        block[:, first : first + 12] = jacobian
    rows = blocks.reshape(-1, size)
    return rows.T @ rows


@kernel
def _accumulate(
    residuals: Vector, jacobian: Matrix, cameras: Indices, landmarks: Indices, hessian: Matrix,
    information: Stack, coupling: Stack,
) -> None:  # fmt: skip
    """Add each row's outer product to the three blocks of the normal equations."""
    # A row has nine entries outside its landmark: the pose's six, the centre's two, the residual.
    columns = np.array([0, 0, 0, 0, 0, 0, 0, 1, len(hessian) - 1])
    values = np.empty(9)
    for row in range(len(residuals)):
        camera, landmark = cameras[row // 2], landmarks[row // 2]
        for c in range(6):
            columns[c] = FIRST_POSE + 6 * camera + c
            values[c] = jacobian[row, c]
        for c in range(2):
            values[6 + c] = jacobian[row, BY_CENTRE + c]
        values[8] = residuals[row]
        for r in range(9):
            for c in range(9):
                hessian[columns[r], columns[c]] += values[r] * values[c]
        for r in range(3):
            value = jacobian[row, BY_LANDMARK + r]
            for c in range(9):
                coupling[landmark, r, columns[c]] += value * values[c]
            for c in range(3):
                information[landmark, r, c] += value * jacobian[row, BY_LANDMARK + c]


@kernel
def covariance_roots(information: Stack) -> Stack:
    """The inverse Cholesky factor of each 3 by 3 matrix, or NaN where there is none.

    `whiteners` gives the same, but calls LAPACK twice for each matrix.
    """
    roots = np.full(information.shape, np.nan)
    column = np.empty(3)
    for n in range(len(roots)):
        factor = information[n].copy()
        if not factorise(factor):
            continue
        for c in range(3):
            column[:] = 0.0
            column[c] = 1.0
            whiten(factor, column)
            for r in range(3):
                roots[n, r, c] = column[r]
    return roots
