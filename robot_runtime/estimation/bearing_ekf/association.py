"""Data association: the landmark to which each observation without an id belongs."""

import math
from typing import Any

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.bearing_ekf.joint_compatibility import (
    ACCEPTED,
    LEFT,
    MAX_VARIANCE,
    NOISE,
    PREDICTION,
    PRIOR,
    REJECTED,
    RIGHT,
    best_pairing,
)
from robot_runtime.estimation.bearing_ekf.landmarks import CONTESTED, UNMATCHED, LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import projected_covariance, rows_of, variance_of
from robot_runtime.geometry.se2 import angle_difference

_PAIRS_PER_OBSERVATION = 16  # the size of the buffers


@borrowing
def descriptor_score(one: Vector, other: Vector, scale: float) -> float:
    """The log likelihood ratio that two descriptors are one edge's. Zero if the sensor has none."""
    polarity = one[0]
    if polarity != other[0]:
        return -math.inf
    if polarity == 0:
        return 0.0
    score = math.log(2.0)
    for side in (1, 3):  # each alone: an occluding edge keeps one side and changes the other
        near, far = abs(one[side] - other[side]), abs(one[side + 1] - other[side + 1])
        score += max(1.0 - (0.75 * near + 0.25 * far) / scale, -1.5)
    return score


@inlined
def seen_from_here(record: Any, direction: float, inverse_distance: float, margin: float) -> bool:
    """Whether the landmark has been seen from about here, which stands in for a model of walls."""
    middle, half = (record.view_from + record.view_to) / 2, (record.view_to - record.view_from) / 2
    near_enough = inverse_distance >= record.min_inverse_distance
    return bool(near_enough and abs(angle_difference(direction, middle)) <= half + margin)


@borrowing
def _visibility_log_odds(
    record: Any, direction: float, distance_ratio: float, inverse_distance: float, sees_edges: bool
) -> float:
    """The odds that a landmark in the field of view shows. The ratio is range over distance."""
    if record.frames_unseen <= PARAMETERS.track_gap_frames:
        return PARAMETERS.tracked_log_odds - 0.5 * float(record.frames_unseen)
    if record.anchor != NO_ANCHOR:
        return PARAMETERS.untracked_log_odds
    if distance_ratio < 1:
        return -math.inf
    if not sees_edges:
        return 0.0
    nearer = PARAMETERS.distance_margin * inverse_distance
    if seen_from_here(record, direction, nearer, PARAMETERS.view_margin_rad):
        return PARAMETERS.untracked_log_odds
    return -math.inf


@inlined
def _pair_jointly(
    joint: Matrix, pairs: IndexRows, innovations: Matrix, terms: Matrix, observations: int,
    tracked: int,
) -> tuple[Indices, float]:  # fmt: skip
    """The result of `associate`, from the pairs that have passed the individual gates."""
    possible = min(tracked, observations)
    verdicts, total, rival = best_pairing(joint, pairs, innovations, terms, (possible + 1) // 2)
    found = 0
    for verdict in verdicts:
        found += verdict != REJECTED
    support = found / possible if possible > 1 else 1.0
    if possible < PARAMETERS.busy_landmarks and support > PARAMETERS.sparse_support:
        support = 1.0
    convincing = (
        support >= PARAMETERS.min_support and total > PARAMETERS.lead_over_rival * rival + 1
    )
    matches = np.full(observations, UNMATCHED)
    for pair in range(len(pairs)):
        if verdicts[pair] == ACCEPTED and convincing:
            matches[pairs[pair, RIGHT]] = pairs[pair, LEFT]
        elif verdicts[pair] != REJECTED:
            matches[pairs[pair, RIGHT]] = CONTESTED
    return matches, support


@kernel
def associate(
    covariance: Matrix, records: LandmarkRecords, heading: float,
    predicted: Vector, inverse_distances: Vector, indices: IndexRows, jacobian: Matrix,
    linearisation_variances: Vector,
    bearings: Vector, variances: Vector, descriptors: Matrix,
    half_view: float, max_range: float, range_margin: float, reacquisition_share: float,
    sees_edges: bool,
) -> tuple[Indices, float]:  # fmt: skip
    """For each observation a row of `records`, UNMATCHED or CONTESTED; and the support.

    The support is the share of the tracked landmarks that were found, or 1 if they are too few to
    tell. Even a few tell when hardly any is found.
    """
    density = max(bearings.size, 3) / (2 * half_view)
    clutter = math.log(PARAMETERS.clutter_share * density)
    reacquisition_variance = (reacquisition_share / density) ** 2
    capacity = _PAIRS_PER_OBSERVATION * bearings.size
    pairs = np.empty((capacity, 3), np.int64)
    innovations = np.empty((capacity, 1))
    terms = np.empty((capacity, 3))
    paired_rows = np.empty(records.size, np.int64)
    paired = count = tracked_in_view = 0
    for tracked in (True, False):  # if the pairs overflow, the untracked landmarks lose
        for row in range(records.size):
            record = records[row]
            if (record.frames_unseen <= PARAMETERS.track_gap_frames) != tracked:
                continue
            if abs(predicted[row]) > half_view + 0.2:
                continue
            distance_ratio = inverse_distances[row] * max_range * range_margin
            odds = _visibility_log_odds(
                record, heading + predicted[row], distance_ratio, inverse_distances[row], sees_edges
            )
            if odds == -math.inf:
                continue
            if tracked:
                tracked_in_view += 1
                scale = PARAMETERS.tracked_descriptor_scale
                max_variance = math.inf
            else:
                scale = PARAMETERS.untracked_descriptor_scale
                max_variance = reacquisition_variance - linearisation_variances[row]
            variance = variance_of(covariance, indices, jacobian, row)
            before = count
            for observation in range(bearings.size):
                innovation = angle_difference(bearings[observation], predicted[row])
                noise = variances[observation] + linearisation_variances[row]
                gate = PARAMETERS.bearing_gate_chi2 * (variance + noise)
                if count == capacity or innovation * innovation > gate:
                    continue
                similarity = descriptor_score(record.descriptor, descriptors[observation], scale)
                if similarity > -math.inf:
                    pairs[count, PREDICTION] = paired
                    pairs[count, LEFT], pairs[count, RIGHT] = row, observation
                    innovations[count, 0] = innovation
                    terms[count, NOISE] = noise
                    terms[count, PRIOR] = odds + similarity - clutter
                    terms[count, MAX_VARIANCE] = max_variance
                    count += 1
            if count > before:
                paired_rows[paired] = row
                paired += 1
    joint = projected_covariance(covariance, *rows_of(indices, jacobian, paired_rows[:paired]))
    return _pair_jointly(
        joint, pairs[:count], innovations[:count], terms[:count], bearings.size, tracked_in_view
    )
