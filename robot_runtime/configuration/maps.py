"""Settings of saved maps."""

import math
from typing import Annotated

from pydantic import Field, StrictBool

from robot_runtime.configuration.section import Location, Number, Section
from robot_runtime.messages import PoseHint

LARGEST_COORDINATE = 1e7  # m: the largest northing of UTM
LARGEST_YAW = 6.3  # rad: a whole turn, rounded up. More was probably meant as degrees.
HINT_SIGMAS = 1.0, round(math.radians(30), 2)  # of a pose that a person judges by eye

Coordinate = Annotated[Number, Field(ge=-LARGEST_COORDINATE, le=LARGEST_COORDINATE)]
Yaw = Annotated[Number, Field(ge=-LARGEST_YAW, le=LARGEST_YAW)]
Deviation = Annotated[Number, Field(gt=0, le=LARGEST_COORDINATE)]


def hint_fault(hint: PoseHint) -> str | None:
    """What is wrong with its numbers, by the same limits as the settings have."""
    if not (abs(hint.x) <= LARGEST_COORDINATE and abs(hint.y) <= LARGEST_COORDINATE):
        return f"x and y must be metres, within {LARGEST_COORDINATE:,.0f} of the origin"
    if not abs(hint.yaw) <= LARGEST_YAW:
        return f"yaw must be radians, within one turn, and {hint.yaw:g} is not"
    if not all(0 < sigma <= LARGEST_COORDINATE for sigma in (hint.position_sigma, hint.yaw_sigma)):
        return "a deviation must be finite and above zero"
    return None


class MapSettings(Section):
    """The map to start from, and the file that the daemon keeps."""

    load: Location = None
    """A saved map to start from, which must exist. `""`: none, not even the kept file or the one
    that a log holds."""
    frozen: StrictBool = False
    """Localise only: the map neither changes nor is written."""
    initial_pose: tuple[Coordinate, Coordinate, Yaw] | None = None
    """Where the robot stands as each run begins: x and y in metres, and yaw in radians. On a saved
    map it is a hint, which the camera must confirm. For a new map it sets the origin."""
    initial_pose_sigma: tuple[Deviation, Deviation] = HINT_SIGMAS
    """The standard deviations of that hint's position and yaw, in metres and radians."""
    save: Location = None
    """The file that the daemon keeps, and starts from if `load` is unset. It need not exist yet,
    and `replay` ignores it. `""`: none. Unset: only the installed service keeps one."""
    save_period: Annotated[Number, Field(ge=0.1, le=86_400)] = 30.0
    """Seconds between the daemon's saves."""
