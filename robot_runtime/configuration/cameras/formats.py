"""The cameras in a calibration file, whose format is told by what it holds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from robot_runtime.configuration.camera_info import CameraInfo, camera_of
from robot_runtime.configuration.cameras import models
from robot_runtime.configuration.cameras.documents import (
    Document,
    first_of,
    number,
    numbers,
    parse_document,
    scalars,
    table_of,
    word,
)
from robot_runtime.configuration.cameras.models import Camera, Floats, Size
from robot_runtime.configuration.text import read_text
from robot_runtime.errors import InputError

LARGEST_FILE = 16 * 2**20  # bytes; one that lists every corner of 100 views has under 1 MB
FORMATS = "OCamCalib's calib_results.txt, or Kalibr, OpenCV, camodocal or ROS camera_info"


def read_cameras(path: Path, rectified: bool = False) -> tuple[str, list[Camera]]:
    """The format's name, and the cameras. `rectified` is for ROS's files, which describe both."""
    if path.is_file() and path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{path} is too large for a calibration. Give {FORMATS}.")
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path} is MATLAB's own. Press Export Data for calib_results.txt.")
    text = read_text(path)
    try:
        if re.match(r"\s*\d+[ \t]+[-+−.\d]", re.sub(r"#.*", "", text)):
            found = "OCamCalib", [_ocamcalib(text)]
        else:
            found = _from_document(parse_document(text), rectified)
        if rectified and found[0] != "ROS camera_info":
            raise ValueError("only ROS camera_info describes rectified pictures")
    except ValueError as error:
        raise InputError(f"{path}: {error}. Give {FORMATS}, as the tool wrote it.") from error
    return found


def _from_document(table: Document, rectified: bool) -> tuple[str, list[Camera]]:
    if "model_type" in table:
        return "camodocal", [_camodocal(table)]
    if "intrinsics" in table:
        return "Kalibr", _kalibr([table])
    chain = [table_of(table[key]) for key in sorted(table, key=lambda key: (len(key), key))]
    if chain := [camera for camera in chain if "intrinsics" in camera]:
        return "Kalibr", _kalibr(chain)
    if table.keys() & {"camera_matrix_1", "m1", "k1"}:
        return "OpenCV", _opencv_pair(table)
    if table.keys() & {"camera_matrix", "cameramatrix", "k"}:
        if "xi" in table or not table.keys() & {"distortion_model", "projection_matrix", "p"}:
            return "OpenCV", [_opencv(table, "")]
        return "ROS camera_info", [camera_of(_camera_info(table), rectified)]
    raise ValueError("it describes no camera")


def _ocamcalib(text: str) -> Camera:
    """Its first coordinate is the row, everywhere."""
    words = iter(re.sub(r"#.*", "", text).split())

    def take(count: float, name: str) -> list[float]:
        found = [number(each, name) for _, each in zip(range(int(count)), words, strict=False)]
        if len(found) != count:
            raise ValueError(f"it ends within {name}")
        return found

    terms = take(take(1, "the polynomial")[0], "the polynomial")
    take(take(1, "the inverse polynomial")[0], "the inverse polynomial")
    (row, column), (c, d, e) = take(2, "the centre"), take(3, "the affine parameters")
    width, height = _size(take(2, "the image size")[::-1])
    # omniunwarp adds its ring, and the columns that it cut off before calibrating.
    ring, cut = (_pair_under(heading, text) for heading in ("ROI", "cropped"))
    left, right = cut or (0.0, 0.0)
    size = _size([width + left + right, height])
    camera = models.polynomial(terms, (column + left, row), np.array([[1, e], [d, c]]), size)
    remark = (
        f"The file's centre, column {column:.1f}, is of pictures with {left:g} columns cut off on "
        f"the left. The settings are for the whole {size[0]}x{size[1]} picture."
    )
    radii = (min(ring), max(ring)) if ring else None
    return replace(camera, radii=radii, remark=remark if left else None)


def _pair_under(heading: str, text: str) -> tuple[float, float] | None:
    found = re.search(rf"(?i)#.*\b{heading}\b.*\n\s*([\d.]+)\s+([\d.]+)", text)
    return (number(found[1], heading), number(found[2], heading)) if found else None


def _kalibr(chain: Sequence[Document]) -> list[Camera]:
    cameras: list[Camera] = []
    camera_from_rig: Floats | None
    for table in chain:
        before = cameras[-1].camera_from_rig if cameras else None
        if before is not None and "t_cn_cnm1" in table:
            camera_from_rig = _transform(table, "t_cn_cnm1") @ before
        elif "t_cam_imu" in table:
            camera_from_rig = _transform(table, "t_cam_imu")
        elif "t_bs" in table:  # EuRoC's sensor.yaml
            camera_from_rig = np.asarray(np.linalg.inv(_transform(table, "t_bs")), np.float64)
        else:
            camera_from_rig = np.eye(4) if len(chain) > 1 and not cameras else None
        cameras.append(replace(_kalibr_camera(table), camera_from_rig=camera_from_rig))
    return cameras


def _kalibr_camera(table: Document) -> Camera:
    model, lens = word(table, "camera_model", "missing"), word(table, "distortion_model", "none")
    extras = {"pinhole": 0, "omni": 1, "ds": 2, "eucm": 2}
    if model not in extras:
        raise ValueError(f"camera_model is {model}, and not one of {', '.join(extras)}")
    intrinsics = numbers(table, "intrinsics", extras[model] + 4)
    own, matrix, size = intrinsics[:-4], intrinsics[-4:], _size(numbers(table, "resolution", 2))
    name = first_of(table, "distortion_coeffs", "distortion_coefficients")
    terms = [] if lens == "none" and name not in table else numbers(table, name)
    if lens == "none" and any(terms):
        raise ValueError(f"it has {name}, but no distortion_model says what they are")
    if model in ("ds", "eucm") and not any(terms):
        build = models.double_sphere if model == "ds" else models.extended_unified
        return build(matrix, own[0], own[1], size)
    if len(own) < 2 and lens in ("none", "radtan", "radial-tangential", "plumb_bob"):
        return models.unified(matrix, own[0] if own else 0.0, terms, size)
    if model == "pinhole" and lens in ("equidistant", "equi"):
        return models.equidistant(matrix, terms, size)
    if model == "pinhole" and lens == "fov":
        return models.field_of_view(matrix, numbers(table, name, 1)[0], size)
    raise ValueError(f"Kalibr has no {model} camera with the distortion_model {lens}")


def _camodocal(table: Document) -> Camera:
    """Unlike OCamCalib's, its first coordinate is the column, in the affine part too."""
    model, size = word(table, "model_type"), _size(scalars(table, "image_width", "image_height"))
    projection, lens, mirror, poly, affine = (
        table_of(table.get(f"{name}_parameters"))
        for name in ("projection", "distortion", "mirror", "poly", "affine")
    )
    if model == "scaramuzza":
        terms = scalars(poly, *(f"p{power}" for power in range(max(len(poly), 5))))
        c, d, e, *centre = scalars(affine, "ac", "ad", "ae", "cx", "cy")
        camera = models.polynomial(terms, centre, np.array([[c, d], [e, 1]]), size)
        if table.keys() >= {"min_r", "max_r"}:  # LF-VIO's ring
            inner, outer = scalars(table, "min_r", "max_r")
            return replace(camera, radii=(inner, outer))
        return camera
    if model == "kannala_brandt":
        terms = scalars(projection, "k2", "k3", "k4", "k5")
        return models.equidistant(scalars(projection, "mu", "mv", "u0", "v0"), terms, size)
    if model == "mei":
        matrix = scalars(projection, "gamma1", "gamma2", "u0", "v0")
        terms = scalars(lens, "k1", "k2", "p1", "p2")
        return models.unified(matrix, scalars(mirror, "xi")[0], terms, size)
    if model in ("pinhole", "pinhole_full"):
        more = ("k3", "k4", "k5", "k6") if model == "pinhole_full" else ()
        terms = scalars(lens, "k1", "k2", "p1", "p2", *more)
        return models.unified(scalars(projection, "fx", "fy", "cx", "cy"), 0.0, terms, size)
    raise ValueError(f"model_type is {model}, and not MEI, PINHOLE, KANNALA_BRANDT or SCARAMUZZA")


def _opencv(table: Document, eye: str) -> Camera:
    """The names are those of OpenCV's samples. `eye` is "", "1" or "2"."""
    tail = f"_{eye}" if eye else ""
    k = numbers(
        table, first_of(table, f"camera_matrix{tail}", "cameramatrix", f"k{eye}", f"m{eye}"), 9
    )
    names = f"distortion_coefficients{tail}", "dist_coeffs", "distcoeffs", f"d{eye}"
    terms, matrix = numbers(table, first_of(table, *names)), (k[0], k[4], k[2], k[5])
    if table.keys() >= {"image_width", "image_height"}:
        size = _size(scalars(table, "image_width", "image_height"))
    else:  # omnidir's samples do not save it
        size = _size([round(2 * k[2]), round(2 * k[5])])
    if word(table, "fisheye_model", "0") not in ("0", "false"):
        return models.equidistant(matrix, terms, size)
    xi = first_of(table, f"xi{tail}", f"xi{eye}")
    # Only omnidir's samples number their cameras so, and without xi the rest means another camera.
    needed = xi in table or (eye and f"camera_matrix{tail}" in table and "rvec" in table)
    return models.unified(matrix, scalars(table, xi)[0] if needed else 0.0, terms, size, k[1])


def _opencv_pair(table: Document) -> list[Camera]:
    from scipy.spatial.transform import Rotation

    first, second = _opencv(table, "1"), _opencv(table, "2")
    if "image_width" not in table:
        second = replace(second, size=first.size)
    turn, shift = first_of(table, "rvec", "r"), first_of(table, "tvec", "t")
    if turn not in table:
        return [first, second]
    second_from_first = np.eye(4)
    if len(numbers(table, turn)) == 3:
        second_from_first[:3, :3] = Rotation.from_rotvec(numbers(table, turn)).as_matrix()
    else:
        second_from_first[:3, :3] = np.reshape(numbers(table, turn, 9), (3, 3))
    second_from_first[:3, 3] = numbers(table, shift, 3)
    return [
        replace(first, camera_from_rig=np.eye(4)),
        replace(second, camera_from_rig=second_from_first),
    ]


def _camera_info(table: Document) -> CameraInfo:
    """As camera_calibration saves it, or as `rostopic echo` prints it."""
    k, d = first_of(table, "camera_matrix", "k"), first_of(table, "distortion_coefficients", "d")
    r, p = first_of(table, "rectification_matrix", "r"), first_of(table, "projection_matrix", "p")
    size = scalars(table, *(first_of(table, f"image_{name}", name) for name in ("width", "height")))
    return CameraInfo(
        _size(size), word(table, "distortion_model"), numbers(table, k, 9), numbers(table, d),
        numbers(table, r, 9) if r in table else (), numbers(table, p, 12) if p in table else (),
    )  # fmt: skip


def _transform(table: Document, name: str) -> Floats:
    return np.array(numbers(table, name, 16)).reshape(4, 4)


def _size(sides: Sequence[float]) -> Size:
    if not all(side == int(side) and 16 <= side <= 40_000 for side in sides):
        raise ValueError(f"{sides[0]:g}x{sides[1]:g} is no picture's size")
    return int(sides[0]), int(sides[1])
