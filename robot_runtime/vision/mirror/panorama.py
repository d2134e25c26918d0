"""The ring of a mirror picture, and the lookup table that unwraps it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.vision.mirror.parameters import PARAMETERS

MARGIN = 4  # columns repeated at each end, so that no filter meets a seam at 360°
WEDGE = 32  # columns unwrapped together, row after row: their pixels stay in the cache
CACHE_LINE = 64  # bytes
THINNING = 2  # the gradient filter is 7 rows tall, so every second row of its output is enough

# From radii and angles to column + row i in the picture, or NaN.
PixelLookup = Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.complex128]]


@dataclass(frozen=True, slots=True)
class Ring:
    """The usable part of a mirror picture, in pixels."""

    centre: tuple[float, float]  # column, row
    radii: tuple[float, float]  # inner, outer

    def pixels_at(
        self, radii: NDArray[np.float64], angles: NDArray[np.float64]
    ) -> NDArray[np.complex128]:
        """Column + row i, at these radii and image angles."""
        return np.asarray(complex(*self.centre) + radii * np.exp(1j * angles))


class Panorama:
    """The lookup tables that unwrap one camera's ring.

    Row r, column c shows the radius `inner + r * step` and the image angle `2π c / columns`. With
    `pixels_at`, those are a virtual camera's, such as an upright one. `radii`, `positions` and
    `usable` have every THINNING-th row only, like the gradient.
    """

    def __init__(
        self,
        ring: Ring,
        shape: tuple[int, int],
        mask: NDArray[np.uint8] | None = None,
        pixels_at: PixelLookup | None = None,
    ) -> None:
        inner, outer = ring.radii
        self.ring, self.shape = ring, shape
        self.pixels_at: PixelLookup = pixels_at or ring.pixels_at
        self.columns = min(PARAMETERS.max_columns, 16 * math.ceil(2 * math.pi * outer / 16))
        self.step = max(1.0, 2 * math.pi * outer / self.columns)
        self.rows = int((outer - inner) / self.step)

        columns = np.arange(-MARGIN, self.columns + MARGIN) % self.columns
        angles = np.asarray(columns * (2 * np.pi / self.columns), np.float64)
        radii = np.asarray(inner + self.step * np.arange(self.rows)[:, None], np.float64)
        pixels = np.nan_to_num(self.pixels_at(radii, angles), nan=-1.0)
        self.offsets = nearest_offsets(pixels, shape).astype(np.uint32)
        self.wedges = _wedges(self.offsets)
        self.needed = _first_in_each_cache_line(self.wedges.ravel())

        # One column more, so that each cell has a neighbour that tells which way is across.
        thinned = np.ascontiguousarray(pixels[::THINNING, MARGIN : 1 - MARGIN], np.complex64)
        self.positions = thinned.view(np.float32).reshape(*thinned.shape, 2)
        self.radii = radii[::THINNING, 0]
        self.usable = self._unmasked(mask) & self._inside_ring(thinned)

    def _unmasked(self, mask: NDArray[np.uint8] | None) -> NDArray[np.uint8]:
        """The cells that are clear of the mask and of the frame's edge."""
        allowed = np.ones(self.shape, np.uint8) if mask is None else (mask > 127).astype(np.uint8)
        # A mask drawn right on the mast's outline must still hide that outline's own edge.
        size = 2 * math.ceil(3 * self.step) + 1
        allowed = cv2.erode(allowed, np.ones((size, size), np.uint8)).astype(np.uint8)
        border = math.ceil(PARAMETERS.border_steps * self.step)
        allowed[:border] = allowed[-border:] = allowed[:, :border] = allowed[:, -border:] = 0
        return np.ascontiguousarray(allowed.ravel()[self.offsets[::THINNING, MARGIN:-MARGIN]])

    def _inside_ring(self, pixels: NDArray[np.complex64]) -> NDArray[np.bool_]:
        """The cells clear of the ring's rims, which look like lines where rows cross them."""
        inner, outer = self.ring.radii
        radii = np.abs(pixels - complex(*self.ring.centre))
        wobble = np.ptp(radii, axis=1, keepdims=True)
        margin = 0.5 * np.minimum(wobble, PARAMETERS.border_steps * self.step) - 0.01
        inside = (radii > inner + margin) & (radii < outer - margin) & (radii > 2 * self.step)
        return np.asarray(inside[:, 1:] & inside[:, :-1])


def nearest_offsets(pixels: NDArray[np.complex128], shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Indices into a flattened picture. Clamping makes no false contrast, as a black fill would."""
    columns, rows = np.rint([pixels.real, pixels.imag]).astype(np.int64)
    return np.asarray(rows.clip(0, shape[0] - 1) * shape[1] + columns.clip(0, shape[1] - 1))


def _wedges(offsets: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """A row for every WEDGE columns. The last overlaps the one before it."""
    width = offsets.shape[1]
    starts = np.minimum(np.arange(0, width, WEDGE), width - WEDGE)
    return np.array([offsets[:, start : start + WEDGE].ravel() for start in starts])


def _first_in_each_cache_line(offsets: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """What to prefetch, in the order of use."""
    lines = offsets // CACHE_LINE
    first_use = np.full(int(lines.max()) + 1, -1)
    first_use[lines[::-1]] = np.arange(lines.size)[::-1]
    return np.asarray(offsets[np.sort(first_use[first_use >= 0])])
