"""How two views of one scene lie, from matched unit rays that may point anywhere."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.arrays import crosses, median
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se3 import nearest_rotation, rotation_from_vector

GATE = 3.0  # deviations
FEWEST = 10  # five matches always fit, and a few more do by chance
MOST_SAMPLES = 80
ON_THE_SPOT = 0.85  # of the matches, if a turn alone explains so many


@dataclass(frozen=True, slots=True, eq=False)
class TwoViews:
    """The second view as the first one sees it."""

    first_from_second: Matrix  # a rotation
    direction: Vector  # of the second viewpoint; zero if no parallax shows
    inliers: Flags  # for each match


def tangents(rays: Matrix) -> Matrix:
    """Two unit axes across each ray, n by 2 by 3: to the left, and upwards."""
    x, y, z = rays.T
    level = np.hypot(x, y)
    upright = level < 1e-9
    level = np.where(upright, 1.0, level)
    cos, sin = np.where(upright, 1.0, x / level), y / level
    axes = np.zeros((len(rays), 2, 3))
    axes[:, 0, 0], axes[:, 0, 1] = -sin, cos
    axes[:, 1, 0], axes[:, 1, 1], axes[:, 1, 2] = -z * cos, -z * sin, x * cos + y * sin
    return axes


def fit_rotation(first: Matrix, second: Matrix, softness: float) -> Matrix:
    """first_from_second, as if there were no parallax. Misses beyond `softness` count little."""
    weights, turn = np.ones(len(first)), np.eye(3)
    for _ in range(4):
        turn = nearest_rotation((first.T * weights) @ second)
        weights = 1 / (softness**2 + ((first - second @ turn.T) ** 2).sum(axis=1))
    return turn


def estimate_relative_pose(first: Matrix, second: Matrix, variances: Vector) -> TwoViews | None:
    """The motion that most matches agree with, or None. The likeliest matches should come first.

    `variances` are of the angle by which a match misses, along either axis.
    """
    if len(first) < FEWEST:
        return None
    sigmas = np.sqrt(variances)
    essential, near = _sample(first, second, sigmas)
    if near.sum() < FEWEST:
        return None
    one, other, shift = cv2.decomposeEssentialMat(essential)
    # Without parallax the direction means nothing, but the right turn is still the closer one.
    turn = max(
        (np.asarray(rotation, np.float64) for rotation in (one, other)),
        key=lambda rotation: float((first * (second @ rotation.T))[near].sum()),
    )
    turn, direction = _polish(first, second, sigmas, turn, np.asarray(shift, np.float64).ravel())
    turned = second @ turn.T
    agree = np.abs(_misses(first, turned, direction)[0]) < GATE * sigmas
    # Seen from further on, a point lies further from the direction of travel.
    sines = np.sqrt(np.maximum(1 - (first @ direction) ** 2, 1e-6))
    parallax = (first - turned) @ direction / sines / sigmas
    if np.clip(parallax[agree], -GATE, GATE).sum() < 0:
        direction, parallax = -direction, -parallax
    agree &= parallax > -GATE
    if agree.sum() < FEWEST:
        return None
    spin = fit_rotation(first[agree], second[agree], median(sigmas))
    still = np.linalg.norm(first - second @ spin.T, axis=1) < GATE * sigmas
    if still.sum() >= ON_THE_SPOT * agree.sum():
        return TwoViews(spin, np.zeros(3), still)
    return TwoViews(turn, direction, agree)


def _sample(first: Matrix, second: Matrix, sigmas: Vector) -> tuple[Matrix, Flags]:
    """RANSAC round OpenCV's five-point solver, scored on the sphere.

    The solver wants points on a plane. The constraint holds for rays behind that plane too.
    """
    random, count = np.random.default_rng(0), len(first)
    flat = [rays[:, :2] / np.where(np.abs(rays[:, 2:]) < 1e-6, 1e-6, rays[:, 2:])
            for rays in (second, first)]  # fmt: skip
    best, least, near = np.eye(3), math.inf, np.zeros(count, bool)
    for tried in range(MOST_SAMPLES):
        if tried >= 12 and (1 - near.mean() ** 5) ** tried < 0.01:
            break
        chosen = random.choice(min(count, FEWEST + count * (tried + 4) // 30), 5, replace=False)
        found = cv2.findEssentialMat(flat[0][chosen], flat[1][chosen], np.eye(3))[0]
        if found is None or not np.isfinite(found).all():
            continue
        essentials = np.asarray(found, np.float64).reshape(-1, 3, 3)
        normals, backs = second @ essentials.swapaxes(1, 2), first @ essentials
        spread = ((normals**2 + backs**2).sum(axis=2) / 2 + 1e-12) * (GATE * sigmas) ** 2
        squares = (first * normals).sum(axis=2) ** 2 / spread
        costs = np.minimum(squares, 1).sum(axis=1)
        if costs.min() < least:
            best, least, near = essentials[costs.argmin()], costs.min(), squares[costs.argmin()] < 1
    return best, near


def _misses(first: Matrix, turned: Matrix, direction: Vector) -> tuple[Vector, Vector]:
    """The angles off the epipolar planes, and what the triple products were divided by."""
    sines = np.sqrt(1 + 1e-6 - ((first @ direction) ** 2 + (turned @ direction) ** 2) / 2)
    return crosses(turned, first) @ direction / sines, sines


def _polish(
    first: Matrix, second: Matrix, sigmas: Vector, turn: Matrix, direction: Vector
) -> tuple[Matrix, Vector]:
    for _ in range(6):
        turned, across = second @ turn.T, tangents(direction[None])[0]
        misses, sines = _misses(first, turned, direction)
        by_turn = crosses(turned, crosses(first, direction))
        slopes = np.hstack([by_turn, crosses(turned, first) @ across.T]) / sines[:, None]
        weighted = slopes.T / (sigmas * (1 + (misses / (2 * sigmas)) ** 2)) ** 2
        step = -np.linalg.solve(weighted @ slopes + np.eye(5), weighted @ misses).astype(np.float64)
        turn, direction = rotation_from_vector(step[:3]) @ turn, direction + step[3:] @ across
        direction /= np.linalg.norm(direction)
    return turn, direction
