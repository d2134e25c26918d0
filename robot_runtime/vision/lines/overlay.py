"""A picture of what the line extractor found, to check by eye."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.vision.lines.extractor import Lines
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Panorama

RING, RISING, FALLING = (0, 200, 255), (80, 255, 80), (255, 80, 255)  # blue, green, red
SHIFT = 4  # OpenCV draws at sub-pixel places in fixed point


def draw_lines(image: NDArray[np.uint8], layout: Panorama, lines: Lines) -> NDArray[np.uint8]:
    """The picture with its ring and lines, above its panorama, whose unused parts are blue."""
    ring, thickness = layout.ring, max(1, image.shape[1] // 700)
    picture = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    strip = cv2.cvtColor(image.ravel()[layout.offsets[:, MARGIN:-MARGIN]], cv2.COLOR_GRAY2BGR)
    strip[np.repeat(layout.usable, THINNING, axis=0)[: layout.rows] == 0, 1:] //= 3

    def point(radius: float, angle: float) -> tuple[int, int]:
        x, y = ring.centre[0] + radius * math.cos(angle), ring.centre[1] + radius * math.sin(angle)
        return round(x * 2**SHIFT), round(y * 2**SHIFT)

    for radius in (2.0, *ring.radii):
        size = round(radius * 2**SHIFT)
        cv2.circle(picture, point(0, 0), size, RING, thickness, cv2.LINE_AA, SHIFT)
    for angle, polarity, extent in zip(lines.angles, lines.polarities, lines.extents, strict=True):
        colour = RISING if polarity > 0 else FALLING
        ends = point(extent[0], angle), point(extent[1], angle)
        cv2.line(picture, *ends, colour, thickness, cv2.LINE_AA, SHIFT)
        column = round(angle / math.tau * layout.columns) % layout.columns
        first, last = (round(row) for row in (extent - ring.radii[0]) / layout.step)
        cv2.line(strip, (column, first), (column, last), colour, 2)
    height = max(1, round(layout.rows * image.shape[1] / layout.columns))
    strip = cv2.resize(strip[::-1], (image.shape[1], height), interpolation=cv2.INTER_AREA)
    return np.asarray(np.vstack([picture, strip]), np.uint8)
