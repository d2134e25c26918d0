"""Settings of the planar laser."""

from pydantic import StrictBool

from robot_runtime.configuration.estimator import Degrees, Delay, Offset
from robot_runtime.configuration.section import Section


class LaserSettings(Section):
    """The laser, and what it is used for."""

    compass: StrictBool = False
    """Hold the heading by the direction of the building's walls."""
    position: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    """The laser in the robot frame."""
    yaw_deg: Degrees = 0.0
    """The laser's forward, counter-clockwise from the robot's."""
    delay: Delay = 0.0
    """How much later than the wheels the scans are stamped, in seconds."""

    @property
    def used(self) -> bool:
        """Whether anything needs the scans."""
        return self.compass
