"""The landmarks that each place keeps, in its own frame and scale, so that they move with it."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.mapping.table import Rows
from robot_runtime.estimation.panoramic.landmarks import (
    INVERSE_DEPTH,
    is_linear,
    new_landmarks,
    seen_from,
)
from robot_runtime.estimation.panoramic.resection import Resection, resect
from robot_runtime.estimation.panoramic.similarity import skews, uncertain
from robot_runtime.estimation.panoramic.window import Window
from robot_runtime.geometry.two_views import TwoViews

POINT = np.dtype(
    [
        ("name", np.int64),
        ("ray", np.float64, 3),
        ("inverse_depth", np.float64),
        ("sigma", np.float64),  # of that
        ("repeated", np.uint8),  # an earlier place has this landmark too
    ]
)
ACROSS = 0.003  # radians: the deviation of a kept ray
ANYWHERE_NEAR = np.diag([3.0, 3.0, 1.0, 0.5, 0.5, 0.5]) ** 2
FEWEST_CLEAR, AGREED = 10, 0.7  # for a fix: points with a clear depth that fit, and their share
SAME_POINT = 0.012  # radians between a track and a corner
FEWEST_DEPTHS, CLEAR = 5, 0.1  # for a scale: how many, and their relative deviation at most


def update_points(points: Rows, window: Window, key: int) -> None:
    """Take what the window now knows better of the points that its keyframe `key` saw."""
    _, own, rows = np.intersect1d(points["name"], window.landmarks["name"], True, True)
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
    slopes = np.concatenate(
        [np.broadcast_to(np.eye(3), own.shape), -skews(local), local[:, :, None]], axis=2
    )
    spreads, turns = own + slopes @ covariances @ slopes.swapaxes(1, 2), poses[:, :3, :3]
    return (turns @ local[:, :, None])[:, :, 0] + poses[:, :3, 3], turns @ spreads @ turns.swapaxes(
        1, 2
    )


def locate(points: Rows, views: Matrix, two: TwoViews, centre: Vector) -> Resection | None:
    """place_from_camera, for a camera that sees these points and lies as `two` says.

    None unless the near points with a clear depth agree on it: the others fit almost any shift.
    """
    rays, depths = points["ray"], points["inverse_depth"]
    clear = points["sigma"] < CLEAR * depths
    if clear.sum() < FEWEST_CLEAR:
        return None
    guess, seen = np.eye(4), views[clear, :3] @ two.first_from_second.T
    guess[:3, :3] = two.first_from_second
    if two.direction.any():  # each point tells how far; take the weighted median
        swings = np.cross(seen, two.direction) * depths[clear, None]
        weights = (swings**2).sum(axis=1) + 1e-12
        lengths = (np.cross(seen, rays[clear]) * swings).sum(axis=1) / weights
        order = np.argsort(lengths)
        shares = np.cumsum(np.sqrt(weights[order]))
        guess[:3, 3] = lengths[order[np.searchsorted(shares, shares[-1] / 2)]] * two.direction
    table = new_landmarks(np.eye(4), rays, depths, points["sigma"])
    found = resect(uncertain(guess, ANYWHERE_NEAR), table, points["sigma"], views, centre)
    fitting = found.fits[clear]
    sound = fitting.sum() >= FEWEST_CLEAR and np.average(fitting, weights=depths[clear]) > AGREED
    return found if sound else None


def scale_between(
    points: Rows, rays: Matrix, place_from_camera: Matrix, window: Window, camera: Matrix
) -> tuple[float, float] | None:
    """The place's units in one of the window's, and the variance of its logarithm.

    The camera, at `camera` in the window, sees the points along `rays`. None if the window knows
    the depths of too few of them.
    """
    directions, factors = seen_from(window.table, camera[:3, 3])
    cosines = rays @ (directions @ camera[:3, :3]).T
    rows = cosines.argmax(axis=1)
    ours, theirs = window.table[rows, INVERSE_DEPTH], points["inverse_depth"]
    shared = (cosines.max(axis=1) > np.cos(SAME_POINT)) & (points["sigma"] < CLEAR * theirs)
    shared &= window.landmarks["sigma"][rows] < CLEAR * ours
    if shared.sum() < FEWEST_DEPTHS:
        return None
    distances = np.linalg.norm(points["ray"] - theirs[:, None] * place_from_camera[:3, 3], axis=1)
    ratios = np.log((ours * factors[rows] * distances)[shared] / theirs[shared])
    middle = float(np.median(ratios))
    spread = 1.85 * float(np.median(np.abs(ratios - middle)))  # of a median, times the root of n
    return float(np.exp(middle)), max(spread, 0.02) ** 2 / len(ratios)
