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
from robot_runtime.vision.omni_points.parameters import PARAMETERS

Line = Annotated[NDArray[np.float32], array_of(np.float32, 1)]
Plane = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Patches = Annotated[NDArray[np.float32], array_of(np.float32, 3)]
Warps = Annotated[NDArray[np.float64], array_of(np.float64, 3)]

SHIFT, AFFINE = 4, 8  # unknowns: the shift, gain and offset of grey, and then the warp
GREY, OFFSET = 2, 3  # the Jacobian's rows in the gain (the template itself) and in the offset
CORRELATION, VARIANCE, VISIBLE = range(3)  # columns of what `align` returns


@borrowing
def _fill(picture: Plane, centre: Vector, warp: Matrix, patch: Plane) -> None:
    size = patch.shape[0]
    rows, columns = picture.shape[0] - 1, picture.shape[1] - 1
    half = (size - 1) / 2
    for r in range(size):
        for c in range(size):
            x = centre[0] + warp[0, 0] * (c - half) + warp[0, 1] * (r - half)
            y = centre[1] + warp[1, 0] * (c - half) + warp[1, 1] * (r - half)
            if not (0 <= x < columns and 0 <= y < rows):
                patch[r, c] = np.nan
                continue
            i, j = np.uint32(y), np.uint32(x)
            below, right = i + np.uint32(1), j + np.uint32(1)
            upper = picture[i, j] + (x - j) * (picture[i, right] - picture[i, j])
            lower = picture[below, j] + (x - j) * (picture[below, right] - picture[below, j])
            patch[r, c] = upper + (y - i) * (lower - upper)


@kernel
def cut(picture: Plane, centres: Matrix, warps: Warps, size: int) -> Patches:
    """A square patch round each centre, interpolated bilinearly."""
    patches = np.empty((len(centres), size, size), np.float32)
    for n in range(len(centres)):
        _fill(picture, centres[n], warps[n], patches[n])
    return patches


@borrowing
def _linearise(
    template: Plane, patch: Plane, window: Plane, jacobian: Plane, weights: Line
) -> None:
    """Each sample's Jacobian and weight, which are zero where either patch is hidden."""
    size = len(patch)
    half = (size - 1) / 2
    for r in range(size):
        for c in range(size):
            across = (template[r + 1, c + 2] - template[r + 1, c]) / 2
            down = (template[r + 2, c + 1] - template[r, c + 1]) / 2
            grey = template[r + 1, c + 1]
            i = r * size + c
            weights[i] = window[r, c]
            if math.isnan(across + down + grey + patch[r, c]):
                across = down = grey = weights[i] = 0.0
            jacobian[0, i], jacobian[1, i] = across, down
            jacobian[GREY, i], jacobian[OFFSET, i] = grey, 1.0
            jacobian[4, i], jacobian[5, i] = across * (c - half), across * (r - half)
            jacobian[6, i], jacobian[7, i] = down * (c - half), down * (r - half)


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
    picture: Plane,
    templates: Patches,
    centres: Matrix,
    warps: Warps,
    unknowns: int,
    tolerance: float,
) -> Matrix:
    """Inverse compositional Lucas-Kanade. Updates `centres`, and with AFFINE `warps` too.

    A template has a border of one, for its gradient. Each row of the result has the correlation,
    the variance of the centre along its worst axis, and the share of the patch that is in view.
    """
    size = templates.shape[1] - 2
    half = (size - 1) / 2
    window = np.empty((size, size), np.float32)
    whole = 0.0
    for r in range(size):
        for c in range(size):
            window[r, c] = math.exp(-1.2 * ((r - half) ** 2 + (c - half) ** 2) / half**2)
            whole += window[r, c]
    patch = np.empty_like(window)
    jacobian = np.empty((AFFINE, size * size), np.float32)
    values, grey = patch.reshape(size * size), jacobian[GREY]
    weights, residuals = np.empty_like(values), np.empty_like(values)
    hessian = np.empty((unknowns, unknowns))
    step, total_step = np.empty(unknowns), np.empty(unknowns)
    results = np.zeros((len(centres), 3))
    for n in range(len(centres)):
        centre, warp = centres[n], warps[n]
        _fill(picture, centre, warp, patch)
        _linearise(templates[n], patch, window, jacobian, weights)
        for a in range(unknowns):
            total_step[a] = 0.0
            for b in range(a + 1):
                total = np.float32(0)
                for i in range(values.size):
                    total += weights[i] * jacobian[a, i] * jacobian[b, i]
                hessian[a, b] = total
        prior = PARAMETERS.warp_prior_share * (hessian[0, 0] + hessian[1, 1]) / 2
        for a in range(SHIFT, unknowns):
            hessian[a, a] += prior
        for a in range(2):
            hessian[a, a] += PARAMETERS.shift_damping_share * prior
        if hessian[OFFSET, OFFSET] < 0.3 * whole or not factorise(hessian):
            continue
        gain, offset = 1.0, 0.0
        for _ in range(PARAMETERS.max_iterations):
            for i in range(values.size):
                residual = weights[i] * (
                    np.float32(gain) * values[i] + np.float32(offset) - grey[i]
                )
                residuals[i] = np.float32(0) if math.isnan(residual) else residual
            for a in range(unknowns):
                total = np.float32(0)
                for i in range(values.size):
                    total += jacobian[a, i] * residuals[i]
                step[a] = total - (prior * total_step[a] if a >= SHIFT else 0.0)
            solve_factorised(hessian, step)
            gain_change = min(max(1 + step[GREY], 0.7), 1.4)
            gain, offset = gain / gain_change, (offset - step[OFFSET]) / gain_change
            for r in range(2):
                across, down = warp[r, 0], warp[r, 1]
                centre[r] -= across * step[0] + down * step[1]
                if unknowns == AFFINE:
                    warp[r, 0] -= across * step[4] + down * step[6]
                    warp[r, 1] -= across * step[5] + down * step[7]
            for a in range(unknowns):
                total_step[a] += step[a]
            if step[0] ** 2 + step[1] ** 2 < tolerance**2:
                break
            _fill(picture, centre, warp, patch)
        correlation, contrast, visible = _compare(grey, values, weights)
        if not correlation > 0:
            continue
        worst = 0.0
        for a in range(2):
            for b in range(unknowns):
                step[b] = int(a == b)  # a column of the identity
            solve_factorised(hessian, step)
            worst = max(worst, step[a] + abs(step[1 - a]))
        results[n, CORRELATION], results[n, VISIBLE] = correlation, visible / whole
        results[n, VARIANCE] = worst * contrast * max(1 - correlation**2, 0.0)
    return results
