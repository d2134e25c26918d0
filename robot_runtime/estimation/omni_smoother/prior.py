"""The marginalisation prior: what has left the window, as a Gaussian on the poses that remain.

The prior constrains the poses only relative to the oldest. An absolute prior would be linearised
at other points than the observations, and the two together would make the heading and the scale
seem observable. That is the filter's inconsistency, which Joly and Rives avoid.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.schur import FIRST_POSE, GRADIENT
from robot_runtime.geometry.sim3 import adjoints, between, to_tangents

SECOND_POSE = FIRST_POSE + 6


@dataclass(frozen=True, slots=True, eq=False)
class WindowPrior:
    """An augmented Hessian and its linearisation point. The first pose's rows are zero."""

    hessian: Matrix
    poses: Matrix
    centre: Vector

    def add_to(self, hessian: Matrix, poses: Matrix, centre: Vector) -> None:
        """Add the prior at the current estimate. `poses` begin with the prior's own."""
        size = len(self.hessian) - 1
        offsets = to_tangents(between(self.poses, poses[: len(self.poses)]))[:, :6]
        gradient = self.hessian[:size] @ np.concatenate(
            [centre - self.centre, offsets.ravel(), [1]]
        )
        hessian[:size, :size] += self.hessian[:size, :size]
        hessian[:size, GRADIENT] += gradient
        hessian[GRADIENT, :size] += gradient


def centre_prior(pose: Matrix, centre: Vector, covariance: Matrix) -> WindowPrior:
    """The prior of a new window, which knows only the mirror's centre."""
    hessian = np.zeros((SECOND_POSE + 1, SECOND_POSE + 1))
    hessian[:FIRST_POSE, :FIRST_POSE] = np.linalg.inv(covariance)
    return WindowPrior(hessian, pose[None].copy(), centre)


def scale_direction(poses: Matrix) -> Matrix:
    """Each pose's tangent when the whole window grows about the first."""
    tangents = np.zeros((len(poses), 6))
    tangents[:, :3] = ((poses[:, None, :3, 3] - poses[0, :3, 3]) @ poses[:, :3, :3])[:, 0]
    return tangents


def marginalise_oldest(hessian: Matrix, poses: Matrix, centre: Vector, metric: bool) -> WindowPrior:
    """From equations that hold the first pose fixed, the prior that holds the second fixed.

    Unless odometry makes the window `metric`, the information on its scale is removed too.
    """
    # With the second pose fixed, a step of the first moves all the others the opposite way.
    by_oldest = -adjoints(between(poses[1:], poses[0]))[:, :6, :6].reshape(-1, 6)
    eliminated = np.zeros((len(hessian), 7))
    eliminated[SECOND_POSE:GRADIENT, :6] = by_oldest
    eliminated[FIRST_POSE:GRADIENT, 6] = scale_direction(poses).ravel()
    coupling = hessian @ eliminated
    scale_information = PARAMETERS.scale_drift_sigma**-2 if metric else 1.0
    information = eliminated.T @ coupling + np.diag([1e-9] * 6 + [scale_information])
    marginal = hessian - coupling @ np.linalg.solve(information, coupling.T)
    kept = np.r_[:FIRST_POSE, SECOND_POSE : len(hessian)]
    marginal = marginal[np.ix_(kept, kept)]
    marginal[FIRST_POSE:SECOND_POSE] = marginal[:, FIRST_POSE:SECOND_POSE] = 0
    return WindowPrior((marginal + marginal.T) / 2, poses[1:].copy(), centre)
