"""The cameras in calibration files, whose format is told by what they hold."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from robot_runtime.configuration.account import Account
from robot_runtime.configuration.cameras import matrices, models, rigs
from robot_runtime.configuration.cameras.documents import Document, number, parse_document
from robot_runtime.configuration.cameras.models import Camera
from robot_runtime.configuration.cameras.reading import Reading, checked_size
from robot_runtime.configuration.text import read_text
from robot_runtime.errors import InputError

FORMATS = (
    "OCamCalib's calib_results.txt, or a file of Kalibr, Basalt, OpenCV, camodocal, ROS or KITTI"
)
OPENCV, ROS, KITTI = "OpenCV", "ROS camera_info", "KITTI"


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    format: str  # of the first file
    cameras: list[Camera]
    account: Account
    doubts: list[str]  # those of the account's assumptions that may spoil every ray


def read_calibration(paths: Sequence[Path], reading: Reading | None = None) -> Calibration:
    """The cameras of all the files, in order. One file may hold only OpenCV's R and T."""
    reading, account = reading or Reading(), Account()
    files = [(path, *_parsed(path)) for path in paths]
    placing = [each for each in files if _only_places(each[2])][:1]
    reading.beside = placing[0][2] if placing else Document()
    formats, cameras = [], []
    for path, text, table in (each for each in files if each not in placing):
        with _naming(path):
            name, found = _cameras(text, table, reading)
            if reading.rectified and name not in (ROS, KITTI):
                raise ValueError("only the files of ROS and KITTI describe rectified pictures")
            if reading.model and name not in (OPENCV, ROS):
                raise ValueError(f"{name}'s files name their model, so remove --model")
        formats.append(name)
        cameras += found
        account.add_read(path, f"{name}, {len(found)} camera{'s' * (len(found) > 1)}")
    for path, _, table in placing:
        if len(cameras) != 2:
            raise InputError(
                f"{path} only says where one of two cameras is from the other, and the other files "
                f"describe {len(cameras)}. Give it with both, as in intrinsics.yml extrinsics.yml."
            )
        with _naming(path):
            cameras = matrices.placed(cameras, table)
        account.add_read(path, "the second camera's place")
    account.assumed += reading.doubts + reading.assumed
    for path, _, table in files:
        account.leave(path, table.unused())
    return Calibration(formats[0], cameras, account, list(dict.fromkeys(reading.doubts)))


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{path}: {error}. Give {FORMATS}, as the tool wrote it.") from error


def _parsed(path: Path) -> tuple[str, Document]:
    """The text, and its table. OCamCalib's file has none."""
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path} is MATLAB's own. Press Export Data for calib_results.txt.")
    if path.suffix.lower() in (".npz", ".npy", ".pkl", ".p", ".pickle"):
        raise InputError(f"{path} is Python's own. Save K and D with cv2.FileStorage, or as JSON.")
    text = read_text(path)
    with _naming(path):
        if matrices.OST.search(text):
            return text, matrices.ost_document(text)
        if matrices.KITTI.search(text):
            return text, matrices.kitti_document(text)
        return text, Document() if _is_ocamcalib(text) else parse_document(text)


def _is_ocamcalib(text: str) -> bool:
    return bool(re.match(r"\s*\d+[ \t]+[-+−.\d]", re.sub(r"#.*", "", text)))


def _only_places(table: Document) -> bool:
    return matrices.places_cameras(table) and not _those_of(table, matrices.eyes_in)


def _cameras(text: str, table: Document, reading: Reading) -> tuple[str, list[Camera]]:
    if matrices.KITTI.search(text):
        return KITTI, matrices.kitti_cameras(table, reading)
    if _is_ocamcalib(text):
        return "OCamCalib", [_ocamcalib(text)]
    if "t_imu_cam" in table.table("value0"):
        return "Basalt", rigs.basalt(table.table("value0"))
    if tables := _those_of(table, matrices.eyes_in):
        found = [camera for each in tables for camera in matrices.matrix_cameras(each, reading)]
        if len(tables) == 2 == len(found) and matrices.places_cameras(table):
            found = matrices.placed(found, table)
        return ROS if matrices.is_camera_info(tables[0]) else OPENCV, found
    if "model_type" in table:
        return "camodocal", [rigs.camodocal(table)]
    if tables := _those_of(table, lambda each: "intrinsics" in each):
        return "Kalibr", rigs.kalibr(tables, reading)
    raise ValueError("it describes no camera")


def _those_of(table: Document, is_camera: Callable[[Document], object]) -> list[Document]:
    """The table itself if it describes a camera, or else those in it that do, cam10 after cam9."""
    keys = sorted(table, key=lambda key: (len(key), key))
    inner = (table.table(key) for key in keys if is_camera(Document(table.peek(key))))
    return [table] if is_camera(table) else list(inner)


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
    width, height = checked_size(take(2, "the image size")[::-1])
    # omniunwarp adds its ring, and the columns that it cut off before calibrating.
    ring, cut = (_pair_under(heading, text) for heading in ("ROI", "cropped"))
    left, right = cut or (0.0, 0.0)
    size = checked_size([width + left + right, height])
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
