"""From segments to sub-pixel lines, measured in the picture itself."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import (
    Canvas,
    IndexRows,
    Matrix,
    Picture,
    Vector,
    array_of,
    borrowing,
    kernel,
)
from robot_runtime.lanes import prefetch, square
from robot_runtime.vision.lines.edges import Offsets
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.lines.segments import (
    COLUMN,
    COUNT,
    FIRST,
    HEIGHT,
    RADIUS,
    ROW,
    SIGN,
    fewest_rows,
)
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING

Positions = Annotated[NDArray[np.float32], array_of(np.float32, 3)]

# Columns of the table that `fit_lines` returns. A line passes the azimuth ANGLE at the height
# MIDDLE, and gains LEAN in azimuth per unit of height. INNER and OUTER are its ends' radii.
ANGLE, VARIANCE, LEAN, LEAN_VARIANCE, MIDDLE, POLARITY, INNER, OUTER = range(8)
INNER_ANGLE, OUTER_ANGLE, DESCRIPTOR = range(8, 11)
DESCRIPTOR_SIZE = 4

PROFILE, MAX_POINTS = 8, 12  # samples across an edge, and along it
# Columns of a point on an edge. Its weight is the width of a column there, in steps.
_HEIGHT, _COLUMN, _WEIGHT = range(3)
_X, _Y, _GREY = range(3)  # rows of the profiles' scratch space
_OFFSET, _SQUARE = range(2)  # and of its integer part


@borrowing
def _wrapped(column: int, columns: int) -> int:
    """A remainder is slow, and few segments cross 360°."""
    return column if 0 <= column < columns else column % columns


@borrowing
def _profiles(
    image: Picture, middles: Matrix, count: int, sign: int, reads: Offsets, work: Matrix
) -> None:
    """PROFILE greys across the edge at each of its `middles`, one after another in `work[_GREY]`.

    A middle is a column, a row, and the step across. The greys come from the picture itself, since
    the panorama's nearest pixels are up to half a pixel off. Reading them cannot be vectorised,
    and so has a loop of its own.
    """
    width, samples = image.shape[1], count * PROFILE
    for point in range(count):
        x, y, across_x, across_y = middles[point]
        for index in range(PROFILE):
            shift = index - (PROFILE - 1) / 2
            at = np.uint64(point * PROFILE + index)
            work[_X, at], work[_Y, at] = x + shift * across_x, y + shift * across_y
    for i in range(samples):
        column, row = np.int32(work[_X, i]), np.int32(work[_Y, i])
        work[_X, i], work[_Y, i] = work[_X, i] - column, work[_Y, i] - row
        reads[_OFFSET, i] = row * width + column
    for i in range(samples):
        reads[_SQUARE, i] = square(image, reads[_OFFSET, i], width)
    for i in range(samples):
        four = reads[_SQUARE, i]  # neighbouring greys, a byte each
        right, down = work[_X, i], work[_Y, i]
        top = np.int32(four & 255) * (1 - right) + np.int32(four >> 8 & 255) * right
        bottom = np.int32(four >> 16 & 255) * (1 - right) + np.int32(four >> 24) * right
        work[_GREY, i] = sign * (top + (bottom - top) * down)


@borrowing
def _edge_offset(grey: Vector) -> float:
    """How many steps from the middle of a profile the edge lies, or NaN."""
    best, steepest = 0, 0.0
    for index in range(1, PROFILE - 1):
        gradient = grey[index + 1] - grey[index - 1]
        best = index if gradient > steepest else best
        steepest = max(gradient, steepest)
    if best < 2 or best > PROFILE - 3:
        return math.nan
    before, after = grey[best] - grey[best - 2], grey[best + 2] - grey[best]
    vertex = 0.5 * float((before - after) / (before - 2 * steepest + after))
    return best - (PROFILE - 1) / 2 + vertex


class _LineFit(NamedTuple):
    """A straight line in the panorama. The informations are for a scatter of one step."""

    inliers: int
    height: float  # the inliers' mean
    column: float
    slope: float
    scatter: float  # steps
    column_information: float
    slope_information: float


@borrowing
def _fit(points: Matrix, count: int) -> _LineFit:
    """Weighted least squares through the first `count` points, trimmed twice."""
    height = column = slope = scatter = total = moment = 0.0
    for trim in range(3):
        if count < 4:
            return _LineFit(0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        height = column = total = moment = product = squares = 0.0
        for i in range(count):
            weight = points[i, _WEIGHT] ** 2
            height += weight * points[i, _HEIGHT]
            column += weight * points[i, _COLUMN]
            total += weight
        height, column = height / total, column / total
        for i in range(count):
            up = points[i, _WEIGHT] * (points[i, _HEIGHT] - height)
            aside = points[i, _WEIGHT] * (points[i, _COLUMN] - column)
            moment, product, squares = moment + up * up, product + up * aside, squares + aside**2
        slope = product / moment
        scatter = math.sqrt(max(squares - slope * product, 0.0) / (count - 2))
        if trim == 2:
            break
        gate = max(PARAMETERS.trim_sigmas * scatter, PARAMETERS.min_trim_steps)
        kept = 0
        for i in range(count):
            residual = points[i, _COLUMN] - column - slope * (points[i, _HEIGHT] - height)
            if abs(residual) * points[i, _WEIGHT] <= gate:
                for k in range(3):
                    points[kept, k] = points[i, k]
                kept += 1
        if kept == count:
            break
        count = kept
    return _LineFit(count, height, column, slope, scatter, total, moment)


@borrowing
def _describe(
    panorama: Canvas, cells: IndexRows, first: int, count: int, brightness: float,
    descriptor: Vector,
) -> None:  # fmt: skip
    """Log brightness near and far on each side, over the frame's so that exposure cancels."""
    columns = panorama.shape[1] - 2 * MARGIN
    totals: tuple[Any, ...] = (0, 0, 0, 0)
    for k in range(first, first + count):
        row = np.uint64(THINNING * cells[k, ROW])
        column = _wrapped(cells[k, COLUMN], columns) + MARGIN
        before = column - 10 + columns if column < 10 else column - 10
        after = column + 10 - columns if column + 10 >= columns else column + 10
        totals = (
            totals[0] + np.int64(panorama[row, np.uint64(column - 4)]),
            totals[1] + np.int64(panorama[row, np.uint64(before)]),
            totals[2] + np.int64(panorama[row, np.uint64(column + 4)]),
            totals[3] + np.int64(panorama[row, np.uint64(after)]),
        )
    for index in range(DESCRIPTOR_SIZE):
        descriptor[index] = math.log((totals[index] / count + 4) / (brightness + 4))


@borrowing
def _sample_segment(
    positions: Positions, table: Matrix, cells: IndexRows, first: int, length: int, step: float,
    middles: Matrix, points: Matrix,
) -> int:  # fmt: skip
    """Fill `middles` and `points` from cells evenly spaced along a segment. Returns how many."""
    margin = 1 if length > 7 else 0  # the filter smears an edge a little beyond its ends
    count = min(length - 2 * margin, MAX_POINTS)
    for k in range(count):
        cell = first + margin + k * (length - 1 - 2 * margin) // (count - 1)
        row, column = cells[cell, ROW], _wrapped(cells[cell, COLUMN], positions.shape[1] - 1)
        x, y = float(positions[row, column, 0]), float(positions[row, column, 1])
        across_x, across_y = positions[row, column + 1, 0] - x, positions[row, column + 1, 1] - y
        width = math.sqrt(across_x**2 + across_y**2) / step
        middles[k, 0], middles[k, 1] = x, y
        middles[k, 2], middles[k, 3] = across_x / width, across_y / width
        points[k, _HEIGHT], points[k, _COLUMN] = table[row, HEIGHT], cells[cell, COLUMN]
        points[k, _WEIGHT] = width
    return count


@borrowing
def _prefetch_positions(positions: Positions, cells: IndexRows, first: int, length: int) -> None:
    """The table is large and read sparsely, so little of it is ever in the cache."""
    for cell in range(first, first + length):
        column = _wrapped(cells[cell, COLUMN], positions.shape[1] - 1)
        prefetch(positions, 2 * (cells[cell, ROW] * positions.shape[1] + column))


@borrowing
def _move_onto_edge(work: Matrix, points: Matrix, count: int) -> int:
    """Shift each point to its profile's edge, and drop those with none. Returns how many stay."""
    found = 0
    for k in range(count):
        offset = _edge_offset(work[_GREY, k * PROFILE :])
        if not math.isnan(offset):
            points[found, _COLUMN] = points[k, _COLUMN] + offset / points[k, _WEIGHT]
            points[found, _HEIGHT], points[found, _WEIGHT] = points[k, _HEIGHT], points[k, _WEIGHT]
            found += 1
    return found


@borrowing
def _store_fit(fit: _LineFit, pitch: float, line: Vector) -> None:
    """In radians, of which a column has `pitch`."""
    # Few points may line up by chance, and neighbouring rows share their noise.
    floor = PARAMETERS.min_scatter_steps**2 * (1 + 8 / fit.inliers)
    noise = 2 * (fit.scatter**2 + floor) * pitch**2
    bias = fit.inliers * (PARAMETERS.bias_steps * pitch) ** 2
    line[ANGLE], line[MIDDLE], line[LEAN] = fit.column * pitch, fit.height, fit.slope * pitch
    line[VARIANCE] = (noise + bias) / fit.column_information
    line[LEAN_VARIANCE] = noise / fit.slope_information


@kernel
def fit_lines(
    image: Picture, panorama: Canvas, positions: Positions, table: Matrix, cells: IndexRows,
    segments: IndexRows, step: float, brightness: float,
) -> Matrix:  # fmt: skip
    """One row for each segment that is straight. `positions` and `step` are the panorama's."""
    pitch = math.tau / (positions.shape[1] - 1)
    shortest = fewest_rows(len(table))
    middles, points = np.empty((MAX_POINTS, 4)), np.empty((MAX_POINTS, 3))
    reads = np.empty((2, MAX_POINTS * PROFILE), np.uint32)
    work = np.empty((3, MAX_POINTS * PROFILE))
    lines = np.empty((len(segments), DESCRIPTOR + DESCRIPTOR_SIZE))
    count = 0
    for segment in range(len(segments)):
        first, length = segments[segment, FIRST], segments[segment, COUNT]
        ahead = min(segment + 1, len(segments) - 1)
        _prefetch_positions(positions, cells, segments[ahead, FIRST], segments[ahead, COUNT])
        sampled = _sample_segment(positions, table, cells, first, length, step, middles, points)
        _profiles(image, middles, sampled, segments[segment, SIGN], reads, work)
        fit = _fit(points, _move_onto_edge(work, points, sampled))
        too_few = fit.inliers < PARAMETERS.min_inlier_share * min(shortest, sampled)
        if too_few or fit.scatter > PARAMETERS.max_scatter_steps:
            continue
        line = lines[count]
        count += 1
        _store_fit(fit, pitch, line)
        line[POLARITY] = segments[segment, SIGN]
        for end, cell in enumerate((first, first + length - 1)):
            line[INNER + end] = table[cells[cell, ROW], RADIUS]
            rise = table[cells[cell, ROW], HEIGHT] - fit.height
            line[INNER_ANGLE + end] = line[ANGLE] + line[LEAN] * rise
        _describe(panorama, cells, first, length, brightness, line[DESCRIPTOR:])
    return lines[:count]
