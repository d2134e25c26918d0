"""Closes short loops: finds landmarks that are mapped twice, and merges them.

After a loop a single bearing matches many old edges. So the edges in view are mapped afresh, and
the two small maps are then compared, which two dimensions make far less ambiguous.
"""

import math
from typing import Any

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import descriptor_score
from robot_runtime.estimation.bearing_ekf.joint_compatibility import (
    ACCEPTED,
    LEFT,
    NOISE,
    PREDICTION,
    PRIOR,
    RIGHT,
    best_pairing,
)
from robot_runtime.estimation.bearing_ekf.landmarks import (
    FilterLandmarks,
    LandmarkRecords,
    merge_view_ranges,
)
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import STRETCH, YAW, Gaussian, projected_covariance
from robot_runtime.geometry.se2 import angle_difference

_NEW, _OLD, _BY_YAW, _BY_STRETCH = range(4)  # columns of a difference's Jacobian


@kernel
def _difference_jacobian(
    mean: Vector, records: LandmarkRecords, pairs: IndexRows
) -> tuple[IndexRows, Matrix]:
    """The Jacobian of new minus old, two rows for each pair.

    It is taken where the two coincide, so that the gap between them says nothing about how the
    whole map is turned or stretched.
    """
    indices, jacobian = np.empty((2 * len(pairs), 4), np.int64), np.empty((2 * len(pairs), 4))
    for row in range(2 * len(pairs)):
        pair, axis = divmod(row, 2)
        new, old = records[pairs[pair, LEFT]].slot, records[pairs[pair, RIGHT]].slot
        gap = mean[new] - mean[old], mean[new + 1] - mean[old + 1]
        indices[row, _NEW], jacobian[row, _NEW] = new + axis, 1.0
        indices[row, _OLD], jacobian[row, _OLD] = old + axis, -1.0
        indices[row, _BY_YAW], jacobian[row, _BY_YAW] = YAW, -gap[0] if axis else gap[1]
        indices[row, _BY_STRETCH], jacobian[row, _BY_STRETCH] = STRETCH, -gap[axis]
    return indices, jacobian


@borrowing
def _gap_variance(covariance: Matrix, a: int, b: int) -> float:
    """The trace of the covariance of the gap between the points in these two slots."""
    noise = PARAMETERS.duplicate_variance_m2
    xx = covariance[a, a] + covariance[b, b] - 2 * covariance[a, b] + noise
    yy = covariance[a + 1, a + 1] + covariance[b + 1, b + 1] + noise - 2 * covariance[a + 1, b + 1]
    return float(xx + yy)


@borrowing
def _seen_from_different_sides(new: Any, old: Any) -> bool:
    apart = abs(
        angle_difference((new.view_from + new.view_to) / 2, (old.view_from + old.view_to) / 2)
    )
    half_widths = (new.view_to - new.view_from + old.view_to - old.view_from) / 2
    return bool(apart > half_widths + PARAMETERS.view_margin_rad)


@inlined
def _proven(pairs: IndexRows, verdicts: Indices, variances: Vector, likely: bool) -> IndexRows:
    """The accepted pairs, if together they are `likely` and three or more; else the precise."""
    accepted = count = 0
    for verdict in verdicts:
        accepted += verdict == ACCEPTED
    largest = math.inf if likely and accepted >= 3 else PARAMETERS.lone_merge_sigma_m**2
    for pair in range(verdicts.size):
        if verdicts[pair] == ACCEPTED and variances[pair] < largest:
            for column in range(pairs.shape[1]):
                pairs[count, column] = pairs[pair, column]
            count += 1
    return pairs[:count]


@kernel
def find_duplicates(
    mean: Vector, covariance: Matrix, records: LandmarkRecords, sees_edges: bool
) -> IndexRows:
    """Pairs whose LEFT is a point in view and whose RIGHT is an older point for the same thing."""
    capacity = PARAMETERS.max_merge_pairs
    scale = PARAMETERS.untracked_descriptor_scale
    pairs = np.empty((capacity, 3), np.int64)
    innovations = np.empty((capacity, 2))
    terms = np.full((capacity, 3), math.inf)
    variances = np.empty(capacity)
    count = 0
    for new_row in range(records.size):
        new = records[new_row]
        recent = new.frames_unseen <= 4 * PARAMETERS.track_gap_frames
        if new.anchor != NO_ANCHOR or new.identified or not recent:
            continue
        for old_row in range(new_row):
            old = records[old_row]
            together = abs(old.frames_unseen - new.frames_unseen) <= PARAMETERS.track_gap_frames
            if old.anchor != NO_ANCHOR or old.identified or together or count == capacity:
                continue
            east, north = mean[old.slot] - mean[new.slot], mean[old.slot + 1] - mean[new.slot + 1]
            variance = _gap_variance(covariance, new.slot, old.slot)
            if east * east + north * north > PARAMETERS.position_gate_chi2 * variance:
                continue
            similarity = descriptor_score(new.descriptor, old.descriptor, scale)
            if similarity > -math.inf and not (sees_edges and _seen_from_different_sides(new, old)):
                pairs[count, PREDICTION] = count
                pairs[count, LEFT], pairs[count, RIGHT] = new_row, old_row
                innovations[count, 0], innovations[count, 1] = east, north
                terms[count, NOISE] = PARAMETERS.duplicate_variance_m2
                terms[count, PRIOR] = similarity - math.log(PARAMETERS.duplicate_density_m2)
                variances[count] = variance
                count += 1
    indices, jacobian = _difference_jacobian(mean, records, pairs[:count])
    for row in range(len(jacobian)):
        jacobian[row, _BY_STRETCH] = 0  # STRETCH is defined only for an update
    joint = projected_covariance(covariance, indices, jacobian)
    verdicts, total, rival = best_pairing(
        joint, pairs[:count], innovations[:count], terms[:count], count
    )
    needed = max(PARAMETERS.merge_log_odds, rival + PARAMETERS.merge_lead_log_odds)
    return _proven(pairs, verdicts, variances, total > needed)


def merge_duplicates(
    state: Gaussian, landmarks: FilterLandmarks, sees_edges: bool, odometer: float
) -> float:
    """Returns the longest drive since one of the older landmarks was fused."""
    records = landmarks.records
    pairs = find_duplicates(state.mean, state.covariance, records, sees_edges)
    if not len(pairs):
        return 0.0
    indices, jacobian = _difference_jacobian(state.mean, records, pairs)
    innovation = state.mean[indices[:, _OLD]] - state.mean[indices[:, _NEW]]
    noise = np.full(len(innovation), PARAMETERS.duplicate_variance_m2)
    state.define_stretch(np.append(indices[::2, _NEW], 0))
    state.update(indices, jacobian, innovation, noise, invariant=True)
    absence = odometer - float(records["fused_at_m"][pairs[:, RIGHT]].min())
    for _, new_row, old_row in pairs.tolist():
        new, old = records[new_row], records[old_row]
        _merge_records(old, new)
        landmarks.merged.append((int(new["id"]), int(old["id"])))
    landmarks.remove(pairs[:, LEFT].copy())
    return absence


def _merge_records(old: Any, new: Any) -> None:
    if new["frames_unseen"] < old["frames_unseen"]:
        for field in ("streak", "frames_unseen", "seen_at_m", "fused_at_m", "descriptor"):
            old[field] = new[field]
    merge_view_ranges(old, new)
    old["hits"] += new["hits"]
    old["confirmed"] |= new["confirmed"]
    old["persistence"] = max(old["persistence"], new["persistence"])
