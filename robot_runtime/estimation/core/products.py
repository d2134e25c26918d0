"""The matrix products of a Kalman update, in tiles of four rows by LANES columns.

A tile stays in registers while all the measurements are summed into it, so the covariance is
read and written once. Widths and `size` are multiples of LANES.
"""

from typing import Any

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, borrowing, inlined
from robot_runtime.lanes import LANES, add_scaled, load, store, store_down, zeros


@inlined
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@inlined
def distinct(indices: IndexRows, size: int) -> tuple[Indices, Indices]:
    """The numbers that occur, all below `size`, and for each number its rank among them."""
    ranks, used = np.zeros(size, np.int64), np.empty(size, np.int64)
    for r in range(indices.shape[0]):
        for k in range(indices.shape[1]):
            ranks[np.uint64(indices[r, k])] = 1
    count = 0
    for index in range(size):  # without a branch: an unused index is overwritten by the next
        occurs = ranks[index]
        ranks[index] = count
        used[np.uint64(count)] = index
        count += occurs
    return used[:count], ranks


@borrowing
def combine_rows(source: Matrix, rows: IndexRows, weights: Matrix, result: Matrix) -> None:
    """Row r of `result` is the sum of `source`'s `rows[r]`, each times its weight."""
    for r in range(rows.shape[0]):
        for column in range(0, result.shape[1], LANES):
            total = zeros()
            for k in range(rows.shape[1]):
                total = add_scaled(total, weights[r, k], load(source, rows[r, k], column))
            store(result, r, column, total)


@borrowing
def eliminate_row(matrix: Matrix, factor: Matrix, row: int, first: int, end: int) -> None:
    """From these columns of one row, subtract each earlier row k times `factor[k, row]`."""
    for column in range(first, end, LANES):
        total = load(matrix, row, column)
        for k in range(row):
            total = add_scaled(total, -factor[k, np.uint64(row)], load(matrix, k, column))
        store(matrix, row, column, total)


@borrowing
def _tile(start: Any, left: Matrix, right: Matrix, row: int, column: int, count: int) -> Any:
    """`start` plus a tile of leftᵀ right, from the first `count` rows of both."""
    a, b, c, d = start
    at = np.uint64(row)
    for k in range(count):
        values = load(right, k, column)
        a = add_scaled(a, left[k, at], values)
        b = add_scaled(b, left[k, at + np.uint64(1)], values)
        c = add_scaled(c, left[k, at + np.uint64(2)], values)
        d = add_scaled(d, left[k, at + np.uint64(3)], values)
    return a, b, c, d


@borrowing
def _store_tile(matrix: Matrix, row: int, column: int, tile: Any) -> None:
    store(matrix, row, column, tile[0])
    store(matrix, row + 1, column, tile[1])
    store(matrix, row + 2, column, tile[2])
    store(matrix, row + 3, column, tile[3])


@borrowing
def multiply_lower(upper: Matrix, right: Matrix, result: Matrix) -> None:
    """result = upperᵀ right. `upper` is upper triangular, with a multiple of four columns."""
    for column in range(0, right.shape[1], LANES):
        for row in range(0, upper.shape[1], 4):
            start = (zeros(), zeros(), zeros(), zeros())
            count = min(row + 4, right.shape[0])
            _store_tile(result, row, column, _tile(start, upper, right, row, column, count))


@borrowing
def add_symmetric(matrix: Matrix, left: Matrix, right: Matrix, count: int) -> None:
    """Add leftᵀ right, which is symmetric. One triangle is worked out, and copied to the other."""
    size = right.shape[1]
    for first in range(0, size, LANES):
        for column in range(0, first + 1, LANES):
            for row in range(first, first + LANES, 4):
                start = (
                    load(matrix, row, column),
                    load(matrix, row + 1, column),
                    load(matrix, row + 2, column),
                    load(matrix, row + 3, column),
                )
                tile = _tile(start, left, right, row, column, count)
                _store_tile(matrix, row, column, tile)
                if column < first:
                    store_down(matrix, column, row, tile)
        for row in range(first, first + LANES):
            for column in range(first, row):
                matrix[column, row] = matrix[row, column]
