"""Linear algebra for the tiny matrices inside kernels, where a call to LAPACK would dominate."""

import math

from robot_runtime.compiled import Matrix, Vector, kernel


@kernel
def factorise(matrix: Matrix) -> bool:
    """Replace the lower triangle by its Cholesky factor. False if there is none."""
    for r in range(matrix.shape[0]):
        for c in range(r + 1):
            total = matrix[r, c]
            for k in range(c):
                total -= matrix[r, k] * matrix[c, k]
            if c == r and not total > 0:
                return False
            matrix[r, c] = math.sqrt(total) if c == r else total / matrix[c, c]
    return True


@kernel
def whiten(factor: Matrix, vector: Vector) -> float:
    """Divide `vector` by the lower triangle of `factor`. Returns its squared length then."""
    square = 0.0
    for r in range(vector.size):
        for c in range(r):
            vector[r] -= factor[r, c] * vector[c]
        vector[r] /= factor[r, r]
        square += vector[r] ** 2
    return square


@kernel
def solve_factorised(factor: Matrix, vector: Vector) -> None:
    """Divide `vector` by the matrix that was factorised."""
    whiten(factor, vector)
    for r in range(vector.size - 1, -1, -1):
        for c in range(r + 1, vector.size):
            vector[r] -= factor[c, r] * vector[c]
        vector[r] /= factor[r, r]
