"""From cameras to settings: one is a mirror camera, and two side by side are a stereo head."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from robot_runtime.configuration.cameras.fitting import Converted, as_eye, as_mirror, rounded
from robot_runtime.configuration.cameras.models import Camera, Floats
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.configuration.stereo import WIDEST, StereoSettings

NARROW_DEG = 130  # no mirror camera's whole view is narrower
CLOSE_DEG = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class Imported:
    """What goes into one table of the configuration."""

    section: str  # "omni" or "stereo"
    settings: dict[str, Any]
    cameras: tuple[Converted, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def table(self) -> dict[str, Any]:
        """In the form that `build_configuration` takes."""
        return {self.section: self.settings}


def import_cameras(
    cameras: Sequence[Camera], radii: tuple[float, float] | None = None, unit: float = 1.0
) -> Imported:
    """As whatever they are. Like the functions below, raises ValueError if they are nothing."""
    if len(cameras) == 1:
        return import_mirror(cameras[0], radii)
    try:
        return import_head(cameras, unit)
    except ValueError as error:
        if cameras[index := first_wide(cameras)].view_deg < NARROW_DEG:
            raise
        first = import_mirror(cameras[index], radii)
        note = f"Took camera {index} alone (--camera chooses), since {error}."
        return replace(first, notes=(note, *first.notes))


def first_wide(cameras: Sequence[Camera]) -> int:
    """Which of a rig's cameras is taken for the mirror camera."""
    return next((i for i, camera in enumerate(cameras) if camera.view_deg >= NARROW_DEG), 0)


def import_mirror(camera: Camera, radii: tuple[float, float] | None = None) -> Imported:
    """`radii` is the ring in use, if that is known: a fit is best there."""
    converted = as_mirror(camera, radii)
    check_settings(OmniSettings, converted.settings)
    notes = [camera.remark] if camera.remark else []
    if camera.view_deg < NARROW_DEG:
        notes.append(
            f"It sees only {camera.view_deg:.0f} degrees, too few for the mirror pipelines. "
            "If it is one eye of a stereo head, give the files of both eyes together."
        )
    elif converted.worst_deg > CLOSE_DEG and not (radii or camera.radii):
        notes.append("With omni.radii in the configuration, the fit is made for that ring alone.")
    return Imported("omni", converted.settings, (converted,), tuple(notes))


def import_head(cameras: Sequence[Camera], unit: float = 1.0) -> Imported:
    """The first two. `unit` is the file's unit of length, in metres."""
    if len(cameras) < 2:
        raise ValueError("a stereo head needs two cameras, and this is one")
    (left, right), notes = cameras[:2], []
    if left.camera_from_rig is None or right.camera_from_rig is None:
        raise ValueError(
            "nothing says where one camera is from the other: with OpenCV's files, give the one "
            "that holds R and T too"
        )
    if left.size != right.size:
        raise ValueError("the two cameras' pictures differ in size")
    right_from_left = right.camera_from_rig @ np.linalg.inv(left.camera_from_rig)
    if len(cameras) > 2:
        notes.append(f"Took the first two of {len(cameras)} cameras (--camera, twice, chooses).")
    if right_from_left[0, 3] > 0:
        left, right, right_from_left = right, left, np.linalg.inv(right_from_left)
        notes.append("The second camera is the left eye: its pictures must be `left`.")
    rotation, translation = right_from_left[:3, :3], unit * right_from_left[:3, 3]
    if np.abs(rotation @ rotation.T - np.eye(3)).max() > 0.01 or np.linalg.det(rotation) < 0:
        raise ValueError("the rotation between the cameras is no rotation")
    if np.trace(rotation) < 2.76:  # half a radian
        raise ValueError("the two cameras do not look the same way, as a stereo head's do")
    if (apart := np.linalg.norm(translation)) < 1e-9:
        raise ValueError("both cameras are at one place: a right eye's P has the baseline in it")
    if apart > WIDEST:
        raise ValueError(
            f"the cameras are {apart:g} apart, and the limit for a stereo head is {WIDEST:g} m: "
            "give `calibrate import` the file's unit of length in metres as --unit"
        )
    eyes = as_eye(left), as_eye(right)
    settings = head_settings(eyes[0].settings, eyes[1].settings, rotation, translation)
    return Imported("stereo", settings, eyes, tuple(notes))


def head_settings(
    left: dict[str, Any], right: dict[str, Any], rotation: Floats, translation: Floats
) -> dict[str, Any]:
    """The `[stereo]` table from OpenCV's R and T: `raw`, unless nothing needs rectifying."""
    from scipy.spatial.transform import Rotation

    raw: dict[str, Any] = {
        "rotation": rounded(Rotation.from_matrix(rotation).as_rotvec(), 8),
        "translation": rounded(translation, 7),
        "left": left,
        "right": right,
    }
    check_settings(StereoSettings, {"raw": raw})
    askew = [*raw["rotation"], *raw["translation"][1:], *left["distortion"]]
    if left != right or any(askew) or abs(left["focal"][0] - left["focal"][1]) > 0.01:
        return {"raw": raw}
    return {"focal": left["focal"][0], "centre": left["centre"], "baseline": -raw["translation"][0]}


def check_settings(model: type[BaseModel], settings: dict[str, Any]) -> None:
    """Raises a ValueError of one line."""
    try:
        model.model_validate(settings)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(part for part in problem["loc"] if isinstance(part, str))
        reason = problem["msg"].removeprefix("Value error, ").replace("Input", "it")
        raise ValueError(f"{key}: {reason}" if key else reason) from None
