"""`robot-runtime simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.errors import InputError

PIPELINES = ("omni-lines", "bearings")


def simulate(
    out: Annotated[Path, typer.Argument(help="A new folder for the recording.")],
    seed: Annotated[int, typer.Option(help="Chooses the floor, the robot and the noise.")] = 0,
    pipeline: Annotated[str, typer.Option(help="omni-lines or bearings.")] = "omni-lines",
    seconds: Annotated[float | None, typer.Option(help="How long. Default: one lap.")] = None,
    floor: Annotated[
        str, typer.Option(help="office, twins, building (1 km) or campus.")
    ] = "office",
) -> None:
    """Write a recording of a simulated robot, with its ground truth."""
    from robot_runtime.simulation.floors import FLOORS
    from robot_runtime.simulation.writer import write_recording

    if pipeline not in PIPELINES:
        raise InputError(f"--pipeline {pipeline}: choose {' or '.join(PIPELINES)}.")
    if floor not in FLOORS:
        raise InputError(f"--floor {floor}: choose one of {', '.join(FLOORS)}.")
    if seed < 0:
        raise InputError(f"--seed {seed}: choose 0 or more.")
    if seconds is not None and not 1 <= seconds <= 86_400:
        raise InputError(f"--seconds {seconds}: choose from 1 to 86400.")
    write_recording(out, seed, pipeline, seconds, floor)
    print(f"wrote {out}; next: robot-runtime replay {out} --out RESULTS")
