"""robot-runtime install-service"""

import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robot_runtime.cli.progress import progress
from robot_runtime.errors import InputError

if TYPE_CHECKING:
    from robot_runtime.service.installation import Installation


def install_service(
    config: Annotated[
        str | None,
        typer.Argument(
            metavar="CONFIG",
            help="A TOML file, or a ready one such as atrv. Default: the one installed before.",
        ),
    ] = None,
    root: Annotated[
        Path, typer.Option(metavar="DIR", help="Write under this folder, and activate nothing.")
    ] = Path("/"),
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what would be done.")
    ] = False,
    compile_ahead: Annotated[
        bool,
        typer.Option("--compile/--no-compile", help="Compile now, so that the first boot is warm."),
    ] = True,
) -> None:
    """Install and enable the systemd unit, its user, its udev rules and the configuration."""
    from robot_runtime.service import installation

    plan = installation.plan_installation(Path(sys.argv[0]).absolute(), config, root)
    if not dry_run:
        installation.install(plan, root)
    for path in (*plan.files, installation.ENABLED):
        print("would write" if dry_run else "wrote", installation.under(root, path))
    this_machine = root.resolve() == Path("/")
    for command in installation.ACTIVATION if this_machine else ():
        if command[0] == "udevadm" and not installation.UDEV.exists():
            print("udev is not running, as in a container, so not running", *command)
            continue
        print("would run" if dry_run else "running", *command, flush=True)
        if not dry_run:
            _activate(command)
    if compile_ahead:
        cache = installation.under(root, installation.CACHE).absolute()
        verb = "would compile" if dry_run else "compiling"
        print(f"{verb} the kernels of {plan.configuration.pipeline} into {cache}", flush=True)
        if not dry_run:
            _compile(plan, cache)
    for note in plan.notes:
        print(note)
    for obstacle in plan.obstacles:
        print(f"warning: {obstacle}.")
    if not this_machine:
        print(f"Before it boots, create the user: systemd-sysusers --root {root}")
    elif plan.obstacles:
        print("Mend that, and install again.")
    elif not dry_run:
        print(f"It starts at every boot. To start it now: systemctl restart {installation.NAME}")


def _compile(plan: "Installation", cache: Path) -> None:
    from robot_runtime.service.compiler.pool import Compilation, CompilerError

    compilation = Compilation.of_pipeline(plan.configuration, plan.scans)
    try:
        with progress("compiling", compilation.progress):
            compilation.run(cache)
    except CompilerError as error:
        print(f"The service will compile the rest at its first start, since this failed: {error}")


def _activate(command: tuple[str, ...]) -> None:
    try:
        subprocess.run(command, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(
            f"{' '.join(command)} failed. The files are in place: once it is mended, run the "
            "commands that --dry-run lists."
        ) from error
