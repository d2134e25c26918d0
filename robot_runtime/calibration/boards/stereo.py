"""A stereo head's two lenses and the transform between them, from pictures of a chessboard."""

from collections.abc import Sequence
from functools import partial

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from robot_runtime.calibration.boards.adjustment import BoardFit, adjust, transformed
from robot_runtime.calibration.boards.board import Board, find_corners, measure_corners
from robot_runtime.calibration.boards.views import Progress, Shot, Views
from robot_runtime.calibration.outcome import BoardCalibration
from robot_runtime.configuration.cameras.fitting import lens_settings, rounded
from robot_runtime.configuration.cameras.imported import head_settings
from robot_runtime.configuration.cameras.models import Floats, distorted, flattened
from robot_runtime.errors import InputError
from robot_runtime.recording.pictures import read_picture

# A head is 30 numbers: right_from_left as a pose, and for each lens focal, centre and distortion.
LENS = 12
WORTH_MORE_TERMS = 0.9  # of the RMS; short of that they only bend the picture's corners
UNSURE_FOCAL = 0.01  # of itself


def camera_pixels(head: Floats, side: int, poses: Floats, points: Floats) -> Floats:
    """`poses` are left_from_board."""
    lens, seen = head[6 + LENS * side :][:LENS], transformed(poses, points)
    flat = flattened(transformed(head[:6], seen) if side else seen, 0.0)
    return np.asarray(lens[2:4] + lens[:2] * distorted(flat, lens[4:]))


def numbered_like(left: Floats, right: Floats, board: Board) -> Floats:
    """The right camera's corners in the left's order: both see the board the same way up."""
    orders = [right[order] for order in board.numberings]
    return max(orders, key=lambda each: float(((each - each.mean(axis=0)) * left).sum()))


def calibrate_stereo(
    shots: Sequence[Shot], board: Board, progress: Progress = iter
) -> BoardCalibration:
    views = Views(board)
    views.search(shots, [find_corners] * 2, progress)
    views.require_enough()
    if views.size[0] != views.size[1]:
        raise InputError("the left and right pictures differ in size. Set both cameras alike.")
    for found in views.corners.values():
        found[1] = numbered_like(found[0], found[1], board)
    fit = _fit(views, *_first_guess(views), terms=4, robust=True)
    # A pair from two moments must go before it can mislead the measuring.
    while (outlier := fit.outlier()) is not None:
        reason = f"it is {fit.view_rms[outlier]:.1f} pixels off: the board moved between the two"
        views.drop(views.shots[outlier], reason)
        views.require_enough()
        fit = _fit(views, *_first_guess(views), terms=4, robust=True)
    for (shot, found), pose in zip(views.corners.items(), fit.poses, strict=True):
        for side, path in enumerate(shot):
            project = partial(camera_pixels, fit.shared, side, pose)
            found[side] = measure_corners(read_picture(path), board, found[side], project)
    fit, terms = _fit(views, fit.shared, fit.poses, terms=4), 4
    for more in (5, 8):
        richer = _fit(views, fit.shared, fit.poses, more)
        if richer.rms < WORTH_MORE_TERMS * fit.rms:
            fit, terms = richer, more
    return _outcome(views, fit, terms)


def _first_guess(views: Views) -> tuple[Floats, Floats]:
    """Each camera alone, by OpenCV."""
    points, lenses, poses = [views.board.points.astype(np.float32)] * len(views.corners), [], []
    for side in (0, 1):
        try:
            _, matrix, distortion, turns, shifts = cv2.calibrateCamera(
                points, list(views.of(side).astype(np.float32)), views.size[side], None, None,
                flags=cv2.CALIB_FIX_K3,
            )  # fmt: skip
        except cv2.error as error:
            raise InputError(
                "the views are too alike. Tilt the board another way in each."
            ) from error
        lenses += [*np.diag(matrix)[:2], *matrix[:2, 2], *distortion.ravel()[:4], 0, 0, 0, 0]
        poses.append(np.hstack([np.reshape(turns, (-1, 3)), np.reshape(shifts, (-1, 3))]))
    left, right = np.array(poses, np.float64)
    between = Rotation.from_rotvec(right[:, :3]) * Rotation.from_rotvec(left[:, :3]).inv()
    each = np.hstack([between.as_rotvec(), right[:, 3:] - between.apply(left[:, 3:])])
    return np.concatenate([np.median(each, axis=0), lenses]), left


def _fit(views: Views, head: Floats, poses: Floats, terms: int, robust: bool = False) -> BoardFit:
    points, corners = views.board.points, np.hstack([views.of(0), views.of(1)])
    lens = [0.0] * 4 + [0.1] * terms + [1e9] * (8 - terms)

    def residuals(head: Floats, poses: Floats) -> Floats:
        return np.hstack([camera_pixels(head, side, poses, points) for side in (0, 1)]) - corners

    return adjust(
        residuals, head, poses, np.array([0.0] * 6 + 2 * lens), robust, prior_mean=0 * head
    )


def _outcome(views: Views, fit: BoardFit, terms: int) -> BoardCalibration:
    head, sigmas, notes = fit.shared, fit.sigmas, []
    if fit.rms > 5:
        raise InputError(
            f"no stereo head fits: the best is {fit.rms:.0f} pixels off. See that each left "
            "picture and the right one of the same number show one moment."
        )
    if head[3] > 0.8 * np.linalg.norm(head[3:6]):
        raise InputError("the pictures given as left are the right eye's. Swap the two.")
    left, right = (
        lens_settings(lens[:2], lens[2:4], lens[4 : 4 + terms]) for lens in head[6:].reshape(2, -1)
    )
    try:
        settings = head_settings(left, right, Rotation.from_rotvec(head[:3]).as_matrix(), head[3:6])
    except ValueError as error:
        reason = str(error).removeprefix("raw: ").partition(". ")[0]
        raise InputError(
            f"the result is no stereo head: {reason}. Check --square and the names."
        ) from error
    if sigmas[6] > UNSURE_FOCAL * head[6]:
        notes.append("The focal length is uncertain. Add views with the board near and tilted.")
    reached = np.ptp(np.vstack([views.of(0), views.of(1)]), axis=(0, 1)) / views.size[0]
    if reached.min() < 0.6:
        notes.append("The boards keep to part of the picture. Add views at its edges and corners.")
    by_setting = {
        "focal": rounded(sigmas[6], 3),
        "baseline": rounded(sigmas[3], 6),
        "rotation_deg": rounded(np.degrees(sigmas[:3]), 4),
    }
    return BoardCalibration(
        "stereo", settings, views, np.array(np.split(fit.residuals, 2, 1)), by_setting, notes
    )
