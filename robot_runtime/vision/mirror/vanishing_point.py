"""Where the vertical edges of a mirror picture meet: at its centre, if the camera is level."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Picture, Vector, borrowing, kernel
from robot_runtime.vision.mirror.compass import BANDS, COLUMNS, SECTORS, VisualCompass
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.mirror.parameters import PARAMETERS

# A vote's columns: an edge's normal, its offset along that from the ring's centre, and its sector.
COS, SIN, OFFSET, SECTOR = range(4)
PATCH_RADIUS = 5  # samples


@borrowing
def _edge_at(
    pixels: Picture, column: int, row: int, stride: int
) -> tuple[bool, float, float, float]:
    """By the structure tensor: whether a patch holds one edge, its normal's angle, and a point."""
    radius = PATCH_RADIUS * stride
    xx = xy = yy = x = y = 0.0
    for v in range(row - radius, row + radius + stride, stride):
        above, level, below = pixels[v - stride], pixels[v], pixels[v + stride]
        for u in range(column - radius, column + radius + stride, stride):
            left, right = u - stride, u + stride
            falling = np.float64(below[right]) - above[left]
            rising = np.float64(above[right]) - below[left]
            # Scharr's weights, which favour no direction.
            across = 3 * (falling + rising) + 10 * (np.float64(level[right]) - level[left])
            down = 3 * (falling - rising) + 10 * (np.float64(below[u]) - above[u])
            xx, xy, yy = xx + across * across, xy + across * down, yy + down * down
            x, y = x + u * (across**2 + down**2), y + v * (across**2 + down**2)
    coherent = math.hypot(xx - yy, 2 * xy) > PARAMETERS.min_coherence * (xx + yy)
    return coherent, math.atan2(2 * xy, xx - yy) / 2, x / (xx + yy), y / (xx + yy)


@kernel
def _vote(
    pixels: Picture, gradients: Vector, circle: Vector, stride: int, votes: Matrix, count: int
) -> int:
    """Add each sector's strongest edge to the ring buffer `votes`. Returns the new `count`."""
    centre_column, centre_row, radius = circle
    width = COLUMNS // SECTORS
    border = (PATCH_RADIUS + 1) * stride
    for sector in range(SECTORS):
        best = sector * width
        for index in range(best, best + width):
            best = index if abs(gradients[index]) > abs(gradients[best]) else best
        column = round(centre_column + radius * math.cos(best * math.tau / COLUMNS))
        row = round(centre_row + radius * math.sin(best * math.tau / COLUMNS))
        room = min(column, row, pixels.shape[1] - 1 - column, pixels.shape[0] - 1 - row)
        if abs(gradients[best]) < PARAMETERS.min_vote_gradient or room < border:
            continue
        coherent, angle, x, y = _edge_at(pixels, column, row, stride)
        cos, sin = math.cos(angle), math.sin(angle)
        offset = cos * (x - centre_column) + sin * (y - centre_row)
        if coherent and abs(offset) < PARAMETERS.max_edge_sine * radius:
            vote = votes[count % len(votes)]
            vote[COS], vote[SIN], vote[OFFSET], vote[SECTOR] = cos, sin, offset, sector
            count += 1
    return count


@kernel
def _intersect(votes: Matrix, kernel_scale: float, weights: Vector) -> tuple[float, float]:
    """Least squares under a narrowing Geman-McClure kernel. Leaves the votes' `weights`."""
    x = y = 0.0
    for step in range(12):
        scale = kernel_scale * max(6 * 0.75**step, 1.0)
        xx, xy, yy = 1e-3, 0.0, 1e-3
        right_x = right_y = 0.0
        for index in range(votes.shape[0]):
            cos, sin, offset = votes[index, COS], votes[index, SIN], votes[index, OFFSET]
            weight = weights[index] = 1 / (1 + ((offset - cos * x - sin * y) / scale) ** 2) ** 2
            xx, xy, yy = xx + weight * cos * cos, xy + weight * cos * sin, yy + weight * sin * sin
            right_x, right_y = right_x + weight * cos * offset, right_y + weight * sin * offset
        determinant = xx * yy - xy * xy
        x = (yy * right_x - xy * right_y) / determinant
        y = (xx * right_y - xy * right_x) / determinant
    return x, y


@dataclass(frozen=True, slots=True)
class VanishingPoint:
    """Where vertical edges meet."""

    point: tuple[float, float]  # column, row
    gain: float  # the support for this point over the support for the ring's centre


class VanishingPointVotes:
    """The newest edges that are roughly radial, gathered over several pictures."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._stride = max(round(ring.radii[1] / 300), 1)
        self._votes = np.zeros((PARAMETERS.max_votes, 4))
        self._count = self._band = 0

    def add_votes(self, pixels: NDArray[np.uint8], compass: VisualCompass) -> None:
        """From one band, each in turn, of the picture that `compass` has just measured."""
        band = self._band = (self._band + 1) % BANDS
        circle = np.array([*self._ring.centre, compass.radii[band]], np.float64)
        pixels, gradients = np.ascontiguousarray(pixels), compass.gradients[band]
        self._count = _vote(pixels, gradients, circle, self._stride, self._votes, self._count)

    def estimate(self) -> VanishingPoint | None:
        """None unless there are many inliers, from all round the ring."""
        votes = self._votes[: self._count]
        kernel_scale = PARAMETERS.vote_kernel_share * self._ring.radii[1]
        weights = np.zeros(len(votes))
        x, y = _intersect(votes, kernel_scale, weights)
        support = float(weights.sum())
        if support < max(PARAMETERS.min_support, PARAMETERS.min_support_share * len(votes)):
            return None
        by_sector = np.bincount(votes[:, SECTOR].astype(np.int64), weights)
        if (by_sector > support / (4 * SECTORS)).sum() < PARAMETERS.min_supporting_sectors:
            return None
        at_centre = float((1 / (1 + (votes[:, OFFSET] / kernel_scale) ** 2) ** 2).sum())
        column, row = self._ring.centre
        return VanishingPoint((column + x, row + y), support / at_centre)


def rim_sharpness(pixels: NDArray[np.uint8], centre: tuple[float, float], outer: float) -> float:
    """The steepest step in the mean grey of circles near `outer`; a wrong `centre` smears it."""
    radii = outer * np.linspace(0.85, 1.3, 52)[:, None]
    samples = (complex(*centre) + radii * np.exp(np.arange(60) * 1j * math.tau / 60)).astype("c8")
    maps = np.ascontiguousarray(samples.real), np.ascontiguousarray(samples.imag)
    greys = cv2.remap(pixels, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).mean(axis=1)
    return float(np.abs(greys[2:] - greys[:-2]).max())
