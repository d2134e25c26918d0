"""The rules by which a landmark is confirmed, converted to a point, or removed."""

import math
from typing import Any

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import seen_from_here
from robot_runtime.estimation.bearing_ekf.landmarks import LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.geometry.se2 import angle_difference

KEEP, MAKE_POINT, REMOVE, OUT_OF_RANGE = range(4)  # the last two both remove the landmark


@inlined
def _record_view(
    record: Any, direction: float, inverse_distance: float, descriptor: Vector
) -> None:
    middle = (record.view_from + record.view_to) / 2
    direction = middle + angle_difference(direction, middle)
    record.view_from = min(record.view_from, direction)
    record.view_to = max(record.view_to, direction)
    if record.anchor == NO_ANCHOR:
        record.min_inverse_distance = min(record.min_inverse_distance, inverse_distance)
    for column in range(descriptor.size):
        record.descriptor[column] = (record.descriptor[column] + descriptor[column]) / 2


@inlined
def _count_hits(
    records: LandmarkRecords, predicted: Vector, inverse_distances: Vector, heading: float,
    matches: Indices, bearings: Vector, descriptors: Matrix, odometer: float,
) -> tuple[Indices, float]:  # fmt: skip
    for row in range(records.size):
        records[row].frames_unseen += 1
    fused = np.empty(matches.size, np.int64)
    count = 0
    absence = 0.0
    for observation, row in enumerate(matches):
        if row < 0:
            continue
        record = records[row]
        tracked = record.frames_unseen <= PARAMETERS.track_gap_frames + 1
        record.streak = record.streak + 1 if tracked else 1
        record.frames_unseen = 0
        record.hits += 1
        record.seen_at_m = odometer
        if not record.identified:
            record.persistence = min(record.persistence + 2, PARAMETERS.max_persistence)
        shift = angle_difference(bearings[observation], record.first_bearing)
        if abs(shift) > PARAMETERS.min_image_shift_rad:
            record.static_in_image = 0
        proven = record.streak >= PARAMETERS.probation_frames and not record.static_in_image
        if record.identified or proven:
            direction = heading + predicted[row]
            _record_view(record, direction, inverse_distances[row], descriptors[observation])
            absence = max(absence, odometer - record.fused_at_m)
            record.fused_at_m = odometer
            record.missed_m = 0.0
            fused[count] = observation
            count += 1
    return fused[:count], absence


@inlined
def _count_misses(
    records: LandmarkRecords, predicted: Vector, inverse_distances: Vector, heading: float,
    half_view: float, driven: float,
) -> None:  # fmt: skip
    """Count against each landmark that should have shown and did not."""
    clear_view = half_view - 0.1 if half_view < math.pi else math.inf
    for row in range(records.size):
        record = records[row]
        if not record.frames_unseen or abs(predicted[row]) > clear_view:
            continue
        if record.anchor != NO_ANCHOR:
            if not record.identified:
                record.persistence = min(record.persistence, PARAMETERS.max_miss_run) - 1
            continue
        in_the_way = inverse_distances[row] * PARAMETERS.collision_radius_m > 1
        untracked = record.frames_unseen > PARAMETERS.track_gap_frames
        farther = PARAMETERS.plain_view_share * inverse_distances[row]
        if in_the_way and untracked and not record.identified:
            record.persistence = 0
        elif seen_from_here(record, heading + predicted[row], farther, 0.0):
            record.missed_m += min(driven, PARAMETERS.max_miss_m)
            if not record.identified:
                record.persistence -= 1


@kernel
def count_hits_and_misses(
    records: LandmarkRecords, predicted: Vector, inverse_distances: Vector, heading: float,
    matches: Indices, bearings: Vector, descriptors: Matrix, odometer: float, half_view: float,
    driven: float,
) -> tuple[Indices, float]:  # fmt: skip
    """Returns the observations to fuse, and the longest drive since one's landmark was fused."""
    hits = _count_hits(
        records, predicted, inverse_distances, heading, matches, bearings, descriptors, odometer
    )
    _count_misses(records, predicted, inverse_distances, heading, half_view, driven)
    return hits


@inlined
def _review_ray(
    record: Any, inverse_depth: float, sigma: float, inverse_distance: float, odometer: float,
    max_range: float,
) -> int:  # fmt: skip
    limit = PARAMETERS.identified_depth_error if record.identified else PARAMETERS.known_depth_error
    has_depth = (
        record.hits >= PARAMETERS.hits_for_depth
        and odometer - record.created_at_m > PARAMETERS.min_baseline_m
        and sigma < limit * inverse_depth
        and inverse_depth * max_range > 0.25
    )
    record.confirmed = has_depth and record.identified
    nearest = max(inverse_distance, inverse_depth)
    linear = sigma * nearest < PARAMETERS.linear_depth_error * inverse_depth**2
    left_behind = not record.identified and odometer - record.seen_at_m > max_range / 2
    verdict = KEEP
    if has_depth and linear:
        verdict = MAKE_POINT
    elif record.persistence <= 0 or left_behind:
        # The depth will get no better, so the landmark becomes a point now or never.
        verdict = MAKE_POINT if has_depth and not record.identified else REMOVE
        record.persistence = min(record.hits, PARAMETERS.max_persistence)
    if verdict == MAKE_POINT:
        record.min_inverse_distance = inverse_depth
    return verdict


@inlined
def _review_point(record: Any, odometer: float, max_range: float) -> int:
    parallax = record.view_to - record.view_from
    if record.hits >= PARAMETERS.hits_to_confirm and parallax > PARAMETERS.min_parallax_rad:
        record.confirmed = 1
    left_behind = not record.confirmed and odometer - record.seen_at_m > max_range / 2
    gone = record.missed_m > PARAMETERS.max_missed_ranges * max_range
    return REMOVE if record.persistence <= 0 or left_behind or gone else KEEP


@kernel
def review(
    mean: Vector, covariance: Matrix, records: LandmarkRecords, inverse_distances: Vector,
    odometer: float, max_range: float, sees_edges: bool,
) -> Indices:  # fmt: skip
    """Confirm the landmarks that qualify, and say what to do with each."""
    verdicts = np.full(records.size, KEEP)
    for row in range(records.size):
        record = records[row]
        if record.anchor == NO_ANCHOR:
            verdicts[row] = _review_point(record, odometer, max_range)
            continue
        inverse_depth = mean[record.slot + 1]
        sigma = math.sqrt(max(covariance[record.slot + 1, record.slot + 1], 0.0))
        verdicts[row] = _review_ray(
            record, inverse_depth, sigma, inverse_distances[row], odometer, max_range
        )
        too_far = (inverse_depth + 2 * sigma) * max_range < PARAMETERS.beyond_range_ratio
        if too_far and not sees_edges:  # a detector cannot see so far: the baseline was not driven
            verdicts[row] = OUT_OF_RANGE
    return verdicts
