"""robot-runtime monitor"""

import contextlib
import itertools
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robot_runtime.errors import InputError

if TYPE_CHECKING:
    from robot_runtime.web.link import Robot

USUAL_ADDRESS = "tcp://127.0.0.1:5555"
NO_KEY = ("none", "-", "")

Key = Annotated[Path | None, typer.Option(metavar="FILE", help="Your key file, for CURVE.")]
ServerKey = Annotated[
    str | None, typer.Option(metavar="KEY", help="The daemon's public key, for CURVE.")
]
Web = Annotated[bool, typer.Option("--web", help="Show it in a browser, served on loopback.")]
Port = Annotated[
    int | None,
    typer.Option(min=0, max=65535, help="Of the page. Default: 8765, or any if that is taken."),
]
Browser = Annotated[bool, typer.Option(help="Open the page, if there is a display.")]


def monitor(
    addresses: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ADDRESS]...",
            help=f"The daemon's telemetry.bind; {USUAL_ADDRESS} by default. With --web, one for "
            "each robot, and NAME=ADDRESS names it.",
        ),
    ] = None,
    key: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Your key file, for CURVE. Once, or for each address."),
    ] = None,
    server_key: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY",
            help="The daemon's public key, for CURVE. Once, or for each address, with `none` for "
            "a robot that has none.",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print every message as one line of JSON.")
    ] = False,
    web: Web = False,
    port: Port = None,
    browser: Browser = True,
) -> None:
    """Watch a daemon's pose, map, health and events, or with --web those of several."""
    robots = _robots(addresses or [USUAL_ADDRESS], key or [], server_key or [])
    if web and as_json:
        raise InputError("--web and --json are two ways to show it: choose one.")
    if not web and (len(robots) > 1 or port is not None):
        raise InputError("several addresses and --port are for the browser: add --web.")
    with contextlib.suppress(KeyboardInterrupt):
        if web:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with web_page(robots, port, browser):
                threading.Event().wait()
        else:
            _in_terminal(robots[0], as_json)


@contextlib.contextmanager
def web_page(
    robots: "list[Robot]", port: int | None, browser: bool, quiet: bool = False
) -> Iterator[None]:
    """Unless `quiet`, it says what becomes of each robot's connection."""
    import webbrowser

    from robot_runtime.telemetry.text import printable
    from robot_runtime.web.server import serving

    announced = threading.Event()

    def tell(news: str) -> None:
        if not quiet and announced.wait():
            with contextlib.suppress(OSError):  # the page matters more than the terminal
                print(f"{printable(news)}\n", end="", file=sys.stderr, flush=True)

    with serving(robots, port, tell) as url:
        print(f"The monitor is at {url}", flush=True)
        announced.set()
        # With no display, Python would start a text browser in this terminal.
        displays = map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
        if browser and (sys.platform != "linux" or any(displays)):
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        yield


def _robots(addresses: list[str], keys: list[Path], server_keys: list[str]) -> "list[Robot]":
    from robot_runtime.web.link import Robot

    for option, given in (("--key", keys), ("--server-key", server_keys)):
        if len(given) not in (0, 1, len(addresses)):
            raise InputError(
                f"{option} is given {len(given)} times for {len(addresses)} addresses. Give it "
                "once, or once for each address in their order."
            )
    robots = []
    for index, written in enumerate(addresses):
        name, _, address = written.partition("=")
        if "://" in name or not address:
            name = address = written
        own = keys[index % len(keys)] if keys else None
        theirs = server_keys[index % len(server_keys)] if server_keys else None
        if theirs in NO_KEY:
            own = theirs = None
        robots.append(Robot(name or address, address, own, theirs))
    return robots


def _in_terminal(robot: "Robot", as_json: bool) -> None:
    from rich.console import Console

    from robot_runtime.telemetry import Client
    from robot_runtime.telemetry.monitor import PATIENCE_SECONDS, watch
    from robot_runtime.telemetry.text import printable

    with Client(robot.address, key=robot.key, server_key=robot.server_key) as client:
        if as_json:
            if not (first := client.receive(PATIENCE_SECONDS)):
                print(
                    f"warning: nothing from {printable(robot.address)} yet. Check that the daemon "
                    "is running there, and whether it needs --key and --server-key. Still trying.",
                    file=sys.stderr,
                )
            for topic, body in itertools.chain([first] if first else [], client):
                print(json.dumps({**body, "topic": topic}, default=repr, skipkeys=True), flush=True)
        else:
            watch(client, robot.name, Console())
