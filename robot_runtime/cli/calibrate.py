"""`robot-runtime calibrate`."""

import importlib

import typer

# Each is the function `calibrate_NAME` in the module of that name.
SUBCOMMANDS: tuple[str, ...] = ("drive", "mirror", "stereo", "rig", "import")

calibrate = typer.Typer(
    help="Find a camera's settings, and write them to a configuration.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
for _subcommand in SUBCOMMANDS:
    _name = f"calibrate_{_subcommand}"
    _module = importlib.import_module(f"robot_runtime.cli.{_name}")
    _context = getattr(_module, "CONTEXT", None)
    calibrate.command(_subcommand, context_settings=_context)(getattr(_module, _name))
