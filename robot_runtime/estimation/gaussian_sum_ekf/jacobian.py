"""A Jacobian in the filter's state, whose rows come in blocks that touch a few columns each."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import IndexRows, Matrix, Stack, kernel


@dataclass(frozen=True, slots=True, eq=False)
class BlockJacobian:
    """`blocks[n]` holds some rows' entries in `columns[n]`. Their other entries are zero."""

    columns: IndexRows
    blocks: Stack

    def __matmul__(self, matrix: Matrix) -> Matrix:
        return _times(self.columns, self.blocks, np.ascontiguousarray(matrix))


def sparse_product(left: Matrix, right: Matrix) -> Matrix:
    """For a `left` of few rows that are mostly zero. BLAS would first copy all of `right`."""
    return BlockJacobian(np.arange(len(right))[None], np.array(left[None], order="C")) @ right


@kernel
def _times(columns: IndexRows, blocks: Stack, matrix: Matrix) -> Matrix:
    count, height, width = blocks.shape
    result = np.zeros((count * height, matrix.shape[1]))
    for n in range(count):
        for r in range(height):
            row = result[n * height + r]
            for k in range(width):
                weight, source = blocks[n, r, k], matrix[columns[n, k]]
                for c in range(len(row) if weight else 0):
                    row[c] += weight * source[c]
    return result
