"""Small square templates, and Lucas and Kanade's alignment of one with a picture.

A placement is six numbers: the column and row of the template's middle, then the 2 by 2 matrix,
by rows, that takes an offset in the template to one in the picture.
"""

import math
from typing import Annotated

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector, array_of, inlined, kernel
from robot_runtime.geometry.small import divide, factorise

Field = Annotated[NDArray[np.float32], array_of(np.float32, 2)]  # a smoothed picture
Templates = Annotated[NDArray[np.float32], array_of(np.float32, 3)]

RADIUS = 5
SIDE = 2 * RADIUS + 3  # with a border for the gradients
SMOOTHING = 0.8  # pixels; it hides aliasing, and the bias of interpolating between pixels
SHARED = 4 * math.pi * SMOOTHING**2  # pixels that then have the same noise
NOISE = 4.0  # grey levels by which a template may differ for no reason, with neighbours' share
ROUNDS, SETTLED = 10, 0.02  # pixels
FAILED = 4.0  # the largest dissimilarity

# On a small computer a second thread costs more than it saves, and the drivers need the cores.
cv2.setNumThreads(1)


def smoothed(picture: NDArray[np.uint8]) -> Field:
    taps = cv2.getGaussianKernel(5, SMOOTHING, cv2.CV_32F)
    return np.asarray(cv2.sepFilter2D(picture, cv2.CV_32F, taps, taps), np.float32)


def upright(pixels: Matrix) -> Matrix:
    """The placements of templates that have just been cut."""
    return np.hstack([pixels, np.tile([1.0, 0.0, 0.0, 1.0], (len(pixels), 1))])


@kernel
def sample(field: Field, placement: Vector, radius: int, values: Vector) -> bool:
    """Fill `values`, row by row, unless the square leaves the picture."""
    column, row = placement[0], placement[1]
    wide = radius * (abs(placement[2]) + abs(placement[3]))
    high = radius * (abs(placement[4]) + abs(placement[5]))
    if not (wide <= column < field.shape[1] - 1 - wide and high <= row < field.shape[0] - 1 - high):
        return False
    index = 0
    for down in range(-radius, radius + 1):
        for across in range(-radius, radius + 1):
            x = column + placement[2] * across + placement[3] * down
            y = row + placement[4] * across + placement[5] * down
            left, top = min(int(x), field.shape[1] - 2), min(int(y), field.shape[0] - 2)
            a, b, x = np.uint64(left), np.uint64(left + 1), x - left
            upper, lower = field[np.uint64(top)], field[np.uint64(top + 1)]
            above, below = (
                upper[a] + x * (upper[b] - upper[a]),
                lower[a] + x * (lower[b] - lower[a]),
            )
            values[index], index = above + (y - top) * (below - above), index + 1
    return True


@kernel
def cut(field: Field, pixels: Matrix) -> Templates:
    """A template round each pixel. One that would leave the picture is flat."""
    templates = np.zeros((pixels.shape[0], SIDE, SIDE), np.float32)
    placement, values = np.array([0.0, 0.0, 1.0, 0.0, 0.0, 1.0]), np.empty(SIDE * SIDE)
    for index in range(pixels.shape[0]):
        placement[0], placement[1] = pixels[index, 0], pixels[index, 1]
        if sample(field, placement, RADIUS + 1, values):
            for cell in range(values.size):
                templates[index, cell // SIDE, cell % SIDE] = values[cell]
    return templates


@kernel
def centre(values: Vector) -> float:
    """Take the mean away. Returns the sum of squares then."""
    mean = energy = 0.0
    for value in values:
        mean += value / values.size
    for index in range(values.size):
        values[index] -= mean
        energy += values[index] ** 2
    return energy


@kernel
def gram(slopes: Matrix) -> Matrix:
    """The lower triangle of the columns' products with each other."""
    result = np.zeros((slopes.shape[1], slopes.shape[1]))
    for row in slopes:
        for r in range(row.size):
            for c in range(r + 1):
                result[r, c] += row[r] * row[c]
    return result


@kernel
def compare(wanted: Vector, energy: float, values: Vector, slopes: Matrix, pull: Vector) -> float:
    """Shi and Tomasi's dissimilarity of `values` from the centred `wanted`, for any exposure.

    It is 0 for the same pattern and 2 for unrelated ones. `pull` gets the slopes times the errors.
    """
    gain, total = math.sqrt(energy / (centre(values) + 1e-9)), 0.0
    pull[:] = 0.0
    for index in range(values.size):
        error = gain * values[index] - wanted[index]
        total += error * error
        for c in range(pull.size):
            pull[c] += slopes[index, c] * error
    return total / energy if 0.4 < gain < 2.5 else FAILED


@inlined
def _compose_inverse(placement: Vector, step: Vector) -> None:
    a, b, c, d = 1 + step[2], step[3], step[4], 1 + step[5]
    size = a * d - b * c
    for axis in range(2):
        across, down = placement[2 + 2 * axis], placement[3 + 2 * axis]
        across, down = (across * d - down * c) / size, (down * a - across * b) / size
        placement[axis] -= across * step[0] + down * step[1]
        placement[2 + 2 * axis], placement[3 + 2 * axis] = across, down


@kernel
def align(field: Field, templates: Templates, placements: Matrix, give: float) -> Matrix:
    """Improve each placement in place, by the inverse compositional method.

    `give` is how far the matrix is expected to be off. A plain corner looks the same at any size,
    so without it the shape would wander. Returns rows of dissimilarity and position variance.
    """
    count = (2 * RADIUS + 1) ** 2
    wanted, values, slopes = np.empty(count), np.empty(count), np.ones((count, 8))
    results, step, total = np.full((placements.shape[0], 2), FAILED), np.empty(8), np.empty(8)
    for index in range(placements.shape[0]):
        template, placement = templates[index], placements[index]
        for cell in range(count):
            r, c = 1 + cell // (SIDE - 2), 1 + cell % (SIDE - 2)
            x, y, row = c - RADIUS - 1, r - RADIUS - 1, slopes[cell]
            row[0] = (template[r, c + 1] - template[r, c - 1]) / 2
            row[1] = (template[r + 1, c] - template[r - 1, c]) / 2
            row[2], row[3], row[4], row[5] = row[0] * x, row[0] * y, row[1] * x, row[1] * y
            wanted[cell] = template[r, c]
        energy = centre(wanted)
        for cell in range(count):
            slopes[cell, 6] = wanted[cell]  # with the ones beside it, this allows for exposure
        factor, stiffness = gram(slopes), (NOISE / give) ** 2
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
            divide(factor, step)
            _compose_inverse(placement, step)
            for c in range(8):
                total[c] += step[c]
            if abs(step[0]) + abs(step[1]) < SETTLED:
                break
        results[index, 0], results[index, 1] = unlike, 0.0
        for axis in range(2):
            step[:] = 0.0
            step[axis] = SHARED * unlike * energy / count
            divide(factor, step)
            results[index, 1] += step[axis] / 2
    return results
