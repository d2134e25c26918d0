"""Descriptors of points, for matching across wide baselines and any turn.

A descriptor is a grid of gradient histograms, as in SIFT. Its patch is cut on the sphere, upright
and of a fixed angle, so neither the robot's heading nor the place in the ring changes it.
"""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.two_views import TwoViews, estimate_relative_pose
from robot_runtime.vision.gradients import SLANTS, slant_of
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import Patches, Plane, cut
from robot_runtime.vision.omni_points.picture import Bytes, RingPicture

CELLS, CELL = 4, 4  # across a patch; samples across a cell
LENGTH = CELLS * CELLS * SLANTS
STEP = math.radians(0.7)  # between samples
UNIT = 512  # a descriptor's length, as bytes
NIBBLE = 10  # the step of a packed one
FARTHEST, RATIO = 0.6, 0.85  # a match's distance: in lengths, and over that of the next best


@dataclass(frozen=True, slots=True, eq=False)
class DescribedPoints:
    rays: Matrix
    descriptors: Bytes  # n by LENGTH


@kernel
def _histograms(patches: Patches) -> Plane:
    """Each gradient is shared between the two nearest slants, rows of cells and columns of cells.

    Those beyond the patch are dropped, so its edge fades out.
    """
    size = CELLS * CELL
    result = np.zeros((len(patches), CELLS + 2, CELLS + 2, SLANTS), np.float32)
    sizes, slants = np.empty(size, np.float32), np.empty(size, np.float32)
    for n in range(len(patches)):
        for r in range(size):
            for c in range(size):
                x = patches[n, r + 1, c + 2] - patches[n, r + 1, c]
                y = patches[n, r + 2, c + 1] - patches[n, r, c + 1]
                sizes[c], slants[c] = np.sqrt(x * x + y * y), slant_of(x, y)
            for c in range(size):
                if math.isnan(sizes[c]):
                    continue
                whole, row, column = int(slants[c]), (r + 0.5) / CELL + 0.5, (c + 0.5) / CELL + 0.5
                one, other = np.uint64(whole % SLANTS), np.uint64((whole + 1) % SLANTS)
                over = slants[c] - whole
                for i in (np.uint64(row), np.uint64(row + 1)):
                    for j in (np.uint64(column), np.uint64(column + 1)):
                        share = sizes[c] * (1 - abs(row - i)) * (1 - abs(column - j))
                        result[n, i, j, one] += share * (1 - over)
                        result[n, i, j, other] += share * over
    return result[:, 1:-1, 1:-1].copy().reshape(len(patches), LENGTH)


def describe(picture: RingPicture, rays: Matrix) -> DescribedPoints:
    layout = picture.layout
    level = layout.levels - 2
    centres, warps = layout.model.pixels(rays)[0], STEP * layout.upright(rays)
    counts = _histograms(
        cut(picture.pyramid[level], centres / 2**level, warps / 2**level, CELLS * CELL + 2)
    )
    # The square root keeps one strong edge from outweighing the rest.
    roots = np.sqrt(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-6))
    return DescribedPoints(rays, np.rint(UNIT * roots).clip(0, 255).astype(np.uint8))


def describe_corners(picture: RingPicture, most: int) -> DescribedPoints:
    """The strongest corners, whether they are tracked or not. Every sector has its share."""
    ranks = ranks_within(picture.layout.sectors(picture.corners))
    chosen = np.argsort(ranks, kind="stable")[:most]
    rays, valid = picture.layout.model.rays(picture.apexes(picture.corners[chosen]))
    return describe(picture, rays[valid])


def packed(descriptors: Bytes) -> Bytes:
    """In half the room. They are most of a large map, and the rounding is lost in their noise."""
    nibbles = np.rint(descriptors / NIBBLE).clip(0, 15).astype(np.uint8)
    return np.asarray(nibbles[:, ::2] << 4 | nibbles[:, 1::2], np.uint8)


def unpacked(stored: Bytes) -> Bytes:
    nibbles = np.stack([stored >> 4, stored & 15], axis=2).reshape(-1, LENGTH)
    return np.asarray(NIBBLE * nibbles, np.uint8)


def unlikeness(some: Bytes, others: Bytes) -> Matrix:
    """The distance of each descriptor from each of the others, in lengths."""
    a, b = some.astype(np.float32), others.astype(np.float32)  # whole numbers: the sums are exact
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    return np.asarray(np.sqrt(np.maximum(squares, 0)) / UNIT)


def match(first: Bytes, second: Bytes) -> tuple[Indices, Indices]:
    """The descriptors that are each other's clear best, the clearest first."""
    if not len(first) or len(second) < 2:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    distances = unlikeness(first, second)
    rows, best = np.arange(len(first)), distances.argmin(axis=1)
    mutual, least = distances.argmin(axis=0)[best] == rows, distances[rows, best]
    distances[rows, best] = np.inf
    ratios = (least + 1e-6) / (distances.min(axis=1) + 1e-6)
    kept = np.flatnonzero(mutual & (least < FARTHEST) & (ratios < RATIO))
    kept = kept[np.argsort(ratios[kept], kind="stable")]
    return kept, best[kept]


def verified_matches(
    first: DescribedPoints, second: DescribedPoints, fewest: int = 12
) -> tuple[Indices, Indices, TwoViews] | None:
    """The matches that one motion explains, and that motion. None if they are under `fewest`."""
    ours, theirs = match(first.descriptors, second.descriptors)
    if len(ours) < fewest:
        return None
    variances: Vector = np.full(len(ours), 2 * PARAMETERS.detection_sigma_rad**2)
    views = estimate_relative_pose(first.rays[ours], second.rays[theirs], variances)
    if views is None or views.inliers.sum() < fewest:
        return None
    return ours[views.inliers], theirs[views.inliers], views
