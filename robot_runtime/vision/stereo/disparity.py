"""How far left of a pixel of the left picture its match lies in the right.

A surface is three numbers: the disparity, and its change per column and per row.
"""

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel, summing_kernel
from robot_runtime.geometry.cholesky import factorise, solve_factorised
from robot_runtime.vision.stereo.patches import (
    FAILED,
    NOISE,
    RADIUS,
    SHARED,
    Field,
    Values,
    centre,
    compare,
    gram,
)

SEARCH_RADIUS = 4
LEAST_LIKENESS = 0.8  # normalised correlation
UNIQUE = 2.0  # how many times more unlike the next best place must be
SLANT_GIVE = 0.08  # by which a surface's slopes are expected to be off
ROUNDS, SETTLED = 6, 0.02  # pixels
CELL_SPACING, CELL_RADIUS = 2, 2  # of the 3 by 3 disparities round a feature
CELL_SIGMA = 0.3  # pixels, beyond which one of those is unknown
_CELLS = CELL_SPACING * (np.indices((3, 3)).reshape(2, 9).T - 1.0)


@summing_kernel
def search_disparities(left: Field, right: Field, pixels: Matrix, least: int, most: int) -> Vector:
    """The whole number from `least` to `most` that fits each pixel. NaN unless one clearly does."""
    radius = SEARCH_RADIUS
    side, width = 2 * radius + 1, left.shape[1]
    results, wanted = np.full(pixels.shape[0], np.nan), np.empty(side * side, np.float32)
    work = np.empty((3, most - least + side), np.float32)
    products, sums, squares = work[0], work[1], work[2]
    for index in range(results.size):
        column, row = round(pixels[index, 0]), round(pixels[index, 1])
        first, last = max(column - most, radius), min(column - least, width - 1 - radius)
        inside = radius <= column < width - radius and radius <= row < left.shape[0] - radius
        if not inside or last < first + 2:
            continue
        for r in range(side):
            line = left[row - radius + r, column - radius :]
            for c in range(side):
                wanted[r * side + c] = line[c]
        energy, count, size = np.float32(centre(wanted)), last - first + 1, np.float32(side * side)
        work[:] = 0
        for r in range(side):
            line, level = right[row - radius + r, first - radius :], left[row, column]
            for i in range(count + side - 1):
                sums[i] += line[i] - level
                squares[i] += (line[i] - level) * (line[i] - level)
            for c in range(side):
                weight, shifted = wanted[r * side + c], line[c:]
                for i in range(count):
                    products[i] += weight * shifted[i]
        for i in range(count):
            total = square = np.float32(0)
            for c in range(side):
                total, square = total + sums[i + c], square + squares[i + c]
            products[i] /= np.sqrt(energy * abs(square - total * total / size)) + np.float32(1e-6)
        best = 0
        for i in range(count):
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


@kernel
def _sample_right(
    right: Field, column: int, row: int, radius: int, surface: Vector, values: Values
) -> bool:
    """Cubic, since a straight line between pixels draws disparities to whole numbers."""
    reach, stride = radius * (1 + abs(surface[1]) + abs(surface[2])), 1 - surface[1]
    if not 1.01 + reach <= column - surface[0] < right.shape[1] - 2.01 - reach:
        return False
    index, half = np.uint64(0), np.float32(0.5)
    for y in range(-radius, radius + 1):
        line, middle = np.uint64(row + y), column - surface[0] - surface[2] * y
        for x in range(-radius, radius + 1):
            whole = int(middle + stride * x)
            share = np.float32(middle + stride * x - whole)
            a, b = right[line, np.uint64(whole - 1)], right[line, np.uint64(whole)]
            c, d = right[line, np.uint64(whole + 1)], right[line, np.uint64(whole + 2)]
            third = np.float32(3) * (b - c) + d - a
            second = a - b - b + c - third
            values[index] = b + half * share * (c - a + share * (second + share * third))
            index += np.uint64(1)
    return True


@summing_kernel
def _fit(
    left: Field, right: Field, pixels: Matrix, surfaces: Matrix, radius: int, give: float
) -> Matrix:
    side, (height, width) = 2 * radius + 1, left.shape
    values, slopes = np.empty(side * side, np.float32), np.ones((5, side * side), np.float32)
    wanted, step, factor = slopes[3], np.empty(5), np.empty((5, 5))
    results, stiffness = np.full((pixels.shape[0], 2), FAILED), (NOISE / give) ** 2
    for index in range(pixels.shape[0]):
        x, y, surface = pixels[index, 0], pixels[index, 1], surfaces[index]
        if not (radius + 1 <= x <= width - radius - 2 and radius <= y <= height - radius - 1):
            continue
        column, row, first_slopes = round(x), round(y), (surface[1], surface[2])
        for r in range(side):
            line = left[row - radius + r, column - radius - 1 :]
            for c in range(side):
                cell, across = r * side + c, np.float32(0.5) * (line[c + 2] - line[c])
                slopes[0, cell], wanted[cell] = across, line[c + 1]
                slopes[1, cell] = across * np.float32(c - radius)
                slopes[2, cell] = across * np.float32(r - radius)
        energy, unlike = centre(wanted), FAILED
        gram(slopes, factor)
        factor[1, 1], factor[2, 2] = factor[1, 1] + stiffness, factor[2, 2] + stiffness
        if not factorise(factor):
            continue
        for _ in range(ROUNDS):
            if not _sample_right(right, column, row, radius, surface, values):
                unlike = FAILED
                break
            unlike = compare(wanted, energy, values, slopes, step)
            for c in range(2):
                step[1 + c] -= stiffness * (surface[1 + c] - first_slopes[c])
            solve_factorised(factor, step)
            for c in range(3):
                surface[c] += step[c]
            if abs(step[0]) < SETTLED:
                break
        surface[0] += surface[1] * (x - column) + surface[2] * (y - row)
        step[:] = 0.0
        step[0] = SHARED * unlike * energy / wanted.size
        solve_factorised(factor, step)
        results[index, 0], results[index, 1] = unlike, step[0]
    return results


def refine_disparities(left: Field, right: Field, pixels: Matrix, surfaces: Matrix) -> Matrix:
    """Improve, in place, surfaces that are right to about a pixel. The pictures are `smoothed`.

    Returns rows of dissimilarity and the disparity's variance.
    """
    return _fit(left, right, pixels, surfaces, RADIUS, SLANT_GIVE)


def surroundings(left: Field, right: Field, measurements: Matrix) -> Matrix:
    """The 3 by 3 disparities round each column, row and disparity. NaN where it is plain."""
    pixels = (measurements[:, None, :2].round() + _CELLS).reshape(-1, 2).copy()
    surfaces = np.zeros((len(pixels), 3))
    surfaces[:, 0] = measurements[:, 2].repeat(9)
    fits = _fit(left, right, pixels, surfaces, CELL_RADIUS, 1e-4)
    known = (fits[:, 0] < FAILED) & (fits[:, 1] < CELL_SIGMA**2)
    return np.where(known, surfaces[:, 0], np.nan).reshape(-1, 9)
