"""Recognises degrees where radians belong. Each test needs evidence that no glitch can give."""

import math
from pathlib import Path

from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Odometry, Velocity

TURN = 2 * math.pi + 0.1
STRIDE = 0.05  # metres over which the direction of travel is measured
WINDOW = 0.2  # seconds over which the rate of turn is measured
TOO_FAST = (12.0, 720.0)  # beyond a robot in rad/s, and within reach in degrees a second


class DegreeCheck:
    """Sees every sample of one file, in constant memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._column, self._largest = "", 0.0
        self._seen = self._beyond = 0
        self._was_fast = False
        self._stride_from: Odometry | None = None
        self._window_from: Odometry | None = None
        self._strides = 0
        self._misfits = [0.0, 0.0, 0.0]  # of the travel to: yaw as radians, as degrees, no yaw

    def add(self, sample: Odometry | Velocity | Bearings) -> None:
        if isinstance(sample, Bearings):
            self._column = "bearing"
            for angle in map(abs, sample.angles.tolist()):
                self._count(angle, 2 * TURN < angle <= 360)
        elif isinstance(sample, Velocity):
            self._column, fast = "omega", TURN < abs(sample.turn) <= TOO_FAST[1]
            self._count(abs(sample.turn), fast and self._was_fast)
            self._was_fast = fast
        elif math.isfinite(sample.time + sample.x + sample.y + 2 * sample.yaw):
            self._column, self._largest = "yaw", max(self._largest, abs(sample.yaw))
            self._travel(sample)
            self._turn(sample)

    def finish(self) -> None:
        """Raises InputError if the angles are degrees."""
        share = self._beyond / max(self._seen, 1)
        if self._column == "yaw":
            radians, degrees, unturned = self._misfits
            follows = degrees < min(0.1 * radians, 0.5 * unturned)
            follows &= self._strides >= 10 and radians > 0.1 * self._strides
            found = follows or (self._largest > TURN and self._beyond >= 5 and share > 0.5)
        elif self._column == "omega":
            found = share > 0.5 or (self._beyond >= 10 and share > 0.03)
        else:
            found = self._beyond >= 2 and share > 0.2
        if found:
            raise InputError(
                f"{self._path}: {self._column} reaches {self._largest:.4g} and looks like degrees, "
                f"where radians belong. Convert it, or call the column {self._column}_deg."
            )

    def _count(self, size: float, beyond: bool) -> None:
        self._seen, self._beyond = self._seen + 1, self._beyond + beyond
        self._largest = max(self._largest, size) if beyond else self._largest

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
