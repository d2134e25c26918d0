"""`robot-runtime simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.errors import InputError

PIPELINES = (
    "omni-lines", "bearings", "stereo-odometry", "stereo-klt", "stereo-particles", "omni-points",
    "omni-sam", "wheels",
)  # fmt: skip


def simulate(
    out: Annotated[Path, typer.Argument(help="A new folder for the recording.")],
    seed: Annotated[int, typer.Option(help="Chooses the floor, the robot and the noise.")] = 0,
    pipeline: Annotated[str, typer.Option(help=f"{', '.join(PIPELINES)}.")] = "omni-lines",
    seconds: Annotated[float | None, typer.Option(help="How long. Default: one lap.")] = None,
    floor: Annotated[
        str,
        typer.Option(
            help="office, furnished, split-level, twins, building (1 km), campus, wings, rotunda, "
            "outdoors (200 m) or ramp."
        ),
    ] = "office",
    wheels: Annotated[bool, typer.Option(help="Write the wheels' odometry.")] = True,
    stereo: Annotated[bool, typer.Option(help="Add a stereo head beside the mirror.")] = False,
    raw: Annotated[bool, typer.Option(help="The stereo pictures are not rectified.")] = False,
    laser: Annotated[bool, typer.Option(help="Add a laser. The wheels pipeline has one.")] = False,
    imu: Annotated[bool, typer.Option(help="Add a gyro and an accelerometer.")] = False,
    field: Annotated[
        bool, typer.Option(help="Tracks, rocking, a leaning mast, and people who follow and pass.")
    ] = False,
    fisheye: Annotated[bool, typer.Option(help="A lens that looks up, for omni-lines.")] = False,
) -> None:
    """Write a recording of a simulated robot, with its ground truth."""
    from robot_runtime.simulation.extras import FIELD, NO_EXTRAS
    from robot_runtime.simulation.floors import FLOORS
    from robot_runtime.simulation.scenario import UNTEXTURED
    from robot_runtime.simulation.writer import write_recording

    if pipeline not in PIPELINES:
        raise InputError(f"--pipeline {pipeline}: choose one of {', '.join(PIPELINES)}.")
    if floor not in FLOORS:
        raise InputError(f"--floor {floor}: choose one of {', '.join(FLOORS)}.")
    if seed < 0:
        raise InputError(f"--seed {seed}: choose 0 or more.")
    if seconds is not None and not 1 <= seconds <= 86_400:
        raise InputError(f"--seconds {seconds}: choose from 1 to 86400.")
    has_head = stereo or pipeline.startswith("stereo")
    sloping = floor in ("outdoors", "ramp", "split-level")
    if pipeline in ("bearings", "wheels") and (sloping or field or floor == "furnished"):
        raise InputError(
            f"--pipeline {pipeline} is simulated indoors, on a bare and level floor and without "
            "--field. Choose a pipeline with a camera."
        )
    if fisheye and pipeline != "omni-lines":
        raise InputError("--fisheye is simulated for omni-lines. Leave out --pipeline.")
    if pipeline in UNTEXTURED and (stereo or not wheels):
        raise InputError(
            f"--pipeline {pipeline} is simulated with wheels and no stereo head. Choose "
            "omni-points, omni-sam or a stereo pipeline."
        )
    if laser and sloping:
        raise InputError(f"--laser is simulated on level floors, and {floor} is none. Try office.")
    if raw and not has_head:
        raise InputError("--raw is for a stereo head. Add --stereo, or choose a stereo pipeline.")
    if pipeline == "omni-points" and not (wheels or stereo):
        raise InputError(
            "omni-points needs wheels or a stereo head. Add --stereo, or choose omni-sam."
        )
    extras = replace(
        FIELD if field else NO_EXTRAS,
        wheels=wheels,
        stereo=stereo,
        raw=raw,
        laser=laser,
        imu=imu,
        fisheye=fisheye,
    )
    write_recording(out, seed, pipeline, seconds, floor, extras)
    print(f"wrote {out}; next: robot-runtime replay {out} --out RESULTS")
