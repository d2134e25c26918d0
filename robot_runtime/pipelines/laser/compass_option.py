"""The compass, if it is on. Otherwise its kernel is never compiled."""

from collections import Counter
from typing import TYPE_CHECKING

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer

if TYPE_CHECKING:
    from robot_runtime.pipelines.laser.compass import LaserCompass


def compass_for(
    configuration: Configuration, path: OdometryBuffer, rejected: Counter[str]
) -> "LaserCompass | None":
    if not configuration.laser.compass:
        return None
    from robot_runtime.pipelines.laser.compass import LaserCompass

    return LaserCompass(configuration, path, rejected)
