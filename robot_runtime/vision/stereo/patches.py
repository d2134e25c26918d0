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

Field = Annotated[NDArray[np.float32], array_of(np.float32, 2)]  # a smoothed picture
Values = Annotated[NDArray[np.float32], array_of(np.float32, 1)]
Templates = Annotated[NDArray[np.float32], array_of(np.float32, 3)]

RADIUS = 5
SIDE = 2 * RADIUS + 3  # with a border for the gradients
SMOOTHING = 0.8  # pixels; it hides aliasing, and the bias of interpolating between pixels
SHARED = 4 * math.pi * SMOOTHING**2  # pixels that then have the same noise
NOISE = 4.0  # grey levels by which a template may differ for no reason, with neighbours' share
ROUNDS, SETTLED = 8, 0.03  # pixels
FAILED = 4.0  # the largest dissimilarity

# On a small computer a second thread costs more than it saves, and the drivers need the cores.
cv2.setNumThreads(1)


def smoothed(picture: NDArray[np.uint8]) -> Field:
    taps = cv2.getGaussianKernel(5, SMOOTHING, cv2.CV_32F)
    return np.asarray(cv2.sepFilter2D(picture, cv2.CV_32F, taps, taps), np.float32)


def upright(pixels: Matrix) -> Matrix:
    """The placements of templates that have just been cut."""
    placements = np.empty((len(pixels), 6))
    placements[:, :2], placements[:, 2:] = pixels, (1.0, 0.0, 0.0, 1.0)
    return placements


@kernel
def sample(field: Field, placement: Vector, radius: int, values: Values) -> bool:
    """Fill `values`, row by row, unless the square leaves the picture."""
    column, row, (height, width) = placement[0], placement[1], field.shape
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
            values[index], index = above + lower * (below - above), index + one
    return True


@kernel
def cut(field: Field, pixels: Matrix) -> Templates:
    """A template round each pixel. One that would leave the picture is flat."""
    templates = np.zeros((pixels.shape[0], SIDE * SIDE), np.float32)
    placement = np.array([0.0, 0.0, 1.0, 0.0, 0.0, 1.0])
    for index in range(pixels.shape[0]):
        placement[0], placement[1] = pixels[index, 0], pixels[index, 1]
        sample(field, placement, RADIUS + 1, templates[index])
    return templates.reshape(pixels.shape[0], SIDE, SIDE)


@spliced
def centre(values: Values) -> float:
    """Take the mean away. Returns the sum of squares then."""
    mean = energy = np.float32(0)
    for index in range(values.size):
        mean += values[index]
    mean /= np.float32(values.size)
    for index in range(values.size):
        values[index] -= mean
        energy += values[index] * values[index]
    return float(energy)


@spliced
def gram(slopes: Field, result: Matrix) -> None:
    """The lower triangle of the rows' products with each other."""
    for r in range(slopes.shape[0]):
        for c in range(r + 1):
            total = np.float32(0)
            for index in range(slopes.shape[1]):
                total += slopes[r, index] * slopes[c, index]
            result[r, c] = total


@spliced
def compare(wanted: Values, energy: float, values: Values, slopes: Field, pull: Vector) -> float:
    """Shi and Tomasi's dissimilarity of `values` from the centred `wanted`, for any exposure.

    It is 0 for the same pattern and 2 for unrelated ones. `pull` gets the slopes times the errors.
    """
    gain, square = np.float32(math.sqrt(energy / (centre(values) + 1e-9))), np.float32(0)
    for index in range(values.size):
        values[index] = gain * values[index] - wanted[index]
        square += values[index] * values[index]
    for r in range(pull.size):
        total = np.float32(0)
        for index in range(values.size):
            total += slopes[r, index] * values[index]
        pull[r] = total
    return float(square / energy) if 0.4 < gain < 2.5 else FAILED


@inlined
def _compose_inverse(placement: Vector, step: Vector) -> None:
    a, b, c, d = 1 + step[2], step[3], step[4], 1 + step[5]
    size = a * d - b * c
    for axis in range(2):
        across, down = placement[2 + 2 * axis], placement[3 + 2 * axis]
        across, down = (across * d - down * c) / size, (down * a - across * b) / size
        placement[axis] -= across * step[0] + down * step[1]
        placement[2 + 2 * axis], placement[3 + 2 * axis] = across, down


@summing_kernel
def align(field: Field, templates: Templates, placements: Matrix, give: float) -> Matrix:
    """Improve each placement in place, by the inverse compositional method.

    `give` is how far the matrix is expected to be off. A plain corner looks the same at any size,
    so without it the shape would wander. Returns rows of dissimilarity and position variance.
    """
    count, factor = (2 * RADIUS + 1) ** 2, np.empty((8, 8))
    values, slopes = np.empty(count, np.float32), np.ones((8, count), np.float32)
    wanted = slopes[6]  # with the row of ones below it, this allows for a change of exposure
    results, step, total = np.full((placements.shape[0], 2), FAILED), np.empty(8), np.empty(8)
    for index in range(placements.shape[0]):
        template, placement = templates[index], placements[index]
        for r in range(SIDE - 2):
            for c in range(SIDE - 2):
                cell, x, y = r * (SIDE - 2) + c, np.float32(c - RADIUS), np.float32(r - RADIUS)
                across = np.float32(0.5) * (template[r + 1, c + 2] - template[r + 1, c])
                down = np.float32(0.5) * (template[r + 2, c + 1] - template[r, c + 1])
                slopes[0, cell], slopes[2, cell], slopes[3, cell] = across, across * x, across * y
                slopes[1, cell], slopes[4, cell], slopes[5, cell] = down, down * x, down * y
                wanted[cell] = template[r + 1, c + 1]
        energy, stiffness = centre(wanted), (NOISE / give) ** 2
        gram(slopes, factor)
        for c in range(2, 6):
            factor[c, c] += stiffness
        if not factorise(factor):
            continue
        total[:], unlike = 0.0, FAILED
        for _ in range(ROUNDS):
            if not sample(field, placement, RADIUS, values):
                unlike = FAILED
                break
            unlike = compare(wanted, energy, values, slopes, step)
            for c in range(2, 6):
                step[c] -= stiffness * total[c]
            solve_factorised(factor, step)
            _compose_inverse(placement, step)
            for c in range(8):
                total[c] += step[c]
            if abs(step[0]) + abs(step[1]) < SETTLED:
                break
        results[index, 0], results[index, 1] = unlike, 0.0
        for axis in range(2):
            step[:] = 0.0
            step[axis] = SHARED * unlike * energy / count
            solve_factorised(factor, step)
            results[index, 1] += step[axis] / 2
    return results
