"""Weights for a consensus on which features are static.

A walker or a van may have most of the corners, but fills only a small part of the scene. So
the votes go to regions, which are sectors of the view split by distance, and not to features.
"""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.stereo.parameters import PARAMETERS

_RINGS_PER_SECTOR = 64  # more than any disparity needs


def region_indices(measurements: Matrix, focal: float) -> Indices:
    columns, _, disparities = measurements.T
    sectors = columns // (PARAMETERS.sector_width * focal)
    rings = np.floor(PARAMETERS.rings_per_octave * np.log2(np.maximum(disparities, 1.0)))
    return np.asarray(_RINGS_PER_SECTOR * sectors + rings).astype(np.int64).clip(0)


def region_votes(measurements: Matrix, focal: float) -> Vector:
    """The features of one region share one vote."""
    regions = region_indices(measurements, focal)
    return np.asarray(1 / np.bincount(regions)[regions])
