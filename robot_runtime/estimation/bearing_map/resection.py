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
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.core.table import Rows
from robot_runtime.geometry.se2 import wrap

TILE, STEPS = 2.4, 25  # a square that is swept at once: metres, and positions along a side
HEADINGS = 240
PEAKS, APART = 2, 0.35  # poses kept of a tile, and the metres between them
GUESS = np.diag([0.1, 0.1, 0.03]) ** 2  # how wrong a swept pose may be
LINE_VARIANCE = math.radians(0.15) ** 2
CROWD = math.radians(6)  # observations within this of each other share their luck
# The chance that a landmark shows: from where it has been seen, and from near there.
SHOWS = 0.6, 0.3
FAR_MARGIN, WIDE_MARGIN = 2.5, 2 * FILTER.view_margin_rad


@dataclass(frozen=True)
class View:
    """One frame's observations, less what is known of the lens."""

    bearings: Vector
    variances: Vector
    descriptors: Matrix
    basis: Matrix  # each bearing's Jacobian in the lens
    lens: Matrix  # its covariance
    half_view: float
    reach: float
    sees_edges: bool


@dataclass(frozen=True)
class Fix:
    """A sensor's pose, and the log odds that the view is from there and not from anywhere."""

    pose: Vector
    covariance: Matrix
    score: float
    observations: Indices
    landmarks: Indices  # their partners


@kernel
def _pair_odds(bearings: Vector, descriptors: Matrix, stored: Matrix, width: float) -> Matrix:
    """For each landmark and observation, the descriptor score less the log density there."""
    odds = np.empty((len(stored), bearings.size))
    for s in range(bearings.size):
        near, alike = 0, 0
        for other in range(bearings.size):
            if descriptors[other, 0] == descriptors[s, 0]:
                near, alike = near + (abs(wrap(bearings[other] - bearings[s])) < CROWD), alike + 1
        density = max((near - 0.5) / (2 * CROWD), alike / width) * (1 + abs(descriptors[s, 0]))
        for row in range(len(stored)):
            odds[row, s] = descriptor_score(stored[row], descriptors[s], 0.2) - math.log(density)
    return odds


@kernel
def _sweep(limits: Matrix, bearings: Vector, odds: Matrix, centre: Vector) -> Matrix:
    """Rows of x, y, the best heading there, and its votes.

    A row of `limits` is a landmark's x and y, the middle and half width of the directions along
    which it may show, and the greatest distance.
    """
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
        x = centre[0] + ((cell // STEPS + 0.5) / STEPS - 0.5) * TILE
        y = centre[1] + ((cell % STEPS + 0.5) / STEPS - 0.5) * TILE
        votes[:] = 0
        for row in range(len(limits)):
            east, north = limits[row, 0] - x, limits[row, 1] - y
            if east * east + north * north < limits[row, 4] ** 2:
                direction = math.atan2(north, east)
                if abs(wrap(direction - limits[row, 2])) < limits[row, 3]:
                    for k in range(counts[row]):
                        votes[np.uint64(direction / per_bin + bins[row, k])] += weights[row, k]
        found[cell, 0], found[cell, 1], mean = x, y, 0.0
        for at in range(HEADINGS):
            total = votes[at] + votes[at + HEADINGS] + votes[at + HEADINGS + 1] + votes[at + 1]
            mean += total / HEADINGS
            if total > found[cell, 3]:
                found[cell, 2], found[cell, 3] = (at + 1) * per_bin, total
        found[cell, 3] -= 2 * mean  # where many landmarks show, chance gathers many votes
    return found


def sweep(view: View, stored: Rows, centre: Vector) -> Matrix:
    """The likeliest sensor poses in the tile round `centre`, as rows of x, y, yaw and votes."""
    limits = _limits(view, stored, FILTER.view_margin_rad, FAR_MARGIN)
    shown = np.hypot(*(limits[:, :2] - centre).T) < limits[:, 4] + TILE
    found = _sweep(limits[shown], view.bearings, _odds(view, stored[shown]), centre.copy())
    peaks = []
    for _ in range(PEAKS):
        peaks.append(found[found[:, 3].argmax()])
        found = found[np.hypot(*(found[:, :2] - peaks[-1][:2]).T) > APART]
    return np.array(peaks)


def resect(view: View, stored: Rows, guess: Vector) -> Fix:
    """Pair the observations with the landmarks jointly, as seen from about `guess`."""
    rays = (stored["position"] - guess[:2]) @ [1, 1j]
    chances = np.zeros(len(stored))
    for chance, margins in ((SHOWS[1], (WIDE_MARGIN, FAR_MARGIN)), (SHOWS[0], (0.1, 1.0))):
        _, _, middle, half, farthest = _limits(view, stored, *margins).T
        chances[(np.abs(wrap(np.angle(rays) - middle)) < half) & (np.abs(rays) < farthest)] = chance
    predicted = wrap(np.angle(rays) - guess[2])
    rows = np.flatnonzero((chances > 0) & (np.abs(predicted) <= view.half_view) & (abs(rays) > 0.3))
    stored, rays, chances, predicted = stored[rows], rays[rows], chances[rows], predicted[rows]
    residuals = wrap((view.bearings - predicted[:, None]).ravel()).reshape(-1, len(view.bearings))
    across = np.column_stack([rays.imag, -rays.real]) / np.abs(rays[:, None]) ** 2
    basis = view.basis[np.abs(residuals).argmin(axis=1)]
    jacobian = np.column_stack([across, -np.ones(len(rows)), basis])
    prior = np.zeros((jacobian.shape[1],) * 2)
    prior[:3, :3], prior[3:, 3:] = GUESS, view.lens
    joint = np.einsum("ik,jk->ij", jacobian @ prior, jacobian)
    own = np.einsum("pi,pij,pj->p", across, stored["covariance"], across)
    noises = own[:, None] + view.variances + LINE_VARIANCE * view.sees_edges
    odds = _odds(view, stored) + np.log(chances / (1 - chances))[:, None]
    close = residuals**2 < FILTER.bearing_gate_chi2 * (joint.diagonal()[:, None] + noises)
    left, right = close_pairs = np.nonzero(close & np.isfinite(odds))
    pairs: IndexRows = np.column_stack([left, left, right])
    terms = np.column_stack([noises[close_pairs], odds[close_pairs], np.full(len(left), math.inf)])
    verdicts, score, _ = best_pairing(
        joint, pairs, residuals[close_pairs][:, None].copy(), terms, 0
    )
    taken = left[verdicts != REJECTED], right[verdicts != REJECTED]
    cross = jacobian[taken[0]] @ prior[:, :3]
    gain = np.linalg.solve(joint[np.ix_(taken[0], taken[0])] + np.diag(noises[taken]), cross).T
    return Fix(
        guess + gain @ residuals[taken],
        GUESS - gain @ cross,
        score + float(np.log(1 - chances[chances == SHOWS[0]]).sum()),
        right[verdicts == ACCEPTED],
        rows[left[verdicts == ACCEPTED]],
    )


def _odds(view: View, stored: Rows) -> Matrix:
    descriptors = stored["descriptor"].copy()
    return _pair_odds(view.bearings, view.descriptors, descriptors, 2 * view.half_view)


def _limits(view: View, stored: Rows, angle: float, distance: float) -> Matrix:
    """Where each landmark may show from, with these margins; see `_sweep`."""
    first, last = stored["view_from"], stored["view_to"]
    half = (last - first) / 2 + (
        angle if view.sees_edges or angle < FILTER.view_margin_rad else math.pi
    )
    farthest = np.minimum(
        distance / np.maximum(stored["min_inverse_distance"], 1e-3),
        FILTER.distance_margin * view.reach,
    )
    return np.column_stack([stored["position"], (first + last) / 2, half, farthest])
