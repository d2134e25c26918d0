"""How a mirror camera has moved over a short stretch, from tracked corners alone.

It uses neither the wheels nor a map, so it can judge both. The travel is about level, and the
rotation is free, since robots sway.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.cameras.mirror import MirrorModel
from robot_runtime.vision.mirror.egomotion_parameters import PARAMETERS

Bytes = NDArray[np.uint8]


class Egomotion(NamedTuple):
    """In the robot's axes at the start, as the camera is configured."""

    turn: float
    direction: float | None  # of travel; None if the camera has only turned, or stood still
    fit: float = 0.0  # the tracks' mean robust weight under that travel


class EgomotionTracker:
    """Follows corners from the picture given to `start`, on pictures of reduced size.

    If the model is `guessed`, the first stretches choose the focal length that fits them best.
    """

    def __init__(
        self, model: MirrorModel, guessed: bool, shape: tuple[int, ...], mask: Bytes | None
    ) -> None:
        ratios = PARAMETERS.focal_ratios if guessed else (1.0,)
        self._models = [replace(model, focal=model.focal * ratio) for ratio in ratios]
        self._fits = np.zeros(len(ratios))  # summed over the stretches
        self._reduction = max(round(model.radii[1] / PARAMETERS.outer_radius_px), 1)
        rows, columns = np.indices(shape)[:, :: self._reduction, :: self._reduction]
        radii = np.hypot(columns - model.centre[0], rows - model.centre[1])
        allowed = (model.radii[0] < radii) & (radii < model.radii[1])
        if mask is not None:
            allowed &= mask[rows, columns] > 127
        window = np.ones((PARAMETERS.window_px, PARAMETERS.window_px), np.uint8)
        self._allowed = cv2.erode(allowed.astype(np.uint8), window)
        self._picture: Bytes = np.zeros_like(self._allowed, np.uint8)
        self._first = self._points = np.zeros((0, 2), np.float32)

    def start(self, pixels: Bytes) -> None:
        self._picture = self._reduced(pixels)
        corners = cv2.goodFeaturesToTrack(
            self._picture,
            PARAMETERS.corners,
            PARAMETERS.corner_quality,
            PARAMETERS.corner_spacing_px,
            mask=self._allowed,
        )
        found = np.zeros((0, 2)) if corners is None else corners
        self._first = self._points = np.asarray(found, np.float32).reshape(-1, 2)

    def track(self, pixels: Bytes) -> None:
        earlier, self._picture = self._picture, self._reduced(pixels)
        if len(self._points):
            window = (PARAMETERS.window_px, PARAMETERS.window_px)
            points, found, _ = cv2.calcOpticalFlowPyrLK(
                earlier, self._picture, self._points, self._points.copy(), winSize=window
            )
            kept = found.ravel() > 0
            self._first, self._points = self._first[kept], np.asarray(points[kept], np.float32)

    def solve(self) -> Egomotion | None:
        """The motion since `start`, or None if the tracks do not tell it."""
        motions = [self._solve_with(model) for model in self._models]
        if len(motions) == 1:
            return motions[0]
        self._fits += [motion.fit if motion else 0.0 for motion in motions]
        best = int(self._fits.argmax())
        if self._fits[best] > PARAMETERS.deciding_fit:
            self._models = [self._models[best]]
        return motions[best]

    def _solve_with(self, model: MirrorModel) -> Egomotion | None:
        first, valid = model.rays(self._reduction * self._first.astype(np.float64))
        last, still_valid = model.rays(self._reduction * self._points.astype(np.float64))
        valid &= still_valid
        return solve_egomotion(first[valid], last[valid])

    def _reduced(self, pixels: Bytes) -> Bytes:
        size = self._reduction
        return np.ascontiguousarray(cv2.blur(pixels, (size, size))[::size, ::size], np.uint8)


def solve_egomotion(first: Matrix, last: Matrix) -> Egomotion | None:
    """From each point's unit rays at the start and at the end, by the epipolar constraint."""
    if len(first) < PARAMETERS.min_inliers:
        return None
    level_first, level_last = first[:, 0] + 1j * first[:, 1], last[:, 0] + 1j * last[:, 1]
    turn = float(np.median(np.angle(level_first * level_last.conj())))
    level_last = level_last * np.exp(1j * turn)
    last = np.column_stack([level_last.real, level_last.imag, last[:, 2]])
    if np.median(np.linalg.norm(last - first, axis=1)) < PARAMETERS.still_parallax_rad:
        return Egomotion(turn, None)

    rotation, travel, weights = _refined(first, last, *_best_level_travel(first, last))
    flow = last + np.cross(rotation, last) - first
    moved = (weights > 0.5) & (np.linalg.norm(flow, axis=1) > PARAMETERS.clear_parallax_rad)
    receding = int((flow[moved] @ travel < 0).sum())  # still points fall behind as one passes
    approaching = int(moved.sum()) - receding
    votes = max(receding, approaching)
    enough = max(PARAMETERS.min_inliers, PARAMETERS.min_inlier_share * len(first))
    if votes < max(enough, PARAMETERS.cheirality_ratio * min(receding, approaching)):
        return None
    forward, left, _ = travel if receding > approaching else -travel
    return Egomotion(turn + rotation.item(2), math.atan2(left, forward), float(weights.mean()))


def _best_level_travel(first: Matrix, last: Matrix) -> tuple[Vector, Vector]:
    """The small rotation of `last` and the unit travel, up to its sign, with the most inliers."""
    directions = np.arange(PARAMETERS.directions) * math.pi / PARAMETERS.directions
    travels = np.column_stack([np.cos(directions), np.sin(directions), np.zeros(len(directions))])
    normals = np.cross(travels[:, None], first)  # of the epipolar planes
    normals /= np.linalg.norm(normals, axis=2, keepdims=True) + 1e-9
    offsets, jacobians = (normals * last).sum(axis=2), np.cross(last, normals)
    rotations, residuals = np.zeros((len(directions), 3, 1)), offsets
    for scale in PARAMETERS.search_scales_rad:
        weighted = jacobians.swapaxes(1, 2) * _cauchy(residuals, scale)[:, None]
        information = weighted @ jacobians + 1e-6 * np.eye(3)
        rotations = -np.linalg.solve(information, weighted @ offsets[..., None])
        residuals = offsets + (jacobians @ rotations)[..., 0]
    best = _cauchy(residuals, PARAMETERS.search_scales_rad[-1]).sum(axis=1).argmax()
    return rotations[best, :, 0], travels[best]


def _refined(
    first: Matrix, last: Matrix, rotation: Vector, travel: Vector
) -> tuple[Vector, Vector, Vector]:
    """Gauss-Newton, with the travel free to climb. Also returns each point's weight."""
    weights = np.zeros(len(first))
    for _ in range(PARAMETERS.iterations):
        turned = last + np.cross(rotation, last)
        normals = np.cross(travel, first)
        sines = np.linalg.norm(normals, axis=1) + 1e-9
        residuals = (normals * turned).sum(axis=1) / sines
        tangents = np.array([[-travel[1], travel[0], 0.0], [0.0, 0.0, 1.0]])
        by_travel = np.cross(first, turned) @ tangents.T
        jacobian = np.column_stack([np.cross(last, normals), by_travel]) / sines[:, None]
        weights = _cauchy(residuals, PARAMETERS.kernel_scale_rad)
        weighted = jacobian.T * weights
        step = -np.linalg.solve(weighted @ jacobian + 1e-4 * np.eye(5), weighted @ residuals)
        rotation, travel = rotation + step[:3], travel + step[3:] @ tangents
        travel = travel / np.linalg.norm(travel)
    return rotation, travel, weights


def _cauchy(residuals: Matrix, scale: float) -> Matrix:
    return 1 / (1 + (residuals / scale) ** 2)
