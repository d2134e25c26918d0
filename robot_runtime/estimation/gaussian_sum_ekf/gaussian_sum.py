"""Delayed initialisation: each candidate's depth is a sum of Gaussians along its first ray.

The sum is in the frame of the pose that first observed the point, and so outside the filter. The
means form a geometric series, and each sigma is a fixed share of its mean (Lemaire and Lacroix).
One more hypothesis stands for all that lies beyond the last, out to infinity.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf.observation import reproject
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    POSE_SLOTS,
    OmniEkfState,
    pose_columns,
    rigid_jacobians,
)
from robot_runtime.estimation.omni.measurements import (
    MEASUREMENT_WIDTH,
    TrackMeasurements,
    corrected_rays,
    pixel_variances,
)
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.triples import add, column_of, combined, dot, read, scaled, write

# To first order an inverse depth has the same relative sigma as its depth.
INVERSE_DEPTHS = np.append(1 / PARAMETERS.depths_m, 0.0)
SIGMAS = np.append(PARAMETERS.alpha / PARAMETERS.depths_m, 0.5 / PARAMETERS.depths_m[-1])
CHI2_99 = chdtri(2 * np.arange(1, POSE_SLOTS + 1), 0.01)  # for one observation, two, and so on

CANDIDATE = np.dtype(
    [
        ("track", np.int64),
        ("first", np.int64),  # the slot of the pose that first observed the point
        ("measurements", np.float64, (POSE_SLOTS, MEASUREMENT_WIDTH)),  # by pose slot, or zeros
        ("weights", np.float64, len(INVERSE_DEPTHS)),  # zero once a hypothesis is pruned
        ("chi2", np.float64, len(INVERSE_DEPTHS)),  # summed over the observations
        ("inverse_depth", np.float64),  # the best hypothesis's, updated by the last observation
    ]
)


class CandidateOutcomes(NamedTuple):
    """Which candidates may enter the filter, and which never will."""

    ready: Flags
    rejected: Flags


def new_candidates(tracks: TrackMeasurements, pose_slot: int) -> Rows:
    candidates = np.zeros(len(tracks.ids), CANDIDATE)
    candidates["track"] = tracks.ids
    candidates["first"] = pose_slot
    candidates["weights"] = 1 / len(INVERSE_DEPTHS)
    candidates["measurements"][:, pose_slot] = tracks.measurements
    return candidates


def update_candidates(
    candidates: Rows, state: OmniEkfState, tracks: TrackMeasurements
) -> CandidateOutcomes:
    """Store each candidate's observation from the newest pose, and prune by its likelihood."""
    candidates["measurements"][:, state.newest] = tracks.measurements
    chi2, determinants, updated = _test_hypotheses(candidates, state, tracks)
    weights = candidates["weights"] * np.exp(-chi2.clip(0, 200) / 2) / np.sqrt(np.abs(determinants))
    weights /= weights.sum(axis=1, keepdims=True)
    remaining = np.count_nonzero(candidates["weights"], axis=1)
    weights[weights < PARAMETERS.tau / remaining[:, None]] = 0.0
    candidates["weights"] = weights
    candidates["chi2"] += chi2
    candidates["inverse_depth"] = np.maximum(_of_best(candidates, updated), 0.0)
    return _outcomes(candidates, (state.newest - candidates["first"]) % POSE_SLOTS)


def _of_best(candidates: Rows, values: Matrix) -> Vector:
    """Each candidate's value for its likeliest hypothesis."""
    return np.asarray(values[np.arange(len(candidates)), candidates["weights"].argmax(axis=1)])


def _outcomes(candidates: Rows, observations: Indices) -> CandidateOutcomes:
    alive = candidates["weights"] > 0
    nearest = alive.argmax(axis=1)
    farthest = PARAMETERS.hypotheses - alive[:, ::-1].argmax(axis=1)
    # Two neighbours count as one, or a point half way between them would wait for ever.
    converged = (farthest - nearest <= 1) & (observations >= PARAMETERS.min_observations)
    far = INVERSE_DEPTHS[nearest] < PARAMETERS.far_inverse_depth
    decided = converged | (far & (observations >= 2 * PARAMETERS.min_observations))
    consistent = _of_best(candidates, candidates["chi2"]) < CHI2_99[observations - 1]
    overdue = observations == POSE_SLOTS - 1  # the first pose leaves the filter at the next step
    return CandidateOutcomes(decided & consistent, ~consistent | (overdue & ~decided))


def _test_hypotheses(
    candidates: Rows, state: OmniEkfState, tracks: TrackMeasurements
) -> tuple[Matrix, Matrix, Matrix]:
    """For each hypothesis: the chi-square of its innovation, the determinant of that innovation's
    covariance, and the inverse depth after the update."""
    first = candidates["first"].copy()
    first_measurements = candidates["measurements"][np.arange(len(candidates)), first]
    return _innovations(
        state.mean.poses,
        state.newest,
        first,
        _relative_covariances(state),
        corrected_rays(first_measurements, state.centre),
        tracks.measurements,
        pixel_variances(tracks.measurements) + pixel_variances(first_measurements),
        state.centre,
    )


@kernel
def _innovations(
    poses: Stack, newest: int, firsts: Indices, relative_covariances: Stack, first_rays: Matrix,
    measurements: Matrix, noise: Vector, centre: Vector,
) -> tuple[Matrix, Matrix, Matrix]:  # fmt: skip
    shape = len(firsts), len(INVERSE_DEPTHS)
    chi2, determinants, updated = np.empty(shape), np.empty(shape), np.empty(shape)
    rows = np.empty((2, 8))  # by the pose, by the inverse depth, and then the residual
    for n in range(len(firsts)):
        first = firsts[n]
        axes = column_of(poses, first, 0), column_of(poses, first, 1), column_of(poses, first, 2)
        ray = combined(read(first_rays, n, 0), axes[0], axes[1], axes[2])
        baseline = add(column_of(poses, first, 3), -1.0, column_of(poses, newest, 3))
        for h in range(len(INVERSE_DEPTHS)):
            inverse_depth, variance = INVERSE_DEPTHS[h], SIGMAS[h] ** 2
            for axis in range(2):
                rows[axis, 7], by_direction, by_rotation = reproject(
                    measurements, n, axis, centre, poses, newest, add(ray, inverse_depth, baseline)
                )
                write(rows, axis, 0, scaled(-inverse_depth, by_direction))
                write(rows, axis, 3, by_rotation)
                rows[axis, 6] = dot(by_direction, baseline)
            xx, yy = noise[n] + variance * rows[0, 6] ** 2, noise[n] + variance * rows[1, 6] ** 2
            xy = variance * rows[0, 6] * rows[1, 6]
            for r in range(6):
                x = y = 0.0
                for c in range(6):
                    x += relative_covariances[first, r, c] * rows[0, c]
                    y += relative_covariances[first, r, c] * rows[1, c]
                xx, xy, yy = xx + rows[0, r] * x, xy + rows[0, r] * y, yy + rows[1, r] * y
            determinants[n, h] = xx * yy - xy * xy
            x = (yy * rows[0, 7] - xy * rows[1, 7]) / determinants[n, h]
            y = (xx * rows[1, 7] - xy * rows[0, 7]) / determinants[n, h]
            chi2[n, h] = x * rows[0, 7] + y * rows[1, 7]
            updated[n, h] = inverse_depth - variance * (x * rows[0, 6] + y * rows[1, 6])
    return chi2, determinants, updated


def _relative_covariances(state: OmniEkfState) -> Matrix:
    """The covariance of the newest pose, relative to the pose in each slot."""
    by_earlier = -rigid_jacobians(state.pose[:3, 3] - state.mean.poses[:, :3, 3])
    jacobians = np.concatenate([by_earlier, np.tile(np.eye(6), (POSE_SLOTS, 1, 1))], axis=2)
    earlier = pose_columns(np.arange(POSE_SLOTS))
    newest = pose_columns(np.full(POSE_SLOTS, state.newest))
    joint = state.marginals(np.hstack([earlier, newest]))
    return np.asarray(jacobians @ joint @ jacobians.swapaxes(1, 2))
