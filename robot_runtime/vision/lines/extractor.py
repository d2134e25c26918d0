"""Vertical lines in a mirror picture."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, Matrix, Stack, Vector, kernel
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.vision.lines import edges
from robot_runtime.vision.lines import fit as line_fit
from robot_runtime.vision.lines.levelling import Levelling
from robot_runtime.vision.lines.mast import MastLearner
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.lines.segments import trace_segments
from robot_runtime.vision.lines.vertical import find_tilt, keep_vertical
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Panorama, Ring

Quality = Literal["clear", "dark", "blurred"]

BANDS, SECTORS = 4, 90  # of the place descriptor
_NO_LINES = np.empty((0, line_fit.DESCRIPTOR + line_fit.DESCRIPTOR_SIZE))


class Lines(NamedTuple):
    """One picture's lines, as a level camera would see them. A dark or blurred one has none."""

    quality: Quality
    angles: Vector  # atan2(row - centre row, column - centre column), in [0, 2π)
    variances: Vector
    polarities: Vector  # +1 where the picture brightens as the angle grows
    heights: Vector  # at which each angle was measured: the cotangent of the angle from the axis
    extents: Matrix  # inner and outer radius
    descriptors: Matrix  # near and far brightness before the line, then after it
    ends: Matrix  # the inner and outer end's angle in the panorama, before levelling
    tilt: Vector  # see `vertical`
    tilt_measured: bool  # if not, `tilt` is mostly the prior


def _shares(cells: int, parts: int) -> Matrix:
    """Each cell's share in the mean of each of `parts` equal parts."""
    ends = np.linspace(0, cells, parts + 1)
    first = np.arange(cells)[:, None]
    return np.asarray(np.diff(ends.clip(first, first + 1)) * parts / cells)


@kernel
def _bands(panorama: Canvas, usable: Canvas, shares: Matrix) -> Stack:
    """For every second column of each band, the mean of the usable grey, and of `usable`."""
    result = np.zeros((2, BANDS, usable.shape[1] // 2))
    for row in range(usable.shape[0]):
        pixels, allowed = panorama[THINNING * row, MARGIN:], usable[row]
        for band in range(BANDS):
            share = shares[row, band]
            if share <= 0:
                continue
            sums, weights = result[0, band], result[1, band]
            for i in range(sums.size):
                sums[i] += share * (pixels[2 * i] * allowed[2 * i])
                weights[i] += share * allowed[2 * i]
    return result


class LineExtractor:
    """Finds the vertical lines in one camera's pictures, and keeps the last tilt as a prior.

    `as_published` uses the paper's column histogram, and assumes an upright camera.
    """

    def __init__(
        self,
        ring: Ring,
        shape: tuple[int, int],
        mask: NDArray[np.uint8] | None = None,
        levelling: Levelling | None = None,
        as_published: bool = False,
    ) -> None:
        self.levelling = levelling or Levelling.of(OmniSettings(), ring)
        self.layout = layout = Panorama(ring, shape, mask, self.levelling.pixels_at)
        self.usable = layout.usable
        self._as_published = as_published
        if as_published:  # importing it compiles its kernel
            from robot_runtime.vision.lines.histogram import column_segments

            self._column_segments = column_segments
        self._mast = MastLearner(layout.usable) if mask is None else None
        widths = layout.radii * math.tau / layout.columns / layout.step
        self._table = np.column_stack([self.levelling.heights(layout.radii), widths, layout.radii])
        self._panorama = np.empty((layout.rows, layout.columns + 2 * MARGIN), np.uint8)
        self._gradient = np.empty((len(layout.usable), layout.columns + 2), np.int16)
        self._band_shares = _shares(len(layout.usable), BANDS)
        self._sector_shares = _shares(layout.columns // 2, SECTORS)
        self._tilt = np.zeros(2)
        self._tilt_measured = False

    def place_descriptor(self) -> NDArray[np.float64]:
        """The last picture's log brightness in BANDS rings of SECTORS, less each ring's mean."""
        sums, weights = _bands(self._panorama, self.usable, self._band_shares) @ self._sector_shares
        shades = np.log(sums / (weights + 1e-6) + 4.0)
        totals = weights.sum(axis=1, keepdims=True) + 1e-6
        means = (shades * weights).sum(axis=1, keepdims=True) / totals
        return np.asarray((shades - means) * weights)

    def extract(self, image: NDArray[np.uint8], heading: float | None = None) -> Lines:
        """Given the wheels' `heading`, also learn which edges turn with the robot."""
        if image.shape != self.layout.shape:  # the kernels do not check their bounds
            raise ValueError(f"expected an image of shape {self.layout.shape}, not {image.shape}")
        image = np.ascontiguousarray(image)
        layout, panorama, gradient = self.layout, self._panorama, self._gradient
        edges.unwrap(image, layout.wedges, layout.needed, panorama)
        threshold, brightness = edges.differentiate(panorama, self.usable, gradient)
        width = edges.edge_width(gradient, self.usable, threshold)
        if brightness < PARAMETERS.dark_grey:
            return self._levelled("dark", _NO_LINES, 1.0)
        if width > PARAMETERS.blurred_width_columns:
            return self._levelled("blurred", _NO_LINES, 1.0)
        cells, segments = self._segments(threshold)
        fitted = line_fit.fit_lines(
            image, panorama, layout.positions, self._table, cells, segments, layout.step, brightness
        )
        if self._mast is not None and heading is not None:
            self.usable = self._mast.observe(gradient, threshold, heading)
        return self._levelled("clear", fitted, max(width / PARAMETERS.sharp_width_columns, 1.0))

    def _segments(self, threshold: float) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        if self._as_published:
            return self._column_segments(self._gradient, self.usable, threshold)
        max_lean = PARAMETERS.searching_lean_rad
        if self._tilt_measured:
            max_lean = math.hypot(*self._tilt.tolist()) + PARAMETERS.tracking_lean_rad
        threshold = max(PARAMETERS.trace_threshold_share * threshold, edges.MIN_THRESHOLD)
        return trace_segments(self._gradient, self.usable, threshold, self._table, max_lean)

    def _levelled(self, quality: Quality, fitted: Matrix, blur: float) -> Lines:
        """Estimate the tilt, and keep the vertical lines. `blur` multiplies their deviations."""
        if self._as_published:
            tilt, covariance = self._tilt, np.zeros((2, 2))
            tolerance = PARAMETERS.paper_tolerated_lean_rad
        else:
            tilt, covariance, log_odds = find_tilt(fitted, self._tilt, PARAMETERS.sway_rad)
            tolerance = PARAMETERS.tolerated_lean_rad
            self._tilt_measured = log_odds > PARAMETERS.tilt_log_odds
            if self._tilt_measured:
                self._tilt = tilt
        lines, angles, variances = keep_vertical(fitted, tilt, covariance, tolerance)
        return Lines(
            quality,
            angles,
            variances * blur**2,
            polarities=lines[:, line_fit.POLARITY],
            heights=lines[:, line_fit.MIDDLE],
            extents=lines[:, line_fit.INNER : line_fit.OUTER + 1],
            descriptors=lines[:, line_fit.DESCRIPTOR :],
            ends=lines[:, line_fit.INNER_ANGLE : line_fit.OUTER_ANGLE + 1],
            tilt=tilt,
            tilt_measured=self._tilt_measured,
        )
