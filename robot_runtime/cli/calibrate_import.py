"""`robot-runtime calibrate import`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.calibrate_common import AsJson, Out, Picture, Report
from robot_runtime.errors import InputError

FILES = "From OCamCalib, Kalibr, OpenCV, camodocal or ROS. Two cameras make a stereo head."


def calibrate_import(
    files: Annotated[list[Path], typer.Argument(help=FILES)],
    camera: Annotated[int | None, typer.Option(help="Take this one alone, counted from 0.")] = None,
    unit: Annotated[float, typer.Option(help="The file's unit of length, in metres.")] = 1.0,
    rectified: Annotated[
        bool, typer.Option("--rectified", help="ROS rectifies the pictures.")
    ] = False,
    out: Out = None,
    picture: Picture = None,
    as_json: AsJson = False,
) -> None:
    """Turn a calibration that another tool made into settings."""
    from robot_runtime.calibration.outcome import draw_conversions
    from robot_runtime.configuration.cameras.formats import read_cameras
    from robot_runtime.configuration.cameras.imported import NARROW_DEG, first_wide, import_cameras

    if not 0 < unit < math.inf:
        raise InputError(f"--unit {unit:g}: give a length in metres, such as 0.001.")
    report, origin = Report("import", out, picture, as_json), " and ".join(map(str, files))
    read = [read_cameras(path, rectified) for path in files]
    cameras = [each for _, found in read for each in found]
    if camera is not None:
        if not 0 <= camera < len(cameras):
            raise InputError(f"--camera {camera}: give a number from 0 to {len(cameras) - 1}.")
        cameras = [cameras[camera]]
    mirror = report.written.get("omni", {})
    try:
        found = import_cameras(
            cameras, report.ring_about(cameras[first_wide(cameras)].centre), unit
        )
    except ValueError as error:
        cure = "Check the file" if len(cameras) == 1 else "--camera takes one alone"
        raise InputError(f"{origin}: {error}. {cure}.") from error
    view = found.cameras[0].camera.view_deg
    if found.section == "omni" and view < NARROW_DEG and mirror.get("xi") and "radii" in mirror:
        raise InputError(
            f"{origin} sees only {view:.0f} degrees, and would replace the mirror camera in {out}. "
            "For a stereo head, give the files of both eyes."
        )

    name, worst = read[0][0], max(each.worst_deg for each in found.cameras)
    model, size = found.cameras[0].camera.model, found.cameras[0].camera.size
    figures = {"format": name, "model": model, "size": size, "worst_error_deg": round(worst, 5)}
    fitted = any(len(each.pixels) for each in found.cameras)
    how = f"Fitted: no ray in use is over {worst:.3f} degrees off" if fitted else "Taken exactly"
    line = f"{name}, {model} model, for pictures of {size[0]}x{size[1]}. {how}."
    report.tell(
        found.section, found.settings, figures, [line], found.notes, draw_conversions(found.cameras)
    )
