"""Telemetry as a page of the terminal."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from robot_runtime.telemetry.client import Client
from robot_runtime.telemetry.codec import Body
from robot_runtime.telemetry.text import describe_event, printable

STALE_SECONDS = 2.0
PATIENCE_SECONDS = 3.0
StatusRows = Iterator[tuple[str, str, bool]]  # label, value, whether all is well


def patience(body: Body) -> float:
    """Seconds after which a message is stale. A large map tells when the next will come."""
    period = body.get("period")
    return STALE_SECONDS + (period - 1 if isinstance(period, int | float) and period > 1 else 0)


def watch(client: Client, address: str, console: Console) -> None:
    """Redraw until interrupted. Into a pipe or a file, print one page a second."""
    view = TerminalPage(address)
    with Live(console=console, auto_refresh=False, transient=True) as live:
        while True:
            time.sleep(0.2 if console.is_terminal else 1.0)
            view.update(client.latest(0), time.monotonic())
            page = view.page(time.monotonic(), client.missed.total())
            if console.is_terminal:
                live.update(page, refresh=True)
            else:
                console.print(page, "")


class TerminalPage:
    """The newest message of each topic, and its age."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._started = time.monotonic()
        self._newest: dict[str, tuple[float, Body]] = {}

    def update(self, messages: dict[str, Body], now: float) -> None:
        self._newest.update({topic: (now, body) for topic, body in messages.items()})

    def page(self, now: float, missed: int = 0) -> RenderableType:
        title = Text(printable(self._address), "bold")
        if not self._newest:
            hint = ": is the daemon running there, and does it need --key and --server-key?"
            waited = now - self._started > PATIENCE_SECONDS
            return Group(title, Text(f"waiting for telemetry{hint if waited else ''}", "yellow"))
        table = Table.grid(padding=(0, 2))
        table.add_column(style="bold", overflow="fold")
        table.add_column(overflow="fold")
        for topic, describe in _DESCRIPTIONS.items():
            if topic not in self._newest:
                continue
            received, body = self._newest[topic]
            stale = topic != "event" and now - received > patience(body)
            if stale:
                table.add_row(topic, Text(f"STALE: nothing for {now - received:.0f} s", "bold red"))
            try:
                rows = list(describe(body))
            except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError):
                rows = [(topic, "a message that this release cannot read", False)]
            for label, value, well in rows:
                style = "dim" if stale else "" if well else "yellow"
                table.add_row(Text(printable(label)), Text(printable(value), style))
        if missed:
            table.add_row("missed", f"{missed} messages")
        return Group(title, table)


def _pose(pose: Body) -> StatusRows:
    x, y, z, w = pose["orientation"]
    heading = math.degrees(math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)))
    sigma = [math.sqrt(max(pose["covariance"][index], 0.0)) for index in (0, 7, 35)]
    yield "pose", f"{pose['state']} at time {pose['time']:.2f}", pose["state"] == "tracking"
    yield "  x", f"{pose['position'][0]:9.3f} ± {sigma[0]:.3f} m", True
    yield "  y", f"{pose['position'][1]:9.3f} ± {sigma[1]:.3f} m", True
    yield "  heading", f"{heading:9.2f} ± {math.degrees(sigma[2]):.2f}°", True


def _map(body: Body) -> StatusRows:
    spaced = f", sent every {body['period']:.0f} s" if body.get("period", 1) >= 1.5 else ""
    yield "map", f"{len(body['landmarks'])} landmarks{spaced}", True


def _health(health: Body) -> StatusRows:
    yield "health", health["state"], health["state"] == "ok"
    if verdict := health.get("integrity"):  # an older daemon has none
        yield "  integrity", verdict, verdict == "sound"
    for problem in health["problems"]:
        yield "  problem", problem, False
    for name, device in health["devices"].items():
        rates = _listed(device["rates"], "{} {:.1f} Hz")
        yield f"  {name}", f"{device['state']}, {rates}", device["state"] == "ok"
    yield "  frames", f"{health['frames']}, and {health['dropped_frames']} dropped", True
    yield "  step", _listed(health["step_ms"], "{} {:.2f} ms"), True
    yield "  rejected", _listed(health["rejected"], "{} {}"), True
    recording = health["recording"]
    yield (
        "  log",
        f"{recording['state']} {recording['run'] or ''}",
        recording["state"] == "recording",
    )
    if "map" in health:  # an older daemon keeps none
        yield from _map_file(health["map"])


def _map_file(kept: Body) -> StatusRows:
    text = f"{kept['state']} {kept['file'] or kept['loaded'] or ''}"
    if kept["saved_ago"] is not None:
        text += f", saved {kept['saved_ago']:.0f} s ago"
    elif kept["file"]:
        text += ", not saved in this run yet"
    yield "  map file", text, not kept["detail"]


def _event(event: Body) -> StatusRows:
    yield (
        "last event",
        describe_event(event),
        event["kind"] not in ("lost", "wheel_slip", "sensor_moved"),
    )


def _listed(values: dict[str, Any], form: str) -> str:
    return ", ".join(form.format(*item) for item in values.items()) or "none"


_DESCRIPTIONS: dict[str, Callable[[Body], StatusRows]] = {
    "pose": _pose,
    "map": _map,
    "health": _health,
    "event": _event,
}
