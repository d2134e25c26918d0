"""`omni.calibration` and `stereo.calibration`: a file's name in place of its numbers."""

import logging
from pathlib import Path
from typing import Any

from robot_runtime.errors import InputError

logger = logging.getLogger(__name__)

# What a calibration decides.
REPLACED = {
    "omni": ("centre", "xi", "focal", "aspect", "distortion"),
    "stereo": ("focal", "centre", "baseline", "raw"),
}


def expand_calibration(section: str, settings: dict[str, Any], origin: str) -> None:
    """Put the numbers in place of the name, so that a log of the run needs no other file."""
    key, names = f"{section}.calibration", settings.pop("calibration")
    names = names if isinstance(names, list) and section == "stereo" else [names]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{origin}: {key} must name a file. Put its path in quotes.")
    # A mirror that is put back on its mast has a new centre, but the same shape.
    fixed = [name for name in REPLACED[section] if (section, name) != ("omni", "centre")]
    if twice := [f"{section}.{name}" for name in fixed if name in settings]:
        raise InputError(f"{origin}: {key} gives {', '.join(twice)} too. Remove one or the other.")

    # Few configurations need these, and they import numpy.
    from robot_runtime.configuration.cameras.formats import read_calibration
    from robot_runtime.configuration.cameras.imported import first_wide, import_head, import_mirror

    calibration = read_calibration([Path(name) for name in names])
    cameras = calibration.cameras
    for doubt in calibration.doubts:
        logger.warning("%s assumes that %s, given to `robot-runtime calibrate import`", key, doubt)
    try:
        if section == "stereo":
            found = import_head(cameras)
        else:
            found = import_mirror(cameras[first_wide(cameras)], ring_in(settings))
    except ValueError as error:
        cure = "See `robot-runtime calibrate import`"
        raise InputError(f"{origin}: {key}, {' and '.join(names)}: {error}. {cure}.") from error
    settings |= found.settings | settings


def ring_in(settings: dict[str, Any]) -> tuple[float, float] | None:
    """`radii`, from a table that is not checked yet."""
    match settings.get("radii"):
        case [int() | float() as inner, int() | float() as outer] if inner < outer:
            return inner, outer
    return None
