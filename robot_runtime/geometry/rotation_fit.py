"""The rotation between two sets of rays, by Horn's quaternion method with robust weights."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, borrowing, kernel
from robot_runtime.geometry.triples import add, dot, read, write

REWEIGHTINGS = 4
SQUARINGS = 32  # separate eigenvalues that differ by a hundred-millionth


def fit_rotation(first: Matrix, second: Matrix, kernel_scale: float) -> Matrix:
    """first_from_second, as if there were no parallax, under a Cauchy kernel (in radians)."""
    return _fit(np.ascontiguousarray(first), np.ascontiguousarray(second), kernel_scale)


@borrowing
def _horn_matrix(sums: Matrix, horn: Matrix) -> None:
    """Its greatest eigenvector is the best quaternion. It is shifted to be positive definite."""
    trace, shift = sums[0, 0] + sums[1, 1] + sums[2, 2], 1e-100
    for r in range(3):
        shift += 2 * math.sqrt(dot(read(sums, r, 0), read(sums, r, 0)))
    for r in range(3):
        for c in range(3):
            horn[r, c] = sums[r, c] + sums[c, r]
        horn[r, r] += shift - trace
        i, j = (r + 1) % 3, (r + 2) % 3
        horn[r, 3] = horn[3, r] = sums[j, i] - sums[i, j]
    horn[3, 3] = shift + trace


@borrowing
def _square(matrix: Matrix, result: Matrix) -> None:
    """Of a symmetric 4 by 4 matrix, scaled so that repeated squaring cannot overflow."""
    scale = 1 / (matrix[0, 0] + matrix[1, 1] + matrix[2, 2] + matrix[3, 3]) ** 2
    for r in range(4):
        for c in range(4):
            total = dot(read(matrix, r, 0), read(matrix, c, 0)) + matrix[r, 3] * matrix[c, 3]
            result[r, c] = scale * total


@borrowing
def _set_rotation(outer: Matrix, rotation: Matrix) -> None:
    """From the outer product of a unit quaternion, whose last part is the real one."""
    for r in range(3):
        i, j = (r + 1) % 3, (r + 2) % 3
        rotation[r, r] = 1 - 2 * (outer[i, i] + outer[j, j])
        rotation[i, j] = 2 * (outer[i, j] - outer[r, 3])
        rotation[j, i] = 2 * (outer[i, j] + outer[r, 3])


@kernel
def _fit(first: Matrix, second: Matrix, kernel_scale: float) -> Matrix:
    rotation, sums = np.empty((3, 3)), np.empty((3, 3))
    horn, squared = np.empty((4, 4)), np.empty((4, 4))
    for iteration in range(REWEIGHTINGS):
        for r in range(3):
            write(sums, r, 0, (0.0, 0.0, 0.0))
        for n in range(len(first)):
            ray, weight = read(second, n, 0), 1.0
            if iteration:
                square = kernel_scale**2
                for r in range(3):
                    square += (first[n, r] - dot(read(rotation, r, 0), ray)) ** 2
                weight = 1 / square
            for r in range(3):
                write(sums, r, 0, add(read(sums, r, 0), weight * first[n, r], ray))
        _horn_matrix(sums, horn)
        for _ in range(SQUARINGS // 2):
            _square(horn, squared)
            _square(squared, horn)
        # The powers converge on the eigenvector's outer product. If the rays leave the rotation
        # open, as one ray does, they hold several quaternions, and any one column is as good.
        best = 3
        for r in range(3):
            best = r if horn[r, r] > horn[best, best] else best
        length = dot(read(horn, best, 0), read(horn, best, 0)) + horn[best, 3] ** 2
        for r in range(4):
            for c in range(4):
                squared[r, c] = horn[best, r] * horn[best, c] / length
        _set_rotation(squared, rotation)
    return rotation
