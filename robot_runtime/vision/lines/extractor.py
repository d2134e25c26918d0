"""Vertical lines in a mirror picture."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, Matrix, Stack, Vector, kernel
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.vision.lines import edges
from robot_runtime.vision.lines import fit as line_fit
from robot_runtime.vision.lines.histogram import column_segments
from robot_runtime.vision.lines.levelling import Levelling
from robot_runtime.vision.lines.mast import MastLearner
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.lines.segments import trace_segments
from robot_runtime.vision.lines.vertical import PLUMB_ENOUGH, find_tilt, keep_vertical
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Panorama, Ring

Quality = Literal["clear", "dark", "blurred"]

SHARP_WIDTH = 1.7  # columns: what the filters alone, and a good lens, make of a step
BLURRED_WIDTH = 3.0
BANDS, SECTORS = 4, 90
TRACED = 0.5  # of the paper's threshold: a faint edge is told from noise by its length
SWAY = 0.02  # radians of tilt from one picture to the next
FOLLOWING, SEARCHING = 0.08, 0.5  # the lean that is traced beyond the last tilt, or with none
CERTAIN = 12.0  # the log odds from which a tilt is believed
PAPER_TOLERANCE = 0.07  # the lean that a line may have when the camera is taken to be upright


class Lines(NamedTuple):
    """What one picture shows, as a level camera would. A dark or blurred one has no lines."""

    quality: Quality
    angles: Vector  # atan2(row - centre row, column - centre column), in [0, 2π)
    variances: Vector
    polarities: Vector  # +1 where the picture brightens as the angle grows
    heights: Vector  # at which each angle was measured: the cotangent of the angle from the axis
    extents: Matrix  # inner and outer radius
    descriptors: Matrix  # near and far brightness before the line, then after it
    ends: Matrix  # the inner and outer end's angle in the panorama, before levelling
    tilt: Vector  # see `vertical`
    tilt_measured: bool  # or else it is mostly the last picture's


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
    """Holds the lookup table and the scratch space for one camera, and its last tilt.

    `as_published` takes the paper's column histogram, and the camera to be upright.
    """

    def __init__(
        self, ring: Ring, shape: tuple[int, int], mask: NDArray[np.uint8] | None = None,
        levelling: Levelling | None = None, as_published: bool = False,
    ) -> None:  # fmt: skip
        self.levelling = levelling or Levelling.of(OmniSettings(), ring)
        self.layout = layout = Panorama(ring, shape, mask, self.levelling.place)
        self.usable, self._as_published = layout.usable, as_published
        self._mast = MastLearner(layout.usable) if mask is None else None
        widths = layout.radii * math.tau / layout.columns / layout.step
        self._table = np.column_stack([self.levelling.heights(layout.radii), widths])
        self._panorama = np.empty((layout.rows, layout.columns + 2 * MARGIN), np.uint8)
        self._gradient = np.empty((len(layout.usable), layout.columns + 2), np.int16)
        self._band_shares = _shares(len(layout.usable), BANDS)
        self._sector_shares = _shares(layout.columns // 2, SECTORS)
        self._tilt, self._tilt_measured = np.zeros(2), False

    def place_descriptor(self) -> NDArray[np.float64]:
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
        layout, panorama, gradient = self.layout, self._panorama, self._gradient
        edges.unwrap(image, layout.wedges, layout.needed, panorama)
        threshold, brightness = edges.differentiate(panorama, self.usable, gradient)
        width = edges.edge_width(gradient, self.usable, threshold)
        if brightness < PARAMETERS.dark_grey or width > BLURRED_WIDTH:
            none = np.empty((0, line_fit.DESCRIPTOR + line_fit.DESCRIPTOR_SIZE))
            return self._levelled(
                "dark" if brightness < PARAMETERS.dark_grey else "blurred", none, 1.0
            )
        fitted = line_fit.fit_lines(
            image, panorama, layout.places, self._table, *self._segments(threshold), layout.step,
            brightness,
        )  # fmt: skip
        if self._mast is not None and heading is not None:
            self.usable = self._mast.observe(gradient, threshold, heading)
        return self._levelled("clear", fitted, max(width / SHARP_WIDTH, 1.0))

    def _segments(self, threshold: float) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        if self._as_published:
            return column_segments(self._gradient, self.usable, threshold)
        steepest = (
            math.hypot(*self._tilt.tolist()) + FOLLOWING if self._tilt_measured else SEARCHING
        )
        threshold = max(TRACED * threshold, edges.LEAST_CONTRAST * edges.STEP_RESPONSE)
        return trace_segments(self._gradient, self.usable, threshold, self._table, steepest)

    def _levelled(self, quality: Quality, fitted: Matrix, blur: float) -> Lines:
        if self._as_published:
            tilt, covariance, tolerance = self._tilt, np.zeros((2, 2)), PAPER_TOLERANCE
        else:
            tilt, covariance, odds = find_tilt(fitted, self._tilt, SWAY)
            self._tilt_measured, tolerance = odds > CERTAIN, PLUMB_ENOUGH
            self._tilt = tilt if self._tilt_measured else self._tilt
        lines, angles, variances = keep_vertical(fitted, tilt, covariance, tolerance)
        rows = lines[:, line_fit.INNER : line_fit.OUTER + 1].astype(np.int64)
        return Lines(
            quality, angles, variances * blur**2, lines[:, line_fit.POLARITY],
            lines[:, line_fit.MIDDLE], self.layout.radii[rows], lines[:, line_fit.DESCRIPTOR :],
            lines[:, line_fit.INNER_ANGLE : line_fit.OUTER_ANGLE + 1], tilt, self._tilt_measured,
        )  # fmt: skip
