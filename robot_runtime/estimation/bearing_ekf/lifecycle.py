"""How a landmark earns its place on the map, and loses it."""

import math
from typing import Any

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import FOLLOWED, familiar_view
from robot_runtime.estimation.bearing_ekf.landmarks import Records
from robot_runtime.estimation.bearing_ekf.model import NO_ANCHOR
from robot_runtime.geometry.se2 import wrap

KEEP, MAKE_POINT, REMOVE, OUT_OF_RANGE = range(4)
PROBATION = 3  # frames for which a landmark found again is followed before it is believed
LEAST_SHIFT = math.radians(0.6)  # in the picture, that shows a line not to be the robot's own
MOST_PERSISTENCE = 100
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
HITS_FOR_DEPTH, HITS_TO_CONFIRM = 6, 15
# Edges that run along a corridor look upright from straight behind, but from nowhere else.
LEAST_PARALLAX = math.radians(5)


@inlined
def _remember(record: Any, direction: float, nearness: float, appearance: Vector) -> None:
    middle = (record.view_from + record.view_to) / 2
    direction = middle + wrap(direction - middle)
    record.view_from = min(record.view_from, direction)
    record.view_to = max(record.view_to, direction)
    if record.anchor == NO_ANCHOR:
        record.farthest = min(record.farthest, nearness)
    for column in range(appearance.size):
        record.appearance[column] = (record.appearance[column] + appearance[column]) / 2


@kernel
def note_hits(
    records: Records,
    matches: Indices,
    predicted: Vector,
    nearness: Vector,
    heading: float,
    bearings: Vector,
    appearances: Matrix,
    odometer: float,
) -> tuple[Indices, float]:
    """The sightings to fuse, and the longest way driven since one of their landmarks was."""
    for row in range(records.size):
        records[row].unseen += 1
    chosen, count, absence = np.empty(matches.size, np.int64), 0, 0.0
    for sighting, row in enumerate(matches):
        if row < 0:
            continue
        record = records[row]
        record.streak = record.streak + 1 if record.unseen <= FOLLOWED + 1 else 1
        record.unseen, record.hits, record.seen_at = 0, record.hits + 1, odometer
        if not record.named:
            record.persistence = min(record.persistence + 2, MOST_PERSISTENCE)
        if abs(wrap(bearings[sighting] - record.first_bearing)) > LEAST_SHIFT:
            record.stuck = 0
        if record.named or (record.streak >= PROBATION and not record.stuck):
            _remember(record, heading + predicted[row], nearness[row], appearances[sighting])
            absence, record.fused_at = max(absence, odometer - record.fused_at), odometer
            chosen[count], record.missed = sighting, 0.0
            count += 1
    return chosen[:count], absence


@kernel
def note_misses(
    records: Records, predicted: Vector, nearness: Vector, heading: float, view: Vector,
    driven: float,
) -> None:  # fmt: skip
    """Count against each landmark that should have shown and did not."""
    half_view = view[0] - 0.1 if view[0] < math.pi else math.inf
    for row in range(records.size):
        record = records[row]
        if not record.unseen or abs(predicted[row]) > half_view:
            continue
        if record.anchor != NO_ANCHOR:
            if not record.named:
                record.persistence = min(record.persistence, GIVE_UP) - 1
        elif nearness[row] * IN_THE_WAY > 1 and record.unseen > FOLLOWED and not record.named:
            record.persistence = 0
        elif familiar_view(record, heading + predicted[row], PLAIN_VIEW * nearness[row], 0.0):
            record.persistence -= 1 - record.named
            record.missed += min(driven, LONGEST_MISS)


@inlined
def _review_ray(
    record: Any, inverse_depth: float, sigma: float, nearness: float, odometer: float, reach: float
) -> int:
    earned = record.hits >= HITS_FOR_DEPTH and odometer - record.born_at > SHORTEST_BASELINE
    limit = KNOWN_NAMED_DEPTH if record.named else KNOWN_DEPTH
    known = earned and sigma < limit * inverse_depth and inverse_depth * reach > 0.25
    record.confirmed = known and record.named
    verdict = KEEP
    if known and sigma * max(nearness, inverse_depth) < LINEAR * inverse_depth**2:
        verdict = MAKE_POINT
    elif record.persistence <= 0 or (not record.named and odometer - record.seen_at > reach / 2):
        # Its depth will get no better, so it becomes a point as it is, or not at all.
        verdict = MAKE_POINT if known and not record.named else REMOVE
        record.persistence = min(record.hits, MOST_PERSISTENCE)
    if verdict == MAKE_POINT:
        record.farthest = inverse_depth
    return verdict


@kernel
def review(
    mean: Vector, covariance: Matrix, records: Records, nearness: Vector, odometer: float,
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
        if record.hits >= HITS_TO_CONFIRM and record.view_to - record.view_from > LEAST_PARALLAX:
            record.confirmed = 1
        left_behind = not record.confirmed and odometer - record.seen_at > reach / 2
        if record.persistence <= 0 or left_behind or record.missed > GONE * reach:
            verdicts[row] = REMOVE
    return verdicts
