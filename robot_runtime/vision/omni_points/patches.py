"""Square patches of a mirror picture: cut out under an affine warp, and found again.

A picture is NaN wherever it does not show the world, and those samples are left out. A warp takes
offsets in a patch to offsets in the picture.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector, array_of, borrowing, kernel, summing_kernel
from robot_runtime.geometry.cholesky import factorise, solve_factorised

Line = Annotated[NDArray[np.float32], array_of(np.float32, 1)]
Plane = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Patches = Annotated[NDArray[np.float32], array_of(np.float32, 3)]
Warps = Annotated[NDArray[np.float64], array_of(np.float64, 3)]

SHIFT, AFFINE = 4, 8  # unknowns: the shift, gain and offset of grey, and then the warp
GREY = 2  # the row of the slopes in the gain, which is the template itself
LIKENESS, VARIANCE, SEEN = range(3)  # columns of what `align` returns
MOST_ROUNDS = 12
# A corner looks the same at any scale, so the warp is held to its guess with this share of the
# weight that the picture gives to the shift.
STIFFNESS = 0.3


@borrowing
def _fill(picture: Plane, centre: Vector, warp: Matrix, patch: Plane) -> None:
    size, rows, columns = patch.shape[0], picture.shape[0] - 1, picture.shape[1] - 1
    half = (size - 1) / 2
    for r in range(size):
        for c in range(size):
            x = centre[0] + warp[0, 0] * (c - half) + warp[0, 1] * (r - half)
            y = centre[1] + warp[1, 0] * (c - half) + warp[1, 1] * (r - half)
            if not (0 <= x < columns and 0 <= y < rows):
                patch[r, c] = np.nan
                continue
            i, j, one = np.uint32(y), np.uint32(x), np.uint32(1)
            upper = picture[i, j] + (x - j) * (picture[i, j + one] - picture[i, j])
            lower = picture[i + one, j] + (x - j) * (
                picture[i + one, j + one] - picture[i + one, j]
            )
            patch[r, c] = upper + (y - i) * (lower - upper)


@kernel
def cut(picture: Plane, centres: Matrix, warps: Warps, size: int) -> Patches:
    patches = np.empty((len(centres), size, size), np.float32)
    for n in range(len(centres)):
        _fill(picture, centres[n], warps[n], patches[n])
    return patches


@borrowing
def _linearise(template: Plane, patch: Plane, window: Plane, slopes: Plane, weights: Line) -> None:
    """Each sample's slopes and weight, which are zero where either patch is hidden."""
    size = len(patch)
    half = (size - 1) / 2
    for r in range(size):
        for c in range(size):
            across = (template[r + 1, c + 2] - template[r + 1, c]) / 2
            down = (template[r + 2, c + 1] - template[r, c + 1]) / 2
            grey, i = template[r + 1, c + 1], r * size + c
            weights[i] = window[r, c]
            if math.isnan(across + down + grey + patch[r, c]):
                across = down = grey = weights[i] = 0.0
            slopes[0, i], slopes[1, i], slopes[GREY, i], slopes[3, i] = across, down, grey, 1.0
            slopes[4, i], slopes[5, i] = across * (c - half), across * (r - half)
            slopes[6, i], slopes[7, i] = down * (c - half), down * (r - half)


@borrowing
def _compare(template: Line, patch: Line, weights: Line) -> tuple[float, float, float]:
    """The correlation, the template's variance, and the weight of what was compared."""
    total = a = b = aa = bb = ab = 0.0
    for i in range(patch.size):
        old, new, weight = np.float64(template[i]), np.float64(patch[i]), weights[i]
        if not math.isnan(new):
            total, a, b = total + weight, a + weight * old, b + weight * new
            aa, bb, ab = aa + weight * old * old, bb + weight * new * new, ab + weight * old * new
    aa, bb, ab = aa - a * a / total, bb - b * b / total, ab - a * b / total
    return ab / math.sqrt(aa * bb), aa / total, total


@summing_kernel
def align(
    picture: Plane, templates: Patches, centres: Matrix, warps: Warps, unknowns: int, settled: float
) -> Matrix:
    """Inverse compositional Lucas-Kanade. Moves `centres`, and with AFFINE `warps`, in place.

    A template has a border of one, for its gradient. Each row of the result has the correlation,
    the variance of the centre along its worst axis, and the share of the patch that is in view.
    """
    size = templates.shape[1] - 2
    half, window, whole = (size - 1) / 2, np.empty((size, size), np.float32), 0.0
    for r in range(size):
        for c in range(size):
            window[r, c] = math.exp(-1.2 * ((r - half) ** 2 + (c - half) ** 2) / half**2)
            whole += window[r, c]
    patch, slopes = np.empty_like(window), np.empty((AFFINE, size * size), np.float32)
    values, grey = patch.reshape(size * size), slopes[GREY]
    weights, errors = np.empty_like(values), np.empty_like(values)
    normal, step, bent = np.empty((unknowns, unknowns)), np.empty(unknowns), np.empty(unknowns)
    results = np.zeros((len(centres), 3))
    for n in range(len(centres)):
        centre, warp = centres[n], warps[n]
        _fill(picture, centre, warp, patch)
        _linearise(templates[n], patch, window, slopes, weights)
        for a in range(unknowns):
            bent[a] = 0.0
            for b in range(a + 1):
                total = np.float32(0)
                for i in range(values.size):
                    total += weights[i] * slopes[a, i] * slopes[b, i]
                normal[a, b] = total
        stiffness = STIFFNESS * (normal[0, 0] + normal[1, 1]) / 2
        for a in range(SHIFT, unknowns):
            normal[a, a] += stiffness
        for a in range(2):  # so that a patch with one edge does not race along it
            normal[a, a] += 0.02 * stiffness
        if normal[3, 3] < 0.3 * whole or not factorise(normal):
            continue
        gain, offset = 1.0, 0.0
        for _ in range(MOST_ROUNDS):
            for i in range(values.size):
                error = weights[i] * (np.float32(gain) * values[i] + np.float32(offset) - grey[i])
                errors[i] = np.float32(0) if math.isnan(error) else error
            for a in range(unknowns):
                total = np.float32(0)
                for i in range(values.size):
                    total += slopes[a, i] * errors[i]
                step[a] = total - (stiffness * bent[a] if a >= SHIFT else 0.0)
            solve_factorised(normal, step)
            stronger = min(max(1 + step[GREY], 0.7), 1.4)
            gain, offset = gain / stronger, (offset - step[3]) / stronger
            for r in range(2):
                across, down = warp[r, 0], warp[r, 1]
                centre[r] -= across * step[0] + down * step[1]
                if unknowns == AFFINE:
                    warp[r, 0] -= across * step[4] + down * step[6]
                    warp[r, 1] -= across * step[5] + down * step[7]
            for a in range(unknowns):
                bent[a] += step[a]
            if step[0] ** 2 + step[1] ** 2 < settled**2:
                break
            _fill(picture, centre, warp, patch)
        likeness, contrast, seen = _compare(grey, values, weights)
        if not likeness > 0:
            continue
        worst = 0.0
        for a in range(2):
            for b in range(unknowns):
                step[b] = a == b
            solve_factorised(normal, step)
            worst = max(worst, step[a] + abs(step[1 - a]))
        results[n, LIKENESS], results[n, SEEN] = likeness, seen / whole
        results[n, VARIANCE] = worst * contrast * max(1 - likeness**2, 0.0)
    return results
