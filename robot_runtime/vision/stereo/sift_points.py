"""Lowe's SIFT points and their upright descriptors.

They are OpenCV's, but for rounding, so stored maps hold either. OpenCV orients every peak, kept or
not, and must blur the picture a second time to describe points upright.
"""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, borrowing, kernel
from robot_runtime.vision.gradients import SLANTS, slant_of
from robot_runtime.vision.stereo.octaves import LAYERS, SIGMA, Octave
from robot_runtime.vision.stereo.patches import Field, Values
from robot_runtime.vision.stereo.rectified import Grey

FAINTEST = 0.012 * 255 / LAYERS  # grey levels between two blurs
EDGE = 10.0  # the largest ratio of a point's two curvatures
BORDER, MOST_MOVES = 5, 5
DIRECTIONS, RIVAL = 36, 0.8  # bins of an orientation; the share of the best that a second has
VECTOR = 16  # numbers in the widest register
CELLS, CELL = 4, 3.0  # across a descriptor, and the sigmas across each
LENGTH = CELLS * CELLS * SLANTS
UNIT, STRONGEST = 512, 0.2  # a descriptor's length, and the most of it in one number
# A peak's columns: where it is in its octave, the nearest layer, its sigma there and its contrast.
COLUMN, ROW, LAYER, SCALE, CONTRAST, WIDTH = range(6)


def points_in(octaves: list[Octave], seen: Grey | None, most: int) -> tuple[Matrix, Field]:
    """Rows of column, row and size for the strongest, and their descriptors.

    As in OpenCV, a point counts towards `most` once for each orientation that it might be given.
    """
    found = [_peaks(octave) for octave in octaves]
    peaks, numbers = np.vstack(found), np.repeat(range(len(found)), list(map(len, found)))
    places = peaks[:, [COLUMN, ROW, SCALE]] * (1, 1, 2) * 2.0 ** (numbers[:, None] - 1)
    # Two candidates may settle on one peak.
    chosen = np.unique(places[:, 0] + 1j * places[:, 1], return_index=True)[1]
    strongest = np.argsort(-peaks[chosen, CONTRAST], kind="stable")[:most]
    shares, ranked = np.empty(len(strongest), np.int64), chosen[strongest]
    for number, octave in enumerate(octaves):
        own = numbers[ranked] == number
        shares[own] = _orientations(octave, peaks[ranked[own]])
    chosen = chosen[np.sort(strongest[(shares > 0) & (shares.cumsum() - shares < most)])]
    if seen is not None:
        columns, rows = (places[chosen, :2] + 0.5).astype(np.int64).T
        chosen = chosen[seen[rows, columns] > 0]
    counts = np.empty((len(chosen), LENGTH), np.float32)
    for number, octave in enumerate(octaves):
        own = numbers[chosen] == number
        counts[own] = _histograms(octave, peaks[chosen[own]])
    counts = np.minimum(counts, STRONGEST * np.linalg.norm(counts, axis=1, keepdims=True))
    counts *= UNIT / np.maximum(np.linalg.norm(counts, axis=1, keepdims=True), 1e-6)
    return places[chosen], np.minimum(counts.round(), 255)


@borrowing
def _difference(octave: Octave, layer: int, row: int, column: int) -> float:
    r, c = np.uint64(row), np.uint64(column)
    return float(octave[np.uint64(layer + 1), r, c] - octave[np.uint64(layer), r, c])


@borrowing
def _tops_scales(octave: Octave, layer: int, row: int, column: int) -> bool:
    """Whether it is further from zero than its neighbours in the layers either side."""
    middle = _difference(octave, layer, row, column)
    for down in (0, -1, 1):
        for across in (0, -1, 1):
            finer = _difference(octave, layer - 1, row + down, column + across)
            coarser = _difference(octave, layer + 1, row + down, column + across)
            if min((middle - finer) * middle, (middle - coarser) * middle) < 0:
                return False
    return True


@borrowing
def _settle(octave: Octave, layer: int, row: int, column: int, peak: Matrix, at: int) -> bool:
    """Fit a parabola in place and scale, and go to its top. Fills `peak[at]` if that is sound."""
    for _ in range(MOST_MOVES):
        middle = _difference(octave, layer, row, column)
        slopes, curves = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        twists = (0.0, 0.0, 0.0)  # of the two axes other than each
        for i, j, k in ((0, 0, 1), (0, 1, 0), (1, 0, 0)):  # columns, rows, layers
            more = _difference(octave, layer + i, row + j, column + k)
            less = _difference(octave, layer - i, row - j, column - k)
            twist = 0.0
            for one in (-1, 1):
                for other in (-1, 1):
                    up, down, across = (1 - i) * one, i * one + k * other, (1 - k) * other
                    value = _difference(octave, layer + up, row + down, column + across)
                    twist += one * other * value / 4
            slopes = slopes[1], slopes[2], (more - less) / 2
            curves = curves[1], curves[2], more + less - 2 * middle
            twists = twists[1], twists[2], twist
        (dx, dy, ds), (xx, yy, ss), (ys, xs, xy) = slopes, curves, twists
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
            return contrast >= FAINTEST and (xx + yy) ** 2 * EDGE < (EDGE + 1) ** 2 * area
        column, row, layer = column + round(x), row + round(y), layer + round(s)
        margin = min(row, column, octave.shape[1] - 1 - row, octave.shape[2] - 1 - column)
        if margin < BORDER or not 1 <= layer <= LAYERS:
            return False
    return False


@kernel
def _peaks(octave: Octave) -> Matrix:
    """Where the difference of two blurs is beyond all its 26 neighbours."""
    height, width = octave.shape[1:]
    peaks, count = np.empty((height * width // 16, WIDTH)), 0
    lines, flags = np.empty((3, width), np.float32), np.zeros(width // 8 + 1, np.uint64)
    flagged, least = flags.view(np.uint8), np.float32(FAINTEST / 2)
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
                    if flagged[column] and inside and _tops_scales(octave, layer, row, column):
                        count += _settle(octave, layer, row, column, peaks, count)
    return peaks[:count].copy()


@kernel
def _orientations(octave: Octave, peaks: Matrix) -> Indices:
    """How many directions stand out among the gradients round each peak."""
    (height, width), counts = octave.shape[1:], np.zeros(len(peaks), np.int64)
    sums, smooth, window = np.empty(DIRECTIONS), np.empty(DIRECTIONS), np.empty(2 * VECTOR)
    for n in range(len(peaks)):
        picture, sigma = octave[int(peaks[n, LAYER])], 1.5 * peaks[n, SCALE]
        column, row, radius = round(peaks[n, COLUMN]), round(peaks[n, ROW]), round(3 * sigma)
        for k in range(radius + 1):
            window[k] = math.exp(-0.5 * (k / sigma) ** 2)
        sums[:], most = 0.0, 0.0
        for r in range(max(row - radius, 1), min(row + radius + 1, height - 1)):
            for c in range(max(column - radius, 1), min(column + radius + 1, width - 1)):
                x, y = picture[r, c + 1] - picture[r, c - 1], picture[r - 1, c] - picture[r + 1, c]
                way = int(slant_of(x, y) * (DIRECTIONS / SLANTS) + 0.5) % DIRECTIONS
                sums[way] += np.sqrt(x * x + y * y) * window[abs(r - row)] * window[abs(c - column)]
        for k in range(DIRECTIONS):  # two places on, which no count notices
            smooth[k] = sums[k] + sums[k - 4] + 4 * (sums[k - 1] + sums[k - 3]) + 6 * sums[k - 2]
            most = max(most, smooth[k])
        for k in range(DIRECTIONS):
            counts[n] += max(smooth[k], smooth[k - 2]) < smooth[k - 1] >= RIVAL * most
    return counts


@borrowing
def _shares(offset: float) -> tuple[int, np.float32, np.float32]:
    """For so many cells from the middle: the cell before, counted from one outside the descriptor,
    and the weights of that and the next."""
    place, weight = offset + (CELLS + 1) / 2, math.exp(-2 * (offset / CELLS) ** 2)
    cell = min(int(place), CELLS)
    return cell, np.float32(weight * (cell + 1 - place)), np.float32(weight * (place - cell))


@borrowing
def _count_slants(picture: Field, row: int, first: int, count: int, work: Field) -> None:
    """The gradients along part of a row, as SLANTS numbers each, into the zeros of `work[0]`."""
    line, sizes, slants = work[0], work[1], work[2]
    above, here, below = (
        picture[row - 1, first:],
        picture[row, first - 1 :],
        picture[row + 1, first:],
    )
    # Whole vectors are quicker than their parts. What they overrun is still in the octave.
    for c in range((count + VECTOR - 1) // VECTOR * VECTOR):
        x, y = here[c + 2] - here[c], above[c] - below[c]
        sizes[c], slants[c] = np.sqrt(x * x + y * y), slant_of(x, y)
    for c in range(count):
        whole = np.int32(slants[c])
        over = sizes[c] * (slants[c] - np.float32(whole))
        line[np.uint64(c * SLANTS + whole % SLANTS)] = sizes[c] - over
        line[np.uint64(c * SLANTS + (whole + 1) % SLANTS)] = over


@borrowing
def _add_line(line: Values, count: int, offset: float, sums: Field) -> None:
    """Move `line`, which is so many cells below the middle, into its two rows of `sums`."""
    band, early, late = _shares(offset)
    upper, lower = sums[band], sums[band + 1]
    for i in range((count + VECTOR - 1) // VECTOR * VECTOR * SLANTS):
        upper[i] += early * line[i]
        lower[i] += late * line[i]
        line[i] = 0


@kernel
def _histograms(octave: Octave, peaks: Matrix) -> Field:
    """Each gradient is shared between the two nearest slants, rows of cells and columns of cells.

    The last is done once for each column of pixels.
    """
    (height, width), reach = octave.shape[1:], (CELLS + 1) / 2
    results = np.zeros((len(peaks), CELLS + 2, CELLS + 2, SLANTS), np.float32)
    widest = int(2 * reach * CELL * SIGMA * 2 ** (1 + 0.5 / LAYERS)) + 2 + VECTOR
    sums = np.empty((CELLS + 2, widest * SLANTS), np.float32)
    work = np.zeros((3, widest * SLANTS), np.float32)
    line = work[0]
    for n in range(len(peaks)):
        picture, cell = octave[int(peaks[n, LAYER])], CELL * peaks[n, SCALE]
        column, row = round(peaks[n, COLUMN]), round(peaks[n, ROW])
        radius = math.ceil(reach * cell) - 1
        first = max(column - radius, 1)
        count = min(column + radius + 1, width - 1) - first
        sums[:] = 0
        for r in range(max(row - radius, 1), min(row + radius + 1, height - 1)):
            _count_slants(picture, r, first, count, work)
            _add_line(line, count, (r - row) / cell, sums)
        for c in range(count):
            band, early, late = _shares((first + c - column) / cell)
            for r in range(1, CELLS + 1):
                for k in range(SLANTS):
                    value = sums[r, np.uint64(c * SLANTS + k)]
                    results[n, r, np.uint64(band), k] += early * value
                    results[n, r, np.uint64(band + 1), k] += late * value
    return results[:, 1:-1, 1:-1].copy().reshape(len(peaks), LENGTH)
