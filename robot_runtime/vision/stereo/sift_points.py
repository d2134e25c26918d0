"""Lowe's SIFT points and their upright descriptors.

The results are OpenCV's but for rounding, and the constants below are too. OpenCV is slower: it
orients every peak, kept or not, and blurs the picture a second time to describe points upright.
"""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, borrowing, kernel
from robot_runtime.vision.gradients import ORIENTATIONS, orientation_of
from robot_runtime.vision.stereo.octaves import LAYERS, SIGMA, Octave
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.patches import Field, Values
from robot_runtime.vision.stereo.rectified import Grey

MIN_CONTRAST = PARAMETERS.sift_contrast * 255 / LAYERS  # grey levels between two blurs
BORDER, MAX_MOVES = 5, 5
DIRECTIONS, SECOND_PEAK = 36, 0.8  # orientation bins; the share of the best that also counts
VECTOR = 16  # numbers in the widest register
CELLS, CELL = 4, 3.0  # across a descriptor, and the sigmas across each
LENGTH = CELLS * CELLS * ORIENTATIONS
UNIT, CLIP = 512, 0.2  # a descriptor's length, and the largest share of it in one number
# A peak's columns: where it is in its octave, the nearest layer, its sigma there and its contrast.
COLUMN, ROW, LAYER, SCALE, CONTRAST, WIDTH = range(6)


def points_in(octaves: list[Octave], mask: Grey | None, most: int) -> tuple[Matrix, Field]:
    """Rows of column, row and size for the strongest, and their descriptors.

    As in OpenCV, a point counts towards `most` once for each orientation that it might be given.
    """
    found = [_peaks(octave) for octave in octaves]
    peaks = np.vstack(found)
    octave_numbers = np.repeat(range(len(found)), list(map(len, found)))
    points = peaks[:, [COLUMN, ROW, SCALE]] * (1, 1, 2) * 2.0 ** (octave_numbers[:, None] - 1)
    # Two candidates may settle on one peak.
    chosen = np.unique(points[:, 0] + 1j * points[:, 1], return_index=True)[1]
    strongest = np.argsort(-peaks[chosen, CONTRAST], kind="stable")[:most]
    ranked = chosen[strongest]
    shares = np.empty(len(ranked), np.int64)
    for number, octave in enumerate(octaves):
        own = octave_numbers[ranked] == number
        shares[own] = _orientations(octave, peaks[ranked[own]])
    chosen = chosen[np.sort(strongest[(shares > 0) & (shares.cumsum() - shares < most)])]
    if mask is not None:
        columns, rows = (points[chosen, :2] + 0.5).astype(np.int64).T
        chosen = chosen[mask[rows, columns] > 0]
    counts = np.empty((len(chosen), LENGTH), np.float32)
    for number, octave in enumerate(octaves):
        own = octave_numbers[chosen] == number
        counts[own] = _histograms(octave, peaks[chosen[own]])
    counts = np.minimum(counts, CLIP * np.linalg.norm(counts, axis=1, keepdims=True))
    counts *= UNIT / np.maximum(np.linalg.norm(counts, axis=1, keepdims=True), 1e-6)
    return points[chosen], np.minimum(counts.round(), 255)


@borrowing
def _difference(octave: Octave, layer: int, row: int, column: int) -> float:
    r, c = np.uint64(row), np.uint64(column)
    return float(octave[np.uint64(layer + 1), r, c] - octave[np.uint64(layer), r, c])


@borrowing
def _is_scale_extremum(octave: Octave, layer: int, row: int, column: int) -> bool:
    """Whether the difference is further from zero than its neighbours in the adjacent layers."""
    middle = _difference(octave, layer, row, column)
    for down in (0, -1, 1):
        for across in (0, -1, 1):
            finer = _difference(octave, layer - 1, row + down, column + across)
            coarser = _difference(octave, layer + 1, row + down, column + across)
            if min((middle - finer) * middle, (middle - coarser) * middle) < 0:
                return False
    return True


@borrowing
def _interpolate_peak(
    octave: Octave, layer: int, row: int, column: int, peak: Matrix, at: int
) -> bool:
    """Newton's method in position and scale, into `peak[at]`. False for a faint point or edge."""
    for _ in range(MAX_MOVES):
        middle = _difference(octave, layer, row, column)
        gradient, curvatures = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        mixed = (0.0, 0.0, 0.0)  # second derivatives, each in the two other axes
        for i, j, k in ((0, 0, 1), (0, 1, 0), (1, 0, 0)):  # columns, rows, layers
            more = _difference(octave, layer + i, row + j, column + k)
            less = _difference(octave, layer - i, row - j, column - k)
            cross = 0.0
            for one in (-1, 1):
                for other in (-1, 1):
                    up, down, across = (1 - i) * one, i * one + k * other, (1 - k) * other
                    value = _difference(octave, layer + up, row + down, column + across)
                    cross += one * other * value / 4
            gradient = gradient[1], gradient[2], (more - less) / 2
            curvatures = curvatures[1], curvatures[2], more + less - 2 * middle
            mixed = mixed[1], mixed[2], cross
        dx, dy, ds = gradient
        xx, yy, ss = curvatures
        ys, xs, xy = mixed
        a, b, c = yy * ss - ys * ys, xs * ys - xy * ss, xy * ys - xs * yy  # cofactors
        d, e, area = xx * ss - xs * xs, xy * xs - xx * ys, xx * yy - xy * xy
        volume = -(xx * a + xy * b + xs * c)
        x, y = (a * dx + b * dy + c * ds) / volume, (b * dx + d * dy + e * ds) / volume
        s = (c * dx + e * dy + area * ds) / volume
        if not abs(x) + abs(y) + abs(s) < 1e6:
            return False
        if max(abs(x), abs(y), abs(s)) < 0.5:
            peak[at, COLUMN], peak[at, ROW], peak[at, LAYER] = column + x, row + y, layer
            peak[at, SCALE] = SIGMA * 2 ** ((layer + s) / LAYERS)
            peak[at, CONTRAST] = contrast = abs(middle + (dx * x + dy * y + ds * s) / 2)
            ratio = PARAMETERS.sift_edge_ratio
            return contrast >= MIN_CONTRAST and (xx + yy) ** 2 * ratio < (ratio + 1) ** 2 * area
        column, row, layer = column + round(x), row + round(y), layer + round(s)
        margin = min(row, column, octave.shape[1] - 1 - row, octave.shape[2] - 1 - column)
        if margin < BORDER or not 1 <= layer <= LAYERS:
            return False
    return False


@kernel
def _peaks(octave: Octave) -> Matrix:
    """Where the difference of two blurs is beyond all its 26 neighbours."""
    height, width = octave.shape[1:]
    peaks = np.empty((height * width // 16, WIDTH))
    count = 0
    lines = np.empty((3, width), np.float32)
    flags = np.zeros(width // 8 + 1, np.uint64)
    flagged = flags.view(np.uint8)  # so that eight columns with no peak are skipped at once
    least = np.float32(MIN_CONTRAST / 2)
    for layer in range(1, LAYERS + 1):
        for row in range(BORDER - 2, height - BORDER):
            above, here, below = lines[(row - 1) % 3], lines[row % 3], lines[(row + 1) % 3]
            sharp, blurred = octave[layer, row + 1], octave[layer + 1, row + 1]
            for c in range(width):
                below[c] = blurred[c] - sharp[c]
            if row < BORDER:
                continue
            for c in range(width - 2):  # within the layer first, which is vectorised
                high, low = max(least, here[c], here[c + 2]), min(-least, here[c], here[c + 2])
                high = max(high, above[c], above[c + 1], above[c + 2])
                high = max(high, below[c], below[c + 1], below[c + 2])
                low = min(low, above[c], above[c + 1], above[c + 2])
                low = min(low, below[c], below[c + 1], below[c + 2])
                flagged[c + 1] = (here[c + 1] >= high) | (here[c + 1] <= low)
            for eight in range(flags.size):
                for column in range(8 * eight, 8 * eight + 8 if flags[eight] else 0):
                    inside = BORDER <= column < width - BORDER and count < len(peaks)
                    if not (flagged[column] and inside):
                        continue
                    extreme = _is_scale_extremum(octave, layer, row, column)
                    if extreme and _interpolate_peak(octave, layer, row, column, peaks, count):
                        count += 1
    return peaks[:count].copy()


@kernel
def _orientations(octave: Octave, peaks: Matrix) -> Indices:
    """How many directions stand out among the gradients round each peak."""
    height, width = octave.shape[1:]
    counts = np.zeros(len(peaks), np.int64)
    sums, smooth, window = np.empty(DIRECTIONS), np.empty(DIRECTIONS), np.empty(2 * VECTOR)
    for n in range(len(peaks)):
        picture = octave[int(peaks[n, LAYER])]
        sigma = 1.5 * peaks[n, SCALE]
        column, row = round(peaks[n, COLUMN]), round(peaks[n, ROW])
        radius = round(3 * sigma)
        for k in range(radius + 1):
            window[k] = math.exp(-0.5 * (k / sigma) ** 2)
        sums[:] = 0.0
        for r in range(max(row - radius, 1), min(row + radius + 1, height - 1)):
            for c in range(max(column - radius, 1), min(column + radius + 1, width - 1)):
                x, y = picture[r, c + 1] - picture[r, c - 1], picture[r - 1, c] - picture[r + 1, c]
                direction = (
                    int(orientation_of(x, y) * (DIRECTIONS / ORIENTATIONS) + 0.5) % DIRECTIONS
                )
                sums[direction] += (
                    np.sqrt(x * x + y * y) * window[abs(r - row)] * window[abs(c - column)]
                )
        most = 0.0
        for k in range(DIRECTIONS):  # shifted by two bins, which does not change the count
            smooth[k] = sums[k] + sums[k - 4] + 4 * (sums[k - 1] + sums[k - 3]) + 6 * sums[k - 2]
            most = max(most, smooth[k])
        for k in range(DIRECTIONS):
            is_peak = smooth[k - 1] > max(smooth[k], smooth[k - 2])
            if is_peak and smooth[k - 1] >= SECOND_PEAK * most:
                counts[n] += 1
    return counts


@borrowing
def _shares(offset: float) -> tuple[int, np.float32, np.float32]:
    """The first of the two cells at `offset` cells from the middle, and the weights of both.

    Cell 0 lies just outside the descriptor.
    """
    place = offset + (CELLS + 1) / 2
    weight = math.exp(-2 * (offset / CELLS) ** 2)
    cell = min(int(place), CELLS)
    return cell, np.float32(weight * (cell + 1 - place)), np.float32(weight * (place - cell))


@borrowing
def _bin_row(picture: Field, row: int, first: int, count: int, work: Field) -> None:
    """Bin the gradients along part of a row, each into ORIENTATIONS zeros of `work[0]`."""
    line, magnitudes, orientations = work[0], work[1], work[2]
    above, here, below = (
        picture[row - 1, first:],
        picture[row, first - 1 :],
        picture[row + 1, first:],
    )
    # Whole vectors are quicker than their parts. The overrun is still inside the octave.
    for c in range((count + VECTOR - 1) // VECTOR * VECTOR):
        x, y = here[c + 2] - here[c], above[c] - below[c]
        magnitudes[c], orientations[c] = np.sqrt(x * x + y * y), orientation_of(x, y)
    for c in range(count):
        whole = np.int32(orientations[c])
        upper_share = magnitudes[c] * (orientations[c] - np.float32(whole))
        line[np.uint64(c * ORIENTATIONS + whole % ORIENTATIONS)] = magnitudes[c] - upper_share
        line[np.uint64(c * ORIENTATIONS + (whole + 1) % ORIENTATIONS)] = upper_share


@borrowing
def _add_line(line: Values, count: int, offset: float, sums: Field) -> None:
    """Move `line`, which is `offset` cells below the middle, into its two rows of `sums`."""
    band, first_weight, second_weight = _shares(offset)
    upper, lower = sums[band], sums[band + 1]
    for i in range((count + VECTOR - 1) // VECTOR * VECTOR * ORIENTATIONS):
        upper[i] += first_weight * line[i]
        lower[i] += second_weight * line[i]
        line[i] = 0


@kernel
def _histograms(octave: Octave, peaks: Matrix) -> Field:
    """Each gradient is interpolated trilinearly between orientations, rows and columns of cells.

    The interpolation between columns is done last, once for each column of pixels.
    """
    height, width = octave.shape[1:]
    half_width = (CELLS + 1) / 2
    results = np.zeros((len(peaks), CELLS + 2, CELLS + 2, ORIENTATIONS), np.float32)
    widest = int(2 * half_width * CELL * SIGMA * 2 ** (1 + 0.5 / LAYERS)) + 2 + VECTOR
    sums = np.empty((CELLS + 2, widest * ORIENTATIONS), np.float32)
    work = np.zeros((3, widest * ORIENTATIONS), np.float32)
    line = work[0]
    for n in range(len(peaks)):
        picture = octave[int(peaks[n, LAYER])]
        cell = CELL * peaks[n, SCALE]
        column, row = round(peaks[n, COLUMN]), round(peaks[n, ROW])
        radius = math.ceil(half_width * cell) - 1
        first = max(column - radius, 1)
        count = min(column + radius + 1, width - 1) - first
        sums[:] = 0
        for r in range(max(row - radius, 1), min(row + radius + 1, height - 1)):
            _bin_row(picture, r, first, count, work)
            _add_line(line, count, (r - row) / cell, sums)
        for c in range(count):
            band, first_weight, second_weight = _shares((first + c - column) / cell)
            for r in range(1, CELLS + 1):
                for k in range(ORIENTATIONS):
                    value = sums[r, np.uint64(c * ORIENTATIONS + k)]
                    results[n, r, np.uint64(band), k] += first_weight * value
                    results[n, r, np.uint64(band + 1), k] += second_weight * value
    return results[:, 1:-1, 1:-1].copy().reshape(len(peaks), LENGTH)
