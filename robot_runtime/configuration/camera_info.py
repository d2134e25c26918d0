"""From the numbers of ROS's CameraInfo to settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robot_runtime.configuration.cameras.catalogue import LENSES, PINHOLE, model_named
from robot_runtime.configuration.cameras.imported import Imported, import_head, import_mirror
from robot_runtime.configuration.cameras.models import Camera, pinhole_numbers
from robot_runtime.errors import InputError


@dataclass(frozen=True, slots=True, eq=False)
class CameraInfo:
    """Matrices are flat, row after row, as in the message."""

    size: tuple[int, int]  # width, height
    model: str  # `distortion_model`
    k: Sequence[float]
    d: Sequence[float]
    r: Sequence[float]
    p: Sequence[float]


def settings_from_camera_info(
    infos: Sequence[CameraInfo], rectified: bool = False, origin: str = "the camera info"
) -> Imported:
    """One camera gives `[omni]`; a left and a right give `[stereo]`. See `Imported.table`.

    `rectified` says that the pictures are those of `image_rect`, which P describes alone.
    """
    try:
        cameras = [camera_of(info, rectified) for info in infos]
        return import_mirror(cameras[0]) if len(cameras) == 1 else import_head(cameras)
    except ValueError as error:
        raise InputError(f"{origin}: {error}. Calibrate again, or write the settings.") from error


def camera_of(info: CameraInfo, rectified: bool = False) -> Camera:
    """Raises ValueError. The rig's frame is that of the rectified left eye."""
    k, d, r, p = ([float(x) for x in numbers] for numbers in (info.k, info.d, info.r, info.p))
    if len(k) != 9 or len(r) not in (0, 9) or len(p) not in (0, 12):
        raise ValueError("K and R must have 9 numbers each, and P 12")
    if not np.isfinite([*k, *d, *r, *p]).all():
        raise ValueError("one of its numbers is not finite")
    projects, size = bool(p) and min(p[0], p[5]) > 0, (int(info.size[0]), int(info.size[1]))
    if rectified and not projects:
        raise ValueError("it has no projection matrix, which rectified pictures need")
    if rectified or (projects and not any(k)):
        camera, r = PINHOLE.camera(pinhole_numbers(p), (), size), []
    else:
        camera = model_named(info.model or "none", LENSES).camera(pinhole_numbers(k), d, size)
    if not projects:
        return camera
    camera_from_rig = np.eye(4)
    if any(r):
        camera_from_rig[:3, :3] = np.reshape(r, (3, 3)).T
    camera_from_rig[:3, 3] = camera_from_rig[:3, :3] @ (p[3] / p[0], p[7] / p[5], 0.0)
    return replace(camera, camera_from_rig=camera_from_rig)
