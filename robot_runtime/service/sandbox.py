"""What the unit's sandbox and its user keep the service from, though a person's shell has it."""

import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from robot_runtime.configuration.schema import Configuration
from robot_runtime.service.access import SOCKETS, socket_file

HOMES = ("/home", "/root", "/run/user")  # which ProtectHome hides
TEMPORARY = ("/tmp", "/var/tmp")  # of which PrivateTmp gives the service empty ones
FULL_PATHS = (("log", "directory"), ("source", "recording"), ("map", "load"), ("map", "save"))
_OWN_TEMPORARY = "the service has a temporary folder of its own"
_REINSTALL = (
    "Install with a Python outside the home folders, as in docs/setup.md: "
    "sudo /usr/bin/python3 -m venv --clear /opt/robot-runtime"
)


def python_paths() -> list[Path]:
    """The interpreter, its environment and library, and this package, which may be elsewhere."""
    places = *map(Path, (sys.executable, sys.prefix, sys.base_prefix)), Path(__file__).parents[1]
    return list(dict.fromkeys(path for place in places for path in (place, place.resolve())))


def is_within(path: Path, folders: tuple[str, ...]) -> bool:
    return any(map(path.is_relative_to, folders))


def start_obstacle(programs: list[Path]) -> str | None:
    """Why the unit could not run these."""
    for path in programs:
        if is_within(path, TEMPORARY):
            return (
                f"the service cannot start, as it does not see the temporary {path}. {_REINSTALL}"
            )
        for folder in reversed(path.parents):
            if not folder.stat().st_mode & stat.S_IXOTH:
                kind = "home folder" if is_within(folder, HOMES) else "folder"
                return (
                    f"the service cannot start, as its user may not enter the {kind} {folder} for "
                    f"{path}. {_REINSTALL}. Or open the folder to all: chmod o+x {folder}"
                )
    return None


def setting_obstacles(configuration: Configuration, writable: list[Path]) -> Iterator[str]:
    """One sentence for each address or path that would fail. The service may write `writable`."""
    binds = {"telemetry": configuration.telemetry.bind, "control": configuration.control.bind}
    binds |= {f"devices.{name}": table.get("bind") for name, table in configuration.devices.items()}
    for section, address in binds.items():
        if not (isinstance(address, str) and (path := socket_file(address))):
            continue
        hint = (
            f'Set {section}.bind = "ipc://{SOCKETS / path.name}", and put the users of its clients '
            "in the group robot-runtime"
        )
        if is_within(path, TEMPORARY):
            yield f"{_OWN_TEMPORARY}, which hides {address} from clients. {hint}"
        elif not any(map(path.is_relative_to, (SOCKETS, *writable))):
            yield f"the service may not create {address}. {hint}"
    for section, setting in FULL_PATHS:
        name = getattr(getattr(configuration, section), setting)
        if name and is_within(Path(name), TEMPORARY):
            yield (
                f"{_OWN_TEMPORARY}, which is emptied at each stop. "
                f"Set {section}.{setting} to a place other than {name}"
            )
