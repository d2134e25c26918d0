"""Harris corners of a smoothed picture, and Förstner's refinement of them.

The integrated products of the gradient are smooth, so every second pixel of them is enough.
"""

import math

import cv2
import numpy as np

from robot_runtime.compiled import Matrix, borrowing, kernel
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import Line, Patches, Plane, cut, identity_warps

_REACH = 4  # pixels from a corner, within which its edges are fitted
_OFFSETS = np.arange(-_REACH, _REACH + 1)
_WINDOW = np.exp(-(_OFFSETS**2 + _OFFSETS[:, None] ** 2) / 12)


def blurred(plane: Plane, sigma: float) -> Plane:
    size = 2 * math.ceil(2.2 * sigma) + 1
    return np.asarray(cv2.GaussianBlur(plane, (size, size), sigma), np.float32)


def find_corners(smooth: Plane, inside: Flags) -> tuple[Matrix, Plane]:
    """The peaks of the lower eigenvalue, strongest first, and the highest near each second pixel.

    `inside` marks those second pixels where a corner may be.
    """
    xx, xy, yy = (
        blurred(part, PARAMETERS.integration_sigma_px) for part in halved_products(smooth)
    )
    lower = _lower_eigenvalues(xx, xy, yy)
    peak = np.asarray(cv2.dilate(lower, np.ones((3, 3), np.uint8)), np.float32)
    found = np.flatnonzero((lower >= peak) & (lower >= PARAMETERS.min_eigenvalue) & inside)
    found = found[np.argsort(-lower.take(found), kind="stable")]
    return 2.0 * np.column_stack(np.divmod(found, lower.shape[1])[::-1]), peak


def refine_corners(smooth: Plane, corners: Matrix) -> Matrix:
    """Where each corner's edges meet (Förstner's point).

    Harris's peak lies some pixels inside the corner, and would slide as the corner comes near.
    """
    warps = identity_warps(len(corners))
    for _ in range(2):
        corners = corners + _foerstner_shifts(
            cut(smooth, corners, warps, len(_WINDOW) + 2), _WINDOW
        )
    return corners


@borrowing
def sobel(plane: Plane, top: int, left: int) -> tuple[np.float32, np.float32]:
    """The gradient at the pixel below and to the right of this one."""
    r, c, one, two = np.uint64(top), np.uint64(left), np.uint64(1), np.uint64(2)
    falling, rising = plane[r + two, c + two] - plane[r, c], plane[r, c + two] - plane[r + two, c]
    across = plane[r + one, c + two] - plane[r + one, c]
    down = plane[r + two, c + one] - plane[r, c + one]
    eighth = np.float32(1 / 8)
    return eighth * (across + across + falling + rising), eighth * (down + down + falling - rising)


@borrowing
def _binomial(
    a: np.float32, b: np.float32, c: np.float32, d: np.float32, e: np.float32
) -> np.float32:
    return np.float32(1 / 16) * (a + e + np.float32(4) * (b + d) + np.float32(6) * c)


@borrowing
def _halve(recent: Plane, newest: int, line: Line, halved: Line) -> None:
    """Smooth down five rows, which are a ring buffer, and then along them at every second pixel."""
    top, upper, middle = (
        recent[(newest + 1) % 5],
        recent[(newest + 2) % 5],
        recent[(newest + 3) % 5],
    )
    lower, bottom = recent[(newest + 4) % 5], recent[newest % 5]
    for c in range(len(line)):
        line[c] = _binomial(top[c], upper[c], middle[c], lower[c], bottom[c])
    one, two = np.uint64(1), np.uint64(2)
    for c in range(1, (len(line) - 1) // 2):
        at = two * np.uint64(c)
        halved[np.uint64(c)] = _binomial(
            line[at - two], line[at - one], line[at], line[at + one], line[at + two]
        )


@kernel
def halved_products(smooth: Plane) -> Patches:
    """The gradient's xx, xy and yy, each as `cv2.pyrDown` halves it, and zero at the border.

    The last five rows of products are kept, so that no whole plane of them passes the cache.
    """
    rows, columns = smooth.shape
    result = np.zeros((3, (rows + 1) // 2, (columns + 1) // 2), np.float32)
    recent = np.zeros((3, 5, columns), np.float32)
    across, down = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    line = np.zeros(columns, np.float32)
    for r in range(1, rows - 1):
        for c in range(columns - 2):
            across[np.uint64(c + 1)], down[np.uint64(c + 1)] = sobel(smooth, r - 1, c)
        for part in range(3):
            first, second = across if part < 2 else down, down if part else across
            products = recent[part, r % 5]
            for c in range(columns):
                products[c] = first[c] * second[c]
            if r % 2 == 0:
                _halve(recent[part], r, line, result[part, r // 2 - 1])
    return result


@kernel
def _lower_eigenvalues(xx: Plane, xy: Plane, yy: Plane) -> Plane:
    """Zero on an edge."""
    result = np.empty(xx.shape, np.float32)
    half, roundness = np.float32(0.5), np.float32(PARAMETERS.min_roundness)
    for r in range(xx.shape[0]):
        for c in range(xx.shape[1]):
            both, gap = xx[r, c] + yy[r, c], half * (xx[r, c] - yy[r, c])
            lower = half * both - np.sqrt(gap * gap + xy[r, c] * xy[r, c])
            result[r, c] = lower if lower > roundness * both else np.float32(0)
    return result


@kernel
def _foerstner_shifts(patches: Patches, window: Matrix) -> Matrix:
    shifts = np.empty((len(patches), 2))
    for n in range(len(patches)):
        patch = patches[n]
        xx = xy = yy = along_x = along_y = 0.0
        for r in range(len(window)):
            for c in range(len(window)):
                across, down = sobel(patch, r, c)
                if math.isnan(across + down):
                    continue
                x, y = window[r, c] * across, window[r, c] * down
                outwards = across * (c - _REACH) + down * (r - _REACH)
                xx, xy, yy = xx + x * across, xy + x * down, yy + y * down
                along_x, along_y = along_x + x * outwards, along_y + y * outwards
        determinant = max(xx * yy - xy * xy, 1e-6)
        shifts[n, 0] = min(max((yy * along_x - xy * along_y) / determinant, -1.5), 1.5)
        shifts[n, 1] = min(max((xx * along_y - xy * along_x) / determinant, -1.5), 1.5)
    return shifts
