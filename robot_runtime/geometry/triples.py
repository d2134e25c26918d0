"""Vectors of three as tuples, which a kernel keeps in registers."""

from robot_runtime.compiled import Matrix, Stack, borrowing
from robot_runtime.geometry.se2 import Triple


@borrowing
def read(matrix: Matrix, row: int, first: int) -> Triple:
    return matrix[row, first], matrix[row, first + 1], matrix[row, first + 2]


@borrowing
def write(matrix: Matrix, row: int, first: int, vector: Triple) -> None:
    matrix[row, first], matrix[row, first + 1], matrix[row, first + 2] = vector


@borrowing
def column_of(poses: Stack, pose: int, column: int) -> Triple:
    return poses[pose, 0, column], poses[pose, 1, column], poses[pose, 2, column]


@borrowing
def scaled(factor: float, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@borrowing
def add(a: Triple, factor: float, b: Triple) -> Triple:
    """a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@borrowing
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@borrowing
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@borrowing
def combined(weights: Triple, a: Triple, b: Triple, c: Triple) -> Triple:
    """The weighted sum of three vectors."""
    return add(add(scaled(weights[0], a), weights[1], b), weights[2], c)
