"""The pose from which stored landmarks look like one frame's observations. It needs no motion."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.association import descriptor_score
from robot_runtime.estimation.bearing_ekf.joint_compatibility import (
    ACCEPTED,
    REJECTED,
    best_pairing,
)
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.core.table import Rows
from robot_runtime.geometry.se2 import wrap

STEPS, HEADINGS = 25, 240  # of a sweep: positions along a tile's side, and bins of the heading
PEAKS = 2  # poses that are kept of one tile
# Columns of a landmark's limits: its position, the middle and the half width of the directions
# along which it may be seen, and the greatest distance.
X, Y, MIDDLE, HALF_WIDTH, FARTHEST = range(5)
HEADING, VOTES = 2, 3  # columns of a swept pose, after X and Y
SEEN_MARGIN_RAD = 0.1  # round the directions from which a landmark has been seen
NEAREST_M = 0.3  # a nearer landmark's bearing is too far from linear
_SWEPT_COVARIANCE = np.diag(PARAMETERS.swept_sigmas) ** 2


@dataclass(frozen=True)
class CorrectedFrame:
    """One frame's observations, less the bearing bias that the filter has learnt."""

    bearings: Vector
    variances: Vector
    descriptors: Matrix
    bias_jacobian: Matrix
    bias_covariance: Matrix
    sensor: BearingSensor
    uses_shades: bool = True  # of an edge's two sides, or else only its polarity


@dataclass(frozen=True)
class BearingResection:
    """A sensor's pose, and the log odds that the frame is from there and not from anywhere."""

    pose: Vector
    covariance: Matrix
    score: float
    observations: Indices  # the inliers
    landmarks: Indices  # their partners


@kernel
def _pair_odds(bearings: Vector, descriptors: Matrix, stored: Matrix, width: float) -> Matrix:
    """For each landmark and observation, the descriptor score less the log density there."""
    odds = np.empty((len(stored), bearings.size))
    crowd, sigma = PARAMETERS.crowd_rad, PARAMETERS.descriptor_sigma
    for s in range(bearings.size):
        near, alike = 0, 0
        for other in range(bearings.size):
            if descriptors[other, 0] == descriptors[s, 0]:
                alike += 1
                if abs(wrap(bearings[other] - bearings[s])) < crowd:
                    near += 1
        density = max((near - 0.5) / (2 * crowd), alike / width) * (1 + abs(descriptors[s, 0]))
        for row in range(len(stored)):
            odds[row, s] = descriptor_score(stored[row], descriptors[s], sigma) - math.log(density)
    return odds


@kernel
def _sweep(limits: Matrix, bearings: Vector, odds: Matrix, centre: Vector) -> Matrix:
    """Rows of x, y, the best heading there, and its votes."""
    per_bin = math.tau / HEADINGS
    bins, weights = np.empty(odds.shape), np.empty(odds.shape)
    counts = np.zeros(len(limits), np.int64)
    for row in range(len(limits)):
        for s in range(bearings.size):
            weight = odds[row, s] - math.log(2 * per_bin)
            if weight > 0:
                bins[row, counts[row]] = HEADINGS - wrap(bearings[s]) / per_bin
                weights[row, counts[row]] = weight
                counts[row] += 1
    found, votes = np.zeros((STEPS * STEPS, 4)), np.empty(2 * HEADINGS + 2)
    for cell in range(STEPS * STEPS):
        x = centre[0] + ((cell // STEPS + 0.5) / STEPS - 0.5) * PARAMETERS.tile_m
        y = centre[1] + ((cell % STEPS + 0.5) / STEPS - 0.5) * PARAMETERS.tile_m
        votes[:] = 0
        for row in range(len(limits)):
            east, north = limits[row, X] - x, limits[row, Y] - y
            if east * east + north * north < limits[row, FARTHEST] ** 2:
                direction = math.atan2(north, east)
                if abs(wrap(direction - limits[row, MIDDLE])) < limits[row, HALF_WIDTH]:
                    for k in range(counts[row]):
                        votes[np.uint64(direction / per_bin + bins[row, k])] += weights[row, k]
        found[cell, X], found[cell, Y] = x, y
        mean = 0.0
        for at in range(HEADINGS):
            total = votes[at] + votes[at + HEADINGS] + votes[at + HEADINGS + 1] + votes[at + 1]
            mean += total / HEADINGS
            if total > found[cell, VOTES]:
                found[cell, HEADING], found[cell, VOTES] = (at + 1) * per_bin, total
        found[cell, VOTES] -= 2 * mean  # where many landmarks lie, chance gathers many votes
    return found


def sweep(frame: CorrectedFrame, stored: Rows, centre: Vector) -> Matrix:
    """The likeliest sensor poses in the tile round `centre`, as rows of x, y, yaw and votes."""
    limits = _limits(frame.sensor, stored, FILTER.view_margin_rad, PARAMETERS.far_margin)
    near = np.hypot(*(limits[:, :MIDDLE] - centre).T) < limits[:, FARTHEST] + PARAMETERS.tile_m
    poses = _sweep(limits[near], frame.bearings, _odds(frame, stored[near]), centre.copy())
    peaks = []
    for _ in range(PEAKS):
        peaks.append(poses[poses[:, VOTES].argmax()])
        distances = np.hypot(*(poses[:, :HEADING] - peaks[-1][:HEADING]).T)
        poses = poses[distances > PARAMETERS.distinct_pose_m]
    return np.array(peaks)


def resect(frame: CorrectedFrame, stored: Rows, guess: Vector) -> BearingResection:
    """Pair the observations with the landmarks jointly, as seen from about `guess`."""
    rays = (stored["position"] - guess[:2]) @ [1, 1j]
    chances = _chances_of_being_seen(frame.sensor, stored, rays)
    predicted = wrap(np.angle(rays) - guess[HEADING])
    in_view = (np.abs(predicted) <= frame.sensor.half_view) & (abs(rays) > NEAREST_M)
    rows = np.flatnonzero((chances > 0) & in_view)
    stored, rays, chances, predicted = stored[rows], rays[rows], chances[rows], predicted[rows]

    # One row for each landmark, and one column for each observation.
    residuals = wrap((frame.bearings - predicted[:, None]).ravel()).reshape(-1, len(frame.bearings))
    by_position = np.column_stack([rays.imag, -rays.real]) / np.abs(rays[:, None]) ** 2
    by_bias = frame.bias_jacobian[np.abs(residuals).argmin(axis=1)]
    jacobian = np.column_stack([by_position, -np.ones(len(rows)), by_bias])
    prior = np.zeros((jacobian.shape[1],) * 2)
    prior[:3, :3], prior[3:, 3:] = _SWEPT_COVARIANCE, frame.bias_covariance
    projected = np.einsum("ik,jk->ij", jacobian @ prior, jacobian)
    of_landmarks = np.einsum("pi,pij,pj->p", by_position, stored["covariance"], by_position)
    lasting = PARAMETERS.line_sigma_rad**2 if frame.sensor.sees_edges else 0.0
    noises = of_landmarks[:, None] + frame.variances + lasting
    odds = _odds(frame, stored) + np.log(chances / (1 - chances))[:, None]

    gated = residuals**2 < FILTER.bearing_gate_chi2 * (projected.diagonal()[:, None] + noises)
    landmarks, observations = candidates = np.nonzero(gated & np.isfinite(odds))
    pairs: IndexRows = np.column_stack([landmarks, landmarks, observations])
    terms = np.column_stack([noises[candidates], odds[candidates], np.full(len(pairs), math.inf)])
    verdicts, score, _ = best_pairing(
        projected, pairs, residuals[candidates][:, None].copy(), terms, 0
    )

    used = landmarks[verdicts != REJECTED]
    paired = used, observations[verdicts != REJECTED]
    cross = jacobian[used] @ prior[:, :3]
    gain = np.linalg.solve(projected[np.ix_(used, used)] + np.diag(noises[paired]), cross).T
    # A pairing's odds are against its landmark being unseen, so that is the score of no pairing.
    unseen = float(np.log(1 - chances[chances == PARAMETERS.visible_chance]).sum())
    return BearingResection(
        guess + gain @ residuals[paired],
        _SWEPT_COVARIANCE - gain @ cross,
        score + unseen,
        observations[verdicts == ACCEPTED],
        rows[landmarks[verdicts == ACCEPTED]],
    )


def _chances_of_being_seen(sensor: BearingSensor, stored: Rows, rays: Rows) -> Vector:
    nearly = _limits(sensor, stored, 2 * FILTER.view_margin_rad, PARAMETERS.far_margin)
    before = _limits(sensor, stored, SEEN_MARGIN_RAD, 1.0)
    chances = np.zeros(len(stored))
    chances[_within(nearly, rays)] = PARAMETERS.nearly_visible_chance
    chances[_within(before, rays)] = PARAMETERS.visible_chance
    return chances


def _within(limits: Matrix, rays: Rows) -> Rows:
    facing = np.abs(wrap(np.angle(rays) - limits[:, MIDDLE])) < limits[:, HALF_WIDTH]
    return np.asarray(facing & (np.abs(rays) < limits[:, FARTHEST]))


def _odds(frame: CorrectedFrame, stored: Rows) -> Matrix:
    seen, mapped, width = frame.descriptors, stored["descriptor"].copy(), 2 * frame.sensor.half_view
    if frame.uses_shades:
        return _pair_odds(frame.bearings, seen, mapped, width)
    seen = seen.copy()
    seen[:, 1:] = mapped[:, 1:] = 0.0
    equal_shades = 2.0 * np.abs(seen[:, 0])  # what they score now, one for each side
    return np.asarray(_pair_odds(frame.bearings, seen, mapped, width) - equal_shades)


def _limits(sensor: BearingSensor, stored: Rows, angle: float, distance_factor: float) -> Matrix:
    """From where each landmark may be seen, with these margins round where it has been."""
    first, last = stored["view_from"], stored["view_to"]
    if not sensor.sees_edges and angle >= FILTER.view_margin_rad:
        angle = math.pi  # nothing hides a detector's landmark
    seen_from = distance_factor / np.maximum(stored["min_inverse_distance"], 1e-3)
    farthest = np.minimum(seen_from, FILTER.distance_margin * sensor.max_range)
    half_widths = (last - first) / 2 + angle
    return np.column_stack([stored["position"], (first + last) / 2, half_widths, farthest])
