"""Finds the jumps of the published pose, so that each can have an event."""

import cmath
import math

from robot_runtime.estimation.slam.parameters import PARAMETERS
from robot_runtime.estimation.slam.tracking_state import Jump
from robot_runtime.geometry.se2 import wrap
from robot_runtime.messages import Pose
from robot_runtime.pipelines.estimate import heading_of


class JumpDetector:
    """A jump is motion that the `odom` pose did not make, and that the frame before did not make
    either: what goes on from frame to frame is driving that the odometry misses."""

    def __init__(self) -> None:
        self._last = 0j, 0.0

    def check(self, earlier: Pose | None, frame: Pose) -> Jump | None:
        """`earlier` was published just before the frame's pose. A lost pose has no jumps."""
        if earlier is None or "lost" in (earlier.state, frame.state):
            return None
        heading = heading_of(earlier.orientation)
        odom_heading = heading_of(earlier.odom_orientation)
        odom_shift = complex(*frame.odom_position[:2]) - complex(*earlier.odom_position[:2])
        odom_turn = wrap(heading_of(frame.odom_orientation) - odom_heading)
        shift = complex(*frame.position[:2]) - complex(*earlier.position[:2])
        shift -= odom_shift * cmath.rect(1.0, heading - odom_heading)
        turn = wrap(heading_of(frame.orientation) - heading - odom_turn)

        (last_shift, last_turn), self._last = self._last, (shift, turn)
        size = math.hypot(abs(shift), turn)
        change = math.hypot(abs(shift - last_shift), turn - last_turn)
        uncalibrated = PARAMETERS.uncalibrated_share * math.hypot(abs(odom_shift), odom_turn)
        if min(size, change) <= PARAMETERS.notable_correction + uncalibrated:
            return None
        return Jump((shift.real, shift.imag, 0.0), turn)
