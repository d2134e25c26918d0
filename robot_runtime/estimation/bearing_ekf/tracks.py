"""Observations followed from frame to frame, until they have earned a place in the filter."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import UNMATCHED, descriptor_score
from robot_runtime.estimation.bearing_ekf.observations import DESCRIPTOR_SIZE
from robot_runtime.geometry.se2 import wrap

# Columns of a track: where it was first seen from and in which direction, then the rest.
FIRST_X, FIRST_Y, FIRST_DIRECTION, NEARNESS, NEARNESS_VARIANCE, HITS, MISSES, LOOKS = range(8)
TRACK = LOOKS + DESCRIPTOR_SIZE
HITS_NEEDED = 3
NEAREST = 0.4  # metres


@inlined
def nearness_prior(max_range: float) -> tuple[float, float]:
    """The mean and variance of an unknown inverse depth: from infinity to about a metre."""
    return 2.5 / max_range, (4.0 / max_range) ** 2


@inlined
def _expect(track: Vector, pose: Vector, variance: float) -> tuple[float, float, float]:
    """The direction in which the track should lie, its variance, and its slope in nearness."""
    cos, sin = math.cos(track[FIRST_DIRECTION]), math.sin(track[FIRST_DIRECTION])
    base_east, base_north = track[FIRST_X] - pose[0], track[FIRST_Y] - pose[1]
    east, north = cos + track[NEARNESS] * base_east, sin + track[NEARNESS] * base_north
    slope = (east * base_north - north * base_east) / max(east * east + north * north, 1e-6)
    wheels = (0.1 * slope * track[NEARNESS]) ** 2
    return math.atan2(north, east), slope**2 * track[NEARNESS_VARIANCE] + variance + wheels, slope


@kernel
def follow(
    tracks: Matrix,
    pose: Vector,
    heading_variance: float,
    max_range: float,
    matches: Indices,
    bearings: Vector,
    variances: Vector,
    descriptors: Matrix,
) -> tuple[Matrix, Matrix]:
    """Extend the tracks with the unmatched observations.

    Returns the tracks that go on, and for each that is ripe its observation and the mean and
    variance of its inverse depth. That estimate is only a good point to linearise at: its
    variance is widened, because the filter knows nothing of its correlations.
    """
    scores = np.full((tracks.shape[0], bearings.size), -math.inf)
    for t in range(tracks.shape[0]):
        direction, variance, _ = _expect(tracks[t], pose, heading_variance)
        for s in range(bearings.size):
            if matches[s] == UNMATCHED:
                distance = wrap(pose[2] + bearings[s] - direction) ** 2 / (
                    variance + 2 * variances[s]
                )
                if distance < 25 - 14 * (tracks[t, HITS] > 1):
                    alike = descriptor_score(tracks[t, LOOKS:], descriptors[s], 0.1)
                    scores[t, s] = (
                        alike - distance / 2 + tracks[t, HITS] if alike >= 0 else -math.inf
                    )
    prior, prior_variance = nearness_prior(max_range)
    kept, count = np.empty((tracks.shape[0] + bearings.size, TRACK)), 0
    ripe, ripened = np.empty((bearings.size, 3)), 0
    extended = np.zeros(tracks.shape[0], np.bool_)
    for s in range(bearings.size):
        if matches[s] != UNMATCHED:
            continue
        t, track = int(np.argmax(scores[:, s])) if tracks.size else -1, kept[count]
        if t >= 0 and scores[t, s] > -math.inf and np.argmax(scores[t]) == s:
            extended[t] = True
            for column in range(TRACK):
                track[column] = tracks[t, column]
            direction, variance, slope = _expect(track, pose, heading_variance + 2 * variances[s])
            gain = slope * track[NEARNESS_VARIANCE] / variance
            track[NEARNESS] += gain * wrap(pose[2] + bearings[s] - direction)
            track[NEARNESS_VARIANCE] *= 1 - gain * slope
        else:
            track[FIRST_X], track[FIRST_Y] = pose[0], pose[1]
            track[FIRST_DIRECTION], track[HITS] = pose[2] + bearings[s], 0
            track[NEARNESS], track[NEARNESS_VARIANCE] = prior, prior_variance
        track[HITS], track[MISSES] = track[HITS] + 1, 0
        for column in range(DESCRIPTOR_SIZE):
            track[LOOKS + column] = descriptors[s, column]
        if track[HITS] < HITS_NEEDED:
            count += 1
        elif -3 * math.sqrt(track[NEARNESS_VARIANCE]) < track[NEARNESS] < 1 / NEAREST:
            nearness = max(track[NEARNESS], 0.5 / max_range)
            ripe[ripened, 0], ripe[ripened, 1] = s, nearness
            ripe[ripened, 2] = (
                min(9 * track[NEARNESS_VARIANCE], prior_variance) + (nearness / 2) ** 2
            )
            ripened += 1
    for t in range(tracks.shape[0]):
        if not extended[t] and tracks[t, MISSES] == 0:
            for column in range(TRACK):
                kept[count, column] = tracks[t, column]
            kept[count, MISSES] = 1
            count += 1
    return kept[:count], ripe[:ripened]
