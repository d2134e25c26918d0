"""The landmarks that each place keeps, in its own frame and scale, so that they move with it."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH, is_linear, seen_from
from robot_runtime.estimation.omni_smoother.window import OmniWindow
from robot_runtime.geometry.sim3 import skews

POINT = np.dtype(
    [
        ("id", np.int64),
        ("ray", np.float64, 3),
        ("inverse_depth", np.float64),
        ("sigma", np.float64),  # of that
        ("repeated", np.uint8),  # an earlier place has this landmark too
    ]
)
ACROSS = 0.003  # radians: the deviation of a kept ray


def update_points(points: Rows, window: OmniWindow, key: int) -> None:
    """Take what the window now knows better of the points that its keyframe `key` saw."""
    _, own, rows = np.intersect1d(points["id"], window.landmarks["id"], True, True)
    pose, table = window.poses[key - window.oldest], window.table[rows]
    directions, factors = seen_from(table, pose[:3, 3])
    sigmas = window.landmarks["sigma"][rows] * factors
    better = sigmas < 1.2 * points["sigma"][own]
    points["ray"][own[better]], points["sigma"][own[better]] = (
        (directions @ pose[:3, :3])[better],
        sigmas[better],
    )
    points["inverse_depth"][own[better]] = (table[:, INVERSE_DEPTH] * factors)[better]


def confirmed(points: Rows) -> Indices:
    """The rows that have become Euclidean, each landmark once."""
    return np.flatnonzero(
        is_linear(points["inverse_depth"], points["sigma"]) & (points["repeated"] == 0)
    )


def in_map(points: Rows, poses: Matrix, covariances: Matrix) -> tuple[Matrix, Matrix]:
    """Positions and their covariances, given those of each point's place."""
    rays, depths = points["ray"], 1 / points["inverse_depth"]
    local, radial = rays * depths[:, None], rays[:, :, None] * rays[:, None]
    own = (points["sigma"] * depths**2)[:, None, None] ** 2 * radial
    own += (ACROSS * depths)[:, None, None] ** 2 * np.eye(3)
    jacobian = np.concatenate(
        [np.broadcast_to(np.eye(3), own.shape), -skews(local), local[:, :, None]], axis=2
    )
    spreads, turns = own + jacobian @ covariances @ jacobian.swapaxes(1, 2), poses[:, :3, :3]
    return (turns @ local[:, :, None])[:, :, 0] + poses[:, :3, 3], turns @ spreads @ turns.swapaxes(
        1, 2
    )
