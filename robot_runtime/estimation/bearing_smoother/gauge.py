"""Where a solved window lies in the map, which its observations cannot tell.

The map's frame is the first pose, and that may be only loosely tied to the landmarks. Each new
guess at the tie would swing the whole map. So the map stays where it is for as long as that is
plausible, and what is held back is added to the covariance.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.covariance import rotations, transport_jacobians

LEVER = 3.0  # m²: how much a heading counts against a position, when a path is laid on another
PLAUSIBLE = 4.0  # deviations
LOOSE = 0.02  # rad of deviation: a map that is tied more tightly hardly swings, so it may


def moved_rigidly(poses: Matrix, old: Vector, new: Vector) -> Matrix:
    """These poses, moved rigidly as from `old` to `new`."""
    return np.asarray((poses - old) @ rotations(new[2] - old[2]).T + new)


def rigid_part(poses: Matrix) -> Matrix:
    """The three rows that take the shift and turn about their middle out of the poses' errors."""
    slopes = transport_jacobians(poses - poses.mean(axis=0))
    weighted = (slopes * [[1.0], [1.0], [LEVER]]).reshape(-1, 3)
    return np.asarray((weighted / (weighted * slopes.reshape(-1, 3)).sum(axis=0)).T)


def held_back(best: Matrix, earlier: Matrix, covariance: Matrix) -> Vector:
    """The shift and turn about their middle that lay the `best` poses on the `earlier` ones, as
    far as is plausible for an error with this covariance."""
    shift = earlier.mean(axis=0) - best.mean(axis=0)
    ours, theirs = ((path[:, :2] - path[:, :2].mean(axis=0)) @ [1, 1j] for path in (best, earlier))
    headings = LEVER * np.exp(1j * (earlier[:, 2] - best[:, 2]))
    shift[2] = np.angle((ours.conj() * theirs + headings).sum())
    deviations = math.sqrt(shift @ np.linalg.solve(covariance + 1e-12 * np.eye(3), shift))
    allowed = PLAUSIBLE * min(covariance[2, 2] / LOOSE**2, 1.0)
    return np.asarray(shift * allowed / max(deviations, allowed, 1e-12))
