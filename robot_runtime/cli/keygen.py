"""robot-runtime keygen"""

from pathlib import Path
from typing import Annotated

import typer


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The key file to create.")],
) -> None:
    """Make a CURVE key pair for a daemon or a client, and print its public key."""
    from robot_runtime.telemetry.keys import create_key

    print(create_key(file).public)
