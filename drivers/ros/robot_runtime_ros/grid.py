"""The occupancy grid, put together from the tiles that the daemon sends in turn."""

from __future__ import annotations

import zlib
from typing import Any, Mapping, NamedTuple

import numpy as np

from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.problems import UnusableError

_UNKNOWN = -1


class WholeGrid(NamedTuple):
    resolution: float
    origin: tuple[float, float]  # of the first cell's lower left corner, in the map frame
    cells: Any  # int8, in rows from the lowest y


class GridAssembler:
    """Gives a grid only when it is whole, so that a planner never loses walls to a redrawing."""

    def __init__(self) -> None:
        self._layout: tuple[float, float, int] | None = None  # edition, resolution and side
        self._tiles: dict[tuple[int, int], bytes] = {}
        self._total = 0
        self._changed = False

    def add(self, body: Mapping[str, Any]) -> None:
        layout = body["edition"], float(body["resolution"]), body["side"]
        if layout != self._layout:
            self._layout, self._tiles = layout, {}
        self._total = body["total"]
        for tile in body["tiles"]:
            key, cells = (tile["column"], tile["row"]), zlib.decompress(tile["cells"])
            if len(cells) != body["side"] ** 2:
                raise ValueError("a tile is not square")
            self._changed |= self._tiles.get(key) != cells
            self._tiles[key] = cells

    def take(self) -> WholeGrid | None:
        """The grid, if it is whole and has changed."""
        if not (self._layout and self._changed and len(self._tiles) >= max(self._total, 1)):
            return None
        self._changed = False
        _, resolution, side = self._layout
        columns, rows = zip(*self._tiles)
        left, bottom = min(columns), min(rows)
        width, height = (max(columns) - left + 1) * side, (max(rows) - bottom + 1) * side
        if width * height > PARAMETERS.most_cells:
            raise UnusableError(
                f"would have {width}x{height} cells, which is too many for one message. Raise "
                "laser.cell in the daemon's configuration."
            )
        cells = np.full((height, width), _UNKNOWN, np.int8)
        for (column, row), tile in self._tiles.items():
            x, y = (column - left) * side, (row - bottom) * side
            cells[y : y + side, x : x + side] = np.frombuffer(tile, np.int8).reshape(side, side)
        return WholeGrid(resolution, (left * side * resolution, bottom * side * resolution), cells)
