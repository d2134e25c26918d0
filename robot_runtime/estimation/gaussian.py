"""The dense filter core: a Gaussian that is augmented, marginalised and updated in place.

The state is made of cells of two numbers. A freed cell is zeroed and reused, so nothing is ever
moved. Jacobians are sparse: row r has the values `jacobian[r]` in the columns `indices[r]`.
"""

import cmath
import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, inlined, kernel

# What a cell holds, which says how it changes when the whole map is turned or stretched.
FREE, OTHER, POINT, RAY, HEADING = range(5)  # RAY: a direction and an inverse depth
YAW = 2  # the robot's heading, whose error is the turn of the map around it
STRETCH = 3  # the relative error in the size of the map around it


class Gaussian:
    """Only the first `size` rows and columns are ever touched."""

    def __init__(self, cells: int) -> None:
        self.mean = np.zeros(2 * cells)
        self.covariance = np.zeros((2 * cells, 2 * cells))
        self.kinds = np.full(cells, FREE, np.int64)
        self.size = 0

    def compact(self, spare: int) -> "Gaussian":
        """A copy with room for only so many more cells."""
        size, copy = self.size, Gaussian(self.size // 2 + spare)
        copy.mean[:size] = self.mean[:size]
        copy.covariance[:size, :size] = self.covariance[:size, :size]
        copy.kinds[: size // 2], copy.size = self.kinds[: size // 2], size
        return copy

    def allocate(self, kind: int) -> int:
        """The first index of a new, zeroed cell."""
        cell = int(self.kinds.argmin())
        if self.kinds[cell] != FREE:
            raise OverflowError("the filter's state is full")
        self.kinds[cell] = kind
        self.size = max(self.size, 2 * cell + 2)
        return 2 * cell

    def release(self, slot: int) -> None:
        """Marginalise a cell out."""
        self.mean[slot : slot + 2] = 0
        self.covariance[slot : slot + 2, : self.size] = 0
        self.covariance[: self.size, slot : slot + 2] = 0
        self.kinds[slot // 2] = FREE
        while self.size and self.kinds[self.size // 2 - 1] == FREE:
            self.size -= 2

    def assign(
        self, slot: int, value: Vector, sources: Indices, jacobian: Matrix, noise: Matrix
    ) -> None:
        """Set the numbers from `slot` on to a function of `sources`, which may include them.

        This is prediction, cloning and augmentation alike. It costs rows, not the whole matrix.
        """
        self.mean[slot : slot + value.size] = value
        _transform(self.covariance, self.size, slot, sources, jacobian, noise)

    def define_stretch(self, points: Indices) -> None:
        """Let STRETCH be the error in the spread of these cells, for the next invariant update."""
        _define_stretch(self.mean, self.covariance, self.size, points)

    def update(
        self, indices: IndexRows, jacobian: Matrix, residual: Vector, noise: Vector, invariant: bool
    ) -> None:
        """Fuse independent scalar measurements at once."""
        _update(
            self.mean, self.covariance, self.kinds, self.size,
            indices, jacobian, residual, noise, invariant,
        )  # fmt: skip


@kernel
def _transform(
    covariance: Matrix, size: int, slot: int, sources: Indices, jacobian: Matrix, noise: Matrix
) -> None:
    count = jacobian.shape[0]
    rows, corner = np.zeros((count, size)), np.empty((count, count))
    for r in range(count):
        row = rows[r]
        for k in range(sources.size):
            source, weight = covariance[sources[k]], jacobian[r, k]
            for i in range(size):
                row[i] += weight * source[i]
        for c in range(r + 1):
            total = noise[r, c]
            for k in range(sources.size):
                total += row[sources[k]] * jacobian[c, k]
            corner[r, c] = corner[c, r] = total
    for r in range(count):
        for c in range(count):
            rows[r, slot + c] = corner[r, c]
        for i in range(size):
            covariance[slot + r, i] = covariance[i, slot + r] = rows[r, i]


@kernel
def _define_stretch(mean: Vector, covariance: Matrix, size: int, points: Indices) -> None:
    sources, weights = np.empty(2 * points.size, np.int64), np.empty((1, 2 * points.size))
    spread = 1e-4  # m²: points that all but coincide have no size to speak of
    for axis in range(2):
        middle = 0.0
        for slot in points:
            middle += mean[slot + axis] / points.size
        for index, slot in enumerate(points):
            offset = mean[slot + axis] - middle
            sources[2 * index + axis], weights[0, 2 * index + axis] = slot + axis, offset
            spread += offset * offset
    for index in range(sources.size):
        weights[0, index] /= spread
    _transform(covariance, size, STRETCH, sources, weights, np.zeros((1, 1)))
    if covariance[STRETCH, STRETCH] > 0.5**2:  # nor have points that are less sure than apart
        _transform(covariance, size, STRETCH, sources[:0], weights, np.zeros((1, 1)))
    mean[STRETCH] = 0.0


@kernel
def project(covariance: Matrix, indices: IndexRows, jacobian: Matrix) -> Matrix:
    """H P Hᵀ."""
    count, width = indices.shape
    result = np.empty((count, count))
    for r in range(count):
        for c in range(r + 1):
            total = 0.0
            for a in range(width):
                if jacobian[r, a] != 0:
                    row, inner = covariance[indices[r, a]], 0.0
                    for b in range(width):
                        inner += row[np.uint64(indices[c, b])] * jacobian[c, b]
                    total += jacobian[r, a] * inner
            result[r, c] = result[c, r] = total
    return result


@kernel
def whitener(projected: Matrix, noise: Vector) -> Matrix:
    """The inverse of the Cholesky factor of `projected` plus the diagonal `noise`."""
    count = noise.size
    factor, inverse = np.zeros((count, count)), np.zeros((count, count))
    for r in range(count):
        for c in range(r + 1):
            total = projected[r, c]
            for k in range(c):
                total -= factor[r, k] * factor[c, k]
            # Rounding can make a perfectly known direction's variance slightly negative.
            pivot = math.sqrt(max(total, 0.0) + noise[r])
            factor[r, c] = pivot if c == r else total / factor[c, c]
        inverse[r, r] = 1 / factor[r, r]
        for k in range(r):
            weight = factor[r, k] / factor[r, r]
            for c in range(k + 1):
                inverse[r, c] -= weight * inverse[k, c]
    return inverse


@kernel
def solve(whiten: Matrix, vector: Vector) -> Vector:
    """S⁻¹ times `vector`, given the whitener of S."""
    result = np.zeros(vector.size)
    for r in range(vector.size):
        total = 0.0
        for c in range(r + 1):
            total += whiten[r, c] * vector[c]
        for c in range(r + 1):
            result[c] += whiten[r, c] * total
    return result


@inlined
def _subtract_products(covariance: Matrix, size: int, left: Matrix, right: Matrix) -> None:
    """P -= leftᵀ right on the lower triangle, then mirrored. Both have a multiple of 4 rows."""
    for r in range(0, size, 2):
        upper, lower = covariance[r], covariance[r + 1]
        for k in range(0, left.shape[0], 4):
            a, b, c, d = right[k], right[k + 1], right[k + 2], right[k + 3]
            ua, ub, uc, ud = left[k, r], left[k + 1, r], left[k + 2, r], left[k + 3, r]
            s = r + 1
            la, lb, lc, ld = left[k, s], left[k + 1, s], left[k + 2, s], left[k + 3, s]
            for i in range(r + 2):
                va, vb, vc, vd = a[i], b[i], c[i], d[i]
                upper[i] -= ua * va + ub * vb + uc * vc + ud * vd
                lower[i] -= la * va + lb * vb + lc * vc + ld * vd
    for start in range(0, size, 16):  # in strips, so that the columns read stay in cache
        for r in range(min(start + 16, size)):
            row = covariance[r]
            for c in range(max(start, r + 1), min(start + 16, size)):
                row[np.uint64(c)] = covariance[np.uint64(c), r]


@kernel
def bend(kinds: Indices, step: Vector) -> None:
    """Turn a tangent `step` into the change that it makes: the exponential map of Sim(2)."""
    twist, stretch = complex(step[STRETCH], step[YAW]), step[STRETCH]
    spiral = (cmath.exp(twist) - 1) / twist if abs(twist) > 1e-6 else 1 + twist / 2
    shrink = -math.expm1(-stretch) / stretch if stretch else 1.0
    for x in range(0, step.size, 2):
        if kinds[x // 2] == POINT:
            moved = spiral * complex(step[x], step[x + 1])
            step[x], step[x + 1] = moved.real, moved.imag
        elif kinds[x // 2] == RAY:
            step[x + 1] *= shrink


@inlined
def _carry_errors(
    covariance: Matrix, kinds: Indices, step: Vector, left: Matrix, right: Matrix, count: int
) -> None:
    """Four more rows, that carry the covariance along with the mean.

    Bearings see neither a turn nor a stretch of the whole map. Those two directions move with
    the mean, and a covariance left behind would let later bearings seem to measure them. So
    P <- A P Aᵀ, where A adds each direction's change times the error in YAW or STRETCH.
    """
    size, axes = step.size, (YAW, STRETCH)
    changes, columns = right[count : count + 2], right[count + 2 : count + 4]
    for x in range(0, size, 2):
        if kinds[x // 2] == POINT:
            changes[0, x], changes[0, x + 1] = -step[x + 1], step[x]
            changes[1, x], changes[1, x + 1] = step[x], step[x + 1]
        elif kinds[x // 2] == RAY:
            changes[1, x + 1] = -step[x + 1]
    for k in range(2):
        column = columns[k]
        for i in range(size):
            column[i] = covariance[axes[k], i]
        for r in range(count):
            gain, weight = right[r], right[r, axes[k]]
            for i in range(size):
                column[i] -= weight * gain[i]
        with_yaw, with_stretch = column[YAW] / 2, column[STRETCH] / 2
        for i in range(size):
            column[i] += with_yaw * changes[0, i] + with_stretch * changes[1, i]
            left[count + k, i], left[count + 2 + k, i] = -column[i], -changes[k, i]


@kernel
def _update(
    mean: Vector,
    covariance: Matrix,
    kinds: Indices,
    size: int,
    indices: IndexRows,
    jacobian: Matrix,
    residual: Vector,
    noise: Vector,
    invariant: bool,
) -> None:
    count = residual.size
    whiten = whitener(project(covariance, indices, jacobian), noise)
    cross = np.zeros((count, size))
    right = np.zeros(((count + 7) // 4 * 4, size))  # the whitened gain, and four more rows
    step = np.zeros(size)
    for r in range(count):
        row, gain, whitened = cross[r], right[r], 0.0
        for k in range(indices.shape[1]):
            source, weight = covariance[indices[r, k]], jacobian[r, k]
            if weight != 0:
                for i in range(size):
                    row[i] += weight * source[i]
        for c in range(r + 1):
            source, weight = cross[c], whiten[r, c]
            whitened += weight * residual[c]
            for i in range(size):
                gain[i] += weight * source[i]
        for i in range(size):
            step[i] += whitened * gain[i]
    left = right.copy()
    if invariant:
        bend(kinds, step)
        _carry_errors(covariance, kinds, step, left, right, count)
    _subtract_products(covariance, size, left, right)
    for i in range(size):
        mean[i] += step[i]
