"""The unified model of a mirror camera, from pictures of a chessboard.

Its nine numbers are the centre's column and row, xi, focal, aspect, k1, k2, p1 and p2.
"""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from robot_runtime.calibration.boards.adjustment import (
    BoardFit,
    adjust,
    pose_from_rays,
    transformed,
)
from robot_runtime.calibration.boards.board import Board, Grey, find_corners, measure_corners
from robot_runtime.calibration.boards.views import FEWEST_VIEWS, NO_BOARD, Progress, Views
from robot_runtime.calibration.outcome import BoardCalibration
from robot_runtime.configuration.cameras.fitting import mirror_settings, rounded
from robot_runtime.configuration.cameras.models import Floats, distorted, flattened, unified
from robot_runtime.recording.pictures import read_picture
from robot_runtime.vision.mirror.finding import find_mirror
from robot_runtime.vision.mirror.panorama import Ring

UNDISTORTED = np.array([0, 0, 0, 0, 1e4, 1e5, 1e5, 1e5, 1e5])  # priors; see `adjust`
# Xi and the distortion nearly cancel. This prior decides only what the boards leave open.
WEAK_PRIOR = np.array([0, 0, 0.3, 0, 0, 0.3, 0.3, 0.3, 0.3])
SECTORS = 8
FLAT_SIZE, FLAT_REACH = 720, 0.75  # a straightened view: pixels, and tan of a quarter of its width


def mirror_pixels(model: Floats, points: Floats) -> Floats:
    """Of points in the mirror's own axes."""
    bent = distorted(flattened(points, max(model[2], 0.0)), model[5:])
    return np.asarray(model[:2] + model[3] * np.array([1, model[4]]) * bent)


def board_pixels(model: Floats, poses: Floats, points: Floats) -> Floats:
    return mirror_pixels(model, transformed(poses, points))


def calibrate_mirror(
    paths: Sequence[Path], board: Board, progress: Progress = iter
) -> BoardCalibration:
    views = Views(board)
    views.search([(path,) for path in paths], [find_corners], progress)
    if not views.sizes:
        views.require_enough()
    ring, (width, height) = _ring(views), views.size[0]
    middle = np.array(ring.centre if ring else (width / 2, height / 2))
    rim = ring.radii[1] if ring else min(width, height) / 2
    missed = [shot for shot, why in views.skipped.items() if why == NO_BOARD]
    if missed := [shot for shot in missed if views.sizes[shot] == views.size]:
        model = np.array([*middle, 1, 0.6 * rim, 1, 0, 0, 0, 0])
        if len(views.corners) >= FEWEST_VIEWS:
            model = _first_fit(views, middle, rim).shared
        straightened = [partial(find_straightened, model=model)]
        views.search(missed[:FEWEST_VIEWS], straightened, progress)
        if views.corners:  # or else the count is wrong, and the rest would only take long
            views.search(missed[FEWEST_VIEWS:], straightened, progress)
    views.require_enough()

    fit = _fit(views, _first_fit(views, middle, rim), robust=True)
    for (shot, found), pose in zip(views.corners.items(), fit.poses, strict=True):
        project = partial(board_pixels, fit.shared, pose)
        found[0] = measure_corners(read_picture(shot[0]), board, found[0], project)
    fit = _fit(views, fit, robust=True)
    while (outlier := fit.outlier()) is not None:
        views.drop(
            views.shots[outlier], f"it is {fit.view_rms[outlier]:.1f} pixels off the others' fit"
        )
        views.require_enough()
        fit = _fit(views, fit.without(outlier), robust=True)
    # Beyond the boards the distortion may fold back, which would leave the ring's edge no rays.
    for prior_gain in 10.0 ** np.arange(6):
        fit = _fit(views, fit, prior_gain)
        if ring is None or _reaches(fit.shared, rim, (width, height)):
            break
    return _outcome(views, fit, ring)


def _ring(views: Views) -> Ring | None:
    """A board hides part of the rim, so several pictures vote."""
    shots = [shot for shot, size in views.sizes.items() if size == views.size]
    rings = [find_mirror(read_picture(path)) for (path,) in shots[:: len(shots) // 5 + 1]]
    if 2 * len(found := [(*ring.centre, *ring.radii) for ring in rings if ring]) <= len(rings):
        return None
    column, row, inner, outer = np.median(found, axis=0).tolist()
    return Ring((column, row), (inner, outer))


def _first_fit(views: Views, middle: Floats, rim: float) -> BoardFit:
    """From the parabolic mirror whose focal length makes the boards flattest."""
    points, corners = views.board.points, views.of(0)

    def residuals(model: Floats, poses: Floats) -> Floats:
        return board_pixels(model, poses, points) - corners

    guesses = []
    for focal in rim * np.geomspace(0.25, 4, 13):
        flat = (corners - middle) / focal
        square = (flat**2).sum(axis=2, keepdims=True)
        rays = np.dstack([2 * flat, 1 - square]) / (1 + square)
        poses = np.array([pose_from_rays(points, each) for each in rays])
        guesses.append((np.array([*middle, 1, focal, 1, 0, 0, 0, 0]), poses))
    model, poses = min(guesses, key=lambda guess: float(np.median(np.abs(residuals(*guess)))))
    return adjust(residuals, model, poses, UNDISTORTED, robust=True)


def _fit(views: Views, start: BoardFit, prior_gain: float = 1.0, robust: bool = False) -> BoardFit:
    points, corners = views.board.points, views.of(0)
    prior_weights = WEAK_PRIOR * np.where(np.arange(9) >= 5, prior_gain, 1)
    return adjust(
        lambda model, poses: board_pixels(model, poses, points) - corners,
        start.shared, start.poses, prior_weights, robust,
        prior_mean=np.array([0, 0, 1.0, 0, 1, 0, 0, 0, 0]),
    )  # fmt: skip


def _reaches(model: Floats, rim: float, size: tuple[int, int]) -> bool:
    matrix = model[3], model[3] * model[4], model[0], model[1]
    try:
        camera = unified(matrix, max(model[2], 0.0), model[5:].tolist(), size)
    except ValueError:
        return False
    return bool(camera.distances[-1].min() > 1.02 * rim)


def find_straightened(picture: Grey, board: Board, model: Floats) -> Floats | None:
    """Looks all round through a stereographic lens, which keeps squares square."""

    def pixels(places: Floats, around: float) -> Floats:
        right, down = np.moveaxis((places / FLAT_SIZE * 2 - 1) * FLAT_REACH, -1, 0)
        ahead, cos, sin = 1 - right**2 - down**2, math.cos(around), math.sin(around)
        rays = [cos * ahead - 2 * sin * right, sin * ahead + 2 * cos * right, 2 * down]
        return mirror_pixels(model, np.stack(rays, axis=-1))

    grid = np.indices((FLAT_SIZE, FLAT_SIZE), np.float64).T
    for around in np.arange(SECTORS) * math.tau / SECTORS:
        places = pixels(grid, around).clip(-9, 30_000).astype(np.float32)
        view = np.asarray(cv2.remap(picture, places, None, cv2.INTER_CUBIC), np.uint8)
        if (corners := find_corners(view, board, thorough=False)) is not None:
            return pixels(corners, around)
    return None


def _outcome(views: Views, fit: BoardFit, ring: Ring | None) -> BoardCalibration:
    model, sigmas, notes = fit.shared, fit.sigmas, []
    settings = mirror_settings(model[:2], max(model[2], 0.0), model[3], model[4], model[5:])
    offsets = views.of(0).reshape(-1, 2) - model[:2]
    # The rim is round the mirror's axis, so a circle round another point is something else.
    if ring and (apart := math.dist(ring.centre, model[:2])) < 0.05 * ring.radii[1]:
        settings["radii"] = [math.ceil(ring.radii[0] + apart), math.floor(ring.radii[1] - apart)]
    around = np.sort(np.arctan2(offsets[:, 1], offsets[:, 0]))
    if (gap := math.degrees(np.diff(around, append=around[0] + math.tau).max())) > 90:
        notes.append(f"No board shows in {gap:.0f} degrees of the ring. Add views from there.")
    elif sigmas[:2].max() > 2:
        notes.append("The centre is uncertain. Add views in which the board is near and tilted.")
    by_setting = {"centre": sigmas[:2], "xi": sigmas[2], "focal": sigmas[3]}
    by_setting = {name: rounded(value, 4) for name, value in by_setting.items()}
    return BoardCalibration("omni", settings, views, fit.residuals[None], by_setting, notes)
