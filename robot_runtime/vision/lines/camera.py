"""A camera that measures level bearings to vertical lines, however it is tilted."""

import math
import statistics
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Vector
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.vision.lines.extractor import LineExtractor, Lines
from robot_runtime.vision.lines.levelling import Levelling
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.mirror.panorama import Ring


class Attitude(NamedTuple):
    """The x and y of the unit vertical in the robot's axes, if the camera sat as configured."""

    now: Vector
    usual: Vector  # the lean of the mast


class LineCamera:
    """Learns the lean of the mast, and keeps its extractor's panorama about upright."""

    def __init__(
        self,
        settings: OmniSettings,
        ring: Ring,
        shape: tuple[int, int],
        mask: NDArray[np.uint8] | None = None,
        as_published: bool = False,
    ) -> None:
        self._ring, self._shape, self._mask = ring, shape, mask
        self._as_published = as_published
        self._configured = Levelling.of(settings, ring)
        self.attitude = Attitude(np.zeros(2), np.zeros(2))
        self.pictures = 0  # whose tilt was measured
        self._next_tilt: Vector | None = None  # for which to lay the panorama out again
        self._first_ups: list[tuple[float, float]] = []
        radii = np.linspace(1.0, 2 * ring.radii[1], 400)
        self._horizon_radius = radii[np.nanargmin(np.abs(self._configured.heights(radii)))]
        self.handedness, self._forward = self._configured.handedness, self._configured.forward
        self._lay_out(self._configured)

    def extract(self, pixels: NDArray[np.uint8], heading: float | None = None) -> Lines:
        """See `LineExtractor.extract`."""
        if self._next_tilt is not None:
            self._lay_out(self.extractor.levelling.tilted(self._next_tilt))
        lines = self.extractor.extract(pixels, heading)
        x, y = lines.tilt.tolist()
        length = math.sqrt(1 + x * x + y * y)
        up = [(a * x + b * y + c) / length for a, b, c in self._robot_from_upright[:2].tolist()]
        usual = self._learn_lean(*up) if lines.tilt_measured else self.attitude.usual
        self.attitude = Attitude(np.array(up), usual)
        settled = self.pictures >= PARAMETERS.lean_settling_frames
        if settled and math.dist(usual.tolist(), self._laid_out_up) > PARAMETERS.relevel_rad:
            x, y = usual.tolist()
            axis = np.array([x, y, math.sqrt(1 - x * x - y * y)]) @ self._robot_from_upright
            self._next_tilt = axis[:2] / axis[2]
        return lines

    def bearings(self, lines: Lines) -> Vector:
        """Counter-clockwise from forward."""
        return self.handedness * (lines.angles - self._forward)

    def centre_jacobians(self, lines: Lines) -> Vector:
        """Radians of bearing for each pixel of error in the centre.

        Such an error also looks like a tilt. This is the part that remains after levelling.
        """
        return np.asarray(np.hypot(1.0, lines.heights) / self._horizon_radius)

    def lean_deg(self) -> tuple[float, float]:
        """The roll and the pitch that the camera has beyond its configured rotation."""
        x, y = self.attitude.usual.tolist()
        roll = math.atan2(y, math.sqrt(1 - x * x - y * y))
        pitch = -math.asin(x)
        return math.degrees(roll), math.degrees(pitch)

    def _learn_lean(self, x: float, y: float) -> Vector:
        """The running mean of the vertical, with clipped innovations."""
        self.pictures += 1
        if self.pictures <= PARAMETERS.lean_settling_frames:
            self._first_ups.append((x, y))
            return np.array(
                [statistics.median(axis) for axis in zip(*self._first_ups, strict=True)]
            )
        usual_x, usual_y = self.attitude.usual.tolist()
        x, y = x - usual_x, y - usual_y
        share = min(PARAMETERS.max_lean_innovation_rad / max(math.hypot(x, y), 1e-9), 1.0)
        share /= min(self.pictures, PARAMETERS.lean_memory_frames)
        return np.array([usual_x + share * x, usual_y + share * y])

    def _lay_out(self, levelling: Levelling) -> None:
        self.extractor = LineExtractor(
            self._ring, self._shape, self._mask, levelling, self._as_published
        )
        real_from_robot = self._configured.model.mirror_from_robot
        # The sign makes the upright camera's axis point up.
        self._robot_from_upright = (
            levelling.axis_sign * real_from_robot.T @ levelling.real_from_upright
        )
        self._laid_out_up = self._robot_from_upright[:2, 2].tolist()
        self._next_tilt = None
