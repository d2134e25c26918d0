"""Near-vertical edges in a panorama's gradient, to the nearest cell.

A segment is a run of rows of `cells`, each a gradient row and a column. Columns are not wrapped,
so a segment may cross 360°.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, IndexRows, Indices, Matrix, borrowing, inlined, kernel
from robot_runtime.vision.lines.edges import Shorts
from robot_runtime.vision.lines.parameters import PARAMETERS

FIRST, COUNT, SIGN = range(3)  # columns of a segment
ROW, COLUMN = range(2)  # of a cell
_LAST = 0  # a chain is like a segment, but names its last peak
_PREVIOUS = 2  # a peak is like a cell, and also names the peak before it in its chain
# Columns of the table of gradient rows: the cotangent of the angle from the axis, how many
# steps wide a column is, and the radius.
HEIGHT, COLUMN_WIDTH, RADIUS = range(3)

MAX_CELLS = 16_000
_NEVER = -9  # a row that no chain can continue from
_PACKING = np.uint64(
    0x0102040810204080
)  # a factor that moves each byte's lowest bit to the top byte


@inlined
def fewest_rows(rows: int) -> int:
    return max(int(PARAMETERS.min_length_share * rows), 5)


@borrowing
def _above_noise(gradient: Shorts, usable: Canvas, threshold: float) -> float:
    """The threshold, raised until it is well over the median gradient: noise forms chains too."""
    while True:
        balance = 0
        for row in range(0, usable.shape[0], 4):
            for column in range(row % 32, usable.shape[1], 32):
                noisy = (
                    PARAMETERS.threshold_over_median * abs(gradient[row, column + 1]) > threshold
                )
                balance += int(usable[row, column]) * (1 if noisy else -1)
        if balance <= 0:
            return threshold
        threshold *= 1.15


@borrowing
def _row_peaks(
    gradient: Shorts, usable: Canvas, row: int, level: np.int16, words: NDArray[np.uint64],
    flags: NDArray[np.uint8], found: Indices,
) -> int:  # fmt: skip
    """Fill `found` with the columns of a row's peaks of either sign. Returns their number.

    `flags` are the bytes of `words`. They are packed into bits, since a branch for each is slow.
    """
    values, allowed = gradient[row], usable[row]
    below = np.int16(-level)
    for i in range(usable.shape[1]):  # without a branch, to be vectorised
        before, here, after = values[i], values[i + 1], values[i + 2]
        rising = (here >= level) & (here >= before) & (here > after)
        falling = (here <= below) & (here <= before) & (here < after)
        flags[i] = allowed[i] & (rising | falling)
    count = 0
    for first in range(0, words.size, 8):
        bits = np.uint64(0)
        for k in range(8):
            packed = words[np.uint64(first + k)] * _PACKING >> np.uint64(56)
            bits |= packed << np.uint64(8 * k)
        while bits:
            found[np.uint64(count)] = 8 * first + np.int64(trailing_zeros(bits))
            count += 1
            bits &= bits - np.uint64(1)
    return count


@borrowing
def _continued(passed: NDArray[np.int32], side: int, row: int, column: int) -> tuple[int, int]:
    """The column of the chain that a peak continues, or -1, and that column's offset from its own.

    The best is one row back rather than two, and then the nearest. All are tried, worst first,
    since a branch that ends the search early is slower.
    """
    columns, best, best_offset, best_row = passed.shape[1], -1, 0, row - 2
    for offset in (-2, 2, -1, 1, 0):
        at = column + offset
        at += columns if at < 0 else -columns if at >= columns else 0
        last_row = passed[np.uint64(side), np.uint64(at)]
        better = (last_row >= best_row) & (last_row < row)
        best = at if better else best
        best_offset = offset if better else best_offset
        best_row = last_row if better else best_row
    return best, best_offset


@inlined
def _link(gradient: Shorts, usable: Canvas, threshold: float) -> tuple[IndexRows, IndexRows]:
    """The gradient's peaks, and their chains from row to row. A chain may skip one row."""
    rows, columns = usable.shape
    level = np.int16(math.ceil(threshold))
    peaks, chains = np.empty((MAX_CELLS, 3), np.int64), np.empty((MAX_CELLS, 3), np.int64)
    # For each sign and column, the chain that passed there last, and in which row.
    owners, passed = np.empty((2, columns), np.int32), np.full((2, columns), _NEVER, np.int32)
    words = np.zeros(8 * (columns // 64 + 1), np.uint64)
    flags = words.view(np.uint8)
    found = np.empty(columns + 8, np.int64)
    peak_count = chain_count = 0
    for row in range(rows):
        count = _row_peaks(gradient, usable, row, level, words, flags, found)
        # Each row gets its share of the table, so that texture cannot crowd out the later rows.
        for index in range(min(count, MAX_CELLS * (row + 1) // rows - peak_count)):
            column = found[index]
            side = int(gradient[row, np.uint64(column + 1)] < 0)
            at, offset = _continued(passed, side, row, column)
            if at < 0:
                chain, previous, unwrapped = chain_count, -1, column
                chain_count += 1
                chains[chain, COUNT], chains[chain, SIGN] = 0, 1 - 2 * side
            else:
                chain, passed[side, at] = owners[side, at], _NEVER
                previous = chains[chain, _LAST]
                unwrapped = peaks[previous, COLUMN] - offset
            peaks[peak_count, ROW], peaks[peak_count, COLUMN] = row, unwrapped
            peaks[peak_count, _PREVIOUS] = previous
            chains[chain, _LAST] = peak_count
            chains[chain, COUNT] += 1
            owners[side, column], passed[side, column] = chain, row
            peak_count += 1
    return peaks, chains[:chain_count]


@borrowing
def _corner(cells: IndexRows, first: int, last: int, table: Matrix) -> int:
    """The cell farthest from the great circle through `first` and `last`, or -1 if all are near."""
    start, end = table[cells[first, ROW], HEIGHT], table[cells[last, ROW], HEIGHT]
    slope = (cells[last, COLUMN] - cells[first, COLUMN]) / (end - start)
    corner, farthest = -1, PARAMETERS.straightness_steps
    for k in range(first + 1, last):
        row = cells[k, ROW]
        aside = cells[k, COLUMN] - cells[first, COLUMN] - slope * (table[row, HEIGHT] - start)
        if abs(aside) * table[row, COLUMN_WIDTH] > farthest:
            corner, farthest = k, abs(aside) * table[row, COLUMN_WIDTH]
    return corner


@borrowing
def _lean(cells: IndexRows, first: int, last: int, table: Matrix) -> float:
    """The least that these cells may lean, in columns per unit of height."""
    inner, outer = cells[first, ROW], cells[last, ROW]
    aside = abs(cells[last, COLUMN] - cells[first, COLUMN]) - 1 / table[inner, COLUMN_WIDTH]
    return float(aside / abs(table[outer, HEIGHT] - table[inner, HEIGHT]))


@kernel
def trace_segments(
    gradient: Shorts, usable: Canvas, threshold: float, table: Matrix, max_lean: float
) -> tuple[IndexRows, IndexRows]:
    """Cells and segments: chains of edge pixels, cut at their corners.

    `max_lean` is the most radians of azimuth that a segment may gain per unit of HEIGHT.
    """
    rows, columns = usable.shape
    peaks, chains = _link(gradient, usable, _above_noise(gradient, usable, threshold))
    least = fewest_rows(rows)
    pitch = math.tau / columns
    cells, segments = np.empty((MAX_CELLS, 2), np.int64), np.empty((MAX_CELLS // 4, 3), np.int64)
    ends = np.empty(rows + 1, np.int64)  # a stack of the pieces that are still to be judged
    used = count = 0
    for chain in range(len(chains)):
        peak, length = chains[chain, _LAST], chains[chain, COUNT]
        if length < least:
            continue
        for k in range(used + length - 1, used - 1, -1):
            cells[k, ROW], cells[k, COLUMN] = peaks[peak, ROW], peaks[peak, COLUMN]
            peak = peaks[peak, _PREVIOUS]
        first = used
        used += length
        ends[0] = used - 1
        waiting = 1
        while waiting:
            last = ends[waiting - 1]
            long = last - first + 1 >= least
            corner = _corner(cells, first, last, table) if long else -1
            if corner >= 0:
                ends[waiting] = corner
                waiting += 1
                continue
            if long and _lean(cells, first, last, table) * pitch < max_lean:
                segments[count, FIRST], segments[count, COUNT] = first, last - first + 1
                segments[count, SIGN] = chains[chain, SIGN]
                count += 1
            first = last
            waiting -= 1
    return cells[:used], segments[:count]
