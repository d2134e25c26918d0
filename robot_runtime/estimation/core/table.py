"""A growing array of records, and its form in a saved map."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.errors import InputError

Rows = NDArray[Any]
LARGEST = 1e12  # no stored number is larger, and squares of this still add up


class TableError(InputError):
    """A saved map's column is damaged. `key` is its name in memory, such as `edges.pose`."""

    def __init__(self, key: str) -> None:
        super().__init__(f"its table {key} is missing or makes no sense")
        self.key = key


class Table:
    """`rows` is valid until the next `append`."""

    def __init__(self, rows: Rows) -> None:
        self._storage = self.rows = rows

    def __len__(self) -> int:
        return len(self.rows)

    def append(self, *fields: Any) -> int:
        """Returns the new row's number. With no `fields` it is zero."""
        count = len(self.rows)
        if count == len(self._storage):
            self._storage = np.concatenate([self.rows, np.zeros(count // 2 + 16, self.rows.dtype)])
        if fields:
            self._storage[count] = fields
        self.rows = self._storage[: count + 1]
        return count

    def extend(self, rows: Rows) -> None:
        count, total = len(self.rows), len(self.rows) + len(rows)
        if total > len(self._storage):
            self._storage = np.zeros(total + count // 2, self.rows.dtype)
            self._storage[:count] = self.rows
        self._storage[count:total], self.rows = rows, self._storage[:total]


def columns_of(name: str, rows: Rows) -> dict[str, Rows]:
    return {f"{name}.{field}": rows[field].copy() for field in rows.dtype.names or ()}


def rows_from(name: str, layout: np.dtype[Any], columns: Mapping[str, Rows]) -> Rows:
    """The reverse of `columns_of`, for columns that come from a file."""
    rows = None
    for field in layout.names or ():
        column, wanted = columns.get(key := f"{name}.{field}"), layout[field]
        require(column is not None and column.ndim == 1 + wanted.ndim, key)
        assert column is not None
        require(column.shape[1:] == wanted.shape and column.dtype == wanted.base, key)
        rows = np.zeros(len(column), layout) if rows is None else rows
        require(len(column) == len(rows), key)
        require(column.dtype.kind != "f" or (np.abs(column) < LARGEST).all(), key)
        rows[field] = column
    assert rows is not None
    return rows


def require(condition: Any, key: str) -> None:
    if not condition:
        raise TableError(key)


def require_covariances(covariances: Rows, key: str) -> None:
    eigenvalues = np.linalg.eigvalsh(covariances)
    symmetric = np.allclose(covariances, covariances.swapaxes(1, 2))
    definite = (eigenvalues[:, 0] > np.maximum(1e-14 * eigenvalues[:, -1], 1e-14)).all()
    require(symmetric and definite, key)
