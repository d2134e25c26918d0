"""`robot-runtime calibrate drive`."""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from robot_runtime.cli.calibrate_common import AsJson, Picture
from robot_runtime.cli.options import Overrides
from robot_runtime.cli.progress import progress
from robot_runtime.errors import InputError

if TYPE_CHECKING:
    from robot_runtime.calibration.drive.fit import Findings
    from robot_runtime.messages import Sample

# Each finding's name for people, and how its value and its deviation are written.
SHOWN = {
    "centre": ("centre", "column {0[0]:.2f}, row {0[1]:.2f}", "{0[0]:.2f}, {0[1]:.2f}"),
    "radii": ("ring", "{0[0]} to {0[1]} px", ""),
    "left_is_clockwise": ("handedness", "left is {0} on screen", ""),
    "forward_deg": ("forward", "{0:.2f} deg", "{0:.2f}"),
    "lean_deg": ("lean", "{0:.1f} deg from the vertical", ""),
    "rotation_deg": ("rotation", "roll {0[0]:.1f}, pitch {0[1]:.1f}, yaw {0[2]:.1f} deg", ""),
    "position": ("position", "{0[0]:.3f} m ahead of the axle, {0[1]:.3f} m left", "{0[0]}, {0[1]}"),
    "delay_ms": ("delay", "{0:.0f} ms", "{0:.0f}"),
    "mask": ("mast mask", "hides {0:.1%} of the ring", ""),
    "turn_scale": ("turn scale", "{0:.3f}", "{0:.3f}"),
}


def calibrate_drive(
    recording: Annotated[Path, typer.Argument(help="A drive with an all-round camera and wheels.")],
    out: Annotated[Path, typer.Option(help="The configuration to write or update.")],
    odometry: Annotated[Path | None, typer.Option(help="A CSV file of the wheels.")] = None,
    picture: Picture = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Find a mirror's or a fisheye's ring, mounting, lean, delay and mask from a drive."""
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a file, such as {out / 'robot.toml'}.")
    picture = picture or out.with_name(f"{out.stem}-drive.png")
    if picture.suffix.lower() != ".png" or picture.resolve() == out.resolve():
        raise InputError(f"--picture {picture}: name a .png file of its own.")

    from robot_runtime.calibration.drive.fit import calibrate
    from robot_runtime.calibration.drive.panorama import calibrate_panorama
    from robot_runtime.calibration.drive.picture import draw_findings
    from robot_runtime.calibration.drive.settings import centre_stays, encoded, save
    from robot_runtime.calibration.settings_file import write_atomically
    from robot_runtime.configuration.loader import build_configuration, load_configuration
    from robot_runtime.recording.source import open_recording

    changes = ["motion=wheels", *(overrides or ())]
    changes += [f"source.odometry={odometry.absolute()}"] if odometry else []
    before = load_configuration(out, changes) if out.exists() else build_configuration({}, changes)
    if before.omni.mask and picture.resolve() == Path(before.omni.mask).resolve():
        raise InputError(f"--picture {picture} would overwrite the mask. Choose another name.")
    reading = build_configuration({}).model_copy(update={"source": before.source})
    source = open_recording(recording, configuration=reading)

    def samples(job: str) -> "Iterator[Sample]":
        with progress(job, source.progress):
            yield from source.samples()

    with contextlib.redirect_stdout(sys.stderr):  # progress must stay out of the JSON
        if before.omni.projection == "mirror":
            findings = drawn = calibrate(samples, str(recording), before.omni)
        else:
            findings, drawn = calibrate_panorama(samples, str(recording), before.omni)
    mask = save(out, findings, before)
    write_atomically(picture, encoded(draw_findings(drawn, _lines(findings, brief=True))))

    for line in dict.fromkeys(source.damage):
        print(f"warning: {line}", file=sys.stderr)
    source.account.assumed.append("the wheels' distances are true, as bearings give no scale")
    if as_json:
        files = {"mask": mask and str(mask), "config": str(out), "picture": str(picture)}
        details = {"sigmas": findings.sigmas, "unknown": findings.unknown, "fit": findings.quality}
        values = {name: findings.values.get(name) for name in SHOWN}
        print(json.dumps(values | files | details | source.account.as_table()))
        return
    print("\n".join(_lines(findings, brief=False)))
    if centre_stays(findings, before):
        print("omni.centre is kept, since it belongs with the mirror's model")
    if "position" in findings.values and not before.omni.position[2]:
        print("the height in omni.position is left at 0: measure it if the robot rocks")
    print(f"wrote {out}{f' and {mask}' if mask else ''}; check it by {picture}")
    print(*source.account.lines(), sep="\n")


def _lines(findings: "Findings", brief: bool) -> list[str]:
    values: dict[str, Any] = dict(findings.values)
    if "left_is_clockwise" in values:
        values["left_is_clockwise"] = "counter-" * (not values["left_is_clockwise"]) + "clockwise"
    if (hidden := findings.view.hidden) is not None:
        values["mask"] = hidden
    lines = []
    for name, (label, form, sigma_form) in SHOWN.items():
        if name in findings.unknown:
            text = "unknown" if brief else f"unknown: {findings.unknown[name]}"
        elif name in values:
            text = form.format(values[name])
        else:  # a panorama has no ring, and a lean may not show
            continue
        if name in findings.sigmas:
            text += f" (+/- {sigma_form.format(findings.sigmas[name])})"
        lines.append(f"{label + ':':12}{text}")
    quality = findings.quality
    lines.append("used:       {frames} frames, {driven_m} m, {turned_deg} deg".format(**quality))
    if "rms_deg" in quality:
        fit = "{agreeing:.0%} of {sightings} bearings agree, to {rms_deg} deg RMS"
        lines.append(f"fit:        {fit.format(**quality)}")
    return lines
