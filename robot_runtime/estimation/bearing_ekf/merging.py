"""Closing loops: landmarks mapped twice are found by position and look, and made one.

After a long loop a single bearing fits many old edges. So the edges in view are mapped afresh,
and the two small maps are then compared, which two dimensions make far less ambiguous.
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.association import descriptor_score
from robot_runtime.estimation.bearing_ekf.joint_compatibility import (
    ACCEPTED,
    LEFT,
    NOISE,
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
from robot_runtime.geometry.se2 import wrap

SAME_PLACE = 0.02**2  # m²: how far one edge seems to move when seen from another side
DENSITY = 1.0  # landmarks per m² that could be mistaken for a given one
NEARBY = 0.15  # metres of uncertainty within which one pair is proof enough
PROOF = 12.0  # the score that a wider closure needs
MARGIN = 5.0  # and its lead over any other reading
MOST_PAIRS = 120


@kernel
def _differences(
    mean: Vector, records: LandmarkRecords, pairs: IndexRows
) -> tuple[IndexRows, Matrix]:
    """The Jacobian of new minus old, two rows for each pair.

    It is taken where the two coincide, so that the gap between them says nothing about how the
    whole map is turned or stretched.
    """
    indices, jacobian = np.empty((2 * len(pairs), 4), np.int64), np.empty((2 * len(pairs), 4))
    for row in range(2 * len(pairs)):
        new, old = records[pairs[row // 2, LEFT]].slot, records[pairs[row // 2, RIGHT]].slot
        axis, gap = row % 2, (mean[new] - mean[old], mean[new + 1] - mean[old + 1])
        turned = -gap[0] if axis else gap[1]
        for k, index in enumerate((new + axis, old + axis, YAW, STRETCH)):
            indices[row, k], jacobian[row, k] = index, (1.0, -1.0, turned, -gap[axis])[k]
    return indices, jacobian


@kernel
def find_twins(
    mean: Vector, covariance: Matrix, records: LandmarkRecords, sees_edges: bool
) -> IndexRows:
    """Pairs whose LEFT is a landmark in view and whose RIGHT is its older self."""
    pairs, residuals = np.empty((MOST_PAIRS, 3), np.int64), np.empty((MOST_PAIRS, 2))
    terms, spreads, count = np.full((MOST_PAIRS, 3), math.inf), np.empty(MOST_PAIRS), 0
    for young in range(records.size):
        new = records[young]
        if (
            new.anchor != NO_ANCHOR
            or new.identified
            or new.frames_unseen > 4 * PARAMETERS.track_gap_frames
        ):
            continue
        for elder in range(records.size):
            old, a, b = records[elder], new.slot, records[elder].slot
            # Two that are seen in the same frames are two.
            if (
                old.anchor != NO_ANCHOR
                or old.identified
                or abs(old.frames_unseen - new.frames_unseen) <= PARAMETERS.track_gap_frames
            ):
                continue
            if elder >= young or count == MOST_PAIRS:
                break
            east, north = mean[b] - mean[a], mean[b + 1] - mean[a + 1]
            xx = covariance[a, a] + covariance[b, b] - 2 * covariance[a, b] + SAME_PLACE
            yy = covariance[a + 1, a + 1] + covariance[b + 1, b + 1] + SAME_PLACE
            yy -= 2 * covariance[a + 1, b + 1]
            if east * east + north * north > PARAMETERS.position_gate_chi2 * (xx + yy):
                continue
            apart = abs(wrap((new.view_from + new.view_to - old.view_from - old.view_to) / 2))
            overlap = (new.view_to - new.view_from + old.view_to - old.view_from) / 2
            alike = descriptor_score(new.descriptor, old.descriptor, 0.2)
            if alike > -math.inf and not (
                sees_edges and apart > overlap + PARAMETERS.view_margin_rad
            ):
                pairs[count, 0], pairs[count, LEFT], pairs[count, RIGHT] = count, young, elder
                residuals[count, 0], residuals[count, 1] = east, north
                terms[count, NOISE], terms[count, PRIOR] = SAME_PLACE, alike - math.log(DENSITY)
                spreads[count] = xx + yy
                count += 1
    indices, jacobian = _differences(mean, records, pairs[:count])
    jacobian[:, 3] = 0  # STRETCH is defined only for an update
    joint = projected_covariance(covariance, indices, jacobian)
    verdicts, total, rival = best_pairing(
        joint, pairs[:count], residuals[:count], terms[:count], count
    )
    taken = np.flatnonzero(verdicts == ACCEPTED)
    if not (taken.size >= 3 and total > max(PROOF, rival + MARGIN)):
        taken = taken[spreads[taken] < NEARBY**2]
    return pairs[taken]


def merge_twins(
    state: Gaussian, landmarks: FilterLandmarks, sees_edges: bool, odometer: float
) -> float:
    """Returns the longest way driven since one of the merged landmarks was last used."""
    records = landmarks.records
    pairs = find_twins(state.mean, state.covariance, records, sees_edges)
    if not len(pairs):
        return 0.0
    indices, jacobian = _differences(state.mean, records, pairs)
    residual = state.mean[indices[:, 1]] - state.mean[indices[:, 0]]
    state.define_stretch(np.append(indices[::2, 0], 0))
    state.update(indices, jacobian, residual, np.full(len(residual), SAME_PLACE), invariant=True)
    absence = odometer - float(records["fused_at_m"][pairs[:, RIGHT]].min())
    for _, young, elder in pairs.tolist():
        new, old = records[young], records[elder]
        if new["frames_unseen"] < old["frames_unseen"]:
            for field in ("streak", "frames_unseen", "seen_at_m", "fused_at_m", "descriptor"):
                old[field] = new[field]
        landmarks.merged.append((int(new["id"]), int(old["id"])))
        merge_view_ranges(old, new)
        old["hits"] += new["hits"]
        old["confirmed"] |= new["confirmed"]
        old["persistence"] = max(old["persistence"], new["persistence"])
    landmarks.remove(pairs[:, LEFT].copy())
    return absence
