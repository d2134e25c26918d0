"""`robot-runtime calibrate rig`."""

from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.calibrate_common import (
    CAMERA_OPTIONS,
    AsJson,
    BoardSize,
    Out,
    Picture,
    Report,
    Square,
    progress,
)
from robot_runtime.errors import InputError

CONTEXT = CAMERA_OPTIONS
IMAGES = (
    "Pictures or folders, with omni, left and perhaps right in their names, or after --omni, "
    "--left and --right."
)
KEEP = "stereo or omni: whose mounting is right. Default: the one with a position, stereo first."


def calibrate_rig(
    images: Annotated[list[str], typer.Argument(help=IMAGES)],
    board: BoardSize,
    square: Square,
    config: Annotated[Path | None, typer.Option(help="Has both cameras. Default: --out.")] = None,
    keep: Annotated[str | None, typer.Option(help=KEEP)] = None,
    out: Out = None,
    picture: Picture = None,
    as_json: AsJson = False,
) -> None:
    """Place the mirror camera and the stereo head by a chessboard that both see."""
    from robot_runtime.calibration.boards.board import board_from
    from robot_runtime.calibration.boards.shots import by_camera, taken_together
    from robot_runtime.configuration.loader import load_configuration

    pattern, report = board_from(board, square), Report("rig", out, picture, as_json, config)
    if keep not in (None, "stereo", "omni"):
        raise InputError(f"--keep {keep}: give stereo or omni.")
    if (source := config or out) is None:
        raise InputError("the cameras' models are needed. Give their configuration as --config.")
    configuration = load_configuration(source)
    cameras = by_camera(images, ("omni", "left", "right"), report.without_picture)
    shots = taken_together({camera: paths for camera, paths in cameras.items() if paths})
    only_mirror = any(configuration.omni.position) and not any(configuration.stereo.position)
    keep = keep or ("omni" if only_mirror else "stereo")

    from robot_runtime.calibration.boards import rig  # compiles kernels, so mistakes are told first

    outcome = rig.calibrate_rig(shots, pattern, configuration, keep, progress)
    assumed = f"the models in {source} are right, as is the mounting in [{keep}]: --keep chooses"
    report.tell_boards(outcome, [assumed], replaces=False)
