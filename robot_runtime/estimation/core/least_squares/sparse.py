"""The normal equations of a sparse least-squares problem, whatever its model.

Rows come in groups of one width: row r has the whitened values `jacobian[r]` in the columns
`indices[r]`. An index of -1 is a constant, and the values of a repeated index add up.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector
from robot_runtime.estimation.core.least_squares.elimination import (
    back_substitute,
    eliminate,
    form_normal_matrix,
    forward_substitute,
    invert_selected,
)
from robot_runtime.estimation.core.least_squares.parameters import PARAMETERS
from robot_runtime.estimation.core.least_squares.pattern import (
    small_cliques,
    sort_by_column,
    upper_triangle,
)


class NormalEquations:
    """JᵀJ for one pattern of J, analysed once and factored as often as its values change.

    The columns from `landmarks` on are blocks of `width`. Blocks with few neighbours are
    eliminated by Schur complement. A column that no row constrains gets a step of zero.
    """

    def __init__(
        self, size: int, indices: Sequence[IndexRows], landmarks: int | None = None, width: int = 2
    ) -> None:
        self.size, self._indices = size, list(indices)
        widths = np.concatenate([np.full(len(group), group.shape[1]) for group in indices])
        columns = np.concatenate([group.ravel() for group in indices])
        self._variable = columns >= 0
        columns = self._columns = columns[self._variable]
        self._rows = np.repeat(np.arange(len(widths)), widths)[self._variable]
        row_starts = self._row_starts = self._rows.searchsorted(np.arange(len(widths) + 1))
        first = size if landmarks is None else landmarks
        ends, cliques = small_cliques(
            row_starts, columns, size, first, width, PARAMETERS.max_schur_neighbours
        )
        cheap = np.append(np.zeros(first, bool), (np.diff(ends) > 0).repeat(width))
        self.kept = size - int(cheap.sum())  # columns left to the factorisation
        uses = np.bincount(columns, minlength=size)
        # Dense columns come first, then the other kept ones, then those that are eliminated.
        groups = np.select([cheap, uses <= PARAMETERS.dense_column_rows], [2, 1], 0)
        self._order = np.argsort(groups, kind="stable")
        self._rank = np.argsort(self._order)

        self._ranked_columns = self._rank[columns]
        self._starts, self._above = upper_triangle(
            np.append(row_starts, len(columns) + ends[1:]),
            np.append(self._ranked_columns, self._rank[cliques]),
            size,
        )
        self._values = np.zeros(len(self._above))
        count = self._starts[self.kept]
        self._reduced = sparse.csc_matrix(
            (self._values[:count], self._above[:count], self._starts[: self.kept + 1]),
            shape=(self.kept, self.kept),
        )
        self._by_column = sort_by_column(row_starts, self._ranked_columns, size)[1]
        self._entries = np.zeros(len(columns))
        self._products = self._values.copy()
        self._damping: float | Vector = 0.0
        self._solver: Any = None

    def factor(self, jacobians: Sequence[Matrix], damping: float | Vector = 0.0) -> None:
        """Factor JᵀJ plus the diagonal `damping`."""
        self._entries = np.concatenate([group.ravel() for group in jacobians])[self._variable]
        form_normal_matrix(
            self._starts, self._above, self._products,
            self._row_starts, self._rows, self._ranked_columns, self._by_column, self._entries,
        )  # fmt: skip
        self.damp(damping)

    def damp(self, damping: float | Vector) -> None:
        """Factor the same JᵀJ with another damping."""
        self._damping = damping
        self._values[:] = self._products
        diagonal = self._starts[1:] - 1
        damped = self._values[diagonal] + np.broadcast_to(damping, self.size)[self._order]
        self._values[diagonal] = np.where(damped == 0, 1.0, damped)
        eliminate(self._starts, self._above, self._values, self.kept)
        self._reduced.data[:] = self._values[: self._starts[self.kept]]
        if self._solver is not None:
            self._solver.update(self._reduced, upper=True)
        elif self.kept:
            try:
                self._solver = qdldl.Solver(self._reduced, upper=True)
            except RuntimeError as error:
                raise np.linalg.LinAlgError("the rows leave some direction free") from error

    def gradient(self, residuals: Sequence[Vector]) -> Vector:
        """Jᵀr, for the Jacobians last factored."""
        weights = self._entries * np.concatenate(residuals)[self._rows]
        return np.asarray(np.bincount(self._columns, weights, self.size), np.float64)

    def solve(self, right: Vector) -> Vector:
        """(JᵀJ)⁻¹ times `right`. The Gauss-Newton step is `-solve(gradient(residuals))`."""
        vector = right[self._order]
        forward_substitute(self._starts, self._above, self._values, self.kept, vector)
        if self.kept:
            vector[: self.kept] = self._solver.solve(vector[: self.kept])
        back_substitute(self._starts, self._above, self._values, self.kept, vector)
        return vector[self._rank]

    def covariance(self, columns: Indices, sums: Matrix | None = None) -> Matrix:
        """The joint covariance of a few columns, at one solve each. A constant (-1) has none.

        Each row of `sums` is a linear combination of all the columns, appended as one more.
        """
        sums = np.zeros((0, self.size)) if sums is None else sums
        count = len(columns)
        variable = columns >= 0
        result = np.zeros((count + len(sums), count + len(sums)))
        for row in np.flatnonzero(variable).tolist():
            unit = np.zeros(self.size)
            unit[columns[row]] = 1.0
            result[row, :count] = self.solve(unit)[columns] * variable
        for row, weights in enumerate(sums, count):
            solved = self.solve(weights)
            result[row, :count] = result[:count, row] = solved[columns] * variable
            result[row, count:] = (sums * solved).sum(axis=1)
        return (result + result.T) / 2

    def marginals(self, first_columns: Indices, width: int) -> Matrix:
        """The covariance of each block of `width` columns, all for a few factorisations' work."""
        blocks = first_columns[:, None] + np.arange(width)
        # Rows of zeros put the blocks into the factor's pattern, where the inverse is computed.
        whole = NormalEquations(self.size, [*self._indices, blocks])
        entries = np.zeros(len(self._variable))
        entries[self._variable] = self._entries
        whole.factor([entries, np.zeros(blocks.shape)], self._damping)
        lower, pivots, order = whole._solver.factors()
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("the rows leave some direction free")
        lower.sort_indices()
        wanted = np.argsort(order)[whole._rank[blocks]]
        starts, below = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        inverse = invert_selected(starts, below, lower.data, pivots, wanted)
        return inverse.reshape(-1, width, width)
