"""Descriptors of points, for matching across wide baselines and any turn.

A descriptor is a grid of gradient histograms, as in SIFT. Its patch is cut on the sphere, upright
and of a fixed angle, so neither the robot's heading nor the place in the ring changes it.
"""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.two_views import TwoViews, estimate_relative_pose, tangents
from robot_runtime.vision.gradients import ORIENTATIONS, orientation_of
from robot_runtime.vision.omni_points.harris import refine_corners
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import Patches, Plane, cut
from robot_runtime.vision.omni_points.picture import Bytes, RingPicture

CELLS, CELL = 4, 4  # across a patch; samples across a cell
SAMPLES = CELLS * CELL  # across a patch
LENGTH = CELLS * CELLS * ORIENTATIONS
UNIT = 512  # a descriptor's length, as bytes
NIBBLE = 10  # the quantisation step of a packed descriptor

_SHARES = np.maximum(
    1 - abs((np.arange(SAMPLES)[:, None] + 0.5) / CELL - 0.5 - np.arange(CELLS)), 0
)
_SAMPLE_SHARES = np.kron(_SHARES, _SHARES).astype(np.float32)  # of each sample, in each cell


@dataclass(frozen=True, slots=True, eq=False)
class DescribedPoints:
    """Points of one picture: unit rays in the robot's axes, and descriptors."""

    rays: Matrix
    descriptors: Bytes  # n by LENGTH


def gradient_histograms(patches: Patches) -> Plane:
    """Each gradient is interpolated trilinearly between orientations, rows and columns of cells.

    Shares that fall beyond the patch are dropped, so its edge fades out.
    """
    counts = _by_orientation(patches) @ _SAMPLE_SHARES
    return counts.swapaxes(1, 2).reshape(-1, LENGTH)


@kernel
def _by_orientation(patches: Patches) -> Patches:
    """For each patch and orientation: its share of each sample's gradient."""
    area, zero, one = SAMPLES * SAMPLES, np.float32(0), np.float32(1)
    result = np.empty((len(patches), ORIENTATIONS, area), np.float32)
    across, down = np.zeros(area, np.float32), np.zeros(area, np.float32)
    magnitudes, orientations = np.zeros(area, np.float32), np.zeros(area, np.float32)
    for n in range(len(patches)):
        for r in range(SAMPLES):
            for c in range(SAMPLES):
                across[r * SAMPLES + c] = patches[n, r + 1, c + 2] - patches[n, r + 1, c]
                down[r * SAMPLES + c] = patches[n, r + 2, c + 1] - patches[n, r, c + 1]
        for i in range(area):
            x, y = (zero, zero) if math.isnan(across[i] + down[i]) else (across[i], down[i])
            magnitudes[i], orientations[i] = np.sqrt(x * x + y * y), orientation_of(x, y)
        for k in range(ORIENTATIONS):
            for i in range(area):
                gap = abs(orientations[i] - np.float32(k))
                share = max(one - min(gap, np.float32(ORIENTATIONS) - gap), zero)
                result[n, k, i] = share * magnitudes[i]
    return result


def describe(picture: RingPicture, rays: Matrix) -> DescribedPoints:
    """RootSIFT descriptors at these rays."""
    layout = picture.layout
    level = layout.levels - 2
    projected = layout.model.project(rays)
    upright = projected.pixel_jacobians @ tangents(rays).swapaxes(1, 2)  # to the left, and upwards
    centres, warps = projected.pixels, PARAMETERS.sample_spacing_rad * upright
    counts = gradient_histograms(
        cut(picture.pyramid[level], centres / 2**level, warps / 2**level, SAMPLES + 2)
    )
    # The square root keeps one strong edge from outweighing the rest.
    roots = np.sqrt(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-6))
    return DescribedPoints(rays, np.rint(UNIT * roots).clip(0, 255).astype(np.uint8))


def describe_corners(picture: RingPicture, most: int) -> DescribedPoints:
    """The strongest corners, whether they are tracked or not. Every sector has its share."""
    ranks = ranks_within(picture.layout.sectors_at(picture.corners))
    chosen = np.argsort(ranks, kind="stable")[:most]
    rays, valid = picture.layout.model.rays(refine_corners(picture.smooth, picture.corners[chosen]))
    return describe(picture, rays[valid])


def packed(descriptors: Bytes) -> Bytes:
    """Four bits a number: descriptors are most of a large map, and noise hides the rounding."""
    nibbles = np.rint(descriptors / NIBBLE).clip(0, 15).astype(np.uint8)
    return np.asarray(nibbles[:, ::2] << 4 | nibbles[:, 1::2], np.uint8)


def unpacked(stored: Bytes) -> Bytes:
    nibbles = np.stack([stored >> 4, stored & 15], axis=2).reshape(-1, LENGTH)
    return np.asarray(NIBBLE * nibbles, np.uint8)


def descriptor_distances(some: Bytes, others: Bytes) -> Matrix:
    """The distance of each descriptor from each of the others, in descriptor lengths."""
    a, b = some.astype(np.float32), others.astype(np.float32)  # whole numbers: the sums are exact
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    return np.asarray(np.sqrt(np.maximum(squares, 0)) / UNIT)


def match(first: Bytes, second: Bytes) -> tuple[Indices, Indices]:
    """Mutual nearest neighbours that pass the ratio test, the lowest ratio first."""
    if not len(first) or len(second) < 2:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    distances = descriptor_distances(first, second)
    rows, best = np.arange(len(first)), distances.argmin(axis=1)
    mutual = distances.argmin(axis=0)[best] == rows
    least = distances[rows, best]
    distances[rows, best] = np.inf
    ratios = (least + 1e-6) / (distances.min(axis=1) + 1e-6)
    kept = np.flatnonzero(
        mutual
        & (least < PARAMETERS.max_descriptor_distance)
        & (ratios < PARAMETERS.max_distance_ratio)
    )
    kept = kept[np.argsort(ratios[kept], kind="stable")]
    return kept, best[kept]


def verified_matches(
    first: DescribedPoints, second: DescribedPoints, fewest: int = 12
) -> tuple[Indices, Indices, TwoViews] | None:
    """The inliers of one relative pose, and that pose. None if the inliers are under `fewest`."""
    ours, theirs = match(first.descriptors, second.descriptors)
    if len(ours) < fewest:
        return None
    variances: Vector = np.full(len(ours), 2 * PARAMETERS.detection_sigma_rad**2)
    views = estimate_relative_pose(first.rays[ours], second.rays[theirs], variances)
    if views is None or views.inliers.sum() < fewest:
        return None
    return ours[views.inliers], theirs[views.inliers], views
