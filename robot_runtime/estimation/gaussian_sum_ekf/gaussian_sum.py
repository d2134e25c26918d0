"""Delayed initialisation: each candidate's depth is a sum of Gaussians along its first ray.

The sum is in the frame of the pose that first observed the point, and so outside the filter. The
means form a geometric series, and each sigma is a fixed share of its mean (Lemaire and Lacroix).
One more hypothesis stands for all that lies beyond the last, out to infinity.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.table import Rows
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
    determinants_2x2,
    inverses_2x2,
    pixel_variances,
    reproject,
)
from robot_runtime.geometry.arrays import times
from robot_runtime.geometry.cameras.mirror import Flags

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
    residuals, covariances, by_inverse_depth = _innovations(candidates, state, tracks)
    weighted = times(inverses_2x2(covariances), residuals)
    chi2 = (weighted * residuals).sum(axis=2)
    weights = candidates["weights"] * np.exp(-chi2.clip(0, 200) / 2)
    weights /= np.sqrt(np.abs(determinants_2x2(covariances)))
    weights /= weights.sum(axis=1, keepdims=True)
    remaining = np.count_nonzero(candidates["weights"], axis=1)
    weights[weights < PARAMETERS.tau / remaining[:, None]] = 0.0
    candidates["weights"] = weights
    candidates["chi2"] += chi2
    updated = INVERSE_DEPTHS - SIGMAS**2 * (by_inverse_depth * weighted).sum(axis=2)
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


def _innovations(
    candidates: Rows, state: OmniEkfState, tracks: TrackMeasurements
) -> tuple[Matrix, Matrix, Matrix]:
    """For each hypothesis: its residual, the covariance, and the Jacobian in inverse depth."""
    first = candidates["first"]
    first_measurements = candidates["measurements"][np.arange(len(candidates)), first]
    cameras = state.mean.poses[first]
    first_rays = corrected_rays(first_measurements, state.centre)
    baselines = (cameras[:, :3, 3] - state.pose[:3, 3])[:, None]
    directions = (
        times(cameras[:, :3, :3], first_rays)[:, None] + INVERSE_DEPTHS[:, None] * baselines
    )
    residuals, by_direction, by_rotation = reproject(
        tracks.measurements[:, None], state.centre, state.pose[:3, :3], directions
    )
    by_pose = np.concatenate([-INVERSE_DEPTHS[:, None, None] * by_direction, by_rotation], axis=3)
    by_depth = times(by_direction, baselines)
    covariances = by_pose @ _relative_covariances(state)[first, None] @ by_pose.swapaxes(2, 3)
    covariances += (SIGMAS**2)[:, None, None] * by_depth[..., None] * by_depth[..., None, :]
    noise = pixel_variances(tracks.measurements) + pixel_variances(first_measurements)
    return residuals, covariances + noise[:, None, None, None] * np.eye(2), by_depth


def _relative_covariances(state: OmniEkfState) -> Matrix:
    """The covariance of the newest pose, relative to the pose in each slot."""
    by_earlier = -rigid_jacobians(state.pose[:3, 3] - state.mean.poses[:, :3, 3])
    jacobians = np.concatenate([by_earlier, np.tile(np.eye(6), (POSE_SLOTS, 1, 1))], axis=2)
    earlier = pose_columns(np.arange(POSE_SLOTS))
    newest = pose_columns(np.full(POSE_SLOTS, state.newest))
    joint = state.marginals(np.hstack([earlier, newest]))
    return np.asarray(jacobians @ joint @ jacobians.swapaxes(1, 2))
