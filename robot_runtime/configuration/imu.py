"""Settings of the inertial unit."""

from typing import Literal

from pydantic import StrictBool

from robot_runtime.configuration.estimator import Degrees, Delay
from robot_runtime.configuration.section import Section


class ImuSettings(Section):
    """The gyro, and the accelerometer if there is one. `health` names a value that is wrong."""

    use: StrictBool = True
    """Use the samples, if any arrive. They are logged either way."""
    rotation_deg: tuple[Degrees, Degrees, Degrees] = (0.0, 0.0, 0.0)
    """The unit's roll, pitch and yaw on the robot, whose x is forward and whose z is up."""
    delay: Delay = 0.0
    """How much later than the wheels the samples are stamped, from −1 to 1 s."""
    rate_unit: Literal["rad/s", "deg/s"] = "rad/s"
    """Of the rates."""
    acceleration_unit: Literal["m/s2", "g"] = "m/s2"
    """Of the accelerations, which include gravity."""
