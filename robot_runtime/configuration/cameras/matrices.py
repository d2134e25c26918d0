"""Files that give a camera matrix and a list of coefficients: OpenCV's, ROS's and KITTI's."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robot_runtime.configuration.camera_info import CameraInfo, camera_of
from robot_runtime.configuration.cameras.catalogue import PINHOLE, UNIFIED
from robot_runtime.configuration.cameras.documents import (
    Document,
    first_of,
    found_in,
    numbers,
    scalars,
)
from robot_runtime.configuration.cameras.models import Camera, Floats, pinhole_numbers
from robot_runtime.configuration.cameras.reading import Reading, checked_size
from robot_runtime.configuration.cameras.rigid import transform

# OpenCV has no format of its own. These are the names in its samples and in people's scripts.
MATRIX = (
    "camera_matrix", "K", "M", "mtx", "cam_matrix", "camera_mat", "intrinsic_matrix", "intrinsic",
    "intrinsics_matrix",
)  # fmt: skip
DISTORTION = (
    "distortion_coefficients", "D", "dist", "dist_coeffs", "dist_coeff", "dist_coefs", "dist_coef",
    "distortion", "distortion_coeffs", "distortion_coeff", "dist_coefficients",
)  # fmt: skip
ROTATION = ("R", "rvec", "rotation", "rotation_matrix", "rot")
TRANSLATION = ("T", "tvec", "translation", "translation_vector", "trans")
RECTIFICATION = ("rectification_matrix", "rectification", "R")
PROJECTION = ("projection_matrix", "projection", "P")
EYE_NAMES = (("0", "1"), ("1", "2"), ("left", "right"), ("l", "r"))

KITTI = re.compile(r"(?im)^[ \t]*(P0|P_rect_0[0-3])[ \t]*:([ \t]*[-+−\d][^\s]*[ \t]){3}")
OST = re.compile(r"(?im)^[ \t]*\[image\][ \t]*$")


def eyes_in(table: Document) -> Sequence[str]:
    """What tells the keys of its cameras apart: nothing for one camera, and empty for none."""

    def has_matrix(eye: str) -> bool:
        # `k1` may be one coefficient.
        values = (table.peek(name) for name in _of_eye(MATRIX, eye) if name in table)
        return any(not isinstance(value, str) or len(value.split()) > 1 for value in values)

    return next((eyes for eyes in (*EYE_NAMES, ("",)) if all(map(has_matrix, eyes))), ())


def places_cameras(table: Document) -> bool:
    return bool(found_in(table, ROTATION) and found_in(table, TRANSLATION))


def is_camera_info(table: Document) -> bool:
    return "xi" not in table and bool(found_in(table, ("distortion_model", *PROJECTION)))


def matrix_cameras(table: Document, reading: Reading) -> list[Camera]:
    cameras = [_camera(table, eye, reading) for eye in eyes_in(table)]
    return placed(cameras, table) if cameras[1:] and places_cameras(table) else cameras


def placed(pair: Sequence[Camera], table: Document) -> list[Camera]:
    """By the R and T of `stereoCalibrate`."""
    from scipy.spatial.transform import Rotation

    turn = first_of(table, *ROTATION)
    if len(vector := numbers(table, turn)) == 3:
        rotation = Rotation.from_rotvec(vector).as_matrix().ravel().tolist()
    else:
        rotation = numbers(table, turn, 9)
    second_from_first = transform(rotation, numbers(table, first_of(table, *TRANSLATION), 3))
    return [
        replace(pair[0], camera_from_rig=np.eye(4)),
        replace(pair[1], camera_from_rig=second_from_first),
    ]


def _of_eye(names: Sequence[str], eye: str) -> list[str]:
    return [spelt for name in names for spelt in (f"{name}_{eye}".strip("_"), f"{eye}_{name}")]


def _camera(table: Document, eye: str, reading: Reading) -> Camera:
    k = numbers(table, first_of(table, *_of_eye(MATRIX, eye)), 9)
    terms = numbers(table, first_of(table, *_of_eye(DISTORTION, eye)))
    p = numbers(table, name, 12) if (name := found_in(table, PROJECTION)) and not eye else []
    matrix = pinhole_numbers(k if any(k) or not p else p)
    size, xi = reading.size_of(table, matrix), first_of(table, *_of_eye(["xi"], eye))
    # Only omnidir's samples number their cameras so, and without xi the rest means another camera.
    if xi in table or (eye and f"camera_matrix_{eye}" in table and "rvec" in table):
        return UNIFIED.camera(matrix, [*scalars(table, xi), *terms], size)
    r = numbers(table, name, 9) if p and (name := found_in(table, RECTIFICATION)) else []
    if p and reading.rectified is None:
        reading.assumed.append("the pictures are raw: for those of image_rect, give --rectified")
    lens = PINHOLE if reading.rectified else reading.lens_of(table, terms)
    return camera_of(CameraInfo(size, lens.names[0], k, terms, r, p), bool(reading.rectified))


def ost_document(text: str) -> Document:
    """ROS's ost.txt, as one table for each camera. A name has its numbers on the lines below."""
    cameras: dict[str, dict[str, str]] = {}
    for part in OST.split(re.sub(r"#.*", "", text))[1:]:
        entries = re.findall(r"(?m)^[ \t]*([A-Za-z][A-Za-z ]*)\n([-+−.,\deE\s]*)$", part)
        cameras[f"camera {len(cameras)}"] = dict(entries)
    return Document(cameras)


def kitti_document(text: str) -> Document:
    """Each line is a name, a colon and numbers."""
    return Document(dict(line.split(":", 1) for line in text.splitlines() if ":" in line))


def kitti_cameras(table: Document, reading: Reading) -> list[Camera]:
    """Grey left and right, then colour."""
    held = [n for n in range(4) if found_in(table, (f"P_rect_0{n}", f"P{n}"))]
    if reading.rectified is None and f"K_0{held[0]}" in table:
        reading.assumed.append(
            "the pictures are rectified, as a `sync` drive's are: for an `extract` drive's, give "
            "--unrectified"
        )
    return [kitti_camera(table, n, reading) for n in held]


def kitti_camera(table: Document, n: int, reading: Reading) -> Camera:
    """The rig's frame is that of camera 0, rectified or not as this one is."""
    if reading.rectified is False:
        matrix, terms = pinhole_numbers(numbers(table, f"K_0{n}", 9)), numbers(table, f"D_0{n}", 5)
        camera_from_rig, sides = kitti_transform(table, f"_0{n}"), f"S_0{n}"
    else:
        p = numbers(table, first_of(table, f"P_rect_0{n}", f"P{n}"), 12)
        if not p[0] > 0:
            raise ValueError(f"camera {n} has no focal length")
        matrix, terms, sides = pinhole_numbers(p), [], f"S_rect_0{n}"
        camera_from_rig = transform(np.eye(3), (p[3] / p[0], 0.0, 0.0))
    stated = checked_size(numbers(table, sides)) if sides in table else None
    camera = PINHOLE.camera(matrix, terms, stated or reading.size_of(table, matrix))
    return replace(camera, camera_from_rig=camera_from_rig)


def kitti_transform(table: Document, ending: str = "") -> Floats:
    return transform(numbers(table, f"R{ending}", 9), numbers(table, f"T{ending}", 3))
