"""Shi and Tomasi's good features to track, spread over the picture."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, borrowing, kernel
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.patches import RADIUS, Field

BORDER = RADIUS + 3  # pixels along the picture's edge, in which no corner is taken


def search_scale(field: Field) -> int:
    """The factor by which a picture is shrunk to find corners, and to track them roughly."""
    return 2 if field.size > PARAMETERS.large_picture_px else 1


def corner_strength(field: Field, mask: NDArray[np.uint8] | None) -> Field:
    """The smaller eigenvalue of each window's gradients, perhaps at half the picture's size."""
    step = search_scale(field)
    strength = _eigenvalues(np.ascontiguousarray(field[::step, ::step]))
    if mask is not None:
        strength[mask[::step, ::step] == 0] = 0
    return strength


@kernel
def _eigenvalues(field: Field) -> Field:
    """Over windows of 5 by 5, one row at a time so that all of it stays in the cache."""
    height, width = field.shape
    result = np.zeros((height, width), np.float32)
    products = np.zeros((3, 5, width), np.float32)
    down, sums = np.zeros(width, np.float32), np.zeros((3, width), np.float32)
    both, apart = (
        np.float32((1 - PARAMETERS.edge_share) / 200),
        np.float32((1 + PARAMETERS.edge_share) / 200),
    )
    for r in range(1, height - 1):
        above, here, below = field[r - 1, 1:], field[r], field[r + 1, 1:]
        xx, xy, yy = products[0, r % 5], products[1, r % 5], products[2, r % 5]
        for c in range(width - 2):
            x, y = here[c + 2] - here[c], below[c] - above[c]
            xx[c], xy[c], yy[c] = x * x, (x + x) * y, y * y
        for part in range(3):
            rows, total = products[part], sums[part]
            for c in range(width):
                down[c] = rows[0, c] + rows[1, c] + rows[2, c] + rows[3, c] + rows[4, c]
            for c in range(width - 6):
                total[c] = down[c] + down[c + 1] + down[c + 2] + down[c + 3] + down[c + 4]
        line = result[max(r - 2, 0), 3:]
        xx, xy, yy = sums[0], sums[1], sums[2]
        for c in range(width - 6):
            gap = xx[c] - yy[c]
            line[c] = both * (xx[c] + yy[c]) - apart * np.sqrt(gap * gap + xy[c] * xy[c])
    return result


def find_corners(strength: Field, shape: tuple[int, ...], cells: int, taken: Matrix) -> Matrix:
    """The best corner in each of about `cells` squares, but for those with a pixel of `taken`.

    Returns rows of column, row and strength, the strongest first.
    """
    step = round(shape[0] / strength.shape[0])
    side = max(round(math.sqrt(strength.size / cells)), 4)
    border = -(-BORDER // step)
    corners = _best_in_cells(
        strength, side, border, taken[:, :2] / step, PARAMETERS.min_corner_gradient**2
    )
    corners[:, :2] *= step
    return corners[np.argsort(-corners[:, 2], kind="stable")]


@borrowing
def _strongest_peak(
    strength: Field, top: int, bottom: int, left: int, right: int, least: float
) -> tuple[int, int, float]:
    """A rectangle's highest local maximum above `least`: column, row (-1 if none) and value."""
    best = least
    column = row = -1
    for r in range(top, bottom):
        for c in range(left, right):
            value = strength[np.uint64(r), np.uint64(c)]
            if value <= best:
                continue
            peak = value >= max(strength[r, c - 1], strength[r, c + 1])
            if peak and value >= max(strength[r - 1, c], strength[r + 1, c]):
                column, row, best = c, r, value
    return column, row, best


@kernel
def _best_in_cells(strength: Field, side: int, border: int, taken: Matrix, least: float) -> Matrix:
    height, width = strength.shape
    count = taken.shape[0]
    found = np.empty((count + (height // side + 1) * (width // side + 1), 3))
    for index in range(count):
        found[index, 0], found[index, 1] = taken[index, 0], taken[index, 1]
    for top in range(border, height - border, side):
        for left in range(border, width - border, side):
            free = True
            for index in range(taken.shape[0]):
                if 0 <= taken[index, 0] - left < side and 0 <= taken[index, 1] - top < side:
                    free = False
            if not free:
                continue
            bottom, right = min(top + side, height - border), min(left + side, width - border)
            column, row, best = _strongest_peak(strength, top, bottom, left, right, least)
            if row < 0:
                continue
            for index in range(count):  # the same corner, across a cell's edge
                if max(abs(found[index, 0] - column), abs(found[index, 1] - row)) < side / 3:
                    free = False
            if free:
                found[count, 0], found[count, 1], found[count, 2] = column, row, best
                count += 1
    return found[taken.shape[0] : count].copy()
