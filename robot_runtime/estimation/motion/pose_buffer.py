"""The last few seconds of visual odometry, in six degrees of freedom."""

import bisect
from collections import deque
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.motion.parameters import PARAMETERS
from robot_runtime.geometry.se3 import inverse, local, retract


class _Entry(NamedTuple):
    time: float
    odom_from_robot: Matrix
    gaps: int  # how many steps so far the camera has not measured


class PoseBuffer:
    """Poses are interpolated between entries, and held beyond the first and the last."""

    def __init__(self) -> None:
        self._entries: deque[_Entry] = deque()

    def add(self, time: float, odom_from_robot: Matrix, measured: bool) -> None:
        """`measured`: the camera saw the step from the last entry. Stamps must rise."""
        entries = self._entries
        gaps = entries[-1].gaps + int(not measured) if entries else 0
        entries.append(_Entry(time, odom_from_robot, gaps))
        while len(entries) > 2 and entries[1].time < time - PARAMETERS.buffer_s:
            entries.popleft()

    def pose_at(self, time: float) -> Matrix:
        if not self._entries:
            return np.eye(4)
        before, after = self._around(time)
        if before is after:
            return after.odom_from_robot
        share = (time - before.time) / (after.time - before.time)
        step = local(before.odom_from_robot, after.odom_from_robot)
        return retract(before.odom_from_robot, share * step)

    def measured_between(self, start: float, end: float) -> Matrix | None:
        """start_from_end, if the camera has measured all of it."""
        if not self._entries or start < self._entries[0].time or end > self._entries[-1].time:
            return None
        if self._around(start)[0].gaps != self._around(end)[1].gaps:
            return None
        return inverse(self.pose_at(start)) @ self.pose_at(end)

    def _around(self, time: float) -> tuple[_Entry, _Entry]:
        """The entries before and after `time`. They are the same on an entry or beyond an end."""
        entries = self._entries
        index = bisect.bisect_left(entries, time, key=lambda entry: entry.time)
        after = entries[min(index, len(entries) - 1)]
        return (entries[index - 1] if index and time < after.time else after), after
