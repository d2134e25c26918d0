"""One mirror picture, prepared for points: its pyramid, corners and panorama."""

import math
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import IndexRows, Indices, Matrix, summing_kernel
from robot_runtime.geometry.cameras.mirror import MirrorModel
from robot_runtime.vision.omni_points.harris import blurred, find_corners
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import Plane

Bytes = NDArray[np.uint8]

COLUMNS, ROWS = 320, 72  # of the panorama
SECTORS, BANDS = 24, 3  # round the ring and across it, over which points are spread

# On a small computer a second thread costs more than it saves, and the drivers need the cores.
cv2.setNumThreads(1)


class RingLayout:
    """The tables that all of one camera's pictures share. Pixels are those of the ring's crop."""

    def __init__(self, model: MirrorModel, shape: tuple[int, ...], mask: Bytes | None) -> None:
        self.shape = shape
        low = np.maximum(np.floor(model.centre - model.radii[1]) - 4, 0).astype(int)
        high = np.minimum(np.ceil(model.centre + model.radii[1]) + 5, shape[::-1]).astype(int)
        self.crop = np.s_[low[1] : high[1], low[0] : high[0]]
        self.origin = low
        self.model = model = replace(model, centre=model.centre - low)
        rows, columns = np.indices((high - low)[::-1], np.float32)
        across, down = columns - np.float32(model.centre[0]), rows - np.float32(model.centre[1])
        radius = np.maximum(np.hypot(across, down), 1)
        # At every second pixel: the tangent of the circle about the centre, and the sector.
        self.tangents = np.array([(part / radius)[::2, ::2] for part in (-down, across)])
        self.sectors = _sectors(across[::2, ::2], down[::2, ::2], model.radii)
        allowed = (model.radii[0] <= radius) & (radius <= model.radii[1])
        if mask is not None:
            allowed &= mask[self.crop] > 127
        self.allowed = _eroded(allowed.astype(np.uint8), 2)
        self.hide(np.zeros_like(self.allowed))
        self.levels = max(2, round(math.log2(model.radii[1] / 57)))  # above the picture itself
        self.panorama_map = self._unwrapping() / 2 ** (self.levels - 1)

    def hide(self, body: Bytes) -> None:
        """Leave out these pixels, beside those that are never allowed."""
        usable = self.allowed & (body == 0)
        self.hidden = np.where(usable, np.float32(0), np.float32(np.nan))  # to be added
        self.inside = _eroded(usable, PARAMETERS.corner_margin_px)[::2, ::2] > 0

    def sectors_at(self, pixels: Matrix) -> Indices:
        columns, rows = np.rint(pixels / 2).astype(np.int64).T
        return np.asarray(self.sectors.take(rows * self.sectors.shape[1] + columns, mode="clip"))

    def _unwrapping(self) -> Plane:
        """Columns go round the robot's vertical, and rows up through the elevations in view."""
        rows, columns = np.nonzero(self.allowed[::4, ::4])
        rays, valid = self.model.rays(np.column_stack([4 * columns, 4 * rows]).astype(np.float64))
        heights = np.percentile(rays[valid, 2], [0.5, 99.5]) if valid.any() else np.zeros(2)
        lowest, highest = np.arcsin(heights.clip(-0.9, 0.9))
        up = np.linspace(lowest, highest, ROWS)[:, None]
        around = np.arange(COLUMNS) * math.tau / COLUMNS
        parts = np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up) + 0 * around
        pixels, shown = self.model.pixels(np.stack(parts, axis=2).reshape(-1, 3))
        return np.where(shown[:, None], pixels, -99).reshape(ROWS, COLUMNS, 2).astype(np.float32)


def _sectors(across: Plane, down: Plane, radii: tuple[float, float]) -> IndexRows:
    """The number of the cell at each offset from the centre, among SECTORS by BANDS."""
    inner, outer = radii
    around = (np.arctan2(down, across) % math.tau * SECTORS / math.tau).astype(np.int64)
    band = ((np.hypot(across, down) - inner) * BANDS / (outer - inner)).astype(np.int64)
    return np.asarray(around % SECTORS * BANDS + band.clip(0, BANDS - 1))


def _eroded(region: Bytes, pixels: int) -> Bytes:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * pixels + 1,) * 2)
    return np.asarray(
        cv2.erode(region, disc, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)), np.uint8
    )


@summing_kernel
def _roughness(plane: Plane, stride: int) -> float:
    """The mean squared step between neighbours, along every `stride`th row."""
    total, count = 0.0, 0
    for r in range(0, len(plane), stride):
        row = plane[r]
        for c in range(len(row) - 1):
            step = row[c + 1] - row[c]
            total += 0.0 if math.isnan(step) else step * step
            count += not math.isnan(step)
    return total / max(count, 1)


class RingPicture:
    """A picture's corners, and its pyramid, which is NaN where the world is hidden.

    `strengths` has, for every second pixel, the lower eigenvalue near it, or zero on an edge.
    """

    def __init__(self, layout: RingLayout, pixels: Bytes) -> None:
        self.layout = layout
        self.smooth = blurred(
            pixels[layout.crop].astype(np.float32), PARAMETERS.derivative_sigma_px
        )
        self.pyramid = [self.smooth + layout.hidden]
        for _ in range(layout.levels):
            self.pyramid.append(np.asarray(cv2.pyrDown(self.pyramid[-1]), np.float32))
        self.corners, self.strengths = find_corners(self.smooth, layout.inside)

    def is_noise(self) -> bool:
        """A camera that turns its gain up in the dark shows many corners, and none is real."""
        coarse = _roughness(self.pyramid[2], 2)
        return 0 < coarse < PARAMETERS.min_coarseness * _roughness(self.pyramid[0], 8)

    @cached_property
    def panorama(self) -> Plane:
        """The logarithm of the brightness, so that exposure does not change its derivatives."""
        grey = cv2.remap(
            self.pyramid[-2], self.layout.panorama_map, None, cv2.INTER_LINEAR,
            borderValue=(math.nan,),
        )  # fmt: skip
        finite = grey[np.isfinite(grey)]
        return np.asarray(
            np.log(grey + 0.2 * (finite.mean() if finite.size else 0) + 1), np.float32
        )
