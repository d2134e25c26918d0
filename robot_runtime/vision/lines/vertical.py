"""The vertical, from the way that the lines of one picture lean.

A tilt is the x and y of the vertical's vanishing point on the plane z = 1, where z is the
panorama's axis. A vertical line that crosses the height zero at the azimuth a then leans by
y cos a − x sin a. Lines that lean otherwise are not vertical.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.geometry.se2 import angle_difference
from robot_runtime.vision.lines.fit import ANGLE, LEAN, LEAN_VARIANCE, MIDDLE, POLARITY, VARIANCE
from robot_runtime.vision.lines.parameters import PARAMETERS

# Each line measures the tilt. The columns of a measurement: its Jacobian in the tilt, the lean, the
# lean's information, and the log likelihood ratio against clutter at a residual of zero.
_BY_X, _BY_Y, _LEAN, _INFORMATION, _PEAK_SCORE = range(5)


@inlined
def _measurements(lines: Matrix) -> Matrix:
    rows = np.empty((len(lines), 5))
    for k in range(len(lines)):
        turn = lines[k, LEAN] * lines[k, MIDDLE]  # of the azimuth, from the height zero
        azimuth = lines[k, ANGLE] - turn
        variance = lines[k, LEAN_VARIANCE] + PARAMETERS.out_of_plumb_rad**2
        rows[k, _BY_X], rows[k, _BY_Y] = -math.sin(azimuth), math.cos(azimuth)
        rows[k, _LEAN] = lines[k, LEAN] * math.cos(turn)
        rows[k, _INFORMATION] = 1 / variance
        odds = PARAMETERS.clutter_range_rad / math.sqrt(math.tau * variance)
        rows[k, _PEAK_SCORE] = math.log(odds)
    return rows


@borrowing
def _residual(rows: Matrix, k: int, x: float, y: float) -> float:
    return float(rows[k, _LEAN] - rows[k, _BY_X] * x - rows[k, _BY_Y] * y)


@borrowing
def _support(rows: Matrix, x: float, y: float) -> float:
    """The log likelihood ratio of this tilt against clutter."""
    total = 0.0
    for k in range(len(rows)):
        residual = _residual(rows, k, x, y)
        total += max(rows[k, _PEAK_SCORE] - residual * residual * rows[k, _INFORMATION] / 2, 0.0)
    return total


@inlined
def _best_hypothesis(rows: Matrix, expected: Vector, sigma: float) -> tuple[float, float]:
    """The likeliest among the expected tilt and those that pairs of precise lines give."""
    x, y = expected[0], expected[1]
    best = _support(rows, x, y)
    seeds = np.empty(min(PARAMETERS.tilt_seeds, len(rows)), np.int64)
    unused = rows[:, _INFORMATION].copy()
    for i in range(seeds.size):
        seeds[i] = np.argmax(unused)
        unused[seeds[i]] = -1.0
        one = rows[seeds[i]]
        for j in range(i):
            other = rows[seeds[j]]
            sine = one[_BY_X] * other[_BY_Y] - one[_BY_Y] * other[_BY_X]
            if abs(sine) > PARAMETERS.min_seed_sine:
                u = (one[_LEAN] * other[_BY_Y] - other[_LEAN] * one[_BY_Y]) / sine
                v = (one[_BY_X] * other[_LEAN] - other[_BY_X] * one[_LEAN]) / sine
                prior_chi2 = ((u - expected[0]) ** 2 + (v - expected[1]) ** 2) / sigma**2
                score = _support(rows, u, v) - 3 * math.log1p(prior_chi2)
                if score > best:
                    best = score
                    x, y = u, v
    return x, y


@kernel
def find_tilt(lines: Matrix, expected: Vector, sigma: float) -> tuple[Vector, Matrix, float]:
    """The tilt, its covariance, and the log odds that the lines measure it.

    The best hypothesis is refined under a Geman-McClure kernel. The prior has heavy tails, since a
    sill throws the camera far beyond its usual sway.
    """
    rows = _measurements(lines)
    x, y = _best_hypothesis(rows, expected, sigma)
    prior = 1 / max(sigma**2, (x - expected[0]) ** 2 + (y - expected[1]) ** 2)
    tilt, covariance = np.empty(2), np.empty((2, 2))
    for _ in range(4):
        xx, xy, yy = prior, 0.0, prior
        right_x, right_y = prior * expected[0], prior * expected[1]
        for k in range(len(rows)):
            a, b, lean = rows[k, _BY_X], rows[k, _BY_Y], rows[k, _LEAN]
            chi2 = _residual(rows, k, x, y) ** 2 * rows[k, _INFORMATION]
            weight = rows[k, _INFORMATION] / (1 + chi2 / PARAMETERS.lean_gate_sigmas**2) ** 2
            xx, xy, yy = xx + weight * a * a, xy + weight * a * b, yy + weight * b * b
            right_x, right_y = right_x + weight * a * lean, right_y + weight * b * lean
        determinant = xx * yy - xy * xy
        x = (yy * right_x - xy * right_y) / determinant
        y = (xx * right_y - xy * right_x) / determinant
        covariance[0, 0], covariance[1, 1] = yy / determinant, xx / determinant
        covariance[0, 1] = covariance[1, 0] = -xy / determinant
    tilt[0], tilt[1] = x, y
    return tilt, covariance, _support(rows, x, y)


@inlined
def levelled(azimuth: float, height: float, tilt: Vector) -> float:
    """A ray's azimuth after the smallest rotation that makes the vertical the axis."""
    x, y = math.cos(azimuth), math.sin(azimuth)
    length = math.sqrt(1 + tilt[0] ** 2 + tilt[1] ** 2)
    along = tilt[0] * x + tilt[1] * y
    shift = (along / (1 + length) + height) / length
    x, y = x - shift * tilt[0], y - shift * tilt[1]
    return math.atan2(y, x) % math.tau


@kernel
def keep_vertical(
    lines: Matrix, tilt: Vector, covariance: Matrix, tolerance: float
) -> tuple[Matrix, Vector, Vector]:
    """The vertical lines, one for each edge; their level azimuths; their variances.

    `tolerance` is the lean that any line may have.
    """
    rows = _measurements(lines)
    kept = np.empty(len(lines), np.int64)
    azimuths, variances = np.empty(len(lines)), np.empty(len(lines))
    xx, xy, yy = covariance[0, 0], covariance[0, 1], covariance[1, 1]
    count = 0
    for k in range(len(lines)):
        a, b = rows[k, _BY_X], rows[k, _BY_Y]
        tilt_variance = a * a * xx + 2 * a * b * xy + b * b * yy
        gate = PARAMETERS.lean_gate_sigmas**2 * (1 / rows[k, _INFORMATION] + tilt_variance)
        residual = _residual(rows, k, tilt[0], tilt[1])
        if residual**2 > max(gate, tolerance**2):
            continue
        line = lines[k]
        azimuth = levelled(line[ANGLE], line[MIDDLE], tilt)
        # The azimuth of a line that is not quite vertical depends on which part of it shows.
        misplacement = PARAMETERS.misplacement_height * residual
        variance = line[VARIANCE] + tilt_variance * line[MIDDLE] ** 2 + misplacement**2
        slot = count
        for other in range(count):
            near = abs(angle_difference(azimuths[other], azimuth)) < PARAMETERS.same_edge_rad
            if near and lines[kept[other], POLARITY] == line[POLARITY]:
                slot = other
        if slot == count or variance < variances[slot]:
            kept[slot], azimuths[slot], variances[slot] = k, azimuth, variance
            count = max(count, slot + 1)
    while count > PARAMETERS.max_lines:
        worst = np.argmax(variances[:count])
        count -= 1
        kept[worst] = kept[count]
        azimuths[worst], variances[worst] = azimuths[count], variances[count]
    chosen = np.empty((count, lines.shape[1]))
    for k in range(count):
        for column in range(lines.shape[1]):
            chosen[k, column] = lines[kept[k], column]
    return chosen, azimuths[:count], variances[:count]
