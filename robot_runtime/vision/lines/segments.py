"""Near-vertical edges in a panorama's gradient, to the nearest cell.

A segment is a run of rows of `cells`, each a gradient row and a column. Columns are not wrapped,
so a segment may cross 360°.
"""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, IndexRows, Indices, Matrix, borrowing, inlined, kernel
from robot_runtime.vision.lines.edges import Shorts
from robot_runtime.vision.lines.parameters import PARAMETERS

FIRST, COUNT, SIGN = range(3)  # columns of a segment
ROW, COLUMN = range(2)  # of a cell
_LAST = 0  # a chain is like a segment, but names its last peak
_PREVIOUS = 2  # a peak is like a cell, and also names the peak before it in its chain
# Columns of the table of gradient rows: the cotangent of the angle from the axis, and how many
# steps wide a column is.
HEIGHT, COLUMN_WIDTH = range(2)

MAX_CELLS = 16_000
_NEVER = -9  # a row that no chain can continue from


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

    `flags` are the bytes of `words`, so that eight columns with no peak are skipped at once.
    """
    values, allowed = gradient[row], usable[row]
    below = np.int16(-level)
    for i in range(usable.shape[1]):  # without a branch, to be vectorised
        before, here, after = values[i], values[i + 1], values[i + 2]
        rising = (here >= level) & (here >= before) & (here > after)
        falling = (here <= below) & (here <= before) & (here < after)
        flags[i] = allowed[i] & (rising | falling)
    count = 0
    for word in range(words.size):
        for i in range(8 * word, 8 * word + 8 if words[word] else 0):
            found[np.uint64(count)] = i
            count += int(flags[np.uint64(i)] > 0)
    return count


@inlined
def _link(gradient: Shorts, usable: Canvas, threshold: float) -> tuple[IndexRows, IndexRows]:
    """The gradient's peaks, and their chains from row to row. A chain may skip one row."""
    rows, columns = usable.shape
    level = np.int16(math.ceil(threshold))
    peaks, chains = np.empty((MAX_CELLS, 3), np.int64), np.empty((MAX_CELLS, 3), np.int64)
    # For each sign and column, the chain that passed there last, and in which row.
    owners, passed = np.empty((2, columns), np.int32), np.full((2, columns), _NEVER, np.int32)
    words = np.zeros(columns // 8 + 1, np.uint64)
    flags = words.view(np.uint8)
    found = np.empty(columns + 8, np.int64)
    peak_count = chain_count = 0
    for row in range(rows):
        count = _row_peaks(gradient, usable, row, level, words, flags, found)
        # Each row gets its share of the table, so that texture cannot crowd out the later rows.
        for column in found[: min(count, MAX_CELLS * (row + 1) // rows - peak_count)]:
            side = 1 if gradient[row, column + 1] < 0 else 0
            chain, offset = -1, 0
            for attempt in range(10):  # the nearest column first, one row back and then two
                offset, back = (0, 1, -1, 2, -2)[attempt % 5], 1 + attempt // 5
                at = column + offset
                at += columns if at < 0 else -columns if at >= columns else 0
                if passed[side, at] == row - back:
                    chain = owners[side, at]
                    passed[side, at] = _NEVER
                    break
            peak = peaks[peak_count]
            if chain < 0:
                chain = chain_count
                chain_count += 1
                chains[chain, COUNT], chains[chain, SIGN] = 0, 1 - 2 * side
                peak[COLUMN], peak[_PREVIOUS] = column, -1
            else:
                peak[_PREVIOUS] = chains[chain, _LAST]
                peak[COLUMN] = peaks[chains[chain, _LAST], COLUMN] - offset
            peak[ROW] = row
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
