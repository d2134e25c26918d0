"""A map: keyframes in a pose graph, and tables of what each keyframe owns.

The names of the columns in a saved file are in `recording.maps.schemas`.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.core.groups import Group
from robot_runtime.estimation.core.pose_graph import PoseGraph, edge_layout, node_layout
from robot_runtime.estimation.core.table import (
    Rows,
    Table,
    columns_of,
    require,
    require_covariances,
    rows_from,
)

FREE = -1  # the keyframe of a row that has been removed


class OwnedTable(Table):
    """Rows with a `keyframe` field, indexed by it. A row keeps its number until it is removed."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self._rows_of: dict[int, list[int]] = {}
        self._index(0)

    def used(self) -> Indices:
        return np.flatnonzero(self.rows["keyframe"] != FREE)

    def of(self, keyframes: Indices) -> Indices:
        """The rows that these keyframes own."""
        owned = (self._rows_of.get(keyframe, ()) for keyframe in keyframes.tolist())
        return np.array([row for rows in owned for row in rows], np.int64)

    def add(self, record: Any) -> int:
        free = self._rows_of.get(FREE)
        row = free.pop() if free else self.append()
        self.rows[row] = record
        self._rows_of.setdefault(int(self.rows["keyframe"][row]), []).append(row)
        return row

    def extend(self, rows: Rows) -> None:
        first = len(self)
        super().extend(rows)
        self._index(first)

    def remove(self, row: int) -> None:
        self._rows_of[int(self.rows["keyframe"][row])].remove(row)
        self.rows["keyframe"][row] = FREE
        self._rows_of.setdefault(FREE, []).append(row)

    def reassign(self, old_keyframe: int, new_keyframe: int) -> None:
        rows = self._rows_of.pop(old_keyframe, [])
        self.rows["keyframe"][rows] = new_keyframe
        self._rows_of.setdefault(new_keyframe, []).extend(rows)

    def _index(self, first: int) -> None:
        for row, keyframe in enumerate(self.rows["keyframe"][first:].tolist(), first):
            self._rows_of.setdefault(keyframe, []).append(row)


class KeyframeMap:
    """Empty, or loaded from the `columns` of an earlier run, which raises `TableError` if they
    are damaged.

    `layouts` has the dtype of each owned table, and `keyframe_fields` what a keyframe has beside
    its pose and covariance.
    """

    def __init__(
        self,
        group: Group,
        layouts: Mapping[str, np.dtype[Any]],
        saved: Mapping[str, Rows] | None = None,
        keyframe_fields: Sequence[Any] = (),
    ) -> None:
        dtypes = {
            "keyframes": np.dtype([*node_layout(group), *keyframe_fields]),
            "edges": np.dtype(edge_layout(group)),
            **layouts,
        }
        if saved is None:
            rows = {name: np.zeros(0, dtype) for name, dtype in dtypes.items()}
        else:
            rows = {name: rows_from(name, dtype, saved) for name, dtype in dtypes.items()}
            _validate(group, rows)
        self.graph = PoseGraph(group, rows["keyframes"], rows["edges"])
        self.tables = {name: OwnedTable(rows[name]) for name in layouts}

    def columns(self) -> dict[str, Rows]:
        """Copies of all tables, to be saved."""
        columns = columns_of("keyframes", self.graph.nodes.rows)
        columns |= columns_of("edges", self.graph.edges.rows)
        for name, table in self.tables.items():
            columns |= columns_of(name, table.rows[table.used()])
        return columns

    def copy(self) -> Self:
        graph, duplicate = self.graph, copy.copy(self)
        duplicate.graph = PoseGraph(graph.group, graph.nodes.rows.copy(), graph.edges.rows.copy())
        duplicate.tables = {
            name: OwnedTable(each.rows.copy()) for name, each in self.tables.items()
        }
        return duplicate

    def require_connected(self) -> None:
        """For a loaded map of a system that never maps while it is lost."""
        firsts, seconds = self.graph.edges.rows["ends"].T
        require(len(self.graph), "keyframes.pose")
        require((firsts != seconds).all() and not self.graph.components.any(), "edges.ends")


def _validate(group: Group, tables: Mapping[str, Rows]) -> None:
    """Fields are checked by their names, in whichever table they are."""
    count = len(tables["keyframes"])
    for name, rows in tables.items():
        for field in rows.dtype.names or ():
            column, key = rows[field], f"{name}.{field}"
            if field in ("keyframe", "ends"):
                require(((column >= 0) & (column < count)).all(), key)
            elif field == "pose":
                require(group.are_valid(column), key)
            elif key == "keyframes.covariance":
                # A marginal comes from inverting the whole graph, and has its rounding errors.
                largest = np.abs(column).max(axis=(1, 2), keepdims=True)
                require_covariances(column + 1e-8 * largest * np.eye(group.dof), key)
            elif field == "covariance":
                require_covariances(column, key)
