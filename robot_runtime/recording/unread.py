"""What a recording leaves open, and which of its files nothing has read."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

from robot_runtime.configuration.account import Account
from robot_runtime.configuration.schema import Configuration
from robot_runtime.recording.formats.detect import PICTURES
from robot_runtime.recording.streams import Streams

# The settings that place each sensor on the robot. A default is only a guess at these.
_MOUNTS = {
    "omni": ("position", "forward_deg", "left_is_clockwise"),
    "stereo": ("position",),
    "bearings": ("position",),
    "laser": ("position", "yaw_deg"),
    "imu": ("rotation_deg",),
}


def note_default_mounts(account: Account, configuration: Configuration, streams: Streams) -> None:
    taken = {"stereo" if name == "left" else name for name in configuration.streams}
    if streams.has("imu"):
        taken.add("imu")
    if streams.has("scan") and (configuration.laser.grid or configuration.laser.used):
        taken.add("laser")
    elif streams.has("scan"):
        account.unused.append("the scans' ranges, as laser.grid and laser.compass are off")
    for sensor in (name for name in _MOUNTS if name in taken):
        section = getattr(configuration, sensor)
        unset = (name for name in _MOUNTS[sensor] if name not in section.model_fields_set)
        if values := ", ".join(f"{sensor}.{n} = {json.dumps(getattr(section, n))}" for n in unset):
            account.assumed.append(f"{values}, as no setting says otherwise")


def note_unread_files(account: Account, folder: Path) -> None:
    used = {path.resolve() for path in account.files}
    above = {parent for path in used for parent in path.parents}

    def unread(place: Path, prefix: str) -> Iterator[str]:
        pictures = PICTURES if place.resolve() in used else ()
        with os.scandir(place) as entries:
            names = [e.name for e in entries if not e.name.lower().endswith(pictures)]
        for name in sorted(name for name in names if name[0] != "."):
            path = Path(os.path.realpath(place / name))
            if path in used:
                continue
            if path in above and not (place / name).is_symlink():
                yield from unread(place / name, f"{prefix}{name}/")
            else:
                yield prefix + name + "/" * path.is_dir()

    account.leave(folder, unread(folder, ""))
