"""Small square templates, and Lucas and Kanade's alignment of one with a picture.

A placement is six numbers: the column and row of the template's middle, then the 2 by 2 matrix,
by rows, that takes an offset in the template to one in the picture.
"""

import math
from typing import Annotated

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import (
    Matrix,
    Vector,
    array_of,
    inlined,
    kernel,
    spliced,
    summing_kernel,
)
from robot_runtime.geometry.cholesky import factorise, solve_factorised
from robot_runtime.vision.stereo.parameters import PARAMETERS

Field = Annotated[NDArray[np.float32], array_of(np.float32, 2)]  # a smoothed picture
Values = Annotated[NDArray[np.float32], array_of(np.float32, 1)]
Templates = Annotated[NDArray[np.float32], array_of(np.float32, 3)]

RADIUS = 5
SIDE = 2 * RADIUS + 3  # with a border for the gradients
CORRELATED_PIXELS = 4 * math.pi * PARAMETERS.smoothing_sigma_px**2  # that share their noise
FAILED = 4.0  # the largest dissimilarity
PIXEL, WARP = slice(0, 2), slice(2, 6)  # of a placement
DISSIMILARITY, VARIANCE = range(2)  # columns of an alignment's results

# On a small computer a second thread costs more than it saves, and the drivers need the cores.
cv2.setNumThreads(1)


def smoothed(picture: NDArray[np.uint8]) -> Field:
    taps = cv2.getGaussianKernel(5, PARAMETERS.smoothing_sigma_px, cv2.CV_32F)
    return np.asarray(cv2.sepFilter2D(picture, cv2.CV_32F, taps, taps), np.float32)


def upright(pixels: Matrix) -> Matrix:
    """The placements of templates that have just been cut."""
    placements = np.empty((len(pixels), 6))
    placements[:, PIXEL] = pixels
    placements[:, WARP] = (1.0, 0.0, 0.0, 1.0)
    return placements


@kernel
def sample(field: Field, placement: Vector, radius: int, values: Values) -> bool:
    """Fill `values`, row by row, unless the square leaves the picture."""
    height, width = field.shape
    column, row = placement[0], placement[1]
    a, b, c, d = placement[2], placement[3], placement[4], placement[5]
    wide, high = radius * (abs(a) + abs(b)) + 0.01, radius * (abs(c) + abs(d)) + 0.01
    if not (wide <= column < width - 1 - wide and high <= row < height - 1 - high):
        return False
    index, one = np.uint64(0), np.uint64(1)
    for down in range(-radius, radius + 1):
        for across in range(-radius, radius + 1):
            x, y = column + a * across + b * down, row + c * across + d * down
            left, top = np.uint64(int(x)), np.uint64(int(y))
            right, lower = np.float32(x - int(x)), np.float32(y - int(y))
            above, below = field[top, left], field[top + one, left]
            above += right * (field[top, left + one] - above)
            below += right * (field[top + one, left + one] - below)
            values[index] = above + lower * (below - above)
            index += one
    return True


@kernel
def cut(field: Field, pixels: Matrix) -> Templates:
    """A template round each pixel. A template that would leave the picture is all zero."""
    templates = np.zeros((pixels.shape[0], SIDE * SIDE), np.float32)
    placement = np.array([0.0, 0.0, 1.0, 0.0, 0.0, 1.0])
    for index in range(pixels.shape[0]):
        placement[0], placement[1] = pixels[index, 0], pixels[index, 1]
        sample(field, placement, RADIUS + 1, templates[index])
    return templates.reshape(pixels.shape[0], SIDE, SIDE)


@spliced
def centre(values: Values) -> float:
    """Subtract the mean. Returns the remaining sum of squares."""
    mean = energy = np.float32(0)
    for index in range(values.size):
        mean += values[index]
    mean /= np.float32(values.size)
    for index in range(values.size):
        values[index] -= mean
        energy += values[index] * values[index]
    return float(energy)


@spliced
def gram(jacobian: Field, result: Matrix) -> None:
    """The lower triangle of J Jᵀ, where J has a row for each unknown."""
    for r in range(jacobian.shape[0]):
        for c in range(r + 1):
            total = np.float32(0)
            for index in range(jacobian.shape[1]):
                total += jacobian[r, index] * jacobian[c, index]
            result[r, c] = total


@spliced
def compare(
    reference: Values, energy: float, values: Values, jacobian: Field, gradient: Vector
) -> float:
    """Shi and Tomasi's dissimilarity of `values` from the centred `reference`, for any exposure.

    It is 0 for the same pattern and 2 for unrelated ones. `gradient` gets J times the residuals.
    """
    gain = np.float32(math.sqrt(energy / (centre(values) + 1e-9)))
    square = np.float32(0)
    for index in range(values.size):
        values[index] = gain * values[index] - reference[index]
        square += values[index] * values[index]
    for r in range(gradient.size):
        total = np.float32(0)
        for index in range(values.size):
            total += jacobian[r, index] * values[index]
        gradient[r] = total
    return float(square / energy) if 0.4 < gain < 2.5 else FAILED


@inlined
def _compose_inverse(placement: Vector, step: Vector) -> None:
    a, b, c, d = 1 + step[2], step[3], step[4], 1 + step[5]
    determinant = a * d - b * c
    for axis in range(2):
        across, down = placement[2 + 2 * axis], placement[3 + 2 * axis]
        across, down = (across * d - down * c) / determinant, (down * a - across * b) / determinant
        placement[axis] -= across * step[0] + down * step[1]
        placement[2 + 2 * axis], placement[3 + 2 * axis] = across, down


@summing_kernel
def align(field: Field, templates: Templates, placements: Matrix, warp_sigma: float) -> Matrix:
    """Improve each placement in place, by the inverse compositional method.

    `warp_sigma` is the prior deviation of the matrix: a plain corner looks the same at any size,
    so its shape would wander. Returns rows of dissimilarity and position variance.
    """
    count = (2 * RADIUS + 1) ** 2
    hessian = np.empty((8, 8))
    values = np.empty(count, np.float32)
    jacobian = np.ones((8, count), np.float32)
    reference = jacobian[6]  # with the row of ones below it, this allows for a change of exposure
    results = np.full((placements.shape[0], 2), FAILED)
    step, total = np.empty(8), np.empty(8)
    for index in range(placements.shape[0]):
        template, placement = templates[index], placements[index]
        for r in range(SIDE - 2):
            for c in range(SIDE - 2):
                cell = r * (SIDE - 2) + c
                x, y = np.float32(c - RADIUS), np.float32(r - RADIUS)
                across = np.float32(0.5) * (template[r + 1, c + 2] - template[r + 1, c])
                down = np.float32(0.5) * (template[r + 2, c + 1] - template[r, c + 1])
                jacobian[0, cell], jacobian[1, cell] = across, down
                jacobian[2, cell], jacobian[3, cell] = across * x, across * y
                jacobian[4, cell], jacobian[5, cell] = down * x, down * y
                reference[cell] = template[r + 1, c + 1]
        energy = centre(reference)
        prior = (PARAMETERS.grey_noise / warp_sigma) ** 2
        gram(jacobian, hessian)
        for c in range(2, 6):
            hessian[c, c] += prior
        if not factorise(hessian):
            continue
        total[:] = 0.0
        dissimilarity = FAILED
        for _ in range(PARAMETERS.align_iterations):
            if not sample(field, placement, RADIUS, values):
                dissimilarity = FAILED
                break
            dissimilarity = compare(reference, energy, values, jacobian, step)
            for c in range(2, 6):
                step[c] -= prior * total[c]
            solve_factorised(hessian, step)
            _compose_inverse(placement, step)
            for c in range(8):
                total[c] += step[c]
            if abs(step[0]) + abs(step[1]) < PARAMETERS.align_tolerance_px:
                break
        results[index, DISSIMILARITY], results[index, VARIANCE] = dissimilarity, 0.0
        for axis in range(2):
            step[:] = 0.0
            step[axis] = CORRELATED_PIXELS * dissimilarity * energy / count
            solve_factorised(hessian, step)
            results[index, VARIANCE] += step[axis] / 2
    return results
