"""A camera that measures level bearings to vertical lines, however it is tilted."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Vector
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.vision.lines.extractor import LineExtractor, Lines
from robot_runtime.vision.lines.levelling import Levelling
from robot_runtime.vision.mirror.panorama import Ring

LEAN_MEMORY = 500  # pictures
LARGEST_PULL = 0.02  # radians that one picture counts for, so that a ramp is hardly a lean
SETTLING = 5  # pictures before which the lean is their median
RELEVELLED = 0.07  # radians of lean beyond which the panorama is laid out afresh


class Attitude(NamedTuple):
    """The x and y of the unit vertical in the robot's axes, if the camera sat as configured."""

    now: Vector
    usual: Vector  # the lean of the mast


class LineCamera:
    """Learns the lean of the mast, and keeps its extractor's panorama about upright."""

    def __init__(
        self, settings: OmniSettings, ring: Ring, shape: tuple[int, int],
        mask: NDArray[np.uint8] | None = None, as_published: bool = False,
    ) -> None:  # fmt: skip
        self._view, self._as_published = (ring, shape, mask), as_published
        self._configured = Levelling.of(settings, ring)
        self._first: list[Vector] = []
        self._relevel: Vector | None = None  # the tilt to lay the panorama out for next
        self.attitude, self.pictures = Attitude(np.zeros(2), np.zeros(2)), 0
        radii = np.linspace(1.0, 2 * ring.radii[1], 400)
        self._horizon = radii[np.nanargmin(np.abs(self._configured.heights(radii)))]
        robot_from_upright = self._configured.robot_from_upright
        # 1 if image angles grow with the bearing, and the image angle of straight ahead.
        self.handedness = 1 if np.linalg.det(robot_from_upright) > 0 else -1
        self._forward = math.atan2(robot_from_upright[0, 1], robot_from_upright[0, 0])
        self._lay_out(self._configured)

    def extract(self, pixels: NDArray[np.uint8], heading: float | None = None) -> Lines:
        """See `LineExtractor.extract`."""
        if self._relevel is not None:
            self._lay_out(self.extractor.levelling.tilted(self._relevel))
        lines = self.extractor.extract(pixels, heading)
        x, y = lines.tilt.tolist()
        up = self._robot_from_upright[:2] @ (x, y, 1.0) / math.sqrt(1 + x * x + y * y)
        self.attitude = Attitude(
            up, self._learn(up) if lines.tilt_measured else self.attitude.usual
        )
        if self.pictures >= SETTLING and math.dist(self.attitude.usual, self._level) > RELEVELLED:
            x, y = self.attitude.usual.tolist()
            axis = np.array([x, y, math.sqrt(1 - x * x - y * y)]) @ self._robot_from_upright
            self._relevel = axis[:2] / axis[2]
        return lines

    def bearings(self, lines: Lines) -> Vector:
        """Counter-clockwise from forward."""
        return self.handedness * (lines.angles - self._forward)

    def centre_jacobians(self, lines: Lines) -> Vector:
        """Radians of bearing for each pixel of error in the centre.

        Such an error also looks like a tilt, and this is what levelling leaves of it.
        """
        return np.asarray(np.hypot(1.0, lines.heights) / self._horizon)

    def lean_deg(self) -> tuple[float, float]:
        """The roll and the pitch that the camera has beyond its configured rotation."""
        x, y = self.attitude.usual.tolist()
        roll, pitch = math.atan2(y, math.sqrt(1 - x * x - y * y)), -math.asin(x)
        return math.degrees(roll), math.degrees(pitch)

    def _learn(self, up: Vector) -> Vector:
        self.pictures += 1
        if self.pictures <= SETTLING:
            self._first.append(up)
            return np.asarray(np.median(self._first, axis=0))
        pull = up - self.attitude.usual
        share = min(LARGEST_PULL / max(math.hypot(*pull.tolist()), 1e-9), 1.0)
        return self.attitude.usual + pull * (share / min(self.pictures, LEAN_MEMORY))

    def _lay_out(self, levelling: Levelling) -> None:
        self.extractor = LineExtractor(*self._view, levelling, self._as_published)
        real_from_robot = self._configured.model.mirror_from_robot
        # Its sign is such that the axis becomes the direction up.
        self._robot_from_upright = (
            levelling.axis_sign * real_from_robot.T @ levelling.real_from_upright
        )
        self._level = self._robot_from_upright[:2, 2].tolist()
        self._relevel = None
