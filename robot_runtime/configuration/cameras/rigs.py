"""Files that name their model: those of Kalibr, Basalt and camodocal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robot_runtime.configuration.cameras import models
from robot_runtime.configuration.cameras.catalogue import (
    EQUIDISTANT,
    LENSES,
    PINHOLE,
    Model,
    model_named,
)
from robot_runtime.configuration.cameras.documents import (
    Document,
    first_of,
    found_in,
    numbers,
    scalars,
    word,
)
from robot_runtime.configuration.cameras.models import Camera, Floats
from robot_runtime.configuration.cameras.reading import Reading, checked_size
from robot_runtime.configuration.cameras.rigid import inverse, pose_matrix, transform

# Kalibr gives the first, OpenVINS the second, and EuRoC's sensor.yaml the third.
CAMERA_FROM_RIG, RIG_FROM_CAMERA = ("T_cam_imu",), ("T_imu_cam", "T_BS")
_CAMODOCAL_MATRICES = (("fx", "fy", "cx", "cy"), ("gamma1", "gamma2", "u0", "v0"),
                       ("mu", "mv", "u0", "v0"))  # fmt: skip


def kalibr(chain: Sequence[Document], reading: Reading) -> list[Camera]:
    cameras: list[Camera] = []
    camera_from_rig: Floats | None
    for table in chain:
        before = cameras[-1].camera_from_rig if cameras else None
        if before is not None and "T_cn_cnm1" in table:
            camera_from_rig = _transform(table, "T_cn_cnm1") @ before
        elif name := found_in(table, CAMERA_FROM_RIG):
            camera_from_rig = _transform(table, name)
        elif name := found_in(table, RIG_FROM_CAMERA):
            camera_from_rig = inverse(_transform(table, name))
        else:
            leads = not cameras and any("T_cn_cnm1" in second for second in chain[1:2])
            camera_from_rig = np.eye(4) if leads else None
        cameras.append(replace(_kalibr_camera(table, reading), camera_from_rig=camera_from_rig))
    return cameras


def _kalibr_camera(table: Document, reading: Reading) -> Camera:
    """Its `intrinsics` are the model's own parameters, then the matrix."""
    name = first_of(table, "distortion_coeffs", "distortion_coefficients")
    # Only a pinhole has four intrinsics, so a file that names no model cannot be misread.
    projection, lens = word(table, "camera_model", "pinhole"), word(table, "distortion_model")
    terms = numbers(table, name) if name in table or lens not in ("", "none") else []
    if lens in ("", "none") and any(terms):
        raise ValueError(f"it has {name}, but no distortion_model says what they are")
    model, bending = model_named(projection), model_named(lens or "none", LENSES)
    intrinsics = numbers(table, "intrinsics", len(model.shape) + 4)
    if model is PINHOLE:
        model = bending
    elif bending not in (PINHOLE, model) and (model.terms or any(terms)):
        raise ValueError(f"Kalibr has no {projection} camera with the distortion_model {lens}")
    matrix = intrinsics[-4:]
    return model.camera(matrix, intrinsics[:-4] + terms, reading.size_of(table, matrix))


def basalt(table: Document) -> list[Camera]:
    """It has three lists, each with an entry for each camera."""
    lenses, poses = table.tables("intrinsics"), table.tables("T_imu_cam")
    sides = numbers(table, "resolution", 2 * len(lenses))
    if not lenses or len(poses) != len(lenses):
        raise ValueError(f"it has {len(lenses)} intrinsics and {len(poses)} of T_imu_cam")
    cameras = []
    for index, (lens, pose) in enumerate(zip(lenses, poses, strict=True)):
        model, values = model_named(word(lens, "camera_type")), lens.table("intrinsics")
        matrix, size = scalars(values, "fx", "fy", "cx", "cy"), sides[2 * index : 2 * index + 2]
        terms = _terms(model, values) if "k1" in values or model is not PINHOLE else []
        camera = model.camera(matrix, scalars(values, *model.shape) + terms, checked_size(size))
        rig_from_camera = pose_matrix(
            scalars(pose, "px", "py", "pz"), scalars(pose, "qx", "qy", "qz", "qw")
        )
        cameras.append(replace(camera, camera_from_rig=inverse(rig_from_camera)))
    return cameras


def camodocal(table: Document) -> Camera:
    """Unlike OCamCalib's, its first coordinate is the column, in the affine part too."""
    name = word(table, "model_type")
    size = checked_size(scalars(table, "image_width", "image_height"))
    if name == "scaramuzza":
        poly, affine = table.table("poly_parameters"), table.table("affine_parameters")
        terms = scalars(poly, *(f"p{power}" for power in range(max(len([*poly]), 5))))
        c, d, e, *centre = scalars(affine, "ac", "ad", "ae", "cx", "cy")
        camera = models.polynomial(terms, centre, np.array([[c, d], [e, 1]]), size)
        if "min_r" in table and "max_r" in table:  # LF-VIO's ring
            inner, outer = scalars(table, "min_r", "max_r")
            return replace(camera, radii=(inner, outer))
        return camera
    model, projection = model_named(name), table.table("projection_parameters")
    keys = next((k for k in _CAMODOCAL_MATRICES if k[0] in projection), _CAMODOCAL_MATRICES[0])
    if model is EQUIDISTANT:  # it counts the linear term as the first
        terms = scalars(projection, "k2", "k3", "k4", "k5")
    else:
        terms = _terms(model, table.table("distortion_parameters"))
    shape = scalars(table.table("mirror_parameters"), *model.shape)
    return model.camera(scalars(projection, *keys), shape + terms, size)


def _terms(model: Model, table: Document) -> list[float]:
    """The first four must be there."""
    further = [scalars(table, name)[0] if name in table else 0.0 for name in model.terms[4:]]
    return scalars(table, *model.terms[:4]) + further


def _transform(table: Document, name: str) -> Floats:
    """The last row may be left out."""
    found = numbers(table, name)
    rows = np.reshape(found if len(found) == 12 else numbers(table, name, 16), (-1, 4))
    if not abs(np.linalg.det(rows[:3, :3]) - 1) < 0.01 or rows[3:, :3].any():
        raise ValueError(f"{name} is not a rigid transform, row after row")
    return transform(rows[:3, :3], rows[:3, 3])
