"""Points that wait for a depth, each as a sum of Gaussians along its first ray.

The sum is in the frame of the pose that first saw the point, and so outside the filter. The means
form a geometric series, and each deviation is a fixed share of its mean (Lemaire and Lacroix). One
more member stands for all that lies beyond the last, out to infinity.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    CENTRE,
    POSES,
    State,
    levers,
    pose_columns,
)
from robot_runtime.estimation.omni_smoother.views import WIDTH, Tracked, inverses, misses, true_rays
from robot_runtime.geometry.arrays import times
from robot_runtime.geometry.cameras.mirror import Flags

ALPHA, BETA, TAU = 0.25, 1.8, 0.01  # deviation over mean; ratio of means; the pruning threshold
NEAREST, MEMBERS = 0.3, 9  # metres; the last mean is at 44
DEPTHS = NEAREST / (1 - ALPHA) * BETA ** np.arange(MEMBERS)
# To first order a member's nearness has the same relative deviation as its depth.
NEARNESS = np.append(1 / DEPTHS, 0.0)
SIGMAS = np.append(ALPHA / DEPTHS, 0.5 / DEPTHS[-1])
FEWEST_SIGHTINGS = 2  # after the first
FAR = 0.2  # per metre: a point that is surely further serves for turns, whatever its depth
CHI_SQUARE = chdtri(2 * np.arange(1, POSES + 1), 0.01)

CANDIDATE = np.dtype(
    [
        ("track", np.int64),
        ("first", np.int64),  # the slot of the pose that first saw it
        ("views", np.float64, (POSES, WIDTH)),  # by the slots of the poses
        ("variances", np.float64, POSES),  # zero where it was not seen
        ("weights", np.float64, MEMBERS + 1),  # zero once a member is pruned
        ("squares", np.float64, MEMBERS + 1),  # the sum of squared Mahalanobis distances
        ("nearness", np.float64),  # the best member's, corrected by the last sighting
    ]
)


@dataclass(frozen=True, slots=True, eq=False)
class Verdicts:
    ready: Flags
    rejected: Flags


def begin(seen: Tracked, slot: int) -> Rows:
    rows = np.zeros(len(seen.ids), CANDIDATE)
    rows["track"], rows["first"], rows["weights"] = seen.ids, slot, 1 / (MEMBERS + 1)
    rows["views"][:, slot], rows["variances"][:, slot] = seen.views, seen.variances
    return rows


def weigh(candidates: Rows, state: State, seen: Tracked) -> Verdicts:
    """Store one sighting from the newest pose for each candidate, and prune by its likelihood."""
    now, each = state.now, np.arange(len(candidates))
    candidates["views"][:, now], candidates["variances"][:, now] = seen.views, seen.variances
    errors, spreads, by_nearness = _innovations(candidates, state, seen)
    inverse, areas = inverses(spreads)
    pulls = times(inverse, errors)
    squares = (pulls * errors).sum(axis=2)
    weights = candidates["weights"] * np.exp(-squares.clip(0, 200) / 2) / np.sqrt(np.abs(areas))
    weights /= weights.sum(axis=1, keepdims=True)
    weights[weights < TAU / np.count_nonzero(candidates["weights"], axis=1)[:, None]] = 0.0
    candidates["weights"], best = weights, weights.argmax(axis=1)
    candidates["squares"] += squares
    corrected = NEARNESS - SIGMAS**2 * (by_nearness * pulls).sum(axis=2)
    candidates["nearness"] = np.maximum(corrected[each, best], 0.0)

    sightings, alive = (now - candidates["first"]) % POSES, weights > 0
    nearest, farthest = alive.argmax(axis=1), MEMBERS - alive[:, ::-1].argmax(axis=1)
    # A point half way between two means would keep both alive for ever.
    single = (farthest - nearest <= 1) & (sightings >= FEWEST_SIGHTINGS)
    far = (NEARNESS[nearest] < FAR) & (sightings >= 2 * FEWEST_SIGHTINGS)
    fits = candidates["squares"][each, best] < CHI_SQUARE[sightings - 1]
    overdue = sightings == POSES - 1  # its first pose leaves the filter at the next step
    return Verdicts((single | far) & fits, ~fits | (overdue & ~single & ~far))


def _innovations(candidates: Rows, state: State, seen: Tracked) -> tuple[Matrix, Matrix, Matrix]:
    """For each member: its miss in pixels, the covariance of that, and its slope in nearness."""
    mean, first, each = state.mean, candidates["first"], np.arange(len(candidates))
    centre, cameras = mean.head[CENTRE], mean.poses[first]
    rays = times(cameras[:, :3, :3], true_rays(candidates["views"][each, first], centre))
    back = (cameras[:, :3, 3] - state.pose[:3, 3])[:, None]
    towards = rays[:, None] + NEARNESS[:, None] * back
    errors, slopes, by_turn = misses(seen.views[:, None], centre, state.pose[:3, :3], towards)
    by_pose = np.concatenate([-NEARNESS[:, None, None] * slopes, by_turn], axis=3)
    by_nearness = times(slopes, back)
    spreads = by_pose @ _relative_errors(state)[first, None] @ by_pose.swapaxes(2, 3)
    spreads += (SIGMAS**2)[:, None, None] * by_nearness[..., None] * by_nearness[..., None, :]
    noise: Vector = seen.variances + candidates["variances"][each, first]
    return errors, spreads + noise[:, None, None, None] * np.eye(2), by_nearness


def _relative_errors(state: State) -> Matrix:
    """The covariance of the newest pose as each of the poses sees it."""
    slots: Indices = np.arange(POSES)
    carried = levers(state.pose[:3, 3] - state.mean.poses[:, :3, 3])
    difference = np.concatenate([-carried, np.tile(np.eye(6), (POSES, 1, 1))], axis=2)
    both = state.block(np.hstack([pose_columns(slots), pose_columns(0 * slots + state.now)]))
    return np.asarray(difference @ both @ difference.swapaxes(1, 2))
