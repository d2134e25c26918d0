"""Ground that is not flat, and how a robot sits on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

CELL = 0.25  # metres between heights
HALF_BASE = 0.3  # metres from the robot's centre to its wheels, along and across


@dataclass(frozen=True, eq=False)
class Ground:
    """A height map: bilinear between the heights, and beyond them as at their edge."""

    heights: Floats  # by y, then x. The origin is in the middle

    def height(self, places: Floats) -> Floats:
        last = np.array(self.heights.shape[::-1]) - 1
        cells = (places / CELL + last / 2).clip(0, last - 1e-9)
        (column, row), (right, up) = cells.astype(int).T, (cells % 1).T
        lower, upper = (
            self.heights[r, column] * (1 - right) + self.heights[r, column + 1] * right
            for r in (row, row + 1)
        )
        return np.asarray(lower * (1 - up) + upper * up)

    def steepest(self) -> float:
        slopes = [np.abs(np.diff(self.heights, axis=axis)).max() / CELL for axis in (0, 1)]
        return float(np.hypot(*slopes))

    def poses_on(self, path: Floats) -> Floats:
        """map_from_robot for rows of x, y and yaw: the plane through the robot's wheels."""
        ahead = np.column_stack([np.cos(path[:, 2]), np.sin(path[:, 2])])
        axes, middle = [], np.zeros(len(path))
        for along in (ahead, ahead[:, ::-1] * [-1, 1]):
            near, far = (self.height(path[:, :2] + s * HALF_BASE * along) for s in (-1, 1))
            axes.append(np.column_stack([along, (far - near) / (2 * HALF_BASE)]))
            middle += (near + far) / 4
        forward, up = (
            axis / np.linalg.norm(axis, axis=1, keepdims=True)
            for axis in (axes[0], np.cross(axes[0], axes[1]))
        )
        poses = np.tile(np.eye(4), (len(path), 1, 1))
        place = np.column_stack([path[:, :2], middle])
        poses[:, :3] = np.stack([forward, np.cross(up, forward), up, place], axis=2)
        return poses


FLAT = Ground(np.zeros((2, 2)))
