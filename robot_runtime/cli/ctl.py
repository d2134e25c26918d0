"""robot-runtime ctl"""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.monitor import Key, ServerKey
from robot_runtime.cli.options import Overrides
from robot_runtime.errors import InputError


class Action(StrEnum):
    STATUS = "status"
    START_RECORDING = "start-recording"
    STOP_RECORDING = "stop-recording"
    KEEP = "keep"
    SAVE_MAP = "save-map"
    RESET = "reset"


def ctl(
    action: Annotated[Action, typer.Argument(help="What to ask for.")],
    config: Annotated[
        Path | None,
        typer.Argument(metavar="CONFIG", help="The daemon's. Default: the installed service's."),
    ] = None,
    overrides: Overrides = None,
    address: Annotated[
        str | None, typer.Option(help="The daemon's control.bind, in place of CONFIG.")
    ] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Ask a daemon for its status, to start, stop or keep its log, to save its map, or to reset."""
    from robot_runtime.configuration.loader import build_configuration, load_configuration
    from robot_runtime.service.access import control_address
    from robot_runtime.service.control import request
    from robot_runtime.service.installation import CONFIGURATION
    from robot_runtime.telemetry.monitor import printable

    if address and (config or overrides):
        raise InputError("--address takes the place of CONFIG and --set: give one or the other.")
    if not address:
        if config or CONFIGURATION.exists():
            configuration = load_configuration(config or CONFIGURATION, overrides or ())
        else:
            configuration = build_configuration({}, overrides or ())
        address = control_address(configuration)
    reply = request(address, action.value, key, server_key)
    if not reply.get("ok"):
        print(f"robot-runtime: {action.value}: {printable(reply.get('error'))}", file=sys.stderr)
        raise typer.Exit(1)
    print(json.dumps(reply.get("health"), indent=2, default=repr, skipkeys=True))
