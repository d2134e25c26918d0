"""Which landmark each nameless observation belongs to."""

import math
from typing import Any

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.bearing_ekf.joint_compatibility import (
    ACCEPTED,
    LEFT,
    NOISE,
    PRIOR,
    REJECTED,
    RIGHT,
    WIDEST,
    best_pairing,
)
from robot_runtime.estimation.bearing_ekf.landmarks import LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import projected_covariance, rows_of, variance_of
from robot_runtime.geometry.se2 import angle_difference, wrap

UNMATCHED, CONTESTED = -1, -2
# The log odds that a landmark shows in this frame.
FOLLOWED_ODDS, FAMILIAR_ODDS = 2.0, -1.0
NEW_SHARE = 0.3  # of the observations, how many belong to no landmark
BUSY = 6  # landmarks followed
PROOF = 0.5  # the share of them that must be found
# A resting landmark is looked for only once its bearing is known to this share of the usual gap
# between observations: for points, and for edges, which look alike and hide behind walls.
NARROW = (0.15, 0.04)


@borrowing
def descriptor_score(one: Vector, other: Vector, spread: float) -> float:
    """The log likelihood ratio of two descriptors. Zero if the sensor has none."""
    if one[0] != other[0]:
        return -math.inf
    if one[0] == 0:
        return 0.0
    score = math.log(2.0)
    for side in (1, 3):  # each alone: an occluding edge keeps one side and changes the other
        near, far = abs(one[side] - other[side]), abs(one[side + 1] - other[side + 1])
        score += max(1.0 - (0.75 * near + 0.25 * far) / spread, -1.5)
    return score


@inlined
def familiar_view(record: Any, direction: float, nearness: float, margin: float) -> bool:
    """Whether it was seen from about here before: the best guess at what walls hide."""
    middle, half = (record.view_from + record.view_to) / 2, (record.view_to - record.view_from) / 2
    near_enough = nearness >= record.min_inverse_distance
    return bool(near_enough and abs(wrap(direction - middle)) <= half + margin)


@borrowing
def _odds(record: Any, bearing: float, nearness: float, heading: float, view: Vector) -> float:
    half_view, max_range, sees_edges = view[0], view[1], view[2]
    if abs(bearing) > half_view + 0.2:
        return -math.inf
    if record.frames_unseen <= PARAMETERS.track_gap_frames:
        return FOLLOWED_ODDS - 0.5 * float(record.frames_unseen)
    if record.anchor != NO_ANCHOR:
        return FAMILIAR_ODDS
    # Edges show from beyond the range too, and would be mapped a second time.
    if nearness * max_range * (PARAMETERS.distance_margin if sees_edges else 1.1) < 1:
        return -math.inf
    if not sees_edges:
        return 0.0
    familiar = familiar_view(
        record, heading + bearing, PARAMETERS.distance_margin * nearness, PARAMETERS.view_margin_rad
    )
    return FAMILIAR_ODDS if familiar else -math.inf


@kernel
def associate(
    covariance: Matrix,
    records: LandmarkRecords,
    predicted: Vector,
    nearness: Vector,
    indices: IndexRows,
    jacobian: Matrix,
    omitted: Vector,
    heading: float,
    view: Vector,
    bearings: Vector,
    variances: Vector,
    descriptors: Matrix,
) -> tuple[Indices, float]:
    """For each observation a row of `records`, UNMATCHED, or CONTESTED if two would do; and the
    share of the followed landmarks that were found, which is 1 if they are too few to tell.

    `view` is the sensor's half view, its range, and 1 if it sees edges.
    """
    density = max(bearings.size, 3) / (2 * view[0])
    clutter, narrow = math.log(NEW_SHARE * density), (NARROW[int(view[2])] / density) ** 2
    most = 16 * bearings.size
    pairs, residuals = np.empty((most, 3), np.int64), np.empty((most, 1))
    terms, rows = np.empty((most, 3)), np.empty(records.size, np.int64)
    wanted = count = expected = 0
    for followed in (True, False):  # if the pairs overflow, the resting landmarks lose
        for row in range(records.size):
            record = records[row]
            if (record.frames_unseen <= PARAMETERS.track_gap_frames) != followed:
                continue
            odds = _odds(record, predicted[row], nearness[row], heading, view)
            if odds == -math.inf:
                continue
            variance = variance_of(covariance, indices, jacobian, row)
            expected += followed
            before, spread = count, 0.1 if followed else 0.2
            for observation in range(bearings.size):
                residual = angle_difference(bearings[observation], predicted[row])
                own = variances[observation] + omitted[row]
                if count == most or residual * residual > PARAMETERS.bearing_gate_chi2 * (
                    variance + own
                ):
                    continue
                alike = descriptor_score(record.descriptor, descriptors[observation], spread)
                if alike > -math.inf:
                    pairs[count, 0], pairs[count, LEFT], pairs[count, RIGHT] = (
                        wanted,
                        row,
                        observation,
                    )
                    residuals[count, 0], terms[count, NOISE] = residual, own
                    terms[count, PRIOR] = odds + alike - clutter
                    terms[count, WIDEST] = math.inf if followed else narrow - omitted[row]
                    count += 1
            if count > before:
                rows[wanted] = row
                wanted += 1
    joint = projected_covariance(covariance, *rows_of(indices, jacobian, rows[:wanted]))
    possible = min(expected, bearings.size)
    verdicts, total, rival = best_pairing(
        joint, pairs[:count], residuals[:count], terms[:count], (possible + 1) // 2
    )
    # In a busy view some few lines fit any pose: only a good share of them is proof.
    support = 1.0 if possible < BUSY else np.count_nonzero(verdicts) / possible
    matches = np.full(bearings.size, UNMATCHED)
    for pair in range(count):
        if verdicts[pair] == ACCEPTED and support >= PROOF and total > 1.3 * rival + 1:
            matches[pairs[pair, RIGHT]] = pairs[pair, LEFT]
        elif verdicts[pair] != REJECTED:
            matches[pairs[pair, RIGHT]] = CONTESTED
    return matches, support
