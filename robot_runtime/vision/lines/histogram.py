"""Hesch and Trawny's segments: the peaks of a histogram of edge pixels by column.

The method assumes an upright camera, and that all the edge pixels of a column are one line.
"""

import math

import numpy as np

from robot_runtime.compiled import Canvas, IndexRows, Indices, borrowing, inlined, kernel
from robot_runtime.vision.lines.edges import Shorts, is_peak
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.lines.segments import COLUMN, COUNT, FIRST, ROW, SIGN

PEAK_RADIUS = 2  # columns each side of a peak that belong to it


@inlined
def _peak_columns(histogram: Shorts, least: float) -> tuple[Indices, Indices]:
    """Local maxima above the histogram's mean plus its deviation, for each polarity."""
    columns = histogram.shape[1]
    # A slightly leaning line, or one between two columns, spreads its count over three. The
    # sums wrap round by PEAK_RADIUS at each end.
    summed = np.empty((2, columns + 2 * PEAK_RADIUS), np.float32)
    padded = np.empty(columns + 6, np.float32)
    for side in range(2):
        counts, sums = histogram[side], summed[side]
        for i in range(columns):
            padded[i + 3] = counts[i]
        for i in range(3):
            padded[i], padded[columns + 3 + i] = counts[columns - 3 + i], counts[i]
        for i in range(sums.size):
            sums[i] = padded[i] + np.float32(1.001) * padded[i + 1] + padded[i + 2]
    total = squares = odd_total = odd_squares = 0.0  # two of each, so that no sum waits for another
    for i in range(PEAK_RADIUS, columns + PEAK_RADIUS, 2):
        even, odd = float(summed[0, i] + summed[1, i]), float(summed[0, i + 1] + summed[1, i + 1])
        total, squares = total + even, squares + even * even
        odd_total, odd_squares = odd_total + odd, odd_squares + odd * odd
    total, squares = total + odd_total, squares + odd_squares
    mean = total / columns
    threshold = max(mean + math.sqrt(max(squares / columns - mean * mean, 0.0)), least)
    found, signs = np.empty(columns, np.int64), np.empty(columns, np.int64)
    count = 0
    words = np.zeros(columns // 8 + 1, np.uint64)
    flags = words.view(np.uint8)  # so that eight columns with no peak are skipped at once
    for side in range(2):
        sums = summed[side]
        for i in range(columns):  # without a branch, to be vectorised
            here = sums[i + PEAK_RADIUS]
            tops = (here >= sums[i]) & (here >= sums[i + 1])
            flags[i] = tops & (here > sums[i + 3]) & (here > sums[i + 4]) & (here >= threshold)
        for word in range(words.size):
            for i in range(8 * word, 8 * word + 8 if words[word] else 0):
                found[np.uint64(count)], signs[np.uint64(count)] = i, 1 - 2 * side
                count += int(flags[np.uint64(i)] > 0)
    return found[:count], signs[:count]


@borrowing
def _too_short(run: int) -> int:
    """The rows to take back when a run of this length ends."""
    return run if run < PARAMETERS.paper_min_run_rows else 0


@borrowing
def _supporting_rows(
    gradient: Shorts, usable: Canvas, column: int, sign: int, threshold: float, found: Indices
) -> int:
    """Fill `found` with the rows of the edge's unbroken runs. Returns their number."""
    level = math.ceil(threshold)
    before, here, after = np.uint64(column), np.uint64(column + 1), np.uint64(column + 2)
    count = run = 0
    for row in range(usable.shape[0]):
        sides = max(sign * gradient[row, before], sign * gradient[row, after])
        strong = int(max(sides, sign * gradient[row, here]) >= level) & usable[row, before]
        found[np.uint64(count)] = row
        count += 1 if strong else -_too_short(run)
        run = run + 1 if strong else 0
    return count - _too_short(run)


@kernel
def count_edges(gradient: Shorts, usable: Canvas, threshold: float, histogram: Shorts) -> None:
    """Edge pixels per column: row 0 where it brightens with the angle, row 1 where it darkens."""
    rows, columns = usable.shape
    level = np.int16(math.ceil(threshold))
    below = np.int16(-level)
    rising, falling = histogram[0], histogram[1]
    rising[:] = 0
    falling[:] = 0
    for row in range(rows):
        values, allowed = gradient[row], usable[row]
        for i in range(columns):
            before, here, after = values[i], values[i + 1], values[i + 2]
            rising[i] += allowed[i] & is_peak(before, here, after, level)
            falling[i] += allowed[i] & (here <= below) & (here <= before) & (here < after)


@kernel
def column_segments(
    gradient: Shorts, usable: Canvas, threshold: float
) -> tuple[IndexRows, IndexRows]:
    """Cells and segments, as `trace_segments` gives them."""
    rows, columns = usable.shape
    histogram = np.empty((2, columns), np.int16)
    least = max(PARAMETERS.paper_min_length_share * rows, 5.0)
    count_edges(gradient, usable, threshold, histogram)
    peaks, signs = _peak_columns(histogram, least)
    cells = np.empty((peaks.size * rows, 2), np.int64)
    segments = np.empty((peaks.size, 3), np.int64)
    support = np.empty(rows, np.int64)
    used = count = 0
    for peak, column in enumerate(peaks):
        length = _supporting_rows(gradient, usable, column, signs[peak], threshold, support)
        if length >= least:
            for k in range(length):
                cells[used + k, ROW], cells[used + k, COLUMN] = support[k], column
            segments[count, FIRST], segments[count, COUNT] = used, length
            segments[count, SIGN] = signs[peak]
            used += length
            count += 1
    return cells[:used], segments[:count]
