"""Wraps a panorama into the ring of a parabolic mirror, which every front end can read.

A parabolic mirror is conformal, so corners stay corners, and a column stays a straight line.
"""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.errors import InputError
from robot_runtime.vision.mirror.parameters import PARAMETERS

Grey = NDArray[np.uint8]
Floats = NDArray[np.float64]
Coordinates = NDArray[np.float32]

ELEVATIONS = np.arange(-89.9, 90, 0.05)  # degrees


class PanoramaWrapper:
    """Turns one camera's panoramas into rings. `settings` and `mask` describe the ring."""

    def __init__(self, settings: OmniSettings, shape: tuple[int, ...], mask: Grey | None) -> None:
        height, width = self.shape = shape
        size = f"the image has the size {width}x{height}"
        if width < 1.5 * height or height < 16:
            raise InputError(f"{size}, which is no panorama's. Mend omni.projection.")
        if mask is not None and mask.shape != shape:
            raise InputError(
                f"{size}, but the mask is {mask.shape[1]}x{mask.shape[0]}. Mend omni.mask."
            )
        shares = _shares(settings, height / width)
        shown = ELEVATIONS[(shares >= 0) & (shares <= 1)]
        lowest = max(PARAMETERS.lowest_deg, shown.min(initial=90.0))
        highest = min(PARAMETERS.highest_deg, shown.max(initial=-90.0))
        if highest - lowest < PARAMETERS.min_span_deg:
            raise InputError(
                f"{size} and shows under {PARAMETERS.min_span_deg:g} degrees near the horizon. "
                "Give the elevations of its top and bottom as omni.elevation_deg."
            )
        focal = float(np.clip(width / math.tau, *PARAMETERS.focal_range_px))
        radii = focal * np.tan(np.radians(90 + np.array([lowest, highest])) / 2)
        middle = math.ceil(radii[1]) + PARAMETERS.ring_border_px
        ring = {"centre": (float(middle),) * 2, "radii": tuple(radii.round(1).tolist())}
        model = {"xi": 1.0, "focal": focal, "aspect": 1.0, "distortion": (0.0,) * 4}
        self.settings = settings.model_copy(update={"projection": "mirror", **ring, **model})
        self._forward = settings.forward_deg

        # Sampling a much finer panorama would turn its texture into noise.
        self._step = max(1, int(width / (math.tau * focal)))
        self._size = width // self._step, height // self._step
        self._maps = self._lookup(middle, focal, shares)
        self.mask = None if mask is None else self.wrap(mask)

    def _lookup(self, middle: int, focal: float, shares: Floats) -> tuple[Coordinates, Coordinates]:
        """For each pixel of the ring, its column and its row in the shrunk panorama."""
        down, across = np.indices((2 * middle + 1,) * 2, np.float64) - middle
        elevations = 2 * np.degrees(np.arctan(np.hypot(across, down) / focal)) - 90
        rows = np.interp(elevations, ELEVATIONS, shares)
        columns = (self.degrees_right(np.degrees(np.arctan2(down, across))) + 180) / 360
        # Rows stop at the edge, where a black fill would make contrast; columns go round.
        rows = (rows * self._size[1] - 0.5).clip(0, self._size[1] - 1)
        return (columns * self._size[0] - 0.5).astype(np.float32), rows.astype(np.float32)

    def degrees_right(self, ring_deg: Floats) -> Floats:
        """How far right of the panorama's middle column these angles of the ring lie."""
        return (2 * self._forward - ring_deg + 180) % 360 - 180

    def wrap(self, pixels: Grey) -> Grey:
        """Every picture must have the size of the first."""
        small: cv2.typing.MatLike = pixels
        if self._step > 1:
            small = cv2.resize(pixels, self._size, interpolation=cv2.INTER_AREA)
        ring = cv2.remap(small, *self._maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        return np.asarray(ring, np.uint8)


def _shares(settings: OmniSettings, height_over_width: float) -> Floats:
    """How far down the picture each of ELEVATIONS lies: 0 at its top edge, 1 at its bottom."""
    up = np.radians(ELEVATIONS)
    half = math.pi * height_over_width
    ends = [half, -half]  # square pixels, with the horizon in the middle
    if settings.projection == "equirectangular":
        heights = up
        ends = [min(half, math.pi / 2), -min(half, math.pi / 2)]
    elif settings.xi is None:
        heights = np.tan(up)
    else:
        flat = np.cos(up) / np.maximum(settings.xi - np.sin(up), 1e-3)
        k1, k2 = settings.distortion[:2]
        heights = flat * (1 + k1 * flat**2 + k2 * flat**4)
        # Where the mirror's model folds back, nothing shows.
        heights = np.where(np.logical_and.accumulate(np.diff(heights, prepend=0) > 0), heights, 1e9)
        if settings.radii and settings.focal:
            ends = [radius / settings.focal for radius in settings.radii[::-1]]
    if settings.elevation_deg:
        ends = np.interp(settings.elevation_deg, ELEVATIONS, heights).tolist()
    return np.asarray((heights - ends[0]) / ((ends[1] - ends[0]) or 1e-9))
