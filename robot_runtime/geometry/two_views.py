"""The relative pose of two views, from matched unit rays that may point anywhere."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.arrays import crosses, median
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.parameters import PARAMETERS
from robot_runtime.geometry.rotation_fit import fit_rotation
from robot_runtime.geometry.se3 import rotation_from_vector


@dataclass(frozen=True, slots=True, eq=False)
class TwoViews:
    """The pose of the second view in the first, up to scale."""

    first_from_second: Matrix  # a rotation
    direction: Vector  # of the second viewpoint; zero if no parallax shows
    inliers: Flags  # for each match


def tangents(rays: Matrix) -> Matrix:
    """Two unit axes across each ray, n by 2 by 3: to the left, and upwards."""
    x, y, z = rays.T
    level = np.hypot(x, y)
    at_pole = level < 1e-9
    level = np.where(at_pole, 1.0, level)
    cos, sin = np.where(at_pole, 1.0, x / level), y / level
    axes = np.zeros((len(rays), 2, 3))
    axes[:, 0, 0], axes[:, 0, 1] = -sin, cos
    axes[:, 1, 0], axes[:, 1, 1], axes[:, 1, 2] = -z * cos, -z * sin, x * cos + y * sin
    return axes


def estimate_relative_pose(first: Matrix, second: Matrix, variances: Vector) -> TwoViews | None:
    """The motion with the most inliers, or None. The likeliest matches should come first.

    `variances` are of each match's angular error, along either axis.
    """
    if len(first) < PARAMETERS.min_inliers:
        return None
    sigmas, gate = np.sqrt(variances), PARAMETERS.gate_sigmas
    essential, inliers = _ransac(first, second, sigmas)
    if inliers.sum() < PARAMETERS.min_inliers:
        return None
    rotation, direction = _decompose(essential, first, second, inliers)
    rotation, direction = _refine(first, second, sigmas, rotation, direction)
    rotated = second @ rotation.T
    inliers = np.abs(_epipolar_errors(first, rotated, direction)[0]) < gate * sigmas

    # Cheirality: seen from further on, a point lies further from the direction of travel.
    sines = np.sqrt(np.maximum(1 - (first @ direction) ** 2, 1e-6))
    parallax = (first - rotated) @ direction / sines / sigmas
    if np.clip(parallax[inliers], -gate, gate).sum() < 0:
        direction, parallax = -direction, -parallax
    inliers &= parallax > -gate
    if inliers.sum() < PARAMETERS.min_inliers:
        return None

    pure_rotation = fit_rotation(first[inliers], second[inliers], median(sigmas))
    explained = np.linalg.norm(first - second @ pure_rotation.T, axis=1) < gate * sigmas
    if explained.sum() >= PARAMETERS.pure_rotation_share * inliers.sum():
        return TwoViews(pure_rotation, np.zeros(3), explained)
    return TwoViews(rotation, direction, inliers)


def _ransac(first: Matrix, second: Matrix, sigmas: Vector) -> tuple[Matrix, Flags]:
    """The essential matrix and its inliers, by OpenCV's five-point solver, scored on the sphere.

    Samples come from a growing share of the matches, as in PROSAC.
    """
    random, count = np.random.default_rng(0), len(first)
    first_flat, second_flat = _on_plane(first), _on_plane(second)
    best, least_cost = np.eye(3), math.inf
    inliers = np.zeros(count, bool)
    for tried in range(PARAMETERS.max_samples):
        failure = (1 - inliers.mean() ** 5) ** tried
        if tried >= PARAMETERS.min_samples and failure < PARAMETERS.failure_probability:
            break
        pool = min(count, PARAMETERS.min_inliers + count * (tried + 4) // 30)
        chosen = random.choice(pool, 5, replace=False)
        found = cv2.findEssentialMat(second_flat[chosen], first_flat[chosen], np.eye(3))[0]
        if found is None or not np.isfinite(found).all():
            continue
        essentials = np.asarray(found, np.float64).reshape(-1, 3, 3)
        first_normals, second_normals = second @ essentials.swapaxes(1, 2), first @ essentials
        norms = (first_normals**2 + second_normals**2).sum(axis=2) / 2 + 1e-12
        gates = norms * (PARAMETERS.gate_sigmas * sigmas) ** 2
        squares = (first * first_normals).sum(axis=2) ** 2 / gates  # Sampson's error over the gate
        costs = np.minimum(squares, 1).sum(axis=1)
        if costs.min() < least_cost:
            best, least_cost = essentials[costs.argmin()], costs.min()
            inliers = squares[costs.argmin()] < 1
    return best, inliers


def _on_plane(rays: Matrix) -> Matrix:
    """The solver wants points on z = 1. The epipolar constraint holds for rays with z < 0 too."""
    return rays[:, :2] / np.where(np.abs(rays[:, 2:]) < 1e-6, 1e-6, rays[:, 2:])


def _decompose(
    essential: Matrix, first: Matrix, second: Matrix, inliers: Flags
) -> tuple[Matrix, Vector]:
    """Of the two rotations, the one that best aligns the rays: that test needs no parallax."""
    *rotations, direction = cv2.decomposeEssentialMat(essential)
    rotation = max(
        (np.asarray(each, np.float64) for each in rotations),
        key=lambda each: float((first * (second @ each.T))[inliers].sum()),
    )
    return rotation, np.asarray(direction, np.float64).ravel()


def _epipolar_errors(first: Matrix, rotated: Matrix, direction: Vector) -> tuple[Vector, Vector]:
    """The angles off the epipolar planes, and the sines that normalise the triple products."""
    sines = np.sqrt(1 + 1e-6 - ((first @ direction) ** 2 + (rotated @ direction) ** 2) / 2)
    return crosses(rotated, first) @ direction / sines, sines


def _refine(
    first: Matrix, second: Matrix, sigmas: Vector, rotation: Matrix, direction: Vector
) -> tuple[Matrix, Vector]:
    """Gauss-Newton on the epipolar errors, under a Geman-McClure kernel."""
    for _ in range(6):
        rotated = second @ rotation.T
        basis = tangents(direction[None])[0]
        residuals, sines = _epipolar_errors(first, rotated, direction)
        by_rotation = crosses(rotated, crosses(first, direction))
        by_direction = crosses(rotated, first) @ basis.T
        jacobian = np.hstack([by_rotation, by_direction]) / sines[:, None]
        weighted = jacobian.T / (sigmas * (1 + (residuals / (2 * sigmas)) ** 2)) ** 2
        hessian = weighted @ jacobian + np.eye(5)
        step = -np.linalg.solve(hessian, weighted @ residuals).astype(np.float64)
        rotation = rotation_from_vector(step[:3]) @ rotation
        direction = direction + step[3:] @ basis
        direction /= np.linalg.norm(direction)
    return rotation, direction
