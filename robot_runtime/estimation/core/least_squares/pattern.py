"""Kernels that find where JᵀJ is not zero.

J's entries are in order of rows: row r has the `columns` from `row_starts[r]` to the next row's.
"""

import numpy as np

from robot_runtime.compiled import Indices, kernel


@kernel
def sort_by_column(
    row_starts: Indices, columns: Indices, size: int
) -> tuple[Indices, Indices, Indices]:
    """Where each column starts, and the entries and their rows in that order."""
    starts = np.zeros(size + 1, np.int64)
    for column in columns:
        starts[column + 1] += 1
    for column in range(size):
        starts[column + 1] += starts[column]
    free = starts.copy()
    entries, rows = np.empty_like(columns), np.empty_like(columns)
    for row in range(row_starts.size - 1):
        for entry in range(row_starts[row], row_starts[row + 1]):
            at = free[columns[entry]]
            entries[at], rows[at] = entry, row
            free[columns[entry]] = at + 1
    return starts, entries, rows


@kernel
def small_cliques(
    row_starts: Indices, columns: Indices, size: int, first: int, width: int, most: int
) -> tuple[Indices, Indices]:
    """For each block from the column `first` on, all the columns that eliminating it would join.

    The cliques are laid out like J's rows. A block gets none if it has over `most` neighbours,
    or shares a row with another block.
    """
    starts, _, rows = sort_by_column(row_starts, columns, size)
    blocks = (size - first) // width
    marks = np.full(size, -1)  # the last block whose clique holds each column
    ends, members = np.zeros(blocks + 1, np.int64), np.empty(blocks * (most + width), np.int64)
    for block in range(blocks):
        own = first + block * width
        count = ends[block]
        for column in range(own, own + width):
            members[count] = column
            marks[column] = block
            count += 1
        cheap = True
        limit = count + most
        for row in rows[starts[own] : starts[own + width]]:
            for column in columns[row_starts[row] : row_starts[row + 1]]:
                if marks[column] != block:
                    cheap = cheap and column < first and count < limit
                    if cheap:
                        members[count] = column
                        marks[column] = block
                        count += 1
        ends[block + 1] = count if cheap else ends[block]
    return ends, members[: ends[blocks]].copy()


@kernel
def upper_triangle(row_starts: Indices, columns: Indices, size: int) -> tuple[Indices, Indices]:
    """Where each column of JᵀJ's upper triangle starts, and its rows, diagonal included."""
    column_starts, _, rows = sort_by_column(row_starts, columns, size)
    starts, above = np.zeros(size + 1, np.int64), np.empty(0, np.int64)
    for filling in (False, True):  # first count, then fill: row by row, so that they ascend
        marks, free = np.full(size, -1), starts.copy()
        for upper in range(size):
            marks[upper] = upper
            for row in rows[column_starts[upper] : column_starts[upper + 1]]:
                for column in columns[row_starts[row] : row_starts[row + 1]]:
                    if column > upper and marks[column] != upper:
                        if filling:
                            above[free[column]] = upper
                        marks[column] = upper
                        free[column] += 1
            if filling:
                above[free[upper]] = upper
            else:
                starts[upper + 1] = starts[upper] + free[upper] + 1
        if not filling:
            above = np.empty(starts[size], np.int64)
    return starts, above
