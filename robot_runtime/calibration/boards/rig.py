"""Where the mirror camera is from the stereo head, from a board that both see.

The mirror's axes are a reflection of the robot's if its picture is mirrored, and a board looks
the same from either end. One view cannot settle either, so every reading of each view is tried
against all the others.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from robot_runtime.calibration.boards.adjustment import (
    BoardFit,
    adjust,
    pose_from_rays,
    transformed,
)
from robot_runtime.calibration.boards.board import Board, Grey, find_corners, measure_corners
from robot_runtime.calibration.boards.mirror import board_pixels, find_straightened, mirror_pixels
from robot_runtime.calibration.boards.stereo import camera_pixels, numbered_like
from robot_runtime.calibration.boards.views import Progress, Shot, Views
from robot_runtime.calibration.outcome import BoardCalibration
from robot_runtime.configuration.cameras.fitting import rounded
from robot_runtime.configuration.cameras.models import Floats
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.configuration.schema import Configuration
from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import mounting
from robot_runtime.recording.pictures import read_picture
from robot_runtime.vision.stereo.rectification import CAMERA_FROM_OPTICAL

CLEAR = 3.0  # the best reading's residual, times this, must be below any other's
DISTINCT = 0.5  # between the rotation matrices of two readings
LEANING_DEG = 3.0


def calibrate_rig(
    shots: Sequence[Shot],
    board: Board,
    configuration: Configuration,
    keep: str,
    progress: Progress = iter,
) -> BoardCalibration:
    """Shots are omni, left and perhaps right. The mounting in the table `keep` stays."""
    omni, stereo = configuration.omni, configuration.stereo
    model, head = _mirror_numbers(omni), _head_numbers(stereo)
    views, sides = Views(board), range(len(shots[0]) - 1)

    def find_in_mirror(picture: Grey, board: Board) -> Floats | None:
        found = find_corners(picture, board)
        return find_straightened(picture, board, model) if found is None else found

    views.search(shots, [find_in_mirror, *[find_corners for _ in sides]], progress)
    views.require_enough()
    in_mirror, in_left = _poses(views, omni, model, head)
    turn, shift, orders = _best_reading(board, in_mirror, in_left)
    for found, order in zip(views.corners.values(), orders, strict=True):
        found[0] = found[0][order]
        found[2:] = [numbered_like(found[1], right, board) for right in found[2:]]

    def pixels(change: Floats, camera: int, poses: Floats, points: Floats) -> Floats:
        """`change` is a small turn in the left camera's axes, and then the whole shift."""
        if camera:
            return camera_pixels(head, camera - 1, poses, points)
        turned = turn @ Rotation.from_rotvec(change[:3]).as_matrix()
        return mirror_pixels(model, transformed(poses, points) @ turned.T + change[3:])

    def fitted(change: Floats, poses: Floats, robust: bool) -> BoardFit:
        cameras, points = range(len(sides) + 1), board.points
        corners = np.hstack([views.of(camera) for camera in cameras])

        def residuals(change: Floats, poses: Floats) -> Floats:
            return np.hstack([pixels(change, each, poses, points) for each in cameras]) - corners

        return adjust(residuals, change, poses, robust=robust)

    fit = fitted(np.concatenate([np.zeros(3), shift]), in_left, robust=True)
    while (outlier := fit.outlier()) is not None:
        reason = (
            f"it is {fit.view_rms[outlier]:.1f} pixels off: the board moved between the pictures"
        )
        views.drop(views.shots[outlier], reason)
        views.require_enough()
        fit = fitted(fit.shared, fit.without(outlier).poses, robust=True)
    for (shot, found), pose in zip(views.corners.items(), fit.poses, strict=True):
        for camera, path in enumerate(shot):
            project = partial(pixels, fit.shared, camera, pose)
            found[camera] = measure_corners(read_picture(path), board, found[camera], project)
    fit = fitted(fit.shared, fit.poses, robust=False)

    mirror_from_left = turn @ Rotation.from_rotvec(fit.shared[:3]).as_matrix()
    place = _place_mirror if keep == "stereo" else _place_head
    settings, notes = place(configuration, mirror_from_left, fit.shared[3:])
    sigmas = {
        "position": rounded(np.linalg.norm(fit.sigmas[3:]), 5),
        "rotation_deg": rounded(np.degrees(np.linalg.norm(fit.sigmas[:3])), 4),
    }
    residuals = np.array(np.split(fit.residuals, len(sides) + 1, axis=1))
    return BoardCalibration(
        "omni" if keep == "stereo" else "stereo", settings, views, residuals, sigmas, notes
    )


def _mirror_numbers(omni: OmniSettings) -> Floats:
    if omni.centre is None or omni.xi is None or omni.focal is None:
        raise InputError("the configuration has no mirror model. Run `calibrate mirror` first.")
    return np.array([*omni.centre, omni.xi, omni.focal, omni.aspect, *omni.distortion])


def _head_numbers(stereo: StereoSettings) -> Floats:
    if raw := stereo.raw:
        lenses = [
            (*side.focal, *side.centre, *side.distortion, *[0] * 8)[:12]
            for side in (raw.left, raw.right)
        ]
        return np.concatenate([raw.rotation, raw.translation, *lenses])
    if stereo.focal is None or stereo.centre is None or stereo.baseline is None:
        raise InputError("the configuration has no stereo head. Run `calibrate stereo` first.")
    lens = [stereo.focal, stereo.focal, *stereo.centre, *[0] * 8]
    return np.array([0, 0, 0, -stereo.baseline, 0, 0, *lens, *lens], np.float64)


def _poses(views: Views, omni: OmniSettings, model: Floats, head: Floats) -> tuple[Floats, Floats]:
    """The board in the mirror's axes and in the left camera's, each as that camera numbered it."""
    points, seen = views.board.points, views.of(0)
    camera = replace(mirror_model(omni), mirror_from_robot=np.eye(3), radii=(0.0, math.inf))
    rough = np.array([pose_from_rays(points, camera.rays(each)[0]) for each in seen])
    in_mirror = adjust(
        lambda _, poses: board_pixels(model, poses, points) - seen, np.empty(0), rough
    )
    matrix = np.array([[head[6], 0, head[8]], [0, head[7], head[9]], [0, 0, 1]])
    in_left = [cv2.solvePnP(points, each, matrix, head[10:18])[1:] for each in views.of(1)]
    return in_mirror.poses, np.reshape(in_left, (-1, 6))


def _best_reading(
    board: Board, in_mirror: Floats, in_left: Floats
) -> tuple[Floats, Floats, list[Any]]:
    """mirror_from_left as a turn and a shift, and how to number each view's mirror corners."""
    numberings = board.numberings
    left = transformed(in_left, board.points)
    mirror = transformed(in_mirror, board.points)[:, numberings]  # views, numberings, corners, 3
    # Both cameras see the printed face, so a point in front of it is one more that they share.
    front_left, front_mirror = _in_front(board, in_left), _in_front(board, in_mirror)
    sources = np.concatenate([left, front_left[:, None]], axis=1)
    fronts = np.broadcast_to(front_mirror[:, None, None], (*mirror.shape[:2], 1, 3))
    targets = np.concatenate([mirror, fronts], axis=2)

    readings = []
    for view in range(0, len(left), len(left) // 12 + 1):
        for target in targets[view]:
            turn, shift = _aligned(sources[view], target)
            for _ in range(2):
                moved = sources @ turn.T + shift
                apart = np.linalg.norm(targets - moved[:, None], axis=3).mean(axis=2)
                orders, residuals = apart.argmin(axis=1), apart.min(axis=1)
                near = np.flatnonzero(residuals <= 3 * np.median(residuals))
                turn, shift = _aligned(sources[near], targets[near, orders[near]])
            readings.append((float(np.percentile(residuals, 70)), turn, shift, orders))
    residual, turn, shift, orders = min(readings, key=lambda reading: reading[0])
    others = [each[0] for each in readings if np.linalg.norm(each[1] - turn) > DISTINCT]
    if min(others, default=math.inf) < CLEAR * residual + 0.1 * board.square:
        raise InputError(
            "the views do not settle which way round the board is. See that pictures of one number "
            "show one moment, and move the board sideways, up and down, and tilt it between them."
        )
    return turn, shift, [numberings[order] for order in orders]


def _in_front(board: Board, poses: Floats) -> Floats:
    normals = Rotation.from_rotvec(poses[:, :3]).as_matrix()[:, :, 2]
    facing = -np.sign((normals * poses[:, 3:]).sum(axis=1, keepdims=True))
    return np.asarray(poses[:, 3:] + facing * normals * np.abs(board.points).max())


def _aligned(source: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The nearest turn or reflection, and the shift."""
    source, target = source.reshape(-1, 3), target.reshape(-1, 3)
    left, _, right = np.linalg.svd(
        (target - target.mean(axis=0)).T @ (source - source.mean(axis=0))
    )
    return left @ right, target.mean(axis=0) - left @ right @ source.mean(axis=0)


def _place_mirror(
    configuration: Configuration, mirror_from_left: Floats, shift: Floats
) -> tuple[dict[str, Any], list[str]]:
    robot_from_head = mounting(configuration.stereo.position, configuration.stereo.rotation_deg)
    robot_from_mirror = robot_from_head[:3, :3] @ CAMERA_FROM_OPTICAL @ mirror_from_left.T
    handedness = -round(np.linalg.det(robot_from_mirror))
    # Any yaw is `forward_deg`, which every pipeline reads, so the turn is taken in this order.
    turn = robot_from_mirror * (1, handedness, -1)
    pitch, roll, spin = Rotation.from_matrix(turn).as_euler("YXZ", degrees=True)
    if abs(pitch) > 90:
        pitch, roll, spin = pitch - math.copysign(180, pitch), 180 - roll, spin + 180
    settings = {
        "position": rounded(robot_from_head[:3, 3] - robot_from_mirror @ shift, 4),
        "forward_deg": rounded((180 - handedness * spin) % 360 - 180, 3),
        "left_is_clockwise": handedness > 0,
        "rotation_deg": rounded([roll, pitch, 0], 3),
    }
    notes = []
    if (lean := math.degrees(math.acos(np.clip(turn[2, 2], -1, 1)))) > LEANING_DEG:
        notes.append(
            f"The mirror's axis is {lean:.0f} degrees from upright, which omni-lines ignores. If "
            "it is the stereo head that leans, set stereo.rotation_deg and run this again."
        )
    return settings, notes


def _place_head(
    configuration: Configuration, mirror_from_left: Floats, shift: Floats
) -> tuple[dict[str, Any], list[str]]:
    mirror = mirror_model(configuration.omni)
    turn = mirror.mirror_from_robot.T @ mirror_from_left @ CAMERA_FROM_OPTICAL.T
    if np.linalg.det(turn) < 0:
        other = str(not configuration.omni.left_is_clockwise).lower()
        raise InputError(
            f"the boards show that omni.left_is_clockwise is {other}. Set it so, or --keep stereo."
        )
    settings = {
        "position": rounded(mirror.viewpoint + mirror.mirror_from_robot.T @ shift, 4),
        "rotation_deg": rounded(Rotation.from_matrix(turn).as_euler("xyz", degrees=True), 3),
    }
    notes = []
    if abs(yaw := settings["rotation_deg"][2]) > 10:
        notes.append(
            f"The head looks {yaw:.0f} degrees to the left. If not, mend omni.forward_deg."
        )
    return settings, notes
