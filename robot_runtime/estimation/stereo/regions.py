"""How much say each feature has in what stands still.

A walker or a van may well have most of the corners. But it is in one spot, and the world is all
around, so it is the spots that vote: sectors of the view, each split by distance.
"""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector

SECTOR = 0.25  # of the focal length
RINGS = 2.0  # each time that the distance doubles


def region_indices(measurements: Matrix, focal: float) -> Indices:
    sectors = measurements[:, 0] // (SECTOR * focal)
    rings = np.floor(RINGS * np.log2(np.maximum(measurements[:, 2], 1.0)))
    return np.asarray(64 * sectors + rings).astype(np.int64).clip(0)


def region_votes(measurements: Matrix, focal: float) -> Vector:
    """The features of one spot share a vote."""
    spots = region_indices(measurements, focal)
    return np.asarray(1 / np.bincount(spots)[spots])
