"""Geometric verification: where the points around the robot lie among the points of an old map.

Two pairs of points fix a turn, a shift and a small stretch; the rest of the points vote on it.
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import descriptor_score

# Columns of a point. NAME is the same number for the same id, and for all that have none.
X, Y, VARIANCE, NAME, DESCRIPTOR = range(5)
# Columns of a fit, old_from_new: a complex factor and shift, how many points agree and object,
# and the log odds that this is no chance.
REAL, IMAGINARY, EAST, NORTH, HITS, MISSES, ODDS = range(7)
FITS = 4
FIRST_VOTERS = 8
STRETCH = 0.05  # between two maps, each as large as the wheels of its day said
SAME_PLACE = 0.025**2  # m²
GATE = 9.0
COVERED = 1.5  # metres from an old point within which a new one should have been mapped
MAPPED = 0.8  # the chance that it has been
CELL, CELLS, CROWD = 0.35, 48, 8  # a grid's metres per cell, cells per side, points per cell
APART = 0.4  # metres by which two fits must differ


@inlined
def _point(points: Matrix, row: int) -> complex:
    return complex(points[row, X], points[row, Y])


@inlined
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _cell(x: float, y: float) -> int:
    return math.floor(x / CELL) % CELLS * CELLS + math.floor(y / CELL) % CELLS


@inlined
def _grid(old: Matrix) -> IndexRows:
    """For each cell, how many points lie in or beside it, and then those. It wraps round."""
    grid = np.zeros((CELLS * CELLS, 1 + CROWD), np.int64)
    for other in range(len(old)):
        for step in range(9):
            east, north = CELL * (step // 3 - 1), CELL * (step % 3 - 1)
            cell = _cell(old[other, X] + east, old[other, Y] + north)
            if grid[cell, 0] < CROWD:
                grid[cell, 0] += 1
                grid[cell, grid[cell, 0]] = other
    return grid


@inlined
def _polish(new: Matrix, old: Matrix, partners: Indices) -> tuple[complex, complex]:
    """The weighted least-squares factor and shift."""
    total, squares, ours, theirs, product = 1e-9, 1e-9, 0j, 0j, 0j
    for row, other in enumerate(partners):
        if other >= 0:
            weight = 1 / (new[row, VARIANCE] + old[other, VARIANCE] + SAME_PLACE)
            here, there = _point(new, row), _point(old, other)
            total, ours, theirs = total + weight, ours + weight * here, theirs + weight * there
            squares += weight * _square(here)
            product += weight * there * here.conjugate()
    spread = max(squares - _square(ours) / total, 1e-9)
    factor = (product - theirs * ours.conjugate() / total) / spread
    return factor, (theirs - factor * ours) / total


@inlined
def _vote(
    new: Matrix, old: Matrix, options: IndexRows, allowed: IndexRows, grid: IndexRows,
    factor: complex, shift: complex, slack: float, partners: Indices,
) -> int:  # fmt: skip
    """Fills `partners` and counts them. It gives up if the first few find hardly any."""
    hits = 0
    for row in range(len(new)):
        if row == FIRST_VOTERS and hits < 3:
            return 0
        moved, least = factor * _point(new, row) + shift, GATE
        few, cell = options[row, 0] <= CROWD, _cell(moved.real, moved.imag)
        partners[row] = -1
        for index in range(1, 1 + (options[row, 0] if few else grid[cell, 0])):
            other = options[row, index] if few else grid[cell, index]
            variance = slack * (new[row, VARIANCE] + old[other, VARIANCE] + SAME_PLACE)
            distance = _square(_point(old, other) - moved)
            if allowed[row, other] and distance < least * variance:
                partners[row], least = other, distance / variance
        for earlier in range(row):
            if partners[earlier] == partners[row]:
                partners[row] = -1
        hits += partners[row] >= 0
    return hits


@inlined
def _keep(
    fits: Matrix, chosen: IndexRows, factor: complex, shift: complex, hits: int, partners: Indices
) -> None:
    """In place of the same fit if it is there already, else of the weakest."""
    slot = 0
    for fit in range(FITS):
        turned = abs(complex(fits[fit, REAL], fits[fit, IMAGINARY]) - factor)
        if abs(complex(fits[fit, EAST], fits[fit, NORTH]) - shift) + 3 * turned < APART:
            slot = fit
            break
        slot = fit if fits[fit, HITS] < fits[slot, HITS] else slot
    if hits > fits[slot, HITS]:
        for column, value in enumerate((factor.real, factor.imag, shift.real, shift.imag)):
            fits[slot, column] = value
        fits[slot, HITS] = hits
        for row in range(partners.size):
            chosen[slot, row] = partners[row]


@inlined
def _weigh(new: Matrix, old: Matrix, allowed: IndexRows, fit: Vector, partners: Indices) -> None:
    """Points line the walls, so chance is reckoned along a line: there a hit says far less than
    it would on an open floor."""
    for row in range(len(new)):
        moved = complex(fit[REAL], fit[IMAGINARY]) * _point(new, row)
        moved += complex(fit[EAST], fit[NORTH])
        nearest, alike = math.inf, 0
        for other in range(len(old)):
            distance = _square(_point(old, other) - moved)
            nearest = min(nearest, distance)
            alike += allowed[row, other] * (distance < COVERED**2)
        if partners[row] >= 0:
            variance = new[row, VARIANCE] + old[partners[row], VARIANCE] + SAME_PLACE
            distance = _square(_point(old, partners[row]) - moved) / variance
            density = max(alike, 1) / (2 * COVERED)
            chance = math.exp(-distance / 2) / math.sqrt(math.tau * variance) / density
            fit[ODDS] += math.log(1 - MAPPED + MAPPED * chance)
        elif nearest < COVERED**2:
            fit[MISSES], fit[ODDS] = fit[MISSES] + 1, fit[ODDS] + math.log(1 - MAPPED)


@kernel
def fit_constellation(
    new: Matrix, old: Matrix, fewest: int, seeds: int
) -> tuple[Matrix, IndexRows]:
    """The FITS best distinct fits with `fewest` hits or more, and each new point's partner in them.

    `new` is centred on the robot, best known point first. Fits that were not found are zero.
    """
    options = np.zeros((len(new), 1 + len(old)), np.int64)  # how many, and then those
    allowed, grid = np.zeros((len(new), len(old)), np.int64), _grid(old)
    for row in range(len(new)):
        for other in range(len(old)):
            same_name = new[row, NAME] == old[other, NAME]
            if (
                same_name
                and descriptor_score(new[row, DESCRIPTOR:], old[other, DESCRIPTOR:], 0.2) > -0.5
            ):
                options[row, 0] += 1
                options[row, options[row, 0]], allowed[row, other] = other, 1
    fits, chosen = np.zeros((FITS, ODDS + 1)), np.zeros((FITS, len(new)), np.int64)
    partners, seeds = np.empty(len(new), np.int64), min(len(new), seeds)
    for first in range(seeds):
        second, span = first, 0j
        for step in range(1, 5):  # the farthest of the next few, so that no point is in all seeds
            gap = _point(new, (first + step) % seeds) - _point(new, first)
            if abs(gap) > abs(span):
                second, span = (first + step) % seeds, gap
        if abs(span) < 2 * APART:
            continue
        leeway = STRETCH * abs(span) + 2 * math.sqrt(new[first, VARIANCE] + new[second, VARIANCE])
        shortest, longest = max(abs(span) - leeway, APART) ** 2, (abs(span) + leeway) ** 2
        for one in options[first, 1 : 1 + options[first, 0]]:
            for two in options[second, 1 : 1 + options[second, 0]]:
                gap = _point(old, two) - _point(old, one)
                if not shortest < _square(gap) < longest:
                    continue
                factor = gap / span
                shift, hits = _point(old, one) - factor * _point(new, first), 0
                for slack in (3.0, 1.5, 1.0):
                    hits = _vote(new, old, options, allowed, grid, factor, shift, slack, partners)
                    if hits < fewest:
                        break
                    factor, shift = _polish(new, old, partners)
                if hits >= fewest and abs(abs(factor) - 1) < 2 * STRETCH:
                    _keep(fits, chosen, factor, shift, hits, partners)
    for fit in range(FITS):
        if fits[fit, HITS]:
            _weigh(new, old, allowed, fits[fit], chosen[fit])
    return fits, chosen
