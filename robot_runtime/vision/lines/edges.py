"""Hesch and Trawny's chain up to the column histogram, fused into two passes.

Inner loops index forward from zero over row slices: numba then drops its checks for negative
indices, and LLVM vectorises them.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, Picture, array_of, inlined, kernel, summing_kernel
from robot_runtime.lanes import GATHERED, gather, prefetch
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, WEDGE

Offsets = Annotated[NDArray[np.uint32], array_of(np.uint32, 2)]
OffsetList = Annotated[NDArray[np.uint32], array_of(np.uint32, 1)]
Shorts = Annotated[NDArray[np.int16], array_of(np.int16, 2)]

STEP_RESPONSE = 80  # the gradient at a sharp step of one grey level
MIN_THRESHOLD = PARAMETERS.min_contrast_grey * STEP_RESPONSE


@kernel
def unwrap(image: Picture, wedges: Offsets, needed: OffsetList, panorama: Canvas) -> None:
    """Gather the nearest pixel for each cell."""
    source = image.ravel()
    rows, width = panorama.shape
    # A new frame is not in the cache, and no processor foresees reading in circles.
    prefetched = min(needed.size, 256)
    per_row = needed.size // (wedges.shape[0] * rows) + 1
    for k in range(prefetched):
        prefetch(source, needed[k])
    for wedge in range(wedges.shape[0]):
        first = min(wedge * WEDGE, width - WEDGE)
        for row in range(rows):
            for _ in range(min(per_row, needed.size - prefetched)):
                prefetch(source, needed[np.uint64(prefetched)])
                prefetched += 1
            at, to = (wedge * rows + row) * WEDGE, row * width + first
            for i in range(0, WEDGE, GATHERED):
                gather(source, wedges, at + i, panorama, to + i)


@summing_kernel
def differentiate(panorama: Canvas, usable: Canvas, gradient: Shorts) -> tuple[float, float]:
    """A 5x5 Gaussian and Sobel's x mask, as one separable 7x7 filter.

    `gradient` keeps one column of margin at each end. Returns the edge threshold (the mean of
    the gradient's magnitude plus its deviation) and the mean brightness.
    """
    rows, columns = usable.shape
    smooth = np.empty(columns + 2 * MARGIN, np.int16)
    count = total = brightness = 0
    squares = 0.0
    for row in range(rows):
        at, last = THINNING * row, panorama.shape[0] - 1
        a, b, c = panorama[max(at - 3, 0)], panorama[max(at - 2, 0)], panorama[max(at - 1, 0)]
        d, e = panorama[at], panorama[min(at + 1, last)]
        f, g = panorama[min(at + 2, last)], panorama[min(at + 3, last)]
        for i in range(smooth.size):
            weighted = a[i] + g[i] + 6 * (b[i] + f[i]) + 15 * (c[i] + e[i]) + 20 * d[i]
            smooth[i] = np.int16(weighted) >> 3  # keeps the next sum within 16 bits
        out = gradient[row]
        for i in range(columns + 2):
            far, middle = smooth[i + 6] - smooth[i], smooth[i + 5] - smooth[i + 1]
            out[i] = far + 4 * middle + 5 * (smooth[i + 4] - smooth[i + 2])
        if row % 2 == 0:  # plenty for a mean and a deviation
            allowed = usable[row]
            row_count = row_total = row_brightness = row_squares = np.float32(0)
            for i in range(columns):
                weight = np.float32(allowed[i])
                magnitude = weight * abs(np.float32(out[i + 1]))
                row_count += weight
                row_total += magnitude
                row_squares += magnitude * magnitude
                row_brightness += weight * np.float32(d[i + MARGIN])
            count, total = count + int(row_count), total + int(row_total)
            brightness, squares = brightness + int(row_brightness), squares + float(row_squares)
    count = max(count, 1)
    mean = total / count
    deviation = math.sqrt(max(squares / count - mean * mean, 0.0))
    return max(mean + deviation, MIN_THRESHOLD), brightness / count


@inlined
def is_peak(before: np.int16, here: np.int16, after: np.int16, threshold: np.int16) -> np.bool_:
    """Non-maximum suppression along a row; a plateau counts once."""
    return (here >= threshold) & (here >= before) & (here > after)


@summing_kernel
def edge_width(gradient: Shorts, usable: Canvas, threshold: float) -> float:
    """The deviation, in columns, of the Gaussian that best matches the strong edges' profile.

    The profile is the share of the gradient that is left three columns from each peak, in the
    outer rows, where a column is widest. Zero if there is no edge.
    """
    rows, columns = usable.shape
    level = np.int16(math.ceil(threshold))
    peaks = flanks = np.float32(0)
    for row in range(rows // 2, rows, 4):
        values, allowed = gradient[row], usable[row]
        for i in range(columns - 4):
            here = np.int16(abs(values[i + 3]))
            before, after = np.int16(abs(values[i + 2])), np.int16(abs(values[i + 4]))
            weight = np.float32(allowed[i + 2] & is_peak(before, here, after, level))
            weight *= np.float32(values[i + 3])
            peaks += weight * np.float32(values[i + 3])
            # A thin line's other side has the opposite sign, and is no part of this edge.
            flanks += max(weight * np.float32(values[i]), np.float32(0))
            flanks += max(weight * np.float32(values[i + 6]), np.float32(0))
    if peaks == 0:
        return 0.0
    return math.sqrt(-4.5 / math.log(min(max(float(flanks / peaks) / 2, 1e-3), 0.99)))
