"""Kernels on a sparse symmetric matrix, of which one triangle is kept by columns.

Column c has the `values` from `starts[c]` to `starts[c + 1]`, in ascending rows. In the upper
triangle those rows are `above`, and the diagonal is each column's last.
"""

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Vector, kernel


@kernel
def form_normal_matrix(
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
    sums = np.zeros(starts.size - 1)
    next_entry = 0
    for column in range(starts.size - 1):
        while next_entry < by_column.size and columns[by_column[next_entry]] == column:
            entry = by_column[next_entry]
            weight, row = entries[entry], rows[entry]
            for other in range(row_starts[row], row_starts[row + 1]):
                if columns[other] <= column:
                    sums[np.uint64(columns[other])] += weight * entries[other]
            next_entry += 1
        for at in range(starts[column], starts[column + 1]):
            values[at] = sums[above[at]]
            sums[above[at]] = 0.0


@kernel
def eliminate(starts: Indices, above: Indices, values: Vector, kept: int) -> None:
    """Leave in the first `kept` columns the Schur complement of the others, last first."""
    dense = np.zeros(starts.size - 1)
    for column in range(starts.size - 2, kept - 1, -1):
        diagonal = starts[column + 1] - 1
        for at in range(starts[column], diagonal):
            dense[above[at]] = values[at]
        for at in range(starts[column], diagonal):
            neighbour = above[at]
            weight = values[at] / values[diagonal]
            for target in range(starts[neighbour], starts[neighbour + 1]):
                values[target] -= weight * dense[np.uint64(above[target])]
        for at in range(starts[column], diagonal):
            dense[above[at]] = 0.0


@kernel
def forward_substitute(
    starts: Indices, above: Indices, values: Vector, kept: int, vector: Vector
) -> None:
    """Do to a right-hand side what `eliminate` did to the matrix."""
    for column in range(starts.size - 2, kept - 1, -1):
        diagonal = starts[column + 1] - 1
        vector[column] /= values[diagonal]
        for at in range(starts[column], diagonal):
            vector[above[at]] -= values[at] * vector[column]


@kernel
def back_substitute(
    starts: Indices, above: Indices, values: Vector, kept: int, vector: Vector
) -> None:
    """Solve for the eliminated columns, once the first `kept` of `vector` are solved."""
    for column in range(kept, starts.size - 1):
        diagonal = starts[column + 1] - 1
        total = 0.0
        for at in range(starts[column], diagonal):
            total += values[at] * vector[above[at]]
        vector[column] -= total / values[diagonal]


@kernel
def invert_selected(
    starts: Indices, below: Indices, values: Vector, pivots: Vector, blocks: IndexRows
) -> Vector:
    """Blocks of the inverse of L D Lᵀ, flattened. L's unit diagonal is not stored.

    Takahashi's recurrence gives the inverse on L's pattern from that pattern alone, last column
    first. Each row of `blocks` lists columns whose products all lie in L's pattern.
    """
    size = pivots.size
    inverse, diagonal = np.zeros(values.size), np.zeros(size)
    weights, sums = np.zeros(size), np.zeros(size)
    for column in range(size - 1, -1, -1):
        first, end = starts[column], starts[column + 1]
        for at in range(first, end):
            weights[below[at]] = values[at]
            sums[below[at]] = 0.0
        for at in range(first, end):
            row, weight = below[at], values[at]
            total = diagonal[row] * weight
            for other in range(starts[row], starts[row + 1]):
                lower = np.uint64(below[other])
                total += inverse[other] * weights[lower]
                sums[lower] += inverse[other] * weight
            sums[row] += total
        diagonal[column] = 1 / pivots[column]
        for at in range(first, end):
            inverse[at] = -sums[below[at]]
            weights[below[at]] = 0.0
            diagonal[column] -= values[at] * inverse[at]
    result = np.empty(blocks.size * blocks.shape[1])
    count = 0
    for block in range(blocks.shape[0]):
        for one in blocks[block]:
            for another in blocks[block]:
                column, row = min(one, another), max(one, another)
                at = starts[column]
                while row != column and below[at] != row:
                    at += 1
                result[count] = diagonal[row] if row == column else inverse[at]
                count += 1
    return result
