"""How far left of a pixel of the left picture its match lies in the right.

A surface is three numbers: the disparity, and its change per column and per row.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel
from robot_runtime.geometry.small import divide, factorise
from robot_runtime.vision.patches import FAILED, NOISE, RADIUS, SHARED, Field, centre, compare, gram

SEARCH_RADIUS = 4
LEAST_LIKENESS = 0.8  # normalised correlation
UNIQUE = 2.0  # how many times more unlike the next best place must be
SLANT_GIVE = 0.08  # by which a surface's slopes are expected to be off
ROUNDS, SETTLED = 8, 0.005  # pixels
CELL_SPACING, CELL_RADIUS = 2, 2  # of the 3 by 3 disparities round a feature
CELL_SIGMA = 0.3  # pixels, beyond which one of those is unknown


@kernel
def search_disparities(left: Field, right: Field, pixels: Matrix, least: int, most: int) -> Vector:
    """The whole number from `least` to `most` that fits each pixel. NaN unless one clearly does."""
    radius, side, width = SEARCH_RADIUS, 2 * SEARCH_RADIUS + 1, left.shape[1]
    results, wanted = np.full(pixels.shape[0], np.nan), np.empty(side * side)
    for index in range(results.size):
        column, row = round(pixels[index, 0]), round(pixels[index, 1])
        first, last = max(column - most, radius), min(column - least, width - 1 - radius)
        inside = radius <= column < width - radius and radius <= row < left.shape[0] - radius
        if not inside or last < first + 2:
            continue
        for cell in range(wanted.size):
            wanted[cell] = left[row - radius + cell // side, column - radius + cell % side]
        energy, count = centre(wanted), last - first + 1
        products, sums = np.zeros(count, np.float32), np.zeros((2, count + side - 1))
        for r in range(side):
            line = right[row - radius + r, first - radius : last + radius + 1]
            for i in range(line.size):
                sums[0, i], sums[1, i] = sums[0, i] + line[i], sums[1, i] + line[i] * line[i]
            for c in range(side):
                weight, shifted = np.float32(wanted[r * side + c]), line[c:]
                for i in range(count):
                    products[i] += weight * shifted[i]
        best = 0
        for i in range(count):
            total = square = 0.0
            for c in range(side):
                total, square = total + sums[0, i + c], square + sums[1, i + c]
            products[i] /= math.sqrt(energy * max(square - total**2 / wanted.size, 0.0)) + 1e-6
            best = i if products[i] > products[best] else best
        rival = -1.0
        for i in range(count):
            if i != best and products[i] >= max(
                products[max(i - 1, 0)], products[min(i + 1, count - 1)]
            ):
                rival = max(rival, products[i])
        clear = products[best] > LEAST_LIKENESS and 1 - rival > UNIQUE * (1.005 - products[best])
        if clear and 0 < best < count - 1:
            results[index] = column - first - best
    return results


@inlined
def _along(line: Vector, at: float) -> float:
    """Cubic, since a straight line between pixels draws disparities to whole numbers."""
    whole = int(at)
    share = at - whole
    a, b = line[np.uint64(whole - 1)], line[np.uint64(whole)]
    c, d = line[np.uint64(whole + 1)], line[np.uint64(whole + 2)]
    cubic = 2 * a - 5 * b + 4 * c - d + share * (3 * (b - c) + d - a)
    return float(b + share * (c - a + share * cubic) / 2)


@kernel
def _fit(
    left: Field, right: Field, column: int, row: int, radius: int, surface: Vector, give: float
) -> tuple[float, float]:
    """Improve `surface` in place. Returns the dissimilarity and the disparity's variance."""
    side, width = 2 * radius + 1, left.shape[1]
    if not (radius < column < width - radius - 1 and radius <= row < left.shape[0] - radius):
        return FAILED, math.inf
    wanted, values = np.empty(side * side), np.empty(side * side)
    slopes, step, start = np.ones((side * side, 5)), np.empty(5), surface.copy()
    for cell in range(wanted.size):
        x, y = cell % side - radius, cell // side - radius
        line = left[row + y]
        gradient, wanted[cell] = (line[column + x + 1] - line[column + x - 1]) / 2, line[column + x]
        slopes[cell, 0], slopes[cell, 1], slopes[cell, 2] = gradient, gradient * x, gradient * y
    energy, stiffness, unlike = centre(wanted), (NOISE / give) ** 2, FAILED
    for cell in range(wanted.size):
        slopes[cell, 3] = wanted[cell]
    factor = gram(slopes)
    factor[1, 1], factor[2, 2] = factor[1, 1] + stiffness, factor[2, 2] + stiffness
    if not factorise(factor):
        return FAILED, math.inf
    for _ in range(ROUNDS):
        reach = radius * (1 + abs(surface[1]) + abs(surface[2]))
        if not 1 + reach <= column - surface[0] < width - 2.01 - reach:
            return FAILED, math.inf
        for y in range(-radius, radius + 1):
            line, middle = right[row + y], column - surface[0] - surface[2] * y
            for x in range(-radius, radius + 1):
                values[(y + radius) * side + x + radius] = _along(
                    line, middle + (1 - surface[1]) * x
                )
        unlike = compare(wanted, energy, values, slopes, step)
        for c in range(1, 3):
            step[c] -= stiffness * (surface[c] - start[c])
        divide(factor, step)
        for c in range(3):
            surface[c] += step[c]
        if abs(step[0]) < SETTLED:
            break
    step[:] = 0.0
    step[0] = SHARED * unlike * energy / wanted.size
    divide(factor, step)
    return unlike, step[0]


@kernel
def refine_disparities(left: Field, right: Field, pixels: Matrix, surfaces: Matrix) -> Matrix:
    """Improve, in place, surfaces that are right to about a pixel. The pictures are `smoothed`.

    Returns rows of dissimilarity and the disparity's variance.
    """
    results = np.full((pixels.shape[0], 2), FAILED)
    for index in range(pixels.shape[0]):
        x, y, surface = pixels[index, 0], pixels[index, 1], surfaces[index]
        if abs(x) + abs(y) + abs(surface[0]) < 1e6:
            fit = _fit(left, right, round(x), round(y), RADIUS, surface, SLANT_GIVE)
            results[index, 0], results[index, 1] = fit
            surface[0] += surface[1] * (x - round(x)) + surface[2] * (y - round(y))
    return results


@kernel
def surroundings(left: Field, right: Field, measurements: Matrix) -> Matrix:
    """The 3 by 3 disparities round each column, row and disparity. NaN where it is plain."""
    results, surface = np.full((measurements.shape[0], 9), np.nan), np.zeros(3)
    for index in range(measurements.shape[0]):
        for cell in range(9):
            column = round(measurements[index, 0]) + CELL_SPACING * (cell % 3 - 1)
            row = round(measurements[index, 1]) + CELL_SPACING * (cell // 3 - 1)
            surface[0], surface[1], surface[2] = measurements[index, 2], 0.0, 0.0
            if _fit(left, right, column, row, CELL_RADIUS, surface, 1e-4)[1] < CELL_SIGMA**2:
                results[index, cell] = surface[0]
    return results
