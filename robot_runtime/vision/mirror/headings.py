"""Chooses the frames from which a front end learns where the robot sees itself."""

from collections import deque

from robot_runtime.geometry.se2 import wrap
from robot_runtime.vision.mirror.parameters import PARAMETERS


class RecentHeadings:
    """The headings of the last few frames that were chosen."""

    def __init__(self) -> None:
        self._headings: deque[float] = deque(maxlen=PARAMETERS.headings_remembered)

    def add_if_new(self, heading: float) -> bool:
        """Whether the robot has turned so far that no edge of the world can be where it was."""
        for old in reversed(self._headings):
            if not abs(wrap(heading - old)) > PARAMETERS.min_turn_rad:
                return False
        self._headings.append(heading)
        return True
