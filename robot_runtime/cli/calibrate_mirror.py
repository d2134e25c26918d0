"""`robot-runtime calibrate mirror`."""

from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.calibrate_common import (
    AsJson,
    BoardSize,
    Out,
    Picture,
    Report,
    Square,
    progress,
)


def calibrate_mirror(
    images: Annotated[
        list[Path], typer.Argument(help="Pictures of a chessboard, or their folder.")
    ],
    board: BoardSize,
    square: Square = 0.03,
    out: Out = None,
    picture: Picture = None,
    as_json: AsJson = False,
) -> None:
    """Fit the mirror camera's model to pictures of a chessboard."""
    from robot_runtime.calibration.boards import mirror as mirror_boards
    from robot_runtime.calibration.boards.board import board_from
    from robot_runtime.calibration.boards.shots import pictures_in

    pattern, report = board_from(board, square), Report("mirror", out, picture, as_json)
    paths = report.without_picture(pictures_in(images))
    report.tell_boards(mirror_boards.calibrate_mirror(paths, pattern, progress))
