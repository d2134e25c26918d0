"""Where the upright edges of a mirror picture meet, which is its centre if the camera is level."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Picture, Vector, kernel
from robot_runtime.vision.mirror.compass import BANDS, COLUMNS, SECTORS, VisualCompass
from robot_runtime.vision.mirror.panorama import Ring

# A vote is an edge's normal, how far along that it passes the ring's centre, and its sector.
MOST_VOTES = 600
HALF = 5  # samples from the middle of a patch to its side
LEAST_SLOPE = 0.4  # of the compass
STRAIGHT = 0.85  # the coherence of a patch that holds one edge
STEEPEST = 0.4  # the sine of an edge's angle with the radius
TOLERANCE = 0.02  # of the outer radius: how far an upright edge may miss the meeting point
LEAST_SUPPORT, LEAST_SHARE, FEWEST_SECTORS = 60.0, 0.25, 10


@kernel
def _vote(pixels: Picture, slopes: Vector, circle: Vector, votes: Matrix, count: int) -> int:
    """One from the strongest edge in each sector. `circle` is column, row, radius and stride."""
    width, stride = COLUMNS // SECTORS, int(circle[3])
    border = (HALF + 1) * stride
    for sector in range(SECTORS):
        best = sector * width
        for place in range(best, best + width):
            best = place if abs(slopes[place]) > abs(slopes[best]) else best
        column = round(circle[0] + circle[2] * math.cos(best * math.tau / COLUMNS))
        row = round(circle[1] + circle[2] * math.sin(best * math.tau / COLUMNS))
        room = min(column, row, pixels.shape[1] - 1 - column, pixels.shape[0] - 1 - row)
        if abs(slopes[best]) < LEAST_SLOPE or room < border:
            continue
        xx = xy = yy = x = y = 0.0
        for v in range(row - HALF * stride, row + border, stride):
            above, level, below = pixels[v - stride], pixels[v], pixels[v + stride]
            for u in range(column - HALF * stride, column + border, stride):
                left, right = u - stride, u + stride
                falling = np.float64(below[right]) - above[left]
                rising = np.float64(above[right]) - below[left]
                # Scharr's weights, which favour no direction.
                across = 3 * (falling + rising) + 10 * (np.float64(level[right]) - level[left])
                down = 3 * (falling - rising) + 10 * (np.float64(below[u]) - above[u])
                xx, xy, yy = xx + across * across, xy + across * down, yy + down * down
                x, y = x + u * (across**2 + down**2), y + v * (across**2 + down**2)
        if math.hypot(xx - yy, 2 * xy) <= STRAIGHT * (xx + yy):
            continue
        angle = math.atan2(2 * xy, xx - yy) / 2
        cos, sin = math.cos(angle), math.sin(angle)
        miss = cos * (x / (xx + yy) - circle[0]) + sin * (y / (xx + yy) - circle[1])
        if abs(miss) < STEEPEST * circle[2]:
            vote, count = votes[count % MOST_VOTES], count + 1
            vote[0], vote[1], vote[2], vote[3] = cos, sin, miss, sector
    return count


@kernel
def _meet(votes: Matrix, tolerance: float, weights: Vector) -> tuple[float, float]:
    """Least squares in a narrowing band. It leaves each vote's last weight in `weights`."""
    x = y = 0.0
    for step in range(12):
        band = tolerance * max(6 * 0.75**step, 1.0)
        xx, xy, yy, pull_x, pull_y = 1e-3, 0.0, 1e-3, 0.0, 0.0
        for index in range(votes.shape[0]):
            cos, sin, miss = votes[index, 0], votes[index, 1], votes[index, 2]
            weight = weights[index] = 1 / (1 + ((miss - cos * x - sin * y) / band) ** 2) ** 2
            xx, xy, yy = xx + weight * cos * cos, xy + weight * cos * sin, yy + weight * sin * sin
            pull_x, pull_y = pull_x + weight * cos * miss, pull_y + weight * sin * miss
        area = xx * yy - xy * xy
        x, y = (yy * pull_x - xy * pull_y) / area, (xx * pull_y - xy * pull_x) / area
    return x, y


@dataclass(frozen=True, slots=True)
class VanishingPoint:
    point: tuple[float, float]  # column, row
    gain: float  # how many times as many edges pass through it as through the ring's centre


class VanishingPointVotes:
    """Keeps the newest votes."""

    def __init__(self, ring: Ring) -> None:
        self._ring, self._stride = ring, max(round(ring.radii[1] / 300), 1)
        self._votes, self._count, self._band = np.zeros((MOST_VOTES, 4)), 0, 0

    def add_votes(self, pixels: NDArray[np.uint8], compass: VisualCompass) -> None:
        """At one band of the picture that `compass` has just looked at, each in turn."""
        band = self._band = (self._band + 1) % BANDS
        circle = np.array([*self._ring.centre, compass.radii[band], self._stride], np.float64)
        pixels = np.ascontiguousarray(pixels)
        self._count = _vote(pixels, compass.slopes[band], circle, self._votes, self._count)

    def estimate(self) -> VanishingPoint | None:
        """None unless many edges from all round agree."""
        votes, tolerance = self._votes[: self._count], TOLERANCE * self._ring.radii[1]
        weights = np.zeros(len(votes))
        x, y = _meet(votes, tolerance, weights)
        support = float(weights.sum())
        sectors = np.bincount(votes[:, 3].astype(np.int64), weights) > support / (4 * SECTORS)
        if support < max(LEAST_SUPPORT, LEAST_SHARE * len(votes)) or sectors.sum() < FEWEST_SECTORS:
            return None
        at_centre = float((1 / (1 + (votes[:, 2] / tolerance) ** 2) ** 2).sum())
        return VanishingPoint(
            (self._ring.centre[0] + x, self._ring.centre[1] + y), support / at_centre
        )


def rim_sharpness(pixels: NDArray[np.uint8], centre: tuple[float, float], outer: float) -> float:
    """The steepest step in the mean grey of circles near `outer`. It is smeared off centre."""
    radii = outer * np.linspace(0.85, 1.3, 52)[:, None]
    places = (complex(*centre) + radii * np.exp(np.arange(60) * 1j * math.tau / 60)).astype("c8")
    maps = np.ascontiguousarray(places.real), np.ascontiguousarray(places.imag)
    greys = cv2.remap(pixels, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).mean(axis=1)
    return float(np.abs(greys[2:] - greys[:-2]).max())
