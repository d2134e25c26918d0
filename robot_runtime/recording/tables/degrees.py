"""Recognises degrees where radians belong. Each test needs evidence that no glitch can give."""

import math
from collections.abc import Container
from pathlib import Path

from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Odometry, Velocity

TURN = 2 * math.pi + 0.1
STRIDE = 0.05  # metres over which the direction of travel is measured
WINDOW = 0.2  # seconds over which the rate of turn is measured
ASIDE = 0.3  # radians beyond the field of view, where no bearing can be
TOO_FAST = (12.0, 720.0)  # beyond a robot in rad/s, and within reach in degrees a second


class DegreeCheck:
    """Sees every sample of one file, in constant memory."""

    def __init__(self, path: Path, field_of_view_deg: float = 360.0) -> None:
        self._path, self._edge = path, math.radians(field_of_view_deg) / 2 + ASIDE
        self._column, self._largest = "", 0.0
        self._seen = self._beyond = 0  # all, and those that cannot be radians
        self._odd = self._turning = 0  # those that hardly can, and speeds that are not zero
        self._last_rate = 0.0
        self._stride_from: Odometry | None = None
        self._window_from: Odometry | None = None
        self._strides = 0
        self._misfits = [0.0, 0.0, 0.0]  # of the travel to: yaw as radians, as degrees, no yaw

    def add(self, sample: Odometry | Velocity | Bearings) -> None:
        if isinstance(sample, Bearings):
            self._column = "bearing"
            for angle in map(abs, sample.angles.tolist()):
                self._seen += 1
                if angle <= 360:
                    self._largest = max(self._largest, angle)
                    self._beyond += angle > 2 * TURN
                    self._odd += abs(math.remainder(angle, math.tau)) > self._edge
        elif isinstance(sample, Velocity):
            rate = abs(sample.turn) if abs(sample.turn) <= TOO_FAST[1] else 0.0
            self._column, sustained, self._last_rate = "omega", min(rate, self._last_rate), rate
            self._seen, self._turning = self._seen + 1, self._turning + (rate > 0)
            self._beyond += sustained > TOO_FAST[0]
            self._odd += sustained > TURN
            self._largest = max(self._largest, sustained)
        elif math.isfinite(sample.time + sample.x + sample.y + 2 * sample.yaw):
            self._column, self._largest = "yaw", max(self._largest, abs(sample.yaw))
            self._travel(sample)
            self._turn(sample)

    def finish(self, labelled: Container[str] = ()) -> list[str]:
        """Raises InputError if the angles are degrees, and returns a warning if they may be.

        A column that is `labelled` with its unit is never refused.
        """
        share, odd_share = self._beyond / max(self._seen, 1), self._odd / max(self._seen, 1)
        if self._column == "yaw":
            radians, degrees, unturned = self._misfits
            follows = degrees < min(0.1 * radians, 0.5 * unturned)
            follows &= self._strides >= 10 and radians > 0.1 * self._strides
            found = follows or (self._largest > TURN and self._beyond >= 5 and share > 0.5)
            doubted = False
        elif self._column == "omega":
            found = share > 0.5 or (self._beyond >= 10 and share > 0.03)
            found |= self._beyond >= max(25, 0.1 * self._turning)
            doubted = self._odd >= 10  # a robot can spin so fast, but few do
        else:
            doubted = self._odd >= 10 and odd_share > 0.3
            found = (self._beyond >= 2 and share > 0.2) or (doubted and self._largest > TURN)
        problem = f"{self._path}: {self._column} reaches {self._largest:.4g} and"
        cure = f"it, or call the column {self._column}_deg"
        if found and self._column not in labelled:
            raise InputError(f"{problem} looks like degrees, where radians belong. Convert {cure}.")
        return [f"{problem} may be in degrees. If so, convert {cure}"] if found or doubted else []

    def _travel(self, pose: Odometry) -> None:
        """An unwrapped yaw may have any size, but a robot drives the way that it faces."""
        start = self._stride_from = self._stride_from or pose
        if math.hypot(pose.x - start.x, pose.y - start.y) >= STRIDE:
            way = math.atan2(pose.y - start.y, pose.x - start.x)
            for index, yaw in enumerate((pose.yaw, math.radians(pose.yaw), 0.0)):
                self._misfits[index] += math.sin(way - yaw) ** 2  # backwards is as good
            self._stride_from, self._strides = pose, self._strides + 1

    def _turn(self, pose: Odometry) -> None:
        start = self._window_from = self._window_from or pose
        if abs(elapsed := pose.time - start.time) >= WINDOW:
            if (rate := abs((pose.yaw - start.yaw) / elapsed)) > 0.5:
                self._seen += 1
                self._beyond += TOO_FAST[0] < rate <= TOO_FAST[1]
            self._window_from = pose
