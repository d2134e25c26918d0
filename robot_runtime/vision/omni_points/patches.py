"""Square patches of a mirror picture: cut out under an affine warp, and found again.

A picture is NaN wherever it does not show the world, and those samples are left out. A warp takes
offsets in a patch to offsets in the picture.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import (
    Matrix,
    Vector,
    array_of,
    borrowing,
    inlined,
    kernel,
    spliced,
    summing_kernel,
)
from robot_runtime.geometry.cholesky import factorise, solve_factorised
from robot_runtime.vision.omni_points.parameters import PARAMETERS

Line = Annotated[NDArray[np.float32], array_of(np.float32, 1)]
Plane = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Patches = Annotated[NDArray[np.float32], array_of(np.float32, 3)]
Warps = Annotated[NDArray[np.float64], array_of(np.float64, 3)]
_Offsets = NDArray[np.uint32]  # into a flat picture

SHIFT, AFFINE = 4, 8  # unknowns: the shift, gain and offset of grey, and then the warp
GREY, OFFSET = 2, 3  # the Jacobian's rows in the gain (the template itself) and in the offset
CORRELATION, VARIANCE, VISIBLE = range(3)  # columns of what `align` returns
# Rows of a grid: each sample's place in the patch, its weight, and its place between pixels.
_ACROSS, _DOWN, _WEIGHT, _X_FRACTION, _Y_FRACTION = range(5)
_PADDING = 32  # samples: a whole number of vector registers, so that no loop has a scalar end
_IDENTITY = np.eye(2)[None]


def identity_warps(count: int) -> Warps:
    return _IDENTITY.repeat(count, axis=0)


@inlined
def _new_grid(size: int) -> tuple[Plane, _Offsets]:
    """The samples of a patch, row after row, with room for `_fill` to work in."""
    samples, half = -(-size * size // _PADDING) * _PADDING, (size - 1) / 2
    grid = np.zeros((_Y_FRACTION + 1, samples), np.float32)
    for i in range(size * size):
        x, y = i % size - half, i // size - half
        grid[_ACROSS, i], grid[_DOWN, i] = x, y
        grid[_WEIGHT, i] = math.exp(-1.2 * (x * x + y * y) / half**2)
    return grid, np.zeros(samples, np.uint32)


@borrowing
def _fill(
    picture: Plane, centre: Vector, warp: Matrix, grid: Plane, offsets: _Offsets, patch: Line
) -> None:
    """The samples are placed first and fetched afterwards, since only the placing vectorises."""
    rows, columns = picture.shape
    last_row, last_column, zero = np.float32(rows - 1), np.float32(columns - 1), np.float32(0)
    centre_x, xx, xy = np.float32(centre[0]), np.float32(warp[0, 0]), np.float32(warp[0, 1])
    centre_y, yx, yy = np.float32(centre[1]), np.float32(warp[1, 0]), np.float32(warp[1, 1])
    for i in range(len(offsets)):
        x = centre_x + (xx * grid[_ACROSS, i] + xy * grid[_DOWN, i])
        y = centre_y + (yx * grid[_ACROSS, i] + yy * grid[_DOWN, i])
        inside = (x >= zero) & (x < last_column) & (y >= zero) & (y < last_row)
        left, top = np.floor(x if inside else zero), np.floor(y if inside else zero)
        grid[_X_FRACTION, i] = x - left if inside else np.float32(np.nan)
        grid[_Y_FRACTION, i] = y - top
        offsets[i] = np.int32(top) * np.int32(columns) + np.int32(left)
    pixels, below, one = picture.flat, np.uint64(columns), np.uint64(1)
    for i in range(len(patch)):
        at = np.uint64(offsets[i])
        upper, lower = pixels[at], pixels[at + below]
        upper += grid[_X_FRACTION, i] * (pixels[at + one] - upper)
        lower += grid[_X_FRACTION, i] * (pixels[at + below + one] - lower)
        patch[i] = upper + grid[_Y_FRACTION, i] * (lower - upper)


@kernel
def cut(picture: Plane, centres: Matrix, warps: Warps, size: int) -> Patches:
    """A square patch round each centre, interpolated bilinearly."""
    patches = np.empty((len(centres), size * size), np.float32)
    grid, offsets = _new_grid(size)
    for n in range(len(centres)):
        _fill(picture, centres[n], warps[n], grid, offsets, patches[n])
    return patches.reshape(len(centres), size, size)


@borrowing
def _linearise(template: Plane, patch: Line, grid: Plane, jacobian: Plane, weights: Line) -> None:
    """Each sample's Jacobian and weight, which are zero where either patch is hidden."""
    size, half, zero = len(template) - 2, np.float32(0.5), np.float32(0)
    for r in range(size):
        for c in range(size):
            at = np.uint64(r * size + c)
            jacobian[0, at] = half * (template[r + 1, c + 2] - template[r + 1, c])
            jacobian[1, at] = half * (template[r + 2, c + 1] - template[r, c + 1])
            jacobian[GREY, at] = template[r + 1, c + 1]
    for i in range(len(patch)):
        hidden = math.isnan(jacobian[0, i] + jacobian[1, i] + jacobian[GREY, i] + patch[i])
        weights[i] = zero if hidden else grid[_WEIGHT, i]
    for a in range(GREY + 1):
        for i in range(len(patch)):
            jacobian[a, i] = jacobian[a, i] if weights[i] else zero
    for a in range(SHIFT, len(jacobian)):
        gradient, offset = np.uint64(a // 2 - 2), np.uint64(a % 2)
        for i in range(len(patch)):
            jacobian[a, i] = jacobian[gradient, i] * grid[offset, i]


@spliced
def _compare(template: Line, patch: Line, weights: Line) -> tuple[float, float, float]:
    """The correlation, the template's variance, and the weight of what was compared."""
    total = a = b = aa = bb = ab = 0.0
    for i in range(patch.size):
        hidden = math.isnan(patch[i])
        weight = 0.0 if hidden else np.float64(weights[i])
        old, new = np.float64(template[i]), 0.0 if hidden else np.float64(patch[i])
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
    grid, offsets = _new_grid(size)
    samples, whole = len(offsets), 0.0
    jacobian = np.zeros((unknowns, samples), np.float32)
    for i in range(samples):
        whole += grid[_WEIGHT, i]
        jacobian[OFFSET, i] = 1.0
    values, grey = np.zeros(samples, np.float32), jacobian[GREY]
    weights, residuals = np.zeros(samples, np.float32), np.zeros(samples, np.float32)
    hessian = np.empty((unknowns, unknowns))
    step, total_step = np.empty(unknowns), np.empty(unknowns)
    results = np.zeros((len(centres), 3))
    for n in range(len(centres)):
        centre, warp = centres[n], warps[n]
        _fill(picture, centre, warp, grid, offsets, values)
        _linearise(templates[n], values, grid, jacobian, weights)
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
            _fill(picture, centre, warp, grid, offsets, values)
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
