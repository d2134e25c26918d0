"""The path so far, beside dead reckoning, in bounded memory."""

import math

import numpy as np

from robot_runtime.telemetry.codec import Body
from robot_runtime.web.readings import Floats, number, numbers, rotation

MOST_POINTS = 20_000
FIRST_SPACING, WIDEST_SPACING = 0.04, 0.64  # m


class DrawnPath:
    """Each point is x, y, z, the same by dead reckoning, and 1 where the path begins anew.

    Dead reckoning has a frame of its own, so it is laid onto the first pose received, and
    again after the robot has been lost.
    """

    def __init__(self) -> None:
        self.points: list[list[float]] = []
        self._spacing = FIRST_SPACING
        self._time = -math.inf
        self._map_from_odom: tuple[Floats, Floats] | None = None

    def add(self, pose: Body) -> list[float] | None:
        """The new point, if the robot has moved far enough for one."""
        time = number(pose.get("time")) or 0.0
        if self._time - 3 < time < self._time:  # a frame's pose, behind those predicted since
            return None
        self._time = time
        if pose["state"] == "lost":
            self._map_from_odom = None
            return None
        position = numbers(pose["position"], 3)
        odom = numbers(pose.get("odom_position", pose["position"]), 3)
        begins = self._map_from_odom is None
        if self._map_from_odom is None:
            facing = pose["orientation"]
            turn = rotation(facing) @ rotation(pose.get("odom_orientation", facing)).T
            self._map_from_odom = turn, position - turn @ odom
        reckoned = self._map_from_odom[0] @ odom + self._map_from_odom[1]
        point = [*np.append(position, reckoned).round(3).tolist(), int(begins)]
        if not self._is_news(point):
            return None
        self.points.append(point)
        return point

    def thin(self) -> bool:
        """If the points are too many, space them wider, and in the end forget the oldest."""
        if len(self.points) <= MOST_POINTS:
            return False
        kept = MOST_POINTS * 9 // 10
        while len(self.points) > kept and self._spacing < WIDEST_SPACING:
            self._spacing *= 2
            dense, self.points = self.points, []
            for point in dense:
                if self._is_news(point):
                    self.points.append(point)
        del self.points[:-kept]
        return True

    def _is_news(self, point: list[float]) -> bool:
        if point[6] or not self.points:
            return True
        last = self.points[-1]
        return (
            max(math.dist(point[:3], last[:3]), math.dist(point[3:6], last[3:6])) >= self._spacing
        )
