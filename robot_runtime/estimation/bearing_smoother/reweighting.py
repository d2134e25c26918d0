"""Weights each line by the long-run variance of its residuals.

A round pillar, an occluding corner or two neighbours taken for one give errors that last for many
frames. Each of those may be too small for a robust kernel, while together they bend the map.
"""

import numpy as np

from robot_runtime.compiled import Indices, Vector
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS


def long_run_variances(residuals: Vector, landmarks: Indices) -> Vector:
    """For each observation, its landmark's long-run variance, by the method of batch means.

    The `residuals` are whitened and in order of time. White noise gives one, and an error that
    never changes gives its square times a batch's size. A short track is drawn towards the median.
    """
    batch, limit = PARAMETERS.batch_observations, PARAMETERS.max_batch_residual
    counts = np.bincount(landmarks)
    ranks = np.empty(len(landmarks), np.int64)
    firsts = np.repeat(np.cumsum(counts) - counts, counts)
    ranks[np.argsort(landmarks, kind="stable")] = np.arange(len(landmarks)) - firsts
    batches = np.unique(landmarks * len(landmarks) + ranks // batch, return_inverse=True)[1]
    sums = np.bincount(batches, residuals.clip(-limit, limit))
    totals = np.bincount(landmarks, (sums**2 / np.bincount(batches))[batches])[landmarks]
    usual = np.median(totals / counts[landmarks])
    return np.asarray((totals + batch * usual) / (counts[landmarks] + batch))


def line_weights(residuals: Vector, landmarks: Indices) -> Vector:
    """The factor for each whitened observation. A line that is worse than usual is probably no
    fixed point at all, so it loses weight twice over."""
    if not len(residuals):
        return residuals
    variances = long_run_variances(residuals, landmarks)
    usual = max(float(np.median(variances)), 1.0)
    return np.asarray(usual**-0.5 * np.minimum(usual / variances.clip(1e-9), 1.0))
