"""robot-runtime run"""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.options import Overrides
from robot_runtime.errors import InputError

SWITCH_SECONDS = 0.0005  # Python's own 5 ms would let any thread hold a pose up for that long


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The robot's TOML file.")],
    overrides: Overrides = None,
) -> None:
    """Run the daemon, on the robot's devices or on source.recording."""
    on_signals(lambda: sys.exit(0))  # until the daemon runs, there is nothing to close

    import asyncio

    from robot_runtime.recording.source import load_for_playing
    from robot_runtime.service.daemon import Daemon
    from robot_runtime.service.systemd import start_logging

    daemon = Daemon(load_for_playing(config, overrides or ()), str(config))
    start_logging()
    sys.setswitchinterval(SWITCH_SECONDS)
    on_signals(daemon.stop)
    despite_hung_threads(lambda: asyncio.run(daemon.run()))


def on_signals(action: Callable[[], None]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, lambda *_: action())


def despite_hung_threads(work: Callable[[], None]) -> None:
    """Python's tidy exit can crash under a thread that is still in a driver or the compiler."""
    code = 0
    try:
        work()
    except Exception as error:
        if threading.active_count() == 1:
            raise
        code = 2 if isinstance(error, InputError) else 1
        message = f"robot-runtime: {error}" if code == 2 else traceback.format_exc()
        print(message, file=sys.stderr)
    if code or threading.active_count() > 1:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(code)
