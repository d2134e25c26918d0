"""Disparities: a search along the row, and sub-pixel refinement on a slanted window.

A surface is three numbers: the disparity, and its gradient along the columns and the rows.
"""

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel, spliced, summing_kernel
from robot_runtime.geometry.cholesky import factorise, solve_factorised
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.patches import (
    CORRELATED_PIXELS,
    DISSIMILARITY,
    FAILED,
    RADIUS,
    VARIANCE,
    Field,
    Values,
    centre,
    compare,
    gram,
)

DISPARITY, BY_COLUMN, BY_ROW = range(3)  # of a surface
_CELLS = PARAMETERS.cell_spacing_px * (np.indices((3, 3)).reshape(2, 9).T - 1.0)


@spliced
def _unique_peak(correlations: Values, count: int) -> int:
    """The index of the highest of the first `count`, or -1 if weak, ambiguous or at an end."""
    best = 0
    for i in range(count):
        best = i if correlations[i] > correlations[best] else best
    runner_up = -1.0
    for i in range(count):
        neighbours = max(correlations[max(i - 1, 0)], correlations[min(i + 1, count - 1)])
        if i != best and correlations[i] >= neighbours:
            runner_up = max(runner_up, correlations[i])
    strong = correlations[best] > PARAMETERS.min_search_correlation
    unique = 1 - runner_up > PARAMETERS.uniqueness_ratio * (1.005 - correlations[best])
    return best if strong and unique and 0 < best < count - 1 else -1


@summing_kernel
def search_disparities(left: Field, right: Field, pixels: Matrix, least: int, most: int) -> Vector:
    """The whole disparity, from `least` to `most`, that correlates best. NaN if ambiguous."""
    radius = PARAMETERS.search_radius_px
    side, width = 2 * radius + 1, left.shape[1]
    results = np.full(pixels.shape[0], np.nan)
    reference = np.empty(side * side, np.float32)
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
                reference[r * side + c] = line[c]
        energy = np.float32(centre(reference))
        count = last - first + 1
        size = np.float32(side * side)
        work[:] = 0
        for r in range(side):
            line = right[row - radius + r, first - radius :]
            level = left[row, column]  # subtracted, to keep the sums precise
            for i in range(count + side - 1):
                sums[i] += line[i] - level
                squares[i] += (line[i] - level) * (line[i] - level)
            for c in range(side):
                weight, shifted = reference[r * side + c], line[c:]
                for i in range(count):
                    products[i] += weight * shifted[i]
        for i in range(count):
            total = square = np.float32(0)
            for c in range(side):
                total, square = total + sums[i + c], square + squares[i + c]
            products[i] /= np.sqrt(energy * abs(square - total * total / size)) + np.float32(1e-6)
        best = _unique_peak(products, count)
        if best >= 0:
            results[index] = column - first - best
    return results


@kernel
def _sample_right(
    right: Field, column: int, row: int, radius: int, surface: Vector, values: Values
) -> bool:
    """A slanted window, by cubic interpolation: linear draws disparities to whole numbers."""
    extent = radius * (1 + abs(surface[BY_COLUMN]) + abs(surface[BY_ROW]))
    stride = 1 - surface[BY_COLUMN]
    if not 1.01 + extent <= column - surface[DISPARITY] < right.shape[1] - 2.01 - extent:
        return False
    index = np.uint64(0)
    half = np.float32(0.5)
    for y in range(-radius, radius + 1):
        line = np.uint64(row + y)
        middle = column - surface[DISPARITY] - surface[BY_ROW] * y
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
    left: Field, right: Field, pixels: Matrix, surfaces: Matrix, radius: int, gradient_sigma: float
) -> Matrix:
    """Gauss-Newton on the surface, the gain and the offset, with a prior on the gradient."""
    side = 2 * radius + 1
    height, width = left.shape
    values = np.empty(side * side, np.float32)
    jacobian = np.ones((5, side * side), np.float32)
    reference = jacobian[3]  # with the row of ones below it, this allows for a change of exposure
    step, hessian = np.empty(5), np.empty((5, 5))
    results = np.full((pixels.shape[0], 2), FAILED)
    prior = (PARAMETERS.grey_noise / gradient_sigma) ** 2
    for index in range(pixels.shape[0]):
        x, y = pixels[index, 0], pixels[index, 1]
        surface = surfaces[index]
        if not (radius + 1 <= x <= width - radius - 2 and radius <= y <= height - radius - 1):
            continue
        column, row = round(x), round(y)
        prior_gradient = (surface[BY_COLUMN], surface[BY_ROW])
        for r in range(side):
            line = left[row - radius + r, column - radius - 1 :]
            for c in range(side):
                cell = r * side + c
                across = np.float32(0.5) * (line[c + 2] - line[c])
                jacobian[0, cell], reference[cell] = across, line[c + 1]
                jacobian[1, cell] = across * np.float32(c - radius)
                jacobian[2, cell] = across * np.float32(r - radius)
        energy = centre(reference)
        dissimilarity = FAILED
        gram(jacobian, hessian)
        hessian[BY_COLUMN, BY_COLUMN] += prior
        hessian[BY_ROW, BY_ROW] += prior
        if not factorise(hessian):
            continue
        for _ in range(PARAMETERS.disparity_iterations):
            if not _sample_right(right, column, row, radius, surface, values):
                dissimilarity = FAILED
                break
            dissimilarity = compare(reference, energy, values, jacobian, step)
            for c in range(2):
                step[1 + c] -= prior * (surface[1 + c] - prior_gradient[c])
            solve_factorised(hessian, step)
            for c in range(3):
                surface[c] += step[c]
            if abs(step[DISPARITY]) < PARAMETERS.disparity_tolerance_px:
                break
        surface[DISPARITY] += surface[BY_COLUMN] * (x - column) + surface[BY_ROW] * (y - row)
        step[:] = 0.0
        step[DISPARITY] = CORRELATED_PIXELS * dissimilarity * energy / reference.size
        solve_factorised(hessian, step)
        results[index, DISSIMILARITY], results[index, VARIANCE] = dissimilarity, step[DISPARITY]
    return results


def refine_disparities(left: Field, right: Field, pixels: Matrix, surfaces: Matrix) -> Matrix:
    """Improve, in place, surfaces that are right to about a pixel. The pictures are `smoothed`.

    Returns rows of dissimilarity and the disparity's variance.
    """
    return _fit(left, right, pixels, surfaces, RADIUS, PARAMETERS.disparity_gradient_sigma)


def surroundings(left: Field, right: Field, measurements: Matrix) -> Matrix:
    """The 3 by 3 disparities round each measurement. NaN where the picture is plain."""
    pixels = (measurements[:, None, :2].round() + _CELLS).reshape(-1, 2).copy()
    surfaces = np.zeros((len(pixels), 3))
    surfaces[:, DISPARITY] = measurements[:, 2].repeat(9)
    results = _fit(left, right, pixels, surfaces, PARAMETERS.cell_radius_px, 1e-4)
    known = (results[:, DISSIMILARITY] < FAILED) & (
        results[:, VARIANCE] < PARAMETERS.max_cell_sigma_px**2
    )
    return np.where(known, surfaces[:, DISPARITY], np.nan).reshape(-1, 9)
