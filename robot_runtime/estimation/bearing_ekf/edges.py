"""The error model of vertical edges, many of which are not quite fixed points.

The outline of something round slides as the robot passes, two neighbours blur into one, and a
person walks. Such errors last from frame to frame, so a frame is not fresh evidence.
"""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_TERMS, bias_jacobian
from robot_runtime.estimation.bearing_ekf.landmarks import LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import GEOMETRY, NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import solve_whitened

DIFFUSION = 0.02**2  # m² by which an edge moves, for each radian of parallax
CORRELATED_FRAMES = 4.0  # the sum of the autocorrelations of an edge's residual
CAUCHY_SCALE = 2.0  # deviations at which one residual has half its weight
BIAS_SCALE, BIAS_RATE = 1.0, 0.2  # the same for a landmark's running mean of them, and its rate
FARTHEST = 50.0  # metres
# New edges are taken while fewer than these are matched: in all, or in their sector of the view.
ENOUGH, ENOUGH_IN_SECTOR, SECTORS = 30, 2, 12


@kernel
def add_camera_terms(
    jacobian: Matrix, predicted: Vector, inverse_distances: Vector, records: LandmarkRecords,
    tilt: Vector,
    sway: Vector,
) -> None:  # fmt: skip
    """Fill in the columns of the lens and of the mast's height in each landmark's Jacobian."""
    for row, bearing in enumerate(predicted):
        for term, value in enumerate(
            bias_jacobian(bearing, records[row].inverse_radius, tilt[0], tilt[1])
        ):
            jacobian[row, GEOMETRY + term] = value
        across = math.cos(bearing) * sway[1] - math.sin(bearing) * sway[0]
        jacobian[row, GEOMETRY + BIAS_TERMS] = inverse_distances[row] * across


@kernel
def diffuse(
    covariance: Matrix, records: LandmarkRecords, predicted: Vector, inverse_distances: Vector,
    driven: float,
) -> None:  # fmt: skip
    """Add process noise to the edges in view, as the direction from which they are seen changes."""
    for row in range(records.size):
        record, inverse_distance = records[row], max(inverse_distances[row], 1 / FARTHEST)
        if record.frames_unseen > PARAMETERS.track_gap_frames:
            continue
        variance = DIFFUSION * driven * inverse_distance * abs(math.sin(predicted[row]))
        if record.anchor == NO_ANCHOR:
            covariance[record.slot, record.slot] += variance
            covariance[record.slot + 1, record.slot + 1] += variance
        else:
            covariance[record.slot, record.slot] += variance * inverse_distance**2


@kernel
def left_out_residuals(whiten: Matrix, residual: Vector) -> Vector:
    """Each innovation given all the others, in deviations."""
    weights = solve_whitened(whiten, residual)
    for r in range(residual.size):
        precision = 0.0
        for k in range(r, residual.size):
            precision += whiten[k, r] ** 2
        weights[r] /= math.sqrt(precision)
    return weights


@inlined
def bias_penalty(bias: float) -> float:
    """The factor on the variance of a landmark whose residuals keep their sign."""
    return 1 + (bias / BIAS_SCALE) ** 4


@kernel
def robust_variances(
    records: LandmarkRecords, rows: Indices, residuals: Vector, variances: Vector,
    own_variances: Vector,
) -> Vector:  # fmt: skip
    """The `variances` to fuse with, given the left-out `residuals`. Updates each landmark's bias.

    `own_variances` are the part of them that belongs to the observation.
    """
    robust = np.empty(rows.size)
    for r, row in enumerate(rows):
        record = records[row]
        record.mean_residual += BIAS_RATE * (residuals[r] - record.mean_residual)
        robust[r] = variances[r] + (CORRELATED_FRAMES - 1) * own_variances[r]
        robust[r] *= bias_penalty(record.mean_residual) + (residuals[r] / CAUCHY_SCALE) ** 2
    return robust


@kernel
def worth_adding(
    candidates: Matrix, matches: Indices, bearings: Vector, variances: Vector
) -> Matrix:
    """Of `candidates`, whose first column is an observation's index, the most precise few.

    A dense shelf would otherwise outvote the rest of the room, and take all the time.
    """
    sectors, counts = np.empty(bearings.size, np.int64), np.zeros(SECTORS, np.int64)
    for index, bearing in enumerate(bearings):
        sectors[index] = int(bearing % math.tau / math.tau * SECTORS) % SECTORS
        counts[sectors[index]] += matches[index] >= 0
    left, chosen, count = np.empty(len(candidates)), np.empty_like(candidates), 0
    for k in range(len(candidates)):
        left[k] = variances[int(candidates[k, 0])]
    for _ in range(len(candidates)):
        best = np.argmin(left)
        left[best], sector = math.inf, sectors[int(candidates[best, 0])]
        if counts[sector] < ENOUGH_IN_SECTOR or counts.sum() < ENOUGH:
            counts[sector] += 1
            for column in range(candidates.shape[1]):
                chosen[count, column] = candidates[best, column]
            count += 1
    return chosen[:count]
