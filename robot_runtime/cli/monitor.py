"""robot-runtime monitor"""

import contextlib
import json
from pathlib import Path
from typing import Annotated

import typer

Key = Annotated[Path | None, typer.Option(metavar="FILE", help="Your key file, for CURVE.")]
ServerKey = Annotated[
    str | None, typer.Option(metavar="KEY", help="The daemon's public key, for CURVE.")
]


def monitor(
    address: Annotated[
        str, typer.Argument(metavar="ADDRESS", help="The daemon's telemetry.bind.")
    ] = "tcp://127.0.0.1:5555",
    key: Key = None,
    server_key: ServerKey = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print every message as one line of JSON.")
    ] = False,
) -> None:
    """Watch a daemon's pose, map, health and events."""
    from rich.console import Console

    from robot_runtime.telemetry import Client
    from robot_runtime.telemetry.monitor import watch

    with (
        Client(address, key=key, server_key=server_key) as client,
        contextlib.suppress(KeyboardInterrupt),
    ):
        if as_json:
            for topic, body in client:
                print(json.dumps({**body, "topic": topic}, default=repr, skipkeys=True), flush=True)
        else:
            watch(client, address, Console())
