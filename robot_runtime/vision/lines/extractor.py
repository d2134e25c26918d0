"""Vertical lines in a mirror picture."""

import math
from dataclasses import dataclass
from typing import Literal

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.vision.lines import edges
from robot_runtime.vision.lines import fit as line_fit
from robot_runtime.vision.lines.mast import MastLearner
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Panorama, Ring

Quality = Literal["clear", "dark", "blurred"]

DARK = 10.0  # mean grey level of the ring
SHARP_WIDTH = 1.7  # columns: what the filters alone, and a good lens, make of a step
BLURRED_WIDTH = 3.0
BANDS, SECTORS = 4, 90


@dataclass(frozen=True, slots=True, eq=False)
class Lines:
    """What one picture shows. A dark or blurred one has no lines."""

    quality: Quality
    angles: NDArray[np.float64]  # atan2(row - centre row, column - centre column), in [0, 2π)
    variances: NDArray[np.float64]
    polarities: NDArray[np.float64]  # +1 where the picture brightens as the angle grows
    radii: NDArray[np.float64]  # at which each angle was measured
    extents: NDArray[np.float64]  # inner and outer radius
    descriptors: NDArray[np.float64]  # near and far brightness before the line, then after it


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

    def outline(self) -> NDArray[np.float64]:
        """The last picture's log brightness in BANDS rings of SECTORS, less each ring's mean."""
        usable, size = self.usable[:, ::2], (SECTORS, BANDS)
        pixels = self._panorama[::THINNING, MARGIN:-MARGIN:2][: len(usable)]
        weights = cv2.resize(usable.astype(np.float32), size, interpolation=cv2.INTER_AREA)
        sums = cv2.resize((pixels * usable).astype(np.float32), size, interpolation=cv2.INTER_AREA)
        shades = np.log(sums / (weights + 1e-6) + 4.0, dtype=np.float64)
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
