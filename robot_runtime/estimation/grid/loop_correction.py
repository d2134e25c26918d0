"""Distributes the correction of a closed loop back along the path, to where the drift arose."""

from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.grid.parameters import PARAMETERS
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple

ITERATIONS = 3  # of Gauss-Newton, which a large turn needs
# The last pose's own covariance, which takes up what the path cannot explain.
_REGULARISER = np.diag([1e-6, 1e-6, 1e-10])


class Drift(NamedTuple):
    """Two variances that never fall in dead reckoning, as the position's does on the way home."""

    heading: float
    position: float  # if the heading were known


def drift_of(covariance: Matrix) -> Drift:
    (xx, _, x_yaw), (_, yy, y_yaw), (_, _, heading) = covariance.tolist()
    explained = (x_yaw**2 + y_yaw**2) / heading if heading > 0 else 0.0
    return Drift(heading, max(xx + yy - explained, 0.0))


def distribute(path: Matrix, drifts: Matrix, remaining: Drift, jump: Triple) -> Matrix:
    """`path` with its last pose moved by `jump`, and each step changed as its variance allows.

    `drifts` has a `Drift` for each pose, and `remaining` is what the jump leaves of the last.
    """
    turn_variances, shift_variances = _step_variances(path, drifts, remaining)
    variances = np.column_stack([shift_variances / 2, shift_variances / 2, turn_variances])
    target = path[-1] + jump
    steps = np.diff(path, axis=0, prepend=path[:1])
    corrected, changes = path, np.zeros_like(path)
    for _ in range(ITERATIONS):
        jacobians = _jacobians(corrected)
        covariance = _end_covariance(jacobians, variances) + _REGULARISER
        residual = target - corrected[-1] + np.einsum("nij,nj->i", jacobians, changes)
        changes = variances * (np.linalg.solve(covariance, residual) @ jacobians)
        turns = np.cumsum(changes[:, 2]) - changes[:, 2]  # a step is turned by those before it
        turned_steps = (rotations(turns) @ steps[..., None])[..., 0]
        corrected = path[0] + np.cumsum(turned_steps + changes, axis=0)
    return corrected


def _step_variances(path: Matrix, drifts: Matrix, remaining: Drift) -> tuple[Vector, Vector]:
    """Of each step's turn and shift."""
    # Drift that was removed before the jump, as by a smaller loop, is not the cause of this one.
    lasting = np.maximum(np.minimum.accumulate(drifts[::-1])[::-1], remaining)
    turns, shifts = np.diff(lasting, axis=0, prepend=[remaining]).T
    if shifts.sum() > 0:
        turns_alone = np.outer(turns, [0.0, 0.0, 1.0])
        from_turns = drift_of(_end_covariance(_jacobians(path), turns_alone)).position
        shifts = shifts * max(1 - from_turns / shifts.sum(), PARAMETERS.min_translation_share)
    return turns, shifts


def _jacobians(path: Matrix) -> Matrix:
    """Of the last pose, in a shift and a turn at each pose."""
    jacobians = np.tile(np.eye(3), (len(path), 1, 1))
    jacobians[:, 0, 2] = path[:, 1] - path[-1, 1]
    jacobians[:, 1, 2] = path[-1, 0] - path[:, 0]
    return jacobians


def _end_covariance(jacobians: Matrix, variances: Matrix) -> Matrix:
    return np.tensordot(jacobians * variances[:, None, :], jacobians, ([0, 2], [0, 2]))
