"""What has left the smoother's window, as a Gaussian on the poses that remain.

It speaks only of where they lie from the oldest. A prior on where that one lies in the map would
be linearised at other points than the sightings are, and the two together would seem to show the
heading and the scale, which nothing does: the filter's fault that Joly and Rives avoid.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.omni_smoother.reduction import POSES
from robot_runtime.geometry.sim3 import adjoints, between, to_tangents

# Tracks creep, and the scale with them. This much a keyframe lets the wheels keep it in check.
SCALE_WANDER = 0.005


@dataclass(frozen=True, slots=True, eq=False)
class Prior:
    """Normal equations as `Reduced` has them, at these values. The first pose's are zero."""

    products: Matrix
    poses: Matrix
    centre: Vector

    def add_to(self, products: Matrix, poses: Matrix, centre: Vector) -> None:
        """`poses` begin with the prior's own."""
        size = len(self.products) - 1
        changes = to_tangents(between(self.poses, poses[: len(self.poses)]))[:, :6]
        gradient = self.products[:-1] @ np.concatenate([centre - self.centre, changes.ravel(), [1]])
        products[:size, :size] += self.products[:-1, :-1]
        products[:size, -1] += gradient
        products[-1, :size] += gradient


def centre_prior(pose: Matrix, centre: Vector, covariance: Matrix) -> Prior:
    products = np.zeros((POSES + 7, POSES + 7))
    products[:POSES, :POSES] = np.linalg.inv(covariance)
    return Prior(products, pose[None].copy(), centre)


def stretch_of(poses: Matrix) -> Matrix:
    """The change of each pose when all grow away from the first."""
    changes = np.zeros((len(poses), 6))
    changes[:, :3] = ((poses[:, None, :3, 3] - poses[0, :3, 3]) @ poses[:, :3, :3])[:, 0]
    return changes


def without_oldest(products: Matrix, poses: Matrix, centre: Vector, scaled: bool) -> Prior:
    """From equations in which the first pose is held, those of the rest with the second held.

    Unless they are `scaled` by wheels, what they say of the scale is left out too.
    """
    size, count = len(products), len(poses)
    # With the second held, a change of the first moves all the others the opposite way.
    leaving = np.zeros((size, 7))
    leaving[POSES + 6 : -1, :6] = -adjoints(between(poses[1:], poses[0]))[:, :6, :6].reshape(-1, 6)
    leaving[POSES:-1, 6] = stretch_of(poses).ravel()
    shared = products @ leaving
    own = leaving.T @ shared + np.diag([1e-9] * 6 + [SCALE_WANDER**-2 if scaled else 1.0])
    rest = products - shared @ np.linalg.solve(own, shared.T)
    kept = np.r_[:POSES, POSES + 6 : POSES + 6 * count + 1]
    rest = rest[np.ix_(kept, kept)]
    rest[POSES : POSES + 6] = rest[:, POSES : POSES + 6] = 0
    return Prior((rest + rest.T) / 2, poses[1:].copy(), centre)
