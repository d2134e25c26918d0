"""The `robot-runtime` command."""

import importlib
import os
import sys
from typing import Any

import typer
from typer.core import TyperGroup

from robot_runtime.errors import InputError

# Each is the function, or the group of commands, of the same name in the module of the same name.
COMMANDS: tuple[str, ...] = (
    "demo",
    "run",
    "replay",
    "batch",
    "export",
    "align-map",
    "lines",
    "calibrate",
    "simulate",
    "monitor",
    "ctl",
    "keygen",
    "doctor",
    "install-service",
)


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """typer takes an EOFError for Ctrl-D and says only "Aborted!", but no command prompts."""
        try:
            return super().invoke(ctx)
        except EOFError as error:
            raise RuntimeError(f"a file or a pipe ended too early: {error}") from error


def main() -> None:
    # BLAS threads only spin on matrices this small, and their number changes a sum's last bit, and
    # so a replay. This must precede the first import of numpy.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # So must this, which holds every kind of picture to recording.limits.MOST_PIXELS.
    os.environ.setdefault("OPENCV_IO_MAX_IMAGE_PIXELS", "128000000")
    application = typer.Typer(
        cls=_Commands,
        help="Visual SLAM for ground robots: camera and wheels in, poses and maps out.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in COMMANDS:
        name = command.replace("-", "_")
        module = importlib.import_module(f"robot_runtime.cli.{name}")
        if isinstance(entry := getattr(module, name), typer.Typer):
            application.add_typer(entry, name=command)
        else:
            application.command(command, context_settings=getattr(module, "PARSING", None))(entry)
    try:
        application(prog_name="robot-runtime")
    except InputError as error:
        print(f"robot-runtime: {error}", file=sys.stderr)
        sys.exit(2)
