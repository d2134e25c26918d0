"""robot-runtime doctor"""

from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.options import Overrides


def doctor(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The robot's TOML file.")],
    overrides: Overrides = None,
) -> None:
    """Check the devices, permissions, rates, disk, map and mirror. Exits 1 on a problem."""
    from robot_runtime.recording.source import load_for_playing
    from robot_runtime.service.doctor import examine
    from robot_runtime.telemetry.text import printable

    problems = 0
    for finding in examine(load_for_playing(config, overrides or ()), str(config)):
        line = f"{finding.level:<8} {finding.subject}: {finding.text.rstrip('.')}."
        print(printable(line), flush=True)
        problems += finding.level == "problem"
    raise typer.Exit(1 if problems else 0)
