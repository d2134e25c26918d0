"""A picture of what the line extractor found, to check by eye."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.vision.lines.extractor import Lines
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Panorama

RING, RISING, FALLING = (0, 200, 255), (80, 255, 80), (255, 80, 255)  # blue, green, red
SHIFT = 4  # OpenCV draws at sub-pixel positions in fixed point


def draw_lines(image: NDArray[np.uint8], layout: Panorama, lines: Lines) -> NDArray[np.uint8]:
    """The picture with its ring and lines, above its panorama, whose unused parts are blue."""
    ring = layout.ring
    thickness = max(1, image.shape[1] // 700)
    picture = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    strip = np.dstack([image.ravel()[layout.offsets[:, MARGIN:-MARGIN]]] * 3)
    strip[np.repeat(layout.usable, THINNING, axis=0)[: layout.rows] == 0, 1:] //= 3

    def point(position: complex) -> tuple[int, int]:
        return round(position.real * 2**SHIFT), round(position.imag * 2**SHIFT)

    for radius in (2.0, *ring.radii):
        middle, size = point(complex(*ring.centre)), round(radius * 2**SHIFT)
        cv2.circle(picture, middle, size, RING, thickness, cv2.LINE_AA, SHIFT)
    rows = (lines.extents - ring.radii[0]) / layout.step
    columns = lines.ends / math.tau * layout.columns
    columns -= columns[:, :1] // layout.columns * layout.columns
    pixels = layout.pixels_at(lines.extents, lines.ends)
    for polarity, ends, cells in zip(lines.polarities, pixels, columns + 1j * rows, strict=True):
        colour = RISING if polarity > 0 else FALLING
        cv2.line(picture, point(ends[0]), point(ends[1]), colour, thickness, cv2.LINE_AA, SHIFT)
        cv2.line(strip, point(cells[0]), point(cells[1]), colour, 2, cv2.LINE_AA, SHIFT)
    height = max(1, round(layout.rows * image.shape[1] / layout.columns))
    small = cv2.resize(strip[::-1], (image.shape[1], height), interpolation=cv2.INTER_AREA)
    return np.asarray(np.vstack([picture, small]), np.uint8)
