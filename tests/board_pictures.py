"""Rendered chessboards, through cameras that share no code with the calibrations."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from robot_runtime.calibration.boards.board import Board
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import mounting

SIZE, FINE = (640, 480), 2
OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
BOARD = Board(7, 5, 0.08)  # odd by odd: even its colours are the same after half a turn


def _grid():
    rows, columns = np.indices((FINE * SIZE[1], FINE * SIZE[0])).reshape(2, -1)
    return (np.column_stack([columns, rows]) + 0.5) / FINE - 0.5


def mirror_camera(omni):
    """Its viewpoint and every fine pixel's ray in the robot frame; zero outside the ring."""
    model = mirror_model(omni)
    rays, valid = model.rays(_grid())
    return model.viewpoint, (rays * valid[:, None]).astype(np.float32)


def eyes(stereo):
    raw, pose, cameras = stereo.raw, mounting(stereo.position, stereo.rotation_deg), []
    left = pose[:3, :3] @ OPTICAL
    right = left @ Rotation.from_rotvec(raw.rotation).as_matrix().T
    places = pose[:3, 3], pose[:3, 3] - right @ raw.translation
    for lens, turn, place in zip((raw.left, raw.right), (left, right), places, strict=True):
        (across, down), (column, row) = lens.focal, lens.centre
        matrix = np.array([[across, 0, column], [0, down, row], [0, 0, 1]])
        flat = cv2.undistortPoints(_grid()[:, None], matrix, np.array(lens.distortion))[:, 0]
        rays = np.column_stack([flat, np.ones(len(flat))]) @ turn.T
        cameras.append((place, rays.astype(np.float32)))
    return cameras


def board_pose(middle, facing, random, tilt=0.4):
    """A board at `middle` that roughly faces the point `facing`, either way up."""
    normal = np.subtract(facing, middle) / np.linalg.norm(np.subtract(facing, middle))
    across = np.cross([0, 0, 1], normal)
    across /= np.linalg.norm(across)
    turn = np.column_stack([across, np.cross(normal, across), normal])
    return turn @ Rotation.from_rotvec(random.uniform(-tilt, tilt, 3)).as_matrix(), np.array(middle)


def photograph(path, camera, pose, random, board=BOARD):
    (place, rays), (turn, middle) = camera, pose
    eye, (x, y, z) = (
        ((place - middle) @ turn).astype(np.float32),
        turn.T.astype(np.float32) @ rays.T,
    )
    reach = -eye[2] / np.where(z == 0, np.float32(1e-9), z)
    u = (eye[0] + reach * x) / board.square + (board.columns + 1) / 2
    v = (eye[1] + reach * y) / board.square + (board.rows + 1) / 2
    out = np.maximum(np.maximum(-u, u - board.columns - 1), np.maximum(-v, v - board.rows - 1))
    out[(reach <= 0) | (z == 0)] = 9
    scenery = 110 + 40 * np.sign(x * y * (x * x - y * y))
    grey = np.where(
        out < 0.8, np.where((out < 0) & ((np.floor(u) + np.floor(v)) % 2 == 0), 30, 220), scenery
    )
    grey = (grey * (z != 0)).astype(np.float32).reshape(FINE * SIZE[1], -1)
    grey = cv2.resize(cv2.GaussianBlur(grey, (0, 0), 1.2), SIZE, interpolation=cv2.INTER_AREA)
    path.parent.mkdir(exist_ok=True)
    cv2.imwrite(str(path), (grey + random.normal(0, 2, grey.shape)).clip(0, 255).astype(np.uint8))
    return path
