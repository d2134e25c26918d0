"""The log odds of an obstacle in each cell, in tiles that exist only where a beam went."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import IndexRows, array_of, kernel
from robot_runtime.estimation.grid.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import TILE, Grid

Cells = Annotated[NDArray[np.int8], array_of(np.int8, 2)]
Millimetres = Annotated[NDArray[np.uint16], array_of(np.uint16, 1)]
Counts = Annotated[NDArray[np.int64], array_of(np.int64, 1)]

_SHIFT = TILE.bit_length() - 1


class PackedScan:
    """A scan in two bytes a beam. 0 is no return, which clears nothing: it may be black cloth."""

    __slots__ = ("angle_step", "first_angle", "millimetres")

    def __init__(self, first_angle: float, angle_step: float, ranges: NDArray[np.float64]) -> None:
        self.first_angle, self.angle_step = float(first_angle), float(angle_step)
        returned = (ranges > 0) & (ranges < math.inf)
        metres = np.where(returned, np.minimum(ranges, 2 * PARAMETERS.max_range_m), 0.0)
        self.millimetres = (metres * 1000 + 0.5).astype(np.uint16)


class Tiles:
    """A cell is 0 until it is seen, then positive if occupied and negative if free."""

    def __init__(self, cell: float, start: Grid | None = None) -> None:
        self.cell, self.count, self._drawn = cell, 0, 0
        self.keys = np.zeros((0, 2), np.int64)
        self.changed = np.zeros(0, np.int64)  # nonzero since the reader last cleared it
        self._log_odds = np.zeros((0, TILE * TILE), np.int8)
        self._stamps = self._log_odds.copy()  # of the last scan that changed each cell
        if start is not None:
            self.count = count = len(start.keys)
            self._grow()
            self.keys[:count], self.changed[:count] = start.keys, 1
            cells = start.cells.reshape(count, TILE * TILE)
            self._log_odds[:count] = np.sign(cells) * -PARAMETERS.min_log_odds

    def draw(self, map_from_laser: Triple, scan: PackedScan) -> None:
        self._drawn += 1
        x, y, yaw = map_from_laser
        while True:
            self.count = _draw(
                self._log_odds, self._stamps, self.keys, self.changed, self.count,
                self._drawn % 127 + 1, self.cell, x, y, yaw + scan.first_angle, scan.angle_step,
                scan.millimetres,
            )  # fmt: skip
            if self.count < len(self.keys):
                return
            self._grow()  # the stamps keep what is drawn already from counting twice

    def copy(self, time: float, edition: float, slots: NDArray[np.int64] | None = None) -> Grid:
        slots = np.arange(self.count) if slots is None else slots
        cells = self._log_odds[slots].reshape(-1, TILE, TILE)
        return Grid(time, edition, self.cell, self.count, self.keys[slots], cells)

    def _grow(self) -> None:
        more = self.count + self.count // 4 + 16 - len(self.keys)
        rows = (0, more), (0, 0)
        self.keys, self.changed = np.pad(self.keys, rows), np.pad(self.changed, (0, more))
        self._log_odds, self._stamps = np.pad(self._log_odds, rows), np.pad(self._stamps, rows)


@kernel
def _draw(
    log_odds: Cells, stamps: Cells, keys: IndexRows, changed: Counts, count: int, stamp: int,
    cell: float, x: float, y: float, first_angle: float, angle_step: float,
    millimetres: Millimetres,
) -> int:  # fmt: skip
    """Returns the number of tiles. If that fills the arrays, the scan may not be finished.

    A scan counts once in a cell, however many beams cross it, and its returns go first: so a
    beam that grazes a wall does not clear what its neighbours have hit.
    """
    hit, max_range = PARAMETERS.hit, PARAMETERS.max_range_m
    radius = int(max_range / cell / TILE) + 2
    side = 2 * radius + 1
    west, south = math.floor(x / cell / TILE) - radius, math.floor(y / cell / TILE) - radius
    slots = np.empty(side * side, np.int64)  # of the tiles within reach
    for index in range(side * side):
        slots[index] = -1
    for slot in range(count):
        across, up = keys[slot, 0] - west, keys[slot, 1] - south
        if 0 <= across < side and 0 <= up < side:
            slots[up * side + across] = slot
    x, y = x / cell - west * TILE, y / cell - south * TILE  # in cells, and positive
    for change in (hit, PARAMETERS.miss):
        for beam in range(len(millimetres)):
            metres = millimetres[beam] / 1000
            if metres == 0 or (change == hit and metres > max_range):
                continue
            angle, length = first_angle + beam * angle_step, min(metres, max_range) / cell
            east, north = math.cos(angle), math.sin(angle)
            if change == hit:
                from_x, from_y, steps = x + length * east, y + length * north, 1
            else:  # one cell at a time along the nearer axis
                major = max(abs(east), abs(north))
                east, north = east / major, north / major
                from_x, from_y, steps = x, y, math.ceil((length - PARAMETERS.margin_cells) * major)
            for step in range(steps):
                column, row = int(from_x + step * east), int(from_y + step * north)
                tile = (row >> _SHIFT) * side + (column >> _SHIFT)
                if slots[tile] < 0:
                    if count == len(keys):
                        return count
                    keys[count, 0] = west + (column >> _SHIFT)
                    keys[count, 1] = south + (row >> _SHIFT)
                    slots[tile] = count
                    count += 1
                slot = slots[tile]
                index = (row & (TILE - 1)) * TILE + (column & (TILE - 1))
                if stamps[slot, index] != stamp:
                    before = log_odds[slot, index]
                    after = min(
                        max(before + change, PARAMETERS.min_log_odds), PARAMETERS.max_log_odds
                    )
                    stamps[slot, index], log_odds[slot, index] = stamp, after if after else -1
                    if before == 0 or (before > 0) != (after > 0):
                        changed[slot] = 1
    return count
