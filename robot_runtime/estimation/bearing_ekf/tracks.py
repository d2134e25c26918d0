"""Tracks unmatched observations from frame to frame, until they may become landmarks.

Each track has a scalar filter for its inverse depth. Its estimate is only a good point to linearise
at: the variance is inflated, because the main filter knows nothing of its correlations.
"""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import descriptor_score
from robot_runtime.estimation.bearing_ekf.landmarks import UNMATCHED
from robot_runtime.estimation.bearing_ekf.observations import DESCRIPTOR_SIZE
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.geometry.se2 import angle_difference

# Columns of a track. The anchor and the direction are those of its first observation.
ANCHOR_X, ANCHOR_Y, DIRECTION, INVERSE_DEPTH, VARIANCE, HITS, MISSES, DESCRIPTOR = range(8)
TRACK_COLUMNS = DESCRIPTOR + DESCRIPTOR_SIZE
# Columns of a candidate landmark: its observation's index, and the prior on its inverse depth.
OBSERVATION, PRIOR_MEAN, PRIOR_VARIANCE = range(3)


@inlined
def inverse_depth_prior(max_range: float) -> tuple[float, float]:
    """The mean and variance of an unknown inverse depth."""
    sigma = PARAMETERS.inverse_depth_sigma / max_range
    return PARAMETERS.inverse_depth_mean / max_range, sigma**2


@borrowing
def _predict(track: Vector, pose: Vector, noise: float) -> tuple[float, float, float]:
    """The track's direction from `pose`, its variance, and its Jacobian in the inverse depth."""
    cos, sin = math.cos(track[DIRECTION]), math.sin(track[DIRECTION])
    base_east, base_north = track[ANCHOR_X] - pose[0], track[ANCHOR_Y] - pose[1]
    east, north = cos + track[INVERSE_DEPTH] * base_east, sin + track[INVERSE_DEPTH] * base_north
    jacobian = (east * base_north - north * base_east) / max(east * east + north * north, 1e-6)
    baseline_noise = (PARAMETERS.track_baseline_error * jacobian * track[INVERSE_DEPTH]) ** 2
    variance = jacobian**2 * track[VARIANCE] + noise + baseline_noise
    return math.atan2(north, east), variance, jacobian


@inlined
def _scores(
    tracks: Matrix, pose: Vector, heading_variance: float, matches: Indices, bearings: Vector,
    variances: Vector, descriptors: Matrix,
) -> Matrix:  # fmt: skip
    """How well each unmatched observation continues each track. Longer tracks score higher."""
    scores = np.empty((len(tracks), bearings.size))
    scale = PARAMETERS.tracked_descriptor_scale
    for t in range(len(tracks)):
        direction, variance, _ = _predict(tracks[t], pose, heading_variance)
        gate = PARAMETERS.track_gate_chi2 if tracks[t, HITS] > 1 else PARAMETERS.new_track_gate_chi2
        for o in range(bearings.size):
            scores[t, o] = -math.inf
            if matches[o] != UNMATCHED:
                continue
            innovation = angle_difference(pose[YAW] + bearings[o], direction)
            chi2 = innovation**2 / (variance + 2 * variances[o])
            if chi2 < gate:
                similarity = descriptor_score(tracks[t, DESCRIPTOR:], descriptors[o], scale)
                if similarity >= 0:
                    scores[t, o] = similarity - chi2 / 2 + tracks[t, HITS]
    return scores


@borrowing
def _mutually_best(scores: Matrix, observation: int) -> int:
    """The track that suits this observation best, if no other suits that track better; or -1."""
    best, score = -1, -math.inf
    for t in range(len(scores)):
        if scores[t, observation] > score:
            best, score = t, scores[t, observation]
    if best < 0:
        return -1
    for o in range(scores.shape[1]):
        if scores[best, o] > score or (scores[best, o] == score and o < observation):
            return -1
    return best


@borrowing
def _update(track: Vector, pose: Vector, bearing: float, noise: float) -> None:
    direction, variance, jacobian = _predict(track, pose, noise)
    gain = jacobian * track[VARIANCE] / variance
    track[INVERSE_DEPTH] += gain * angle_difference(pose[YAW] + bearing, direction)
    track[VARIANCE] *= 1 - gain * jacobian


@kernel
def extend_tracks(
    tracks: Matrix, pose: Vector, heading_variance: float, max_range: float, matches: Indices,
    bearings: Vector, variances: Vector, descriptors: Matrix,
) -> tuple[Matrix, Matrix]:  # fmt: skip
    """Continue or start a track with each unmatched observation, seen from the sensor's `pose`.

    Returns the tracks that go on, and the candidate landmarks.
    """
    scores = _scores(tracks, pose, heading_variance, matches, bearings, variances, descriptors)
    prior_mean, prior_variance = inverse_depth_prior(max_range)
    kept = np.empty((len(tracks) + bearings.size, TRACK_COLUMNS))
    candidates = np.empty((bearings.size, 3))
    extended = np.zeros(len(tracks), np.bool_)
    count = found = 0
    for o in range(bearings.size):
        if matches[o] != UNMATCHED:
            continue
        track = kept[count]
        t = _mutually_best(scores, o)
        if t >= 0:
            extended[t] = True
            for column in range(TRACK_COLUMNS):
                track[column] = tracks[t, column]
            _update(track, pose, bearings[o], heading_variance + 2 * variances[o])
            track[HITS] += 1
        else:
            track[ANCHOR_X], track[ANCHOR_Y] = pose[0], pose[1]
            track[DIRECTION] = pose[YAW] + bearings[o]
            track[INVERSE_DEPTH], track[VARIANCE] = prior_mean, prior_variance
            track[HITS] = 1
        track[MISSES] = 0
        for column in range(DESCRIPTOR_SIZE):
            track[DESCRIPTOR + column] = descriptors[o, column]
        if track[HITS] < PARAMETERS.track_hits:
            count += 1
        elif -3 * math.sqrt(track[VARIANCE]) < track[INVERSE_DEPTH] < 1 / PARAMETERS.min_depth_m:
            inverse_depth = max(track[INVERSE_DEPTH], 0.5 / max_range)
            inflated = min(9 * track[VARIANCE], prior_variance) + (inverse_depth / 2) ** 2
            candidates[found, OBSERVATION] = o
            candidates[found, PRIOR_MEAN] = inverse_depth
            candidates[found, PRIOR_VARIANCE] = inflated
            found += 1
    for t in range(len(tracks)):  # a track survives one miss
        if not extended[t] and tracks[t, MISSES] == 0:
            for column in range(TRACK_COLUMNS):
                kept[count, column] = tracks[t, column]
            kept[count, MISSES] = 1
            count += 1
    return kept[:count], candidates[:found]
