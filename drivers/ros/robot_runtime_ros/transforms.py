"""The transform from `map` to `odom` (REP 105), and the stamps under which it goes out.

AMCL post-dates its transform, so that a listener can look up the present. A listener then sees
each correction late, by the tolerance. So each transform also goes out under its pose's own stamp,
where `map` to `base_link` is then exactly that pose.
"""

from __future__ import annotations

import bisect
import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from robot_runtime_ros.parameters import NANOSECONDS, PARAMETERS
from robot_runtime_ros.rigid import Rigid, angle_between, compose, interpolate, inverse

# Nanoseconds added to the tolerance. tf2 refuses a stamp twice, and with a simulator's round stamps
# a post-dated one would be that of a later pose.
_ODD = 499


class Stamped(NamedTuple):
    stamp: int
    transform: Rigid


@dataclass
class _PostDated:
    stamp: int
    covered: int = 0  # times, each a nanosecond further out


class MapToOdom:
    """Takes the robot's own odometry and the daemon's poses, and gives what is to go on /tf."""

    def __init__(self, tolerance: float) -> None:
        self._ahead = round(tolerance * NANOSECONDS) + _ODD
        self._stamps: list[int] = []
        self._odometry: list[Rigid] = []
        self._waiting: deque[Stamped] = deque(maxlen=PARAMETERS.waiting_poses)
        self._post_dated: deque[_PostDated] = deque()
        self._map_from_odom: Rigid | None = None

    def add_odometry(self, stamp: int, odom_from_base: Rigid) -> list[Stamped]:
        """Stamps rise, except when ROS time has stepped back, and then all starts again."""
        if self._stamps and stamp <= self._stamps[-1]:
            for kept in (self._stamps, self._odometry, self._waiting, self._post_dated):
                kept.clear()
        self._stamps.append(stamp)
        self._odometry.append(odom_from_base)
        old = bisect.bisect_left(self._stamps, stamp - PARAMETERS.history_s * NANOSECONDS)
        del self._stamps[:old], self._odometry[:old]
        return self._release()

    def add_pose(self, stamp: int, map_from_base: Rigid) -> list[Stamped]:
        """A pose waits until the odometry has reached its stamp, which no other may have."""
        self._waiting.append(Stamped(stamp, map_from_base))
        return self._release()

    def drop_waiting(self) -> None:
        self._waiting.clear()

    def _release(self) -> list[Stamped]:
        transforms: list[Stamped] = []
        while self._waiting and self._stamps and self._waiting[0].stamp <= self._stamps[-1]:
            stamp, map_from_base = self._waiting.popleft()
            if stamp >= self._stamps[0]:
                transforms += self._transforms(stamp, map_from_base)
        return transforms

    def _odometry_at(self, stamp: int) -> Rigid:
        after = bisect.bisect_left(self._stamps, stamp)
        if self._stamps[after] == stamp:
            return self._odometry[after]
        start, end = self._stamps[after - 1 : after + 1]
        share = (stamp - start) / (end - start)
        return interpolate(self._odometry[after - 1], self._odometry[after], share)

    def _transforms(self, stamp: int, map_from_base: Rigid) -> list[Stamped]:
        odom_from_base = self._odometry_at(stamp)
        before = self._map_from_odom
        map_from_odom = self._map_from_odom = compose(map_from_base, inverse(odom_from_base))
        while self._post_dated and self._post_dated[0].stamp < stamp:
            self._post_dated.popleft()
        stamps = [stamp]
        if before and _is_jump(compose(before, odom_from_base), map_from_base):
            stamps += self._cover_post_dated()
        # A frame's pose may come after that of later odometry.
        if not self._post_dated or stamp + self._ahead > self._post_dated[-1].stamp:
            self._post_dated.append(_PostDated(stamp + self._ahead))
            stamps.insert(0, stamp + self._ahead)
        return [Stamped(each, map_from_odom) for each in stamps]

    def _cover_post_dated(self) -> list[int]:
        """Stamps on both sides of each transform that is still ahead.

        tf2 lets none be taken back. Uncovered, they would alternate with the new ones, and a
        listener would see the robot jump to and fro.
        """
        stamps = []
        for each in self._post_dated:
            each.covered += 1
            stamps += [each.stamp - each.covered, each.stamp + each.covered]
        return stamps


def _is_jump(before: Rigid, after: Rigid) -> bool:
    moved = math.dist(before.position, after.position)
    return moved > PARAMETERS.jump_m or angle_between(before, after) > PARAMETERS.jump_rad
