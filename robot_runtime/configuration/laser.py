"""Settings of the planar laser."""

import math
from typing import Annotated

from pydantic import Field, StrictBool

from robot_runtime.configuration.estimator import Degrees, Delay, Offset
from robot_runtime.configuration.section import Number, Section


class LaserSettings(Section):
    """The laser, and what it is used for."""

    compass: StrictBool = False
    """Hold the heading by matching scans, and by the direction of the building's walls."""
    position: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    """The laser in the robot frame."""
    yaw_deg: Degrees = 0.0
    """The laser's forward, counter-clockwise from the robot's."""
    delay: Delay = 0.0
    """How much later than the wheels the scans are stamped, from −1 to 1 s."""
    grid: StrictBool = True
    """Draw an occupancy grid, if scans arrive."""
    cell: Annotated[Number, Field(ge=0.01, le=1)] = 0.05
    """The side of a cell of the grid, in metres."""

    @property
    def robot_from_laser(self) -> tuple[float, float, float]:
        """x, y and yaw."""
        return self.position[0], self.position[1], math.radians(self.yaw_deg)

    @property
    def used(self) -> bool:
        """Whether anything needs the scans."""
        return self.compass
