"""Renders a world as a parabolic mirror shows it."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.simulation.world import HEIGHT, WALL_SPACING, Floats, World

DIRECTIONS = 2880
FLOOR, CEILING, SURROUND, MAST = 85, 140, 12, 25  # grey levels
MAST_HALF_WIDTH = math.radians(3)
NOISE = 2.5


class MirrorCamera:
    """Draws a panorama by direction and radius, and bends it into the ring."""

    def __init__(
        self, settings: OmniSettings, shape: tuple[int, int], mast: float | None = None
    ) -> None:
        """`mast` is the bearing of a post on the robot that hides a slice of the view."""
        assert settings.centre and settings.radii and settings.focal
        self._position, self._focal = settings.position, settings.focal
        inner, outer = settings.radii[0] - 2, settings.radii[1] + 3
        self._rows = np.arange(math.floor(inner) - 1, outer + 2, dtype=np.float32)[:, None]
        self._bearings = np.arange(DIRECTIONS + 1) * math.tau / DIRECTIONS
        rows, columns = np.indices(shape) - np.array(settings.centre[::-1])[:, None, None]
        radius, angle = np.hypot(rows, columns), np.arctan2(rows, columns)
        turn = 1 if settings.left_is_clockwise else -1
        bearing = (turn * (angle - math.radians(settings.forward_deg))) % math.tau
        self._map = (
            (bearing * DIRECTIONS / math.tau).astype(np.float32),
            (radius - self._rows[0]).astype(np.float32),
        )
        self._ring = np.minimum(radius - inner, outer - radius).clip(0, 1).astype(np.float32)
        self._mast = np.zeros(DIRECTIONS + 1, bool)
        if mast is not None:
            self._mast = np.cos(self._bearings - mast) > math.cos(MAST_HALF_WIDTH)

    def render(self, world: World, pose: Floats, random: np.random.Generator) -> NDArray[np.uint8]:
        """The picture from the robot's `pose`."""
        cos, sin, (forward, left, height) = math.cos(pose[2]), math.sin(pose[2]), self._position
        origin = pose[:2] + np.array([cos * forward - sin * left, sin * forward + cos * left])
        distance, place = world.cast(origin, pose[2] + self._bearings)
        panel = world.panels[np.searchsorted(world.panels[:, 0], place) - 1]
        on_panel = (panel[:, 0] <= place) & (place < panel[:, 1])

        def above(level: Floats | float) -> NDArray[np.bool_]:
            from_straight_down = np.arctan2(distance, height - level)
            radius = self._focal * np.tan(from_straight_down / 2)
            return np.asarray(self._rows > radius.astype(np.float32))

        wall = world.greys[(place // WALL_SPACING).astype(int)].astype(np.uint8)
        panorama = np.where(above(0.0), wall, np.uint8(FLOOR))
        painted = on_panel & above(panel[:, 2]) & ~above(panel[:, 3])
        np.copyto(panorama, panel[:, 4].astype(np.uint8), where=painted)
        np.copyto(panorama, CEILING, where=above(HEIGHT))
        panorama[:, self._mast] = MAST
        # About a pixel wide at the horizon, so that the ring is not aliased.
        smooth = cv2.blur(panorama, (3, 1))
        picture = cv2.remap(smooth, *self._map, cv2.INTER_LINEAR).astype(np.float32)
        blurred = cv2.GaussianBlur(SURROUND + (picture - SURROUND) * self._ring, (3, 3), 0.6)
        noisy = blurred + NOISE * random.standard_normal(picture.shape, np.float32)
        return np.asarray(np.rint(noisy).clip(0, 255), np.uint8)
