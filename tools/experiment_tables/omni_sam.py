"""Joly and Rives's experiments: the smoother beside an inverse-depth EKF, a ramp, and outdoors."""

import numpy as np
from harness import (
    Drive,
    SpatialErrors,
    heading,
    rendered,
    row,
    spatial_run,
)
from inverse_depth_ekf import InverseDepthFilter

from robot_runtime.pipelines.mirror.front_end import MirrorPointTracker
from robot_runtime.simulation.outdoors import RAMP_DEG, RAMP_END, RAMP_START

RAMP_SEEDS = range(1, 7)
OUTDOOR_SEEDS = range(2)


def baseline_errors(drive):
    """Of the paper's inverse-depth EKF, on the tracks of the same front end."""
    omni, rows = drive.configuration.omni, []
    front_end, ekf = MirrorPointTracker(omni, drive.mask), InverseDepthFilter(omni.position)
    for image in drive.images():
        if not isinstance(frame := front_end.track(image.pixels), str):
            rows.append((image.time, *ekf.step(image.time, frame.tracks)))
    return SpatialErrors(drive, *map(np.array, zip(*rows, strict=True)), scale_free=True)


def baseline():
    heading("Recording", "EKF, without wheels")
    for name in ("office", "office-hard"):
        row(f"`{name}`", f"{baseline_errors(Drive.recorded(name, 'pipeline=omni-sam')).rmse:.3f}")


def ramp_error_deg(path):
    """The error in the angle of the line through the positions on the ramp."""
    on_ramp = (path.true[:, 0] > RAMP_START + 0.5) & (path.true[:, 0] < RAMP_END - 0.5)
    gradient = np.polyfit(path.positions[on_ramp, 0], path.positions[on_ramp, 2], 1)[0]
    return abs(np.degrees(np.arctan(gradient)) - RAMP_DEG)


def ramp():
    heading(
        "Estimator", "Angle, mean", "Angle, worst", "Error", "Position NEES", "Orientation NEES"
    )
    drives = [Drive.recorded(rendered("omni-sam", seed, "ramp")) for seed in RAMP_SEEDS]
    live, refined, _ = zip(*(spatial_run(drive.without_wheels()) for drive in drives), strict=True)
    filtered = [baseline_errors(drive) for drive in drives]
    for name, paths in (("Live", live), ("Refined", refined), ("EKF", filtered)):
        angles = [ramp_error_deg(path) for path in paths]
        nees = ["", ""]
        if name != "Refined":
            nees = [f"{value:.2f}" for value in np.mean([path.nees() for path in paths], axis=0)]
        error = f"{np.mean([path.rmse for path in paths]):.3f}"
        row(name, f"{np.mean(angles):.2f}°", f"{max(angles):.2f}°", error, *nees)


def outdoors():
    heading("Seed", "Wheels", "Live", "Refined", "Loops", "End", "End, most σ", "NEES")
    for seed in OUTDOOR_SEEDS:
        whole = Drive.recorded(rendered("omni-sam", seed, "outdoors"))
        for wheels, drive in (("yes", whole), ("no", whole.without_wheels())):
            live, refined, status = spatial_run(drive)
            errors = f"{live.rmse:.3f}", f"{refined.rmse:.3f}"
            end = "{:.3f} m, {:.2f}°".format(*live.final_error()), f"{live.sigmas()[-1].max():.1f}"
            nees = "{:.1f}, {:.1f}".format(*live.nees())
            row(seed, wheels, *errors, status.loop_closures, *end, nees)
