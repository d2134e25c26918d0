"""Seeded patterns that tile, each with its ever coarser copies."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

Pattern = NDArray[np.float32]

SIZE, LEVELS = 1024, 11  # texels a side, and halvings down to one
GRAIN, SHAPES, GRAVEL, SKY = range(4)
MIDDLE, DEVIATION = 128.0, 40.0  # a pattern's mean and deviation, as stored


def make_atlas(random: np.random.Generator, outdoors: bool) -> NDArray[np.uint8]:
    """Level l of pattern p begins at row 2 SIZE (p + 1 - 2⁻ˡ), in the first column."""
    patterns = [_noise(random, (256, 1.0), (64, 0.25)), _shapes(random, 5000, 3.0, 12.0)]
    if outdoors:
        soil = _noise(random, (256, 0.4), (64, 0.4), (16, 0.3))
        patterns += [soil + _shapes(random, 9000, 1.5, 6.0) * 0.8, _sky(random)]
    atlas = np.zeros((2 * SIZE * len(patterns), SIZE), np.uint8)
    for index, pattern in enumerate(patterns):
        for level in range(LEVELS):
            size = SIZE >> level
            copy = cv2.resize(pattern, (size, size), interpolation=cv2.INTER_AREA)
            row = 2 * SIZE * (index + 1) - 2 * size
            atlas[row : row + size, :size] = np.rint(MIDDLE + DEVIATION * copy).clip(0, 255)
    atlas.flags.writeable = False
    return atlas


def _noise(random: np.random.Generator, *octaves: tuple[int, float]) -> Pattern:
    """Each octave is a number of blobs a side, and their deviation."""
    total = np.zeros((SIZE, SIZE), np.float32)
    for count, deviation in octaves:
        blobs = np.pad(random.standard_normal((count, count), np.float32), 2, "wrap")
        zoom = SIZE // count
        large = cv2.resize(blobs, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
        total += deviation * large[2 * zoom : -2 * zoom, 2 * zoom : -2 * zoom]
    return total


def _shapes(random: np.random.Generator, count: int, least: float, most: float) -> Pattern:
    """Scattered rectangles, whose half sides are from `least` to `most` texels."""
    canvas = np.full((SIZE, SIZE), MIDDLE, np.uint8)
    centres = random.uniform(0, SIZE, (count, 1, 2)) @ [1, 1j]
    sides = least * (most / least) ** random.random((count, 1, 2))
    corners = (sides * [[1, 1], [-1, 1], [-1, -1], [1, -1]]) @ [1, 1j]
    corners = centres + corners * np.exp(1j * random.uniform(0, math.tau, (count, 1)))
    outlines = np.rint(16 * np.stack([corners.real, corners.imag], 2)).astype(np.int32)
    for outline, grey in zip(outlines, random.uniform(8, 248, count).tolist(), strict=True):
        cv2.fillConvexPoly(canvas, outline, (grey,), cv2.LINE_AA, 4)
    return np.asarray((canvas - MIDDLE) / DEVIATION, np.float32)


def _sky(random: np.random.Generator) -> Pattern:
    """Hills under clouds, in stereographic projection: the horizon touches the edges."""
    y, x = (np.indices((SIZE, SIZE), np.float32) + 0.5) / (SIZE / 2) - 1
    elevation, azimuth = math.pi / 2 - 2 * np.arctan(np.hypot(x, y)), np.arctan2(y, x)
    peaks = np.linspace(-math.pi, math.pi, 90, endpoint=False)
    skyline = np.interp(azimuth, peaks, random.uniform(0.04, 0.16, len(peaks)), period=math.tau)
    clouds = 1.8 + _noise(random, (16, 0.3), (64, 0.12))
    hills = -0.5 + 0.4 * _shapes(random, 5000, 3.0, 9.0)
    return np.asarray(
        hills + (clouds - hills) * (0.5 + 400 * (elevation - skyline)).clip(0, 1), np.float32
    )
