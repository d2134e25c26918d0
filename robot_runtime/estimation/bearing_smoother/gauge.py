"""The gauge: where a solved window lies in the map frame, which its bearings cannot tell.

The map frame is the first pose, whose relation to the landmarks may be poorly known. Each new
estimate of that relation would turn and shift the whole map. So the map stays where it is for as
long as that is plausible, and the correction that is held back is added to the covariance.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.geometry.covariance import rotations, transport_jacobians


def moved_rigidly(poses: Matrix, old: Vector, new: Vector) -> Matrix:
    """These poses, under the rigid motion that takes the pose `old` to `new`."""
    return np.asarray((poses - old) @ rotations(new[YAW] - old[YAW]).T + new)


def rigid_projection(poses: Matrix) -> Matrix:
    """Three rows that extract, from the poses' errors, a shift and a turn about their middle."""
    jacobians = transport_jacobians(poses - poses.mean(axis=0))
    weighted = (jacobians * [[1.0], [1.0], [PARAMETERS.heading_weight_m2]]).reshape(-1, 3)
    return np.asarray((weighted / (weighted * jacobians.reshape(-1, 3)).sum(axis=0)).T)


def held_back(best: Matrix, earlier: Matrix, covariance: Matrix) -> Vector:
    """The shift and turn about their middle that align the `best` poses with the `earlier` ones,
    as far as is plausible for an error with this covariance."""
    shift = earlier.mean(axis=0) - best.mean(axis=0)
    headings = PARAMETERS.heading_weight_m2 * np.exp(1j * (earlier[:, YAW] - best[:, YAW]))
    shift[YAW] = np.angle((centred(best).conj() * centred(earlier) + headings).sum())
    sigmas = math.sqrt(shift @ np.linalg.solve(covariance + 1e-12 * np.eye(3), shift))
    looseness = min(covariance[YAW, YAW] / PARAMETERS.loose_heading_sigma_rad**2, 1.0)
    allowed = PARAMETERS.max_held_sigmas * looseness
    return np.asarray(shift * allowed / max(sigmas, allowed, 1e-12))


def centred(poses: Matrix) -> Vector:
    """The positions about their mean, as complex numbers."""
    return np.asarray((poses[:, :2] - poses[:, :2].mean(axis=0)) @ [1, 1j])
