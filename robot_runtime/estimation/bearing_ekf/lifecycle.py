"""How a landmark earns its place on the map, and loses it."""

import math
from typing import Any

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import familiar_view
from robot_runtime.estimation.bearing_ekf.landmarks import LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.geometry.se2 import wrap

KEEP, MAKE_POINT, REMOVE, OUT_OF_RANGE = range(4)
LEAST_SHIFT = math.radians(0.6)  # in the picture, that shows a line not to be the robot's own
GIVE_UP = 12  # misses in a row, in view, that end a landmark which has no depth yet
PLAIN_VIEW = 0.6  # of the farthest that it has been seen from: nearer, a miss counts
GONE = 1.5  # sensor ranges driven in plain view, over any number of visits, without a hit
LONGEST_MISS = 0.2  # metres that one frame can stand for
IN_THE_WAY = 0.3  # metres from the sensor: an unseen landmark there is being driven through

BEYOND_RANGE = 0.7  # the range over the least distance that a landmark can have
LINEAR = 0.025  # depth error over distance, below which x and y are as Gaussian as inverse depth
KNOWN_DEPTH = 0.1  # relative depth error that is good enough for the map
KNOWN_NAMED_DEPTH = 0.3  # a landmark with an id is at least no phantom
SHORTEST_BASELINE = 0.2  # metres that the wheels must have driven before any depth is believed
HITS_FOR_DEPTH = 6


@inlined
def _remember(record: Any, direction: float, nearness: float, descriptor: Vector) -> None:
    middle = (record.view_from + record.view_to) / 2
    direction = middle + wrap(direction - middle)
    record.view_from = min(record.view_from, direction)
    record.view_to = max(record.view_to, direction)
    if record.anchor == NO_ANCHOR:
        record.min_inverse_distance = min(record.min_inverse_distance, nearness)
    for column in range(descriptor.size):
        record.descriptor[column] = (record.descriptor[column] + descriptor[column]) / 2


@kernel
def note_hits(
    records: LandmarkRecords,
    matches: Indices,
    predicted: Vector,
    nearness: Vector,
    heading: float,
    bearings: Vector,
    descriptors: Matrix,
    odometer: float,
) -> tuple[Indices, float]:
    """The observations to fuse, and the longest way driven since one of their landmarks was."""
    for row in range(records.size):
        records[row].frames_unseen += 1
    chosen, count, absence = np.empty(matches.size, np.int64), 0, 0.0
    for observation, row in enumerate(matches):
        if row < 0:
            continue
        record = records[row]
        record.streak = (
            record.streak + 1 if record.frames_unseen <= PARAMETERS.track_gap_frames + 1 else 1
        )
        record.frames_unseen, record.hits, record.seen_at_m = 0, record.hits + 1, odometer
        if not record.identified:
            record.persistence = min(record.persistence + 2, PARAMETERS.max_persistence)
        if abs(wrap(bearings[observation] - record.first_bearing)) > LEAST_SHIFT:
            record.static_in_image = 0
        if record.identified or (
            record.streak >= PARAMETERS.probation_frames and not record.static_in_image
        ):
            _remember(record, heading + predicted[row], nearness[row], descriptors[observation])
            absence, record.fused_at_m = max(absence, odometer - record.fused_at_m), odometer
            chosen[count], record.missed_m = observation, 0.0
            count += 1
    return chosen[:count], absence


@kernel
def note_misses(
    records: LandmarkRecords, predicted: Vector, nearness: Vector, heading: float, view: Vector,
    driven: float,
) -> None:  # fmt: skip
    """Count against each landmark that should have shown and did not."""
    half_view = view[0] - 0.1 if view[0] < math.pi else math.inf
    for row in range(records.size):
        record = records[row]
        if not record.frames_unseen or abs(predicted[row]) > half_view:
            continue
        if record.anchor != NO_ANCHOR:
            if not record.identified:
                record.persistence = min(record.persistence, GIVE_UP) - 1
        elif (
            nearness[row] * IN_THE_WAY > 1
            and record.frames_unseen > PARAMETERS.track_gap_frames
            and not record.identified
        ):
            record.persistence = 0
        elif familiar_view(record, heading + predicted[row], PLAIN_VIEW * nearness[row], 0.0):
            record.persistence -= 1 - record.identified
            record.missed_m += min(driven, LONGEST_MISS)


@inlined
def _review_ray(
    record: Any, inverse_depth: float, sigma: float, nearness: float, odometer: float, reach: float
) -> int:
    earned = record.hits >= HITS_FOR_DEPTH and odometer - record.created_at_m > SHORTEST_BASELINE
    limit = KNOWN_NAMED_DEPTH if record.identified else KNOWN_DEPTH
    known = earned and sigma < limit * inverse_depth and inverse_depth * reach > 0.25
    record.confirmed = known and record.identified
    verdict = KEEP
    if known and sigma * max(nearness, inverse_depth) < LINEAR * inverse_depth**2:
        verdict = MAKE_POINT
    elif record.persistence <= 0 or (
        not record.identified and odometer - record.seen_at_m > reach / 2
    ):
        # Its depth will get no better, so it becomes a point as it is, or not at all.
        verdict = MAKE_POINT if known and not record.identified else REMOVE
        record.persistence = min(record.hits, PARAMETERS.max_persistence)
    if verdict == MAKE_POINT:
        record.min_inverse_distance = inverse_depth
    return verdict


@kernel
def review(
    mean: Vector, covariance: Matrix, records: LandmarkRecords, nearness: Vector, odometer: float,
    view: Vector,
) -> Indices:  # fmt: skip
    """Confirm what has earned it, and say what to do with each landmark."""
    verdicts, reach = np.full(records.size, KEEP), view[1]
    for row in range(records.size):
        record, depth = records[row], records[row].slot + 1
        if record.anchor != NO_ANCHOR:
            sigma = math.sqrt(max(covariance[depth, depth], 0.0))
            verdicts[row] = _review_ray(record, mean[depth], sigma, nearness[row], odometer, reach)
            # A detector cannot see so far: the baseline was never driven, so start afresh.
            if not view[2] and (mean[depth] + 2 * sigma) * reach < BEYOND_RANGE:
                verdicts[row] = OUT_OF_RANGE
            continue
        if (
            record.hits >= PARAMETERS.hits_to_confirm
            and record.view_to - record.view_from > PARAMETERS.min_parallax_rad
        ):
            record.confirmed = 1
        left_behind = not record.confirmed and odometer - record.seen_at_m > reach / 2
        if record.persistence <= 0 or left_behind or record.missed_m > GONE * reach:
            verdicts[row] = REMOVE
    return verdicts
