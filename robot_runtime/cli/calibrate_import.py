"""`robot-runtime calibrate import`."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robot_runtime.cli.calibrate_common import AsJson, Out, Picture, Report
from robot_runtime.errors import InputError

if TYPE_CHECKING:
    from robot_runtime.configuration.cameras.reading import Reading

FILES = (
    "From OCamCalib, Kalibr, Basalt, OpenCV, camodocal, ROS or KITTI. Two cameras make a stereo "
    "head."
)
CAMERA = "Take this one alone, counted from 0. Given twice, it chooses a stereo head's eyes."
MODEL = "pinhole or fisheye: what OpenCV's distortion coefficients mean. Default: as the file says."
RECTIFIED = "Whether the pictures are rectified. Default: KITTI's are, and ROS's are not."


def calibrate_import(
    files: Annotated[list[Path], typer.Argument(help=FILES)],
    camera: Annotated[list[int] | None, typer.Option(help=CAMERA)] = None,
    unit: Annotated[
        float | None, typer.Option(help="The file's unit of length, in metres. Default: 1.")
    ] = None,
    model: Annotated[str | None, typer.Option(help=MODEL)] = None,
    size: Annotated[
        str | None, typer.Option(help="The pictures', such as 640x480, if the file has none.")
    ] = None,
    rectified: Annotated[
        bool | None, typer.Option("--rectified/--unrectified", help=RECTIFIED)
    ] = None,
    out: Out = None,
    picture: Picture = None,
    as_json: AsJson = False,
) -> None:
    """Turn a calibration that another tool made into settings."""
    from robot_runtime.calibration.outcome import draw_conversions
    from robot_runtime.configuration.cameras.formats import OPENCV, read_calibration
    from robot_runtime.configuration.cameras.imported import NARROW_DEG, first_wide, import_cameras

    if unit is not None and not 0 < unit < math.inf:
        raise InputError(f"--unit {unit:g}: give a length in metres, such as 0.001.")
    report, origin = Report("import", out, picture, as_json), " and ".join(map(str, files))
    reading = _reading(model, size, rectified)
    calibration = read_calibration(files, reading)
    cameras, account = calibration.cameras, calibration.account
    for index in camera or ():
        if not 0 <= index < len(cameras):
            raise InputError(f"--camera {index}: give a number from 0 to {len(cameras) - 1}.")
    cameras = [cameras[index] for index in camera] if camera else cameras
    mirror = report.written.get("omni", {})
    try:
        ring = report.ring_about(cameras[first_wide(cameras)].centre)
        found = import_cameras(cameras, ring, unit or 1.0)
    except ValueError as error:
        cure = "Check the file" if len(cameras) == 1 else "--camera takes one alone"
        raise InputError(f"{origin}: {error}. {cure}.") from error
    view = found.cameras[0].camera.view_deg
    if found.section == "omni" and view < NARROW_DEG and mirror.get("xi") and "radii" in mirror:
        raise InputError(
            f"{origin} sees only {view:.0f} degrees, and would replace the mirror camera in {out}. "
            "For a stereo head, give the files of both eyes."
        )

    taken = [each.camera for each in found.cameras]
    others = (f"camera {n}" for n, each in enumerate(calibration.cameras) if each not in taken)
    account.leave(origin, others)
    if found.section == "stereo" and calibration.format == OPENCV and unit is None:
        head = found.settings
        apart = head["baseline"] if "baseline" in head else math.hypot(*head["raw"]["translation"])
        account.assumed.append(
            f"T is in metres, so the eyes are {apart:.4g} m apart. OpenCV gives it in the unit of "
            "the board, which its sample takes as one square: --unit says how long that is"
        )
    first, worst = taken[0], max(each.worst_deg for each in found.cameras)
    figures = {
        "format": calibration.format,
        "model": first.model,
        "size": first.size,
        "worst_error_deg": round(worst, 5),
    }
    fitted = any(len(each.pixels) for each in found.cameras)
    how = f"Fitted: no ray in use is over {worst:.3f} degrees off" if fitted else "Taken exactly"
    pictures = "" if reading.guessed_size else ", for pictures of {}x{}".format(*first.size)
    doubt = " (assumed: see the end)" if calibration.doubts else ""
    line = f"{calibration.format}, {first.model} model{doubt}{pictures}. {how}."
    drawing = draw_conversions(found.cameras)
    report.tell(found.section, found.settings, figures, [line], found.notes, drawing, account)


def _reading(model: str | None, size: str | None, rectified: bool | None) -> "Reading":
    from robot_runtime.configuration.cameras.catalogue import LENSES, find_model
    from robot_runtime.configuration.cameras.reading import Reading, checked_size

    lens = find_model(model, LENSES) if model else None
    if model and not lens:
        raise InputError(f"--model {model}: give pinhole or fisheye.")
    try:
        sides = checked_size([int(side) for side in re.findall(r"\d+", size)]) if size else None
    except ValueError as error:
        raise InputError(f"--size: {error}. Write it like 640x480.") from error
    return Reading(lens, sides, rectified)
