"""The error model of vertical edges, many of which are not quite fixed points.

The outline of something round slides as the robot passes, two neighbours blur into one, and a
person walks. Such errors last from frame to frame, so a frame is not independent evidence.
"""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_TERMS, bias_jacobian
from robot_runtime.estimation.bearing_ekf.landmarks import LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import CAMERA, NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.noise import learn_extra_variance
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.tracks import OBSERVATION
from robot_runtime.estimation.core.ekf import solve_whitened


@kernel
def add_camera_terms(
    jacobian: Matrix, predicted: Vector, inverse_distances: Vector, records: LandmarkRecords,
    tilt: Vector, sway: Vector,
) -> None:  # fmt: skip
    """Fill in the columns of the bias and of the mast's height in each landmark's Jacobian."""
    for row, bearing in enumerate(predicted):
        by_bias = bias_jacobian(bearing, records[row].centre_jacobian, tilt[0], tilt[1])
        for term, value in enumerate(by_bias):
            jacobian[row, CAMERA + term] = value
        across = math.cos(bearing) * sway[1] - math.sin(bearing) * sway[0]
        jacobian[row, CAMERA + BIAS_TERMS] = inverse_distances[row] * across


@kernel
def diffuse(
    covariance: Matrix, records: LandmarkRecords, predicted: Vector, inverse_distances: Vector,
    driven: float,
) -> None:  # fmt: skip
    """Add process noise to the edges in view, as the direction from which they are seen changes."""
    for row in range(records.size):
        record = records[row]
        if record.frames_unseen > PARAMETERS.track_gap_frames:
            continue
        inverse_distance = max(inverse_distances[row], 1 / PARAMETERS.edge_max_distance_m)
        across = abs(math.sin(predicted[row]))
        variance = PARAMETERS.edge_diffusion_m2_rad * driven * inverse_distance * across
        if record.anchor == NO_ANCHOR:
            covariance[record.slot, record.slot] += variance
            covariance[record.slot + 1, record.slot + 1] += variance
        else:
            covariance[record.slot, record.slot] += variance * inverse_distance**2


@kernel
def leave_one_out(whiten: Matrix, innovation: Vector) -> tuple[Vector, Vector]:
    """S⁻¹ times the innovation, and the diagonal of S⁻¹, given the whitener of S.

    Their ratio is each innovation given all the others, whose information is the second.
    """
    information = np.zeros(innovation.size)
    for k in range(innovation.size):
        for r in range(k + 1):
            information[r] += whiten[k, r] ** 2
    return solve_whitened(whiten, innovation), information


@inlined
def lasting_error_factor(mean_residual: float) -> float:
    """The factor on the variance of a landmark whose residuals keep their sign."""
    return 1 + (mean_residual / PARAMETERS.mean_residual_scale) ** 4


@kernel
def robust_variances(
    records: LandmarkRecords, rows: Indices, residuals: Vector, noise: Vector, own_noise: Vector
) -> Vector:
    """The `noise` to update with, given each innovation's leave-one-out residual in sigmas.

    `own_noise` is the observation's part of the noise. Also updates each landmark's mean residual.
    """
    robust = np.empty(rows.size)
    for r, row in enumerate(rows):
        record = records[row]
        change = residuals[r] - record.mean_residual
        record.mean_residual += PARAMETERS.mean_residual_rate * change
        cauchy = (residuals[r] / PARAMETERS.edge_kernel_scale) ** 2
        robust[r] = noise[r] + (PARAMETERS.edge_correlated_frames - 1) * own_noise[r]
        robust[r] *= lasting_error_factor(record.mean_residual) + cauchy
    return robust


@kernel
def reweigh(
    records: LandmarkRecords, rows: Indices, whiten: Matrix, innovation: Vector, noise: Vector,
    own_noise: Vector, extra_variance: float,
) -> tuple[Vector, float]:  # fmt: skip
    """This frame's `robust_variances`, and the extra variance for the next frame."""
    residuals, information = leave_one_out(whiten, innovation)
    extra_variance = learn_extra_variance(extra_variance, residuals, information)
    for r in range(rows.size):
        residuals[r] /= math.sqrt(information[r])
    return robust_variances(records, rows, residuals, noise, own_noise), extra_variance


@kernel
def worth_adding(
    candidates: Matrix, matches: Indices, bearings: Vector, variances: Vector
) -> Matrix:
    """The most precise of the candidate landmarks, for as long as their sectors have room."""
    sectors = np.empty(bearings.size, np.int64)
    counts = np.zeros(PARAMETERS.sectors, np.int64)
    for index, bearing in enumerate(bearings):
        sectors[index] = int(bearing % math.tau / math.tau * counts.size) % counts.size
        if matches[index] >= 0:
            counts[sectors[index]] += 1
    remaining = np.empty(len(candidates))  # their variances
    for k in range(len(candidates)):
        remaining[k] = variances[int(candidates[k, OBSERVATION])]
    chosen = np.empty_like(candidates)
    count = 0
    for _ in range(len(candidates)):
        best = np.argmin(remaining)
        remaining[best] = math.inf
        sector = sectors[int(candidates[best, OBSERVATION])]
        sparse_sector = counts[sector] < PARAMETERS.enough_edges_in_sector
        if sparse_sector or counts.sum() < PARAMETERS.enough_edges:
            counts[sector] += 1
            for column in range(candidates.shape[1]):
                chosen[count, column] = candidates[best, column]
            count += 1
    return chosen[:count]
