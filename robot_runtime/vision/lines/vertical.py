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

OUT_OF_PLUMB = 0.005  # radians by which a built edge, or the camera's model, is off
SEEDS = 8  # the most precise lines, whose pairs propose a tilt
CLUTTER = 0.3  # the range of leans over which lines that are not vertical are spread
GATE = 3.0  # deviations of lean
PLUMB_ENOUGH = 0.025  # radians of lean that are tolerated in any line
OUT_OF_LINE = 0.02  # the height over which a lean misplaces a line
MOST_LINES = 64  # the most precise: the rest come and go, and cost time
SAME_EDGE = 0.011  # radians of azimuth


@borrowing
def _support(rows: Matrix, x: float, y: float) -> float:
    """The log likelihood ratio of this tilt against clutter."""
    total = 0.0
    for k in range(len(rows)):
        residual = rows[k, 2] - rows[k, 0] * x - rows[k, 1] * y
        total += max(rows[k, 4] - residual * residual * rows[k, 3] / 2, 0.0)
    return total


@inlined
def _rows(lines: Matrix) -> Matrix:
    """For each line its Jacobian in the tilt, its lean, their information and its best score."""
    rows = np.empty((len(lines), 5))
    for k in range(len(lines)):
        swing = lines[k, LEAN] * lines[k, MIDDLE]
        azimuth, variance = lines[k, ANGLE] - swing, lines[k, LEAN_VARIANCE] + OUT_OF_PLUMB**2
        rows[k, 0], rows[k, 1] = -math.sin(azimuth), math.cos(azimuth)
        rows[k, 2], rows[k, 3] = lines[k, LEAN] * math.cos(swing), 1 / variance
        rows[k, 4] = math.log(CLUTTER / math.sqrt(math.tau * variance))
    return rows


@kernel
def find_tilt(lines: Matrix, expected: Vector, sigma: float) -> tuple[Vector, Matrix, float]:
    """The tilt, its covariance, and the log odds that the lines show it.

    The prior has heavy tails: a sill throws the camera far beyond its usual sway.
    """
    rows = _rows(lines)
    x, y = expected[0], expected[1]
    best, seeds = _support(rows, x, y), np.empty(min(SEEDS, len(rows)), np.int64)
    left = rows[:, 3].copy()
    for i in range(seeds.size):
        seeds[i] = np.argmax(left)
        left[seeds[i]], one = -1.0, rows[seeds[i]]
        for j in range(i):
            other = rows[seeds[j]]
            area = one[0] * other[1] - one[1] * other[0]
            if abs(area) > 0.2:
                u = (one[2] * other[1] - other[2] * one[1]) / area
                v = (one[0] * other[2] - other[0] * one[2]) / area
                away = ((u - expected[0]) ** 2 + (v - expected[1]) ** 2) / sigma**2
                score = _support(rows, u, v) - 3 * math.log1p(away)
                if score > best:
                    best, x, y = score, u, v
    prior = 1 / max(sigma**2, (x - expected[0]) ** 2 + (y - expected[1]) ** 2)
    tilt, covariance = np.empty(2), np.empty((2, 2))
    for _ in range(4):
        xx, xy, yy, pull_x, pull_y = prior, 0.0, prior, prior * expected[0], prior * expected[1]
        for k in range(len(rows)):
            a, b, lean, weight = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
            weight /= (1 + (lean - a * x - b * y) ** 2 * weight / GATE**2) ** 2
            xx, xy, yy = xx + weight * a * a, xy + weight * a * b, yy + weight * b * b
            pull_x, pull_y = pull_x + weight * a * lean, pull_y + weight * b * lean
        area = xx * yy - xy * xy
        x, y = (yy * pull_x - xy * pull_y) / area, (xx * pull_y - xy * pull_x) / area
        covariance[0, 0], covariance[1, 1] = yy / area, xx / area
        covariance[0, 1] = covariance[1, 0] = -xy / area
    tilt[0], tilt[1] = x, y
    return tilt, covariance, _support(rows, x, y)


@inlined
def levelled(azimuth: float, height: float, tilt: Vector) -> float:
    """A ray's azimuth after the least turn that makes the vertical the axis."""
    x, y = math.cos(azimuth), math.sin(azimuth)
    length, along = math.sqrt(1 + tilt[0] ** 2 + tilt[1] ** 2), tilt[0] * x + tilt[1] * y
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
    rows, kept, count = _rows(lines), np.empty(len(lines), np.int64), 0
    azimuths, variances = np.empty(len(lines)), np.empty(len(lines))
    for k in range(len(lines)):
        a, b, line = rows[k, 0], rows[k, 1], lines[k]
        unsure = a * a * covariance[0, 0] + 2 * a * b * covariance[0, 1] + b * b * covariance[1, 1]
        residual = rows[k, 2] - a * tilt[0] - b * tilt[1]
        if residual**2 > max(GATE**2 * (1 / rows[k, 3] + unsure), tolerance**2):
            continue
        azimuth = levelled(line[ANGLE], line[MIDDLE], tilt)
        # Where a line that is out of plumb seems to stand depends on which part of it shows.
        variance = line[VARIANCE] + unsure * line[MIDDLE] ** 2 + (OUT_OF_LINE * residual) ** 2
        place = count
        for other in range(count):
            if lines[kept[other], POLARITY] == line[POLARITY]:
                place = (
                    other if abs(angle_difference(azimuths[other], azimuth)) < SAME_EDGE else place
                )
        if place == count or variance < variances[place]:
            kept[place], azimuths[place], variances[place] = k, azimuth, variance
            count = max(count, place + 1)
    while count > MOST_LINES:
        worst, count = np.argmax(variances[:count]), count - 1
        kept[worst], azimuths[worst], variances[worst] = (
            kept[count],
            azimuths[count],
            variances[count],
        )
    chosen = np.empty((count, lines.shape[1]))
    for k in range(count):
        for column in range(lines.shape[1]):
            chosen[k, column] = lines[kept[k], column]
    return chosen, azimuths[:count], variances[:count]
