"""From peaks of the column histogram to sub-pixel lines."""

import math
from typing import Any

import numpy as np

from robot_runtime.compiled import (
    Canvas,
    Indices,
    Matrix,
    Picture,
    Vector,
    borrowing,
    inlined,
    kernel,
)
from robot_runtime.lanes import square
from robot_runtime.vision.lines.edges import Offsets, Shorts
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING

# Columns of the table that `fit_lines` returns.
ANGLE, VARIANCE, POLARITY, RADIUS, INNER, OUTER, DESCRIPTOR = range(7)
DESCRIPTOR_SIZE = 4

SHORTEST = 0.11  # of the ring's width
SHORTEST_RUN = 4  # rows of the gradient: shorter runs of edge pixels are texture
REACH = 2  # columns each side of a peak that belong to it
PROFILE, MOST_POINTS = 8, 22  # samples across an edge, and along it
STEEPEST = 0.07  # pixels sideways per pixel outward: more is not a vertical line
ROUGHEST = 0.5  # steps of scatter about the fitted line
PIXEL_BIAS = 0.1  # steps: the part of the error that no number of rows averages away
SAME_EDGE = 2.5  # columns


@inlined
def _peak_columns(histogram: Shorts, least: float) -> tuple[Indices, Indices]:
    """Local maxima above the histogram's mean plus its deviation, for each polarity."""
    columns = histogram.shape[1]
    # A slightly leaning line, or one between two columns, spreads its count over three. The
    # sums wrap round by REACH at each end.
    summed, padded = (
        np.empty((2, columns + 2 * REACH), np.float32),
        np.empty(columns + 6, np.float32),
    )
    for side in range(2):
        counts, sums = histogram[side], summed[side]
        for i in range(columns):
            padded[i + 3] = counts[i]
        for i in range(3):
            padded[i], padded[columns + 3 + i] = counts[columns - 3 + i], counts[i]
        for i in range(sums.size):
            sums[i] = padded[i] + np.float32(1.001) * padded[i + 1] + padded[i + 2]
    total = squares = odd_total = odd_squares = 0.0  # two of each, so that no sum waits for another
    for i in range(REACH, columns + REACH, 2):
        even, odd = float(summed[0, i] + summed[1, i]), float(summed[0, i + 1] + summed[1, i + 1])
        total, squares = total + even, squares + even * even
        odd_total, odd_squares = odd_total + odd, odd_squares + odd * odd
    total, squares = total + odd_total, squares + odd_squares
    mean = total / columns
    threshold = max(mean + math.sqrt(max(squares / columns - mean * mean, 0.0)), least)
    found, signs, count = np.empty(columns, np.int64), np.empty(columns, np.int64), 0
    words = np.zeros(columns // 8 + 1, np.uint64)
    flags = words.view(np.uint8)
    for side in range(2):
        sums = summed[side]
        for i in range(columns):  # without a branch, to be vectorised
            here = sums[i + REACH]
            tops = (here >= sums[i]) & (here >= sums[i + 1])
            flags[i] = tops & (here > sums[i + 3]) & (here > sums[i + 4]) & (here >= threshold)
        for word in range(words.size):
            for i in range(8 * word, 8 * word + 8 if words[word] else 0):
                found[np.uint64(count)], signs[np.uint64(count)] = i, 1 - 2 * side
                count += int(flags[np.uint64(i)] > 0)
    return found[:count], signs[:count]


@borrowing
def _supporting_rows(
    gradient: Shorts, usable: Canvas, column: int, sign: int, threshold: float, found: Indices
) -> int:
    """The rows in which the edge runs unbroken for a while."""
    rows, level = usable.shape[0], math.ceil(threshold)
    before, here, after = np.uint64(column), np.uint64(column + 1), np.uint64(column + 2)
    count = run = 0
    for row in range(rows):
        sides = max(sign * gradient[row, before], sign * gradient[row, after])
        strong = int(max(sides, sign * gradient[row, here]) >= level) & usable[row, before]
        found[np.uint64(count)] = row
        count += 1 if strong else -run * (run < SHORTEST_RUN)
        run = (run + 1) * strong
    return count - run * (run < SHORTEST_RUN)


@borrowing
def _profiles(
    image: Picture, middles: Matrix, count: int, across_x: float, across_y: float, sign: int,
    places: Offsets, work: Matrix,
) -> None:  # fmt: skip
    """PROFILE greys across the edge at each of its `middles`, one after another in `work[2]`.

    It reads the picture itself: the panorama's nearest pixels are up to half a pixel off. Only the
    reading cannot be vectorised, so it has a loop of its own.
    """
    width, samples = image.shape[1], count * PROFILE
    for point in range(count):
        x, y = middles[0, point], middles[1, point]
        for index in range(PROFILE):
            shift, at = index - (PROFILE - 1) / 2, np.uint64(point * PROFILE + index)
            work[0, at], work[1, at] = x + shift * across_x, y + shift * across_y
    for i in range(samples):
        column, row = np.int32(work[0, i]), np.int32(work[1, i])
        work[0, i], work[1, i] = work[0, i] - column, work[1, i] - row
        places[0, i] = row * width + column
    for i in range(samples):
        places[1, i] = square(image, places[0, i], width)
    for i in range(samples):
        four, right, down = places[1, i], work[0, i], work[1, i]
        top = np.int32(four & 255) * (1 - right) + np.int32(four >> 8 & 255) * right
        bottom = np.int32(four >> 16 & 255) * (1 - right) + np.int32(four >> 24) * right
        work[2, i] = sign * (top + (bottom - top) * down)


@borrowing
def _edge_offset(grey: Vector) -> float:
    """How many steps from the middle of a profile the edge lies, or NaN."""
    best, steepest = 0, 0.0
    for index in range(1, PROFILE - 1):
        slope = grey[index + 1] - grey[index - 1]
        best, steepest = index if slope > steepest else best, max(slope, steepest)
    if best < 2 or best > PROFILE - 3:
        return math.nan
    before, after = grey[best] - grey[best - 2], grey[best + 2] - grey[best]
    vertex = 0.5 * float((before - after) / (before - 2 * steepest + after))
    return best - (PROFILE - 1) / 2 + vertex


@borrowing
def _fit(radii: Vector, offsets: Vector, count: int) -> tuple[int, float, float, float, float]:
    """A trimmed straight line: how many points stay, their mean, the slope and the scatter."""
    radius = offset = slope = scatter = 0.0
    for trim in range(3):
        if count < 4:
            return 0, 0.0, 0.0, 0.0, 0.0
        radius = offset = spread = product = squares = 0.0
        for i in range(count):
            radius, offset = radius + radii[i], offset + offsets[i]
        radius, offset = radius / count, offset / count
        for i in range(count):
            spread += (radii[i] - radius) ** 2
            product += (radii[i] - radius) * (offsets[i] - offset)
            squares += (offsets[i] - offset) ** 2
        slope = product / spread
        scatter = math.sqrt(max(squares - slope * product, 0.0) / (count - 2))
        if trim == 2:
            break
        kept = 0
        for i in range(count):
            if abs(offsets[i] - offset - slope * (radii[i] - radius)) <= max(2 * scatter, 0.3):
                radii[kept], offsets[kept] = radii[i], offsets[i]
                kept += 1
        if kept == count:
            break
        count = kept
    return count, radius, offset, slope, scatter


@borrowing
def _describe(
    panorama: Canvas, rows: Indices, column: int, brightness: float, descriptor: Vector
) -> None:
    """Log brightness near and far on each side, against the frame's: exposure cancels."""
    columns = panorama.shape[1] - 2 * MARGIN
    a, b = np.uint64((column - 4) % columns + MARGIN), np.uint64((column - 10) % columns + MARGIN)
    c, d = np.uint64((column + 4) % columns + MARGIN), np.uint64((column + 10) % columns + MARGIN)
    totals: tuple[Any, ...] = (0, 0, 0, 0)
    for k in range(rows.size):
        row = np.uint64(THINNING * rows[k])
        totals = (
            totals[0] + np.int64(panorama[row, a]), totals[1] + np.int64(panorama[row, b]),
            totals[2] + np.int64(panorama[row, c]), totals[3] + np.int64(panorama[row, d]),
        )  # fmt: skip
    for index in range(DESCRIPTOR_SIZE):
        descriptor[index] = math.log((totals[index] / rows.size + 4) / (brightness + 4))


@kernel
def fit_lines(
    image: Picture,
    panorama: Canvas,
    gradient: Shorts,
    usable: Canvas,
    histogram: Shorts,
    geometry: Vector,
    threshold: float,
    brightness: float,
) -> Matrix:
    """One row per line. `geometry` is the centre's column and row, the inner radius, the step."""
    rows, columns = usable.shape
    centre_x, centre_y, inner, step = geometry[0], geometry[1], geometry[2], geometry[3]
    least, pitch = max(SHORTEST * rows, 5.0), 2 * math.pi / columns
    rise = THINNING * step
    peaks, signs = _peak_columns(histogram, least)
    lines, count = np.empty((peaks.size, DESCRIPTOR + DESCRIPTOR_SIZE)), 0
    support, middles = np.empty(rows, np.int64), np.empty((3, MOST_POINTS))
    places, work = (
        np.empty((2, MOST_POINTS * PROFILE), np.uint32),
        np.empty((3, MOST_POINTS * PROFILE)),
    )
    radii, offsets = np.empty(rows), np.empty(rows)
    for peak in range(peaks.size):
        column, sign = peaks[peak], signs[peak]
        length = _supporting_rows(gradient, usable, column, sign, threshold, support)
        if length < least:
            continue
        cos, sin = math.cos(column * pitch), math.sin(column * pitch)
        stride, sampled, points = 1 + length // MOST_POINTS, 0, 0
        for index in range(stride // 2, length, stride):
            radius = inner + rise * support[index]
            middles[0, sampled], middles[1, sampled] = (
                centre_x + radius * cos,
                centre_y + radius * sin,
            )
            middles[2, sampled], sampled = radius / step, sampled + 1
        _profiles(image, middles, sampled, -step * sin, step * cos, sign, places, work)
        for index in range(sampled):
            offset = _edge_offset(work[2, index * PROFILE :])
            if not math.isnan(offset):
                radii[points], offsets[points] = middles[2, index], offset
                points += 1
        points, radius, offset, slope, scatter = _fit(radii, offsets, points)
        if points * stride < 0.7 * least or scatter > ROUGHEST:
            continue
        lean = slope - offset / radius  # zero for a line that points at the centre
        if abs(lean) > STEEPEST:
            continue
        angle = (column * pitch + math.atan2(offset, radius)) % (2 * math.pi)
        # Neighbouring rows share their noise, and a leaning line's angle depends on where it ends.
        error = PIXEL_BIAS**2 + 2 * scatter**2 / points + (0.1 * lean * THINNING * length) ** 2
        variance, place = error / radius**2, count
        for other in range(count):
            apart = abs(lines[other, ANGLE] - angle)
            if lines[other, POLARITY] == sign and min(apart, math.tau - apart) < SAME_EDGE * pitch:
                place = other
        if place < count and lines[place, VARIANCE] <= variance:
            continue
        count = max(count, place + 1)
        line = lines[place]
        line[ANGLE], line[VARIANCE], line[POLARITY] = angle, variance, sign
        line[RADIUS] = radius * step
        line[INNER], line[OUTER] = inner + rise * support[0], inner + rise * support[length - 1]
        _describe(panorama, support[:length], round(angle / pitch), brightness, line[DESCRIPTOR:])
    return lines[:count].copy()
