"""Spreads the jump of a closed loop back along the path, to where the doubt arose."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple

ROUNDS = 3  # of Gauss-Newton, which a large turn needs
LEAST_SLIDE = 0.05  # the share of the position's doubt that is never put down to the heading
OWN = np.array([1e-6, 1e-6, 1e-10])  # of the last link: what the path cannot explain stays there


def doubt_of(covariance: Matrix) -> tuple[float, float]:
    """The variance of the heading, and that of the position if the heading were known.

    Neither falls while a robot reckons, as that of the position does when it turns for home.
    """
    (xx, _, x_yaw), (_, yy, y_yaw), (_, _, heading) = covariance.tolist()
    explained = (x_yaw**2 + y_yaw**2) / heading if heading > 0 else 0.0
    return heading, max(xx + yy - explained, 0.0)


def bend(path: Matrix, doubts: Matrix, remaining: tuple[float, float], jump: Triple) -> Matrix:
    """`path` with its last pose moved by `jump`, and the least likely links changed least.

    `doubts` has `doubt_of` each pose, and `remaining` is what the jump leaves of the last.
    """
    # Doubt that went again before the jump, as in a smaller loop, is not the cause of this one.
    lasting = np.maximum(np.minimum.accumulate(doubts[::-1])[::-1], remaining)
    turning, sliding = np.diff(lasting, axis=0, prepend=[remaining]).T
    by_heading = doubt_of(_weights(_levers(path), turning, np.zeros(len(path)))[1])[1]
    if sliding.sum() > 0:
        sliding = sliding * max(1 - by_heading / sliding.sum(), LEAST_SLIDE)
    target, bent, changes = path[-1] + jump, path, np.zeros_like(path)
    links = np.diff(path, axis=0, prepend=path[:1])
    for _ in range(ROUNDS):
        levers = _levers(bent)
        weights, total = _weights(levers, turning, sliding)
        wanted = target - bent[-1] + np.einsum("nij,nj->i", levers, changes)
        changes = weights * (np.linalg.solve(total + np.diag(OWN), wanted) @ levers)
        turned = np.cumsum(changes[:, 2]) - changes[:, 2]  # a link is turned by those before it
        bent = path[0] + np.cumsum((rotations(turned) @ links[..., None])[..., 0] + changes, axis=0)
    return bent


def _levers(path: Matrix) -> Matrix:
    """How a shift and a turn at each pose move the last."""
    levers = np.tile(np.eye(3), (len(path), 1, 1))
    levers[:, 0, 2], levers[:, 1, 2] = path[:, 1] - path[-1, 1], path[-1, 0] - path[:, 0]
    return levers


def _weights(levers: Matrix, turning: Vector, sliding: Vector) -> tuple[Matrix, Matrix]:
    """The variances of each link, and the covariance that they give the last pose."""
    weights = np.column_stack([sliding / 2, sliding / 2, turning])
    return weights, np.tensordot(levers * weights[:, None, :], levers, ([0, 2], [0, 2]))
