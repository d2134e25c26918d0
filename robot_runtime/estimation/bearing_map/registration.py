"""Registers two sets of points in the plane, with unknown pairings.

Two pairs of points fix a turn, a shift and a small change of scale. The other points vote on it.
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.association import descriptor_score
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS

# Columns of a point. Only points with the same LABEL may be paired.
X, Y, VARIANCE, LABEL, DESCRIPTOR = range(5)
# Columns of a solution, old_from_new: a complex factor and a shift, the number of inliers, and the
# log odds that they are no chance.
REAL, IMAGINARY, EAST, NORTH, INLIERS, LOG_ODDS = range(6)
SOLUTIONS = 4
FIRST_VOTERS = 8  # points, after which a hopeless solution is given up
CELL_M, CELLS, CELL_CAPACITY = 0.35, 48, 8  # of the grid that finds nearby points
ADDED_VARIANCE = PARAMETERS.point_sigma_m**2


@inlined
def _point(points: Matrix, row: int) -> complex:
    return complex(points[row, X], points[row, Y])


@inlined
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _cell(x: float, y: float) -> int:
    return math.floor(x / CELL_M) % CELLS * CELLS + math.floor(y / CELL_M) % CELLS


@inlined
def _grid(old: Matrix) -> IndexRows:
    """For each cell, how many points lie in or beside it, and then those. It wraps round."""
    grid = np.zeros((CELLS * CELLS, 1 + CELL_CAPACITY), np.int64)
    for other in range(len(old)):
        for step in range(9):
            east, north = CELL_M * (step // 3 - 1), CELL_M * (step % 3 - 1)
            cell = _cell(old[other, X] + east, old[other, Y] + north)
            if grid[cell, 0] < CELL_CAPACITY:
                grid[cell, 0] += 1
                grid[cell, grid[cell, 0]] = other
    return grid


@inlined
def _refit(new: Matrix, old: Matrix, partners: Indices) -> tuple[complex, complex]:
    """The weighted least-squares factor and shift."""
    total, squares, new_sum, old_sum, product = 1e-9, 1e-9, 0j, 0j, 0j
    for row, other in enumerate(partners):
        if other >= 0:
            weight = 1 / (new[row, VARIANCE] + old[other, VARIANCE] + ADDED_VARIANCE)
            here, there = _point(new, row), _point(old, other)
            total += weight
            new_sum += weight * here
            old_sum += weight * there
            squares += weight * _square(here)
            product += weight * there * here.conjugate()
    inertia = max(squares - _square(new_sum) / total, 1e-9)
    factor = (product - old_sum * new_sum.conjugate() / total) / inertia
    return factor, (old_sum - factor * new_sum) / total


@inlined
def _vote(
    new: Matrix, old: Matrix, options: IndexRows, allowed: IndexRows, grid: IndexRows,
    factor: complex, shift: complex, inflation: float, partners: Indices,
) -> int:  # fmt: skip
    """Fills `partners` and counts them. It gives up if the first points find hardly any."""
    inliers = 0
    for row in range(len(new)):
        if row == FIRST_VOTERS and inliers < 3:
            return 0
        moved, least = factor * _point(new, row) + shift, PARAMETERS.point_gate_chi2
        few, cell = options[row, 0] <= CELL_CAPACITY, _cell(moved.real, moved.imag)
        partners[row] = -1
        for index in range(1, 1 + (options[row, 0] if few else grid[cell, 0])):
            other = options[row, index] if few else grid[cell, index]
            variance = inflation * (new[row, VARIANCE] + old[other, VARIANCE] + ADDED_VARIANCE)
            distance = _square(_point(old, other) - moved)
            if allowed[row, other] and distance < least * variance:
                partners[row], least = other, distance / variance
        for earlier in range(row):
            if partners[earlier] == partners[row]:
                partners[row] = -1
        inliers += partners[row] >= 0
    return inliers


@inlined
def _keep(
    solutions: Matrix,
    chosen: IndexRows,
    factor: complex,
    shift: complex,
    inliers: int,
    partners: Indices,
) -> None:
    """Keep a solution, in place of the same one if that is there, else of the weakest."""
    slot = 0
    for solution in range(SOLUTIONS):
        turned = abs(complex(solutions[solution, REAL], solutions[solution, IMAGINARY]) - factor)
        if (
            abs(complex(solutions[solution, EAST], solutions[solution, NORTH]) - shift) + 3 * turned
            < PARAMETERS.distinct_m
        ):
            slot = solution
            break
        slot = solution if solutions[solution, INLIERS] < solutions[slot, INLIERS] else slot
    if inliers > solutions[slot, INLIERS]:
        for column, value in enumerate((factor.real, factor.imag, shift.real, shift.imag)):
            solutions[slot, column] = value
        solutions[slot, INLIERS] = inliers
        for row in range(partners.size):
            chosen[slot, row] = partners[row]


@inlined
def _score(
    new: Matrix, old: Matrix, allowed: IndexRows, solution: Vector, partners: Indices
) -> None:
    """Add up a solution's log odds. Points line the walls, so chance is reckoned along a line:
    an inlier there says far less than it would on an open floor."""
    for row in range(len(new)):
        moved = complex(solution[REAL], solution[IMAGINARY]) * _point(new, row)
        moved += complex(solution[EAST], solution[NORTH])
        nearest, alike = math.inf, 0
        for other in range(len(old)):
            distance = _square(_point(old, other) - moved)
            nearest = min(nearest, distance)
            alike += allowed[row, other] * (distance < PARAMETERS.covered_m**2)
        if partners[row] >= 0:
            variance = new[row, VARIANCE] + old[partners[row], VARIANCE] + ADDED_VARIANCE
            distance = _square(_point(old, partners[row]) - moved) / variance
            density = max(alike, 1) / (2 * PARAMETERS.covered_m)
            likelihood_ratio = math.exp(-distance / 2) / math.sqrt(math.tau * variance) / density
            solution[LOG_ODDS] += math.log(
                1 - PARAMETERS.mapped_chance + PARAMETERS.mapped_chance * likelihood_ratio
            )
        elif nearest < PARAMETERS.covered_m**2:
            solution[LOG_ODDS] += math.log(1 - PARAMETERS.mapped_chance)


@kernel
def register_points(new: Matrix, old: Matrix, fewest: int, seeds: int) -> tuple[Matrix, IndexRows]:
    """The best distinct solutions with `fewest` inliers or more, and each new point's partner.

    `new` is centred on the robot, best known point first. Missing solutions are zero.
    """
    options = np.zeros((len(new), 1 + len(old)), np.int64)  # how many, and then those
    allowed, grid = np.zeros((len(new), len(old)), np.int64), _grid(old)
    for row in range(len(new)):
        for other in range(len(old)):
            if new[row, LABEL] != old[other, LABEL]:
                continue
            sigma = PARAMETERS.descriptor_sigma
            if descriptor_score(new[row, DESCRIPTOR:], old[other, DESCRIPTOR:], sigma) > -0.5:
                options[row, 0] += 1
                options[row, options[row, 0]] = other
                allowed[row, other] = 1
    solutions, chosen = (
        np.zeros((SOLUTIONS, LOG_ODDS + 1)),
        np.zeros((SOLUTIONS, len(new)), np.int64),
    )
    partners, seeds = np.empty(len(new), np.int64), min(len(new), seeds)
    for first in range(seeds):
        second, span = first, 0j
        for step in range(1, 5):  # the farthest of the next few, so that no point is in all seeds
            gap = _point(new, (first + step) % seeds) - _point(new, first)
            if abs(gap) > abs(span):
                second, span = (first + step) % seeds, gap
        if abs(span) < 2 * PARAMETERS.distinct_m:
            continue
        tolerance = PARAMETERS.max_scale_change * abs(span) + 2 * math.sqrt(
            new[first, VARIANCE] + new[second, VARIANCE]
        )
        shortest, longest = (
            max(abs(span) - tolerance, PARAMETERS.distinct_m) ** 2,
            (abs(span) + tolerance) ** 2,
        )
        for one in options[first, 1 : 1 + options[first, 0]]:
            for two in options[second, 1 : 1 + options[second, 0]]:
                gap = _point(old, two) - _point(old, one)
                if not shortest < _square(gap) < longest:
                    continue
                factor = gap / span
                shift, inliers = _point(old, one) - factor * _point(new, first), 0
                for inflation in (3.0, 1.5, 1.0):
                    inliers = _vote(
                        new, old, options, allowed, grid, factor, shift, inflation, partners
                    )
                    if inliers < fewest:
                        break
                    factor, shift = _refit(new, old, partners)
                if inliers >= fewest and abs(abs(factor) - 1) < 2 * PARAMETERS.max_scale_change:
                    _keep(solutions, chosen, factor, shift, inliers, partners)
    for solution in range(SOLUTIONS):
        if solutions[solution, INLIERS]:
            _score(new, old, allowed, solutions[solution], chosen[solution])
    return solutions, chosen
