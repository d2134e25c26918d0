"""Kernels on a sparse symmetric matrix, of which one triangle is kept by columns.

Column c has the `values` from `starts[c]` to `starts[c + 1]`, in ascending rows. In the upper
triangle those rows are `above`, and the diagonal is each column's last.
"""

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Vector, kernel


@kernel
def add_products(
    starts: Indices,
    above: Indices,
    values: Vector,
    row_starts: Indices,
    rows: Indices,
    columns: Indices,
    by_column: Indices,
    entries: Vector,
) -> None:
    """Set `values` to JᵀJ. J's `entries` are in order of rows; `by_column` sorts them."""
    sums, next_entry = np.zeros(starts.size - 1), 0
    for column in range(starts.size - 1):
        while next_entry < by_column.size and columns[by_column[next_entry]] == column:
            entry = by_column[next_entry]
            weight, row = entries[entry], rows[entry]
            for other in range(row_starts[row], row_starts[row + 1]):
                if columns[other] <= column:
                    sums[np.uint64(columns[other])] += weight * entries[other]
            next_entry += 1
        for place in range(starts[column], starts[column + 1]):
            values[place], sums[above[place]] = sums[above[place]], 0.0


@kernel
def eliminate(starts: Indices, above: Indices, values: Vector, kept: int) -> None:
    """Leave in the first `kept` columns the Schur complement of the others, last first."""
    spread = np.zeros(starts.size - 1)
    for column in range(starts.size - 2, kept - 1, -1):
        diagonal = starts[column + 1] - 1
        for place in range(starts[column], diagonal):
            spread[above[place]] = values[place]
        for place in range(starts[column], diagonal):
            neighbour, weight = above[place], values[place] / values[diagonal]
            for target in range(starts[neighbour], starts[neighbour + 1]):
                values[target] -= weight * spread[np.uint64(above[target])]
        for place in range(starts[column], diagonal):
            spread[above[place]] = 0.0


@kernel
def push_down(starts: Indices, above: Indices, values: Vector, kept: int, vector: Vector) -> None:
    """Do to a right-hand side what `eliminate` did to the matrix."""
    for column in range(starts.size - 2, kept - 1, -1):
        diagonal = starts[column + 1] - 1
        vector[column] /= values[diagonal]
        for place in range(starts[column], diagonal):
            vector[above[place]] -= values[place] * vector[column]


@kernel
def substitute(starts: Indices, above: Indices, values: Vector, kept: int, vector: Vector) -> None:
    """Solve for the eliminated columns, once the first `kept` of `vector` are solved."""
    for column in range(kept, starts.size - 1):
        diagonal, total = starts[column + 1] - 1, 0.0
        for place in range(starts[column], diagonal):
            total += values[place] * vector[above[place]]
        vector[column] -= total / values[diagonal]


@kernel
def invert_selected(
    starts: Indices, below: Indices, values: Vector, pivots: Vector, blocks: IndexRows
) -> Vector:
    """Blocks of the inverse of L D Lᵀ, flattened. L's unit diagonal is not stored.

    Takahashi's recurrence gives the inverse on L's pattern from that pattern alone, last column
    first. Each row of `blocks` lists columns that are all joined in it.
    """
    size = pivots.size
    inverse, diagonal = np.zeros(values.size), np.zeros(size)
    weights, sums = np.zeros(size), np.zeros(size)
    for column in range(size - 1, -1, -1):
        first, end = starts[column], starts[column + 1]
        for place in range(first, end):
            weights[below[place]], sums[below[place]] = values[place], 0.0
        for place in range(first, end):
            row, weight = below[place], values[place]
            total = diagonal[row] * weight
            for other in range(starts[row], starts[row + 1]):
                lower = np.uint64(below[other])
                total += inverse[other] * weights[lower]
                sums[lower] += inverse[other] * weight
            sums[row] += total
        diagonal[column] = 1 / pivots[column]
        for place in range(first, end):
            inverse[place], weights[below[place]] = -sums[below[place]], 0.0
            diagonal[column] -= values[place] * inverse[place]
    result, count = np.empty(blocks.size * blocks.shape[1]), 0
    for block in range(blocks.shape[0]):
        for one in blocks[block]:
            for another in blocks[block]:
                column, row = min(one, another), max(one, another)
                place = starts[column]
                while row != column and below[place] != row:
                    place += 1
                result[count] = diagonal[row] if row == column else inverse[place]
                count += 1
    return result
