"""One mirror picture, prepared for points: its Gaussian derivatives, corners and panorama."""

import math
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.cameras.mirror import MirrorModel
from robot_runtime.geometry.two_views import tangents
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import Plane, Warps, cut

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
        self.tangents = -down / radius, across / radius  # of the circles about the centre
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

    def sectors(self, pixels: Matrix) -> NDArray[np.int64]:
        """The number of each pixel's cell, among SECTORS by BANDS."""
        across, down = (pixels - self.model.centre).T
        inner, outer = self.model.radii
        around = (np.arctan2(down, across) % math.tau * SECTORS / math.tau).astype(np.int64)
        band = ((np.hypot(across, down) - inner) * BANDS / (outer - inner)).astype(np.int64)
        return np.asarray(around % SECTORS * BANDS + band.clip(0, BANDS - 1))

    def upright_warps(self, rays: Matrix) -> Warps:
        """Pixels for each radian to the left of a ray, and upwards."""
        return np.ascontiguousarray(
            self.model.pixel_jacobians(rays) @ tangents(rays).swapaxes(1, 2)
        )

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


def _eroded(region: Bytes, pixels: int) -> Bytes:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * pixels + 1,) * 2)
    return np.asarray(
        cv2.erode(region, disc, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)), np.uint8
    )


def _blurred(plane: Plane, sigma: float) -> Plane:
    size = 2 * math.ceil(2.2 * sigma) + 1
    return np.asarray(cv2.GaussianBlur(plane, (size, size), sigma), np.float32)


def _roughness(rows: Plane) -> float:
    steps = np.diff(rows, axis=1)
    steps = steps[np.isfinite(steps)]
    return float(steps @ steps) / max(len(steps), 1)


class RingPicture:
    """A picture's gradients, corners and pyramid, which is NaN where the world is hidden."""

    def __init__(self, layout: RingLayout, pixels: Bytes) -> None:
        self.layout = layout
        smooth = _blurred(pixels[layout.crop].astype(np.float32), PARAMETERS.derivative_sigma_px)
        self.pyramid = [smooth + layout.hidden]
        for _ in range(layout.levels):
            self.pyramid.append(np.asarray(cv2.pyrDown(self.pyramid[-1]), np.float32))
        self.across, self.down = (
            np.asarray(cv2.Sobel(smooth, cv2.CV_32F, x, 1 - x, scale=1 / 8), np.float32)
            for x in (1, 0)
        )
        self.corners, self._peak = self._harris()

    def is_noise(self) -> bool:
        """A camera that turns its gain up in the dark shows many corners, and none is real."""
        coarse = _roughness(self.pyramid[2][::2])
        return 0 < coarse < PARAMETERS.min_coarseness * _roughness(self.pyramid[0][::8])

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

    def refine_corners(self, corners: Matrix) -> Matrix:
        """Where each corner's edges meet (Förstner's point).

        Harris's peak lies some pixels inside the corner, and would slide as the corner comes near.
        """
        return self._foerstner_step(self._foerstner_step(corners))

    def _foerstner_step(self, corners: Matrix) -> Matrix:
        offsets = np.arange(-4, 5, dtype=np.float32)
        window = np.exp(-(offsets**2 + offsets[:, None] ** 2) / 12)
        plain = np.tile(np.eye(2), (len(corners), 1, 1))
        x, y = (np.nan_to_num(cut(part, corners, plain, 9)) for part in (self.across, self.down))
        outwards = x * offsets + y * offsets[:, None]
        xx, xy, yy, along_x, along_y = (
            np.einsum("nrc,nrc->n", a * window, b)
            for a, b in ((x, x), (x, y), (y, y), (x, outwards), (y, outwards))
        )
        shifts = np.column_stack([yy * along_x - xy * along_y, xx * along_y - xy * along_x])
        shifts /= np.maximum(xx * yy - xy * xy, 1e-6)[:, None]
        return np.asarray(corners + shifts.clip(-1.5, 1.5))

    def strengths_at(self, pixels: Matrix) -> Vector:
        """The lower eigenvalue near each pixel, or zero on an edge."""
        columns, rows = np.rint(pixels / 2).astype(np.int64).T
        rows, columns = rows.clip(0, len(self._peak) - 1), columns.clip(0, self._peak.shape[1] - 1)
        return np.asarray(self._peak[rows, columns], np.float64)

    def _harris(self) -> tuple[Matrix, Plane]:
        """The peaks of the lower eigenvalue, strongest first, and the highest near each pixel.

        The integrated products are smooth, so every second pixel of them is enough.
        """
        x, y = self.across, self.down
        xx, xy, yy = (
            _blurred(np.asarray(cv2.pyrDown(a * b), np.float32), PARAMETERS.integration_sigma_px)
            for a, b in ((x, x), (x, y), (y, y))
        )
        both = xx + yy
        lower = both / 2 - np.sqrt((xx - yy) ** 2 / 4 + xy * xy)
        lower *= lower > PARAMETERS.min_roundness * both  # zero on an edge
        peak = np.asarray(cv2.dilate(lower, np.ones((3, 3), np.uint8)), np.float32)
        found = np.flatnonzero(
            (lower >= np.maximum(peak, PARAMETERS.min_eigenvalue)) & self.layout.inside
        )
        found = found[np.argsort(-lower.flat[found], kind="stable")]
        return 2.0 * np.column_stack(np.divmod(found, lower.shape[1])[::-1]), peak
