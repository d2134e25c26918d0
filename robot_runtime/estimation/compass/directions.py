"""Directions of walls: as a scan shows them, and as the filter knows them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

RIGHT_ANGLE = math.pi / 2
ASKEW = math.radians(0.5)  # of the walls in view, against the building
ALIKE_FOR = 1.0  # metres or radians of travel over which that error stays much the same


def folded(angle: float) -> float:
    """Into ±45°."""
    return (angle + RIGHT_ANGLE / 2) % RIGHT_ANGLE - RIGHT_ANGLE / 2


def lasting_variance(travel: float) -> float:
    """The same walls again have the same error again, so a short way since tells little."""
    return ASKEW**2 * max(1.0, ALIKE_FOR / travel)


class Walls(NamedTuple):
    """Those of one direction in one scan."""

    angle: float  # in the robot frame, modulo a right angle
    variance: float
    support: float  # metres
    share: float  # of all that is straight in the scan
    curved: float  # 1 if so

    @property
    def usable(self) -> bool:
        """It may be furniture, but in a room that mostly stands along the walls."""
        return not self.curved and self.support >= 0.2 and self.share >= 0.25

    @property
    def dominant(self) -> bool:
        return not self.curved and self.support >= 1.5 and self.share >= 0.55

    @property
    def strong(self) -> bool:
        """More than any piece of furniture."""
        return self.usable and self.support >= 3.0

    @property
    def telling(self) -> bool:
        return self.dominant or self.strong


@dataclass(eq=False)
class Direction:
    """That of the building, or of one of its wings."""

    slot: int  # in the filter's state
    seen_at: float  # the travel then
    weight: float = 0.0  # the travel over which it has been dominant


class Reading(NamedTuple):
    """The building's direction in the robot frame, at one instant of the wheels' path."""

    time: float
    wheels_yaw: float
    direction: Direction
    angle: float
    variance: float  # without ASKEW
