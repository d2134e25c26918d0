"""Where a camera lies from an earlier view that it is matched with, when no tracks join them."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH, new_landmarks, seen_from
from robot_runtime.estimation.omni_smoother.resection import Resection, resect
from robot_runtime.estimation.omni_smoother.window import OmniWindow
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance
from robot_runtime.geometry.two_views import TwoViews

CLEAR = 0.1  # the most that a clear depth is in doubt, as a share of itself
FEWEST_CLEAR, AGREED = 10, 0.7  # for a fix: points with a clear depth that fit, and their share
FEWEST_DEPTHS, FEWEST_LENGTHS = 5, 3  # for a scale, and for the length of a step
ANYWHERE_NEAR = np.diag([3.0, 3.0, 1.0, 0.5, 0.5, 0.5]) ** 2
SAME_POINT = 0.012  # radians between a track and a corner
TWO_VIEWS = 0.15  # radians: the deviation of their rotation, times the root of their matches


def locate(points: Rows, measurements: Matrix, two: TwoViews, centre: Vector) -> Resection | None:
    """place_from_camera, for a camera that sees these points and lies as `two` says.

    None unless the near points with a clear depth agree on it: the others fit almost any shift.
    """
    rays, depths = points["ray"], points["inverse_depth"]
    clear = points["sigma"] < CLEAR * depths
    if clear.sum() < FEWEST_CLEAR:
        return None
    guess = _pose(two, _length(two, rays[clear], depths[clear], measurements[clear, :3]))
    table = new_landmarks(np.eye(4), rays, depths, points["sigma"])
    found = resect(
        with_covariance(guess, ANYWHERE_NEAR), table, points["sigma"], measurements, centre
    )
    fitting = found.inliers[clear]
    sound = fitting.sum() >= FEWEST_CLEAR and np.average(fitting, weights=depths[clear]) > AGREED
    return found if sound else None


def scale_between(
    points: Rows, rays: Matrix, place_from_camera: Matrix, window: OmniWindow, camera: Matrix
) -> tuple[float, float] | None:
    """The place's units in one of the window's, and the variance of its logarithm.

    The camera, at `camera` in the window, sees the points along `rays`. None if the window knows
    the depths of too few of them.
    """
    ours, theirs = _inverse_depths(window, camera, rays), points["inverse_depth"]
    shared = (ours > 0) & (points["sigma"] < CLEAR * theirs)
    if shared.sum() < FEWEST_DEPTHS:
        return None
    distances = np.linalg.norm(points["ray"] - theirs[:, None] * place_from_camera[:3, 3], axis=1)
    ratios = np.log((ours * distances)[shared] / theirs[shared])
    middle = float(np.median(ratios))
    spread = 1.85 * float(np.median(np.abs(ratios - middle)))  # of a median, times the root of n
    return float(np.exp(middle)), max(spread, 0.02) ** 2 / len(ratios)


def step_between(
    two: TwoViews,
    before: Matrix,
    after: Matrix,
    window: OmniWindow,
    camera: Matrix,
    expected: float,
) -> UncertainPose:
    """From `camera` in the window, which saw the rays `before`, to one that sees those `after`.

    If the window knows too few of their depths, the length is `expected`, and hardly known.
    """
    depths = _inverse_depths(window, camera, before)
    known = depths > 0
    length, along = expected, 2 * expected + 1
    if known.sum() >= FEWEST_LENGTHS or not two.direction.any():
        length = _length(two, before[known], depths[known], after[known])
        along = 0.15 * abs(length)
    turn, way = TWO_VIEWS / np.sqrt(len(before)), two.direction @ two.first_from_second
    spread = np.diag([(2 * turn * length) ** 2 + 0.05**2] * 3 + [turn**2] * 3)
    spread[:3, :3] += along**2 * np.outer(way, way)
    return with_covariance(_pose(two, length), spread)


def _pose(two: TwoViews, length: float) -> Matrix:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = two.first_from_second, length * two.direction
    return pose


def _length(two: TwoViews, rays: Matrix, inverse_depths: Vector, later: Matrix) -> float:
    """Each point tells how far apart the views are. This is their weighted median."""
    if not two.direction.any():
        return 0.0
    seen = later @ two.first_from_second.T
    swings = np.cross(seen, two.direction) * inverse_depths[:, None]
    weights = (swings**2).sum(axis=1) + 1e-12
    lengths = (np.cross(seen, rays) * swings).sum(axis=1) / weights
    order = np.argsort(lengths)
    shares = np.cumsum(np.sqrt(weights[order]))
    return float(lengths[order[np.searchsorted(shares, shares[-1] / 2)]])


def _inverse_depths(window: OmniWindow, camera: Matrix, rays: Matrix) -> Vector:
    """Along each of the camera's rays, if the window has a landmark there with a clear one.
    Otherwise zero."""
    if not len(window.table):
        return np.zeros(len(rays))
    directions, factors = seen_from(window.table, camera[:3, 3])
    cosines = rays @ (directions @ camera[:3, :3]).T
    rows = cosines.argmax(axis=1)
    depths = window.table[rows, INVERSE_DEPTH]
    clear = window.landmarks["sigma"][rows] < CLEAR * depths
    return np.where(clear & (cosines.max(axis=1) > np.cos(SAME_POINT)), depths * factors[rows], 0.0)
