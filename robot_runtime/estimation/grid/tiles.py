"""Evidence for and against an obstacle in each cell, in tiles that exist only where a beam went."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import IndexRows, array_of, kernel
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import TILE, Grid

Cells = Annotated[NDArray[np.int8], array_of(np.int8, 2)]
Millimetres = Annotated[NDArray[np.uint16], array_of(np.uint16, 1)]
Counts = Annotated[NDArray[np.int64], array_of(np.int64, 1)]

REACH = 30.0  # m; further out, a tenth of a degree misplaces a wall by more than a cell
# Tenths of log odds. The limits let a door that opens, or a person who leaves, be forgotten.
HIT, MISS, SUREST_WALL, SUREST_FLOOR = 9, -3, 45, -18
MARGIN = 1.5  # cells before a return that its beam does not clear, or noise would eat the walls
_SHIFT = TILE.bit_length() - 1


class Sweep:
    """A scan in two bytes a beam. 0 is no return, which clears nothing: it may be black cloth."""

    __slots__ = ("angle_step", "first_angle", "millimetres")

    def __init__(self, first_angle: float, angle_step: float, ranges: NDArray[np.float64]) -> None:
        self.first_angle, self.angle_step = float(first_angle), float(angle_step)
        metres = np.where((ranges > 0) & (ranges < math.inf), np.minimum(ranges, 2 * REACH), 0.0)
        self.millimetres = (metres * 1000 + 0.5).astype(np.uint16)


class Tiles:
    """A cell is 0 until it is seen, then positive if occupied and negative if free."""

    def __init__(self, cell: float, start: Grid | None = None) -> None:
        self.cell, self.count, self._drawn = cell, 0, 0
        self.keys = np.zeros((0, 2), np.int64)
        self.changed = np.zeros(0, np.int64)  # nonzero since the reader last cleared it
        self._evidence = np.zeros((0, TILE * TILE), np.int8)
        self._stamps = self._evidence.copy()  # of the last scan that told of each cell
        if start is not None:
            self.count = count = len(start.keys)
            self._grow()
            self.keys[:count], self.changed[:count] = start.keys, 1
            cells = start.cells.reshape(count, TILE * TILE)
            self._evidence[:count] = np.sign(cells) * -SUREST_FLOOR

    def draw(self, map_from_laser: Triple, sweep: Sweep) -> None:
        self._drawn += 1
        x, y, yaw = map_from_laser
        while True:
            self.count = _draw(
                self._evidence, self._stamps, self.keys, self.changed, self.count,
                self._drawn % 127 + 1, self.cell, x, y, yaw + sweep.first_angle, sweep.angle_step,
                sweep.millimetres,
            )  # fmt: skip
            if self.count < len(self.keys):
                return
            self._grow()  # the stamps keep what is drawn already from counting twice

    def copy(self, time: float, edition: float, slots: NDArray[np.int64] | None = None) -> Grid:
        slots = np.arange(self.count) if slots is None else slots
        cells = self._evidence[slots].reshape(-1, TILE, TILE)
        return Grid(time, edition, self.cell, self.count, self.keys[slots], cells)

    def _grow(self) -> None:
        more = self.count + self.count // 4 + 16 - len(self.keys)
        rows = (0, more), (0, 0)
        self.keys, self.changed = np.pad(self.keys, rows), np.pad(self.changed, (0, more))
        self._evidence, self._stamps = np.pad(self._evidence, rows), np.pad(self._stamps, rows)


@kernel
def _draw(
    evidence: Cells, stamps: Cells, keys: IndexRows, changed: Counts, count: int, stamp: int,
    cell: float, x: float, y: float, first_angle: float, angle_step: float,
    millimetres: Millimetres,
) -> int:  # fmt: skip
    """Returns the number of tiles. If that fills the arrays, the scan may not be finished.

    A scan counts once in a cell, however many beams cross it, and its returns go first: so a
    beam that grazes a wall does not clear what its neighbours have hit.
    """
    radius = int(REACH / cell / TILE) + 2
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
    for change in (HIT, MISS):
        for beam in range(len(millimetres)):
            metres = millimetres[beam] / 1000
            if metres == 0 or (change == HIT and metres > REACH):
                continue
            angle, length = first_angle + beam * angle_step, min(metres, REACH) / cell
            east, north = math.cos(angle), math.sin(angle)
            if change == HIT:
                from_x, from_y, steps = x + length * east, y + length * north, 1
            else:  # one cell at a time along the nearer axis
                major = max(abs(east), abs(north))
                east, north = east / major, north / major
                from_x, from_y, steps = x, y, math.ceil((length - MARGIN) * major)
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
                    before = evidence[slot, index]
                    after = min(max(before + change, SUREST_FLOOR), SUREST_WALL)
                    stamps[slot, index], evidence[slot, index] = stamp, after if after else -1
                    if before == 0 or (before > 0) != (after > 0):
                        changed[slot] = 1
    return count
