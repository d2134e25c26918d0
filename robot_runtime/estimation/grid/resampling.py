"""An occupancy grid in another frame."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from robot_runtime.geometry.site_frame import Floats, SiteFrame
from robot_runtime.messages import TILE, Grid

Cells = NDArray[np.int64]  # rows of a column and a row, counted from the origin

# The column and the row of each cell of a tile, in the order in which they are stored.
_IN_TILE = np.indices((TILE, TILE))[::-1].reshape(2, -1).T


def resampled(grid: Grid, new_from_old: SiteFrame) -> Grid:
    """Each new cell takes the value of the old one under its centre. That would leave holes in a
    thin wall, so each occupied old cell also marks the new one under its own centre."""
    old = dict(zip(map(tuple, grid.keys.tolist()), grid.cells, strict=True))
    old_from_new = new_from_old.inverse()
    new: dict[tuple[int, ...], NDArray[np.int8]] = {}
    for key in _covered_tiles(grid, new_from_old):
        sources = _cells_under(old_from_new, _centres(key), grid.cell)
        values = np.zeros(TILE * TILE, np.int8)
        for source_key, chosen, (columns, rows) in _by_tile(sources):
            if source_key in old:
                values[chosen] = old[source_key][rows, columns]
        new[key] = values.reshape(TILE, TILE)
    for key, cells in old.items():
        occupied = cells.ravel() > 0
        targets = _cells_under(new_from_old, _centres(key)[occupied], grid.cell)
        for target_key, chosen, (columns, rows) in _by_tile(targets):
            new[target_key][rows, columns] = cells.ravel()[occupied][chosen]
    seen = {key: cells for key, cells in new.items() if cells.any()}
    return replace(
        grid,
        total=len(seen),
        keys=np.array(list(seen), np.int64).reshape(-1, 2),
        cells=np.array(list(seen.values()), np.int8).reshape(-1, TILE, TILE),
    )


def _covered_tiles(grid: Grid, new_from_old: SiteFrame) -> list[tuple[int, ...]]:
    """The new tiles within the bounding box of any old one."""
    covered: set[tuple[int, ...]] = set()
    for key in grid.keys:
        corners = (key + np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])) * TILE
        tiles = _cells_under(new_from_old, corners, grid.cell) // TILE
        (west, south), (east, north) = tiles.min(axis=0).tolist(), tiles.max(axis=0).tolist()
        covered |= {(x, y) for x in range(west, east + 1) for y in range(south, north + 1)}
    return sorted(covered)


def _centres(key: tuple[int, ...]) -> Floats:
    """Of a tile's cells, in units of a cell."""
    return np.array(key, np.float64) * TILE + _IN_TILE + 0.5


def _cells_under(change: SiteFrame, points: Floats, cell: float) -> Cells:
    """`points` are in units of a cell."""
    return np.floor(change.points(points * cell) / cell).astype(np.int64)


def _by_tile(cells: Cells) -> list[tuple[tuple[int, ...], NDArray[np.bool_], Cells]]:
    """For each tile: its key, which of the cells lie in it, and their columns and rows there."""
    keys, within = np.divmod(cells, TILE)
    groups, left = [], np.ones(len(cells), bool)
    while left.any():
        key = keys[left.argmax()]
        chosen = (keys[:, 0] == key[0]) & (keys[:, 1] == key[1])
        groups.append((tuple(key.tolist()), chosen, within[chosen].T))
        left &= ~chosen
    return groups
