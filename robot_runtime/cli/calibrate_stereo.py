"""`robot-runtime calibrate stereo`."""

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

CONTEXT = CAMERA_OPTIONS
IMAGES = "Pictures or folders, with left and right in their names, or after --left and --right."


def calibrate_stereo(
    images: Annotated[list[str], typer.Argument(help=IMAGES)],
    board: BoardSize,
    square: Square,
    out: Out = None,
    picture: Picture = None,
    as_json: AsJson = False,
) -> None:
    """Fit the stereo head's lenses and baseline to pairs of pictures of a chessboard."""
    from robot_runtime.calibration.boards import stereo as stereo_boards
    from robot_runtime.calibration.boards.board import board_from
    from robot_runtime.calibration.boards.shots import by_camera, taken_together

    pattern, report = board_from(board, square), Report("stereo", out, picture, as_json)
    cameras = by_camera(images, ("left", "right"), report.without_picture)
    report.tell_boards(stereo_boards.calibrate_stereo(taken_together(cameras), pattern, progress))
