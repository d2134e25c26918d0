"""Vertical lines in a mirror picture."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, Matrix, Stack, kernel
from robot_runtime.vision.lines import edges
from robot_runtime.vision.lines import fit as line_fit
from robot_runtime.vision.lines.mast import MastLearner
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Panorama, Ring

Quality = Literal["clear", "dark", "blurred"]

DARK = 10.0  # mean grey level of the ring
SHARP_WIDTH = 1.7  # columns: what the filters alone, and a good lens, make of a step
BLURRED_WIDTH = 3.0
BANDS, SECTORS = 4, 90


class Lines(NamedTuple):
    """What one picture shows. A dark or blurred one has no lines."""

    quality: Quality
    angles: NDArray[np.float64]  # atan2(row - centre row, column - centre column), in [0, 2π)
    variances: NDArray[np.float64]
    polarities: NDArray[np.float64]  # +1 where the picture brightens as the angle grows
    radii: NDArray[np.float64]  # at which each angle was measured
    extents: NDArray[np.float64]  # inner and outer radius
    descriptors: NDArray[np.float64]  # near and far brightness before the line, then after it


def _shares(cells: int, parts: int) -> Matrix:
    """Each cell's share in the mean of each of so many equal parts."""
    ends, first = np.linspace(0, cells, parts + 1), np.arange(cells)[:, None]
    return np.asarray(np.diff(ends.clip(first, first + 1)) * parts / cells)


@kernel
def _bands(panorama: Canvas, usable: Canvas, shares: Matrix) -> Stack:
    """For every second column of each band, the mean of the usable grey, and of `usable`."""
    result = np.zeros((2, BANDS, usable.shape[1] // 2))
    for row in range(usable.shape[0]):
        pixels, allowed = panorama[THINNING * row, MARGIN:], usable[row]
        for band in range(BANDS):
            share, sums, weights = shares[row, band], result[0, band], result[1, band]
            for i in range(sums.size if share > 0 else 0):
                sums[i] += share * (pixels[2 * i] * allowed[2 * i])
                weights[i] += share * allowed[2 * i]
    return result


class LineExtractor:
    """Holds the lookup table and the scratch space for one camera."""

    def __init__(
        self, ring: Ring, shape: tuple[int, int], mask: NDArray[np.uint8] | None = None
    ) -> None:
        self.layout = layout = Panorama(ring, shape, mask)
        self.usable = layout.usable
        self._mast = MastLearner(layout.usable) if mask is None else None
        self._geometry = np.array([*ring.centre, ring.radii[0], layout.step], np.float64)
        self._panorama = np.empty((layout.rows, layout.columns + 2 * MARGIN), np.uint8)
        self._gradient = np.empty((len(layout.usable), layout.columns + 2), np.int16)
        self._histogram = np.empty((2, layout.columns), np.int16)
        self._band_shares = _shares(len(layout.usable), BANDS)
        self._sector_shares = _shares(layout.columns // 2, SECTORS)

    def outline(self) -> NDArray[np.float64]:
        """The last picture's log brightness in BANDS rings of SECTORS, less each ring's mean."""
        sums, weights = _bands(self._panorama, self.usable, self._band_shares) @ self._sector_shares
        shades = np.log(sums / (weights + 1e-6) + 4.0)
        means = (shades * weights).sum(axis=1, keepdims=True) / (
            weights.sum(axis=1)[:, None] + 1e-6
        )
        return np.asarray((shades - means) * weights)

    def extract(self, image: NDArray[np.uint8], heading: float | None = None) -> Lines:
        """Given the wheels' `heading`, it also learns which edges turn with the robot."""
        if image.shape != self.layout.shape:  # the kernels do not check their bounds
            raise ValueError(f"expected an image of shape {self.layout.shape}, not {image.shape}")
        image = np.ascontiguousarray(image)
        panorama, gradient, usable = self._panorama, self._gradient, self.usable
        edges.unwrap(image, self.layout.wedges, self.layout.needed, panorama)
        threshold, brightness = edges.differentiate(panorama, usable, gradient)
        width = edges.edge_width(gradient, usable, threshold)
        quality: Quality = "clear"
        if brightness < DARK or width > BLURRED_WIDTH:
            quality = "dark" if brightness < DARK else "blurred"
            table = np.empty((0, line_fit.DESCRIPTOR + line_fit.DESCRIPTOR_SIZE))
        else:
            edges.count_edges(gradient, usable, threshold, self._histogram)
            table = line_fit.fit_lines(
                image, panorama, gradient, usable, self._histogram, self._geometry,
                threshold, brightness,
            )  # fmt: skip
            if self._mast is not None and heading is not None:
                self.usable = self._mast.observe(gradient, threshold, heading)
        return Lines(
            quality,
            table[:, line_fit.ANGLE],
            table[:, line_fit.VARIANCE] * math.pow(max(width / SHARP_WIDTH, 1.0), 2),
            table[:, line_fit.POLARITY],
            table[:, line_fit.RADIUS],
            table[:, line_fit.INNER : line_fit.OUTER + 1],
            table[:, line_fit.DESCRIPTOR :],
        )
