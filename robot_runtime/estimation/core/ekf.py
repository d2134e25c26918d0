"""The dense filter core: a Gaussian that is augmented, marginalised and updated in place.

The state is made of cells of two numbers. A freed cell is zeroed and reused, so nothing is ever
moved. Jacobians are sparse: row r has the values `jacobian[r]` in the columns `indices[r]`.
"""

import cmath
import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.core.products import (
    add_symmetric,
    combine_rows,
    distinct,
    eliminate_row,
    multiply_lower,
    padded,
)
from robot_runtime.lanes import LANES

# What a cell holds, which says how it changes when the whole map is rotated or scaled.
FREE, OTHER, POINT, RAY, HEADING = range(5)  # RAY: a direction and an inverse depth
YAW = 2  # the robot's heading, whose error is the rotation of the map about the robot
STRETCH = 3  # the relative error in the scale of the map about the robot

_MOMENT_FLOOR = 1e-4  # m²: points that all but coincide define no scale
_MAX_SCALE_SIGMA = 0.5  # nor do points whose uncertainty rivals their distances


class Gaussian:
    """An EKF's mean and covariance. Beyond the first `size` rows and columns all is zero."""

    def __init__(self, cells: int) -> None:
        # Each row begins a cache line. An odd count of lines spreads a column over the cache sets.
        width = padded(2 * cells) | LANES
        storage = np.zeros(width * width + LANES)
        first = -storage.ctypes.data % (8 * LANES) // 8
        self.mean = np.zeros(2 * cells)
        self.covariance = storage[first : first + width * width].reshape(width, width)
        self.kinds = np.full(cells, FREE, np.int64)
        self.size = 0

    def compact(self, spare: int) -> "Gaussian":
        """A copy with room for only `spare` more cells."""
        size = self.size
        copy = Gaussian(size // 2 + spare)
        copy.mean[:size] = self.mean[:size]
        copy.covariance[:size, :size] = self.covariance[:size, :size]
        copy.kinds[: size // 2] = self.kinds[: size // 2]
        copy.size = size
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

        Prediction, cloning and augmentation all have this form. Only those rows and columns change.
        """
        self.mean[slot : slot + value.size] = value
        _transform(self.covariance, self.size, slot, sources, jacobian, noise)

    def add_products(self, one: Matrix, other: Matrix) -> None:
        """Add oneᵀ other and its transpose to the covariance. Both have a few rows of `size`."""
        left = np.zeros((2 * len(one), padded(self.size)))
        left[: len(one), : self.size], left[len(one) :, : self.size] = one, other
        _add_symmetric(self.covariance, left, np.roll(left, len(one), axis=0))

    def define_stretch(self, points: Indices) -> None:
        """Let STRETCH be the relative error in the RMS radius of these points."""
        _define_stretch(self.mean, self.covariance, self.size, points)

    def update(
        self, indices: IndexRows, jacobian: Matrix, residual: Vector, noise: Vector, invariant: bool
    ) -> None:
        """The Kalman update for independent scalar measurements with the variances `noise`.

        An `invariant` update moves the mean on Sim(2), and transports the covariance with it.
        """
        _update(
            self.mean, self.covariance, self.kinds, self.size,
            indices, jacobian, residual, noise, invariant,
        )  # fmt: skip


@kernel
def _transform(
    covariance: Matrix, size: int, slot: int, sources: Indices, jacobian: Matrix, noise: Matrix
) -> None:
    """The covariance of `Gaussian.assign`: J P in the new rows, and J P Jᵀ + Q in their corner."""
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
def _add_symmetric(covariance: Matrix, left: Matrix, right: Matrix) -> None:
    add_symmetric(covariance, left, right, left.shape[0])


@kernel
def _define_stretch(mean: Vector, covariance: Matrix, size: int, points: Indices) -> None:
    sources, weights = np.empty(2 * points.size, np.int64), np.empty((1, 2 * points.size))
    moment = _MOMENT_FLOOR
    for axis in range(2):
        centroid = 0.0
        for slot in points:
            centroid += mean[slot + axis] / points.size
        for index, slot in enumerate(points):
            offset = mean[slot + axis] - centroid
            sources[2 * index + axis] = slot + axis
            weights[0, 2 * index + axis] = offset
            moment += offset * offset
    for index in range(sources.size):
        weights[0, index] /= moment
    _transform(covariance, size, STRETCH, sources, weights, np.zeros((1, 1)))
    if covariance[STRETCH, STRETCH] > _MAX_SCALE_SIGMA**2:
        _transform(covariance, size, STRETCH, sources[:0], weights, np.zeros((1, 1)))
    mean[STRETCH] = 0.0


@inlined
def _project_cross(cross: Matrix, indices: IndexRows, jacobian: Matrix) -> Matrix:
    """H P Hᵀ from H P."""
    count, width = indices.shape
    result = np.empty((count, count))
    for r in range(count):
        for c in range(r + 1):
            result[r, c] = 0.0
        for k in range(width):
            index, weight = np.uint64(indices[r, k]), jacobian[r, k]
            if weight == 0:
                continue
            for c in range(r + 1):
                result[r, c] += weight * cross[c, index]
        for c in range(r):
            result[c, r] = result[r, c]
    return result


@kernel
def projected_covariance(covariance: Matrix, indices: IndexRows, jacobian: Matrix) -> Matrix:
    """H P Hᵀ."""
    used, ranks = distinct(indices, covariance.shape[0])
    block = np.zeros((used.size, padded(used.size)))
    rows = np.empty_like(indices)
    for r in range(used.size):
        for c in range(used.size):
            block[r, c] = covariance[np.uint64(used[r]), np.uint64(used[c])]
    for r in range(rows.shape[0]):
        for k in range(rows.shape[1]):
            rows[r, k] = ranks[np.uint64(indices[r, k])]
    cross = np.empty((rows.shape[0], block.shape[1]))
    combine_rows(block, rows, jacobian, cross)
    return _project_cross(cross, rows, jacobian)


@inlined
def rows_of(indices: IndexRows, jacobian: Matrix, rows: Indices) -> tuple[IndexRows, Matrix]:
    """These rows of a sparse Jacobian. numba's own indexing is slow to compile and to run."""
    shape = rows.size, indices.shape[1]
    some_indices, some_values = np.empty(shape, np.int64), np.empty(shape)
    for r in range(shape[0]):
        for k in range(shape[1]):
            some_indices[r, k], some_values[r, k] = indices[rows[r], k], jacobian[rows[r], k]
    return some_indices, some_values


@borrowing
def variance_of(covariance: Matrix, indices: IndexRows, jacobian: Matrix, row: int) -> float:
    """One number on the diagonal of H P Hᵀ."""
    total = 0.0
    for a in range(indices.shape[1]):
        if jacobian[row, a] != 0:
            index = np.uint64(indices[row, a])
            inner = 0.0
            for b in range(indices.shape[1]):
                inner += covariance[index, np.uint64(indices[row, b])] * jacobian[row, b]
            total += jacobian[row, a] * inner
    return total


@kernel
def whitener(projected: Matrix, noise: Vector) -> Matrix:
    """The inverse of the Cholesky factor of `projected` plus the diagonal `noise`."""
    count = noise.size
    # Row r of `upper` is column r of the factor, so that every inner loop runs along a row.
    upper, inverse = np.zeros((count, padded(count))), np.zeros((count, padded(count)))
    result = np.zeros((count, count))
    for r in range(count):
        for c in range(r, count):
            upper[r, np.uint64(c)] = projected[r, np.uint64(c)]
        inverse[r, r] = 1.0
        diagonal = r // LANES * LANES
        eliminate_row(upper, upper, r, diagonal, upper.shape[1])
        eliminate_row(inverse, upper, r, 0, diagonal + LANES)
        # Rounding can make a perfectly known direction's variance slightly negative.
        scale = 1 / math.sqrt(max(upper[r, r], 0.0) + noise[r])
        for c in range(r + 1, count):
            upper[r, np.uint64(c)] *= scale
        for c in range(r + 1):
            result[r, c] = inverse[r, c] = scale * inverse[r, c]
    return result


@kernel
def solve_whitened(whitening: Matrix, vector: Vector) -> Vector:
    """S⁻¹ times `vector`, given the whitener of S."""
    result = np.zeros(vector.size)
    for r in range(vector.size):
        total = 0.0
        for c in range(r + 1):
            total += whitening[r, c] * vector[c]
        for c in range(r + 1):
            result[c] += whitening[r, c] * total
    return result


@kernel
def exp_sim2(kinds: Indices, step: Vector) -> None:
    """Turn a tangent `step` into the change that it makes: the exponential map of Sim(2)."""
    stretch = step[STRETCH]
    exponent = complex(stretch, step[YAW])
    left_jacobian = (
        (cmath.exp(exponent) - 1) / exponent if abs(exponent) > 1e-6 else 1 + exponent / 2
    )
    shrink = -math.expm1(-stretch) / stretch if stretch else 1.0
    for x in range(0, step.size, 2):
        if kinds[x // 2] == POINT:
            moved = left_jacobian * complex(step[x], step[x + 1])
            step[x], step[x + 1] = moved.real, moved.imag
        elif kinds[x // 2] == RAY:
            step[x + 1] *= shrink


@inlined
def _transport_covariance(
    covariance: Matrix, kinds: Indices, step: Vector, left: Matrix, right: Matrix, count: int
) -> None:
    """Fill four more rows of `left` and `right`, which transport the covariance with the mean.

    Bearings see neither a rotation nor a scaling of the whole map. Those two directions move with
    the mean, and a covariance left behind would let later bearings seem to measure them. So
    P <- A P Aᵀ, where A adds each direction's change times the error in YAW or STRETCH.
    """
    size = step.size
    axes = (YAW, STRETCH)
    changes, columns = right[count : count + 2], right[count + 2 : count + 4]
    right[count:] = 0.0
    left[count:] = 0.0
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
            left[count + k, i], left[count + 2 + k, i] = column[i], changes[k, i]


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
    """With W = S^(-1/2) H P: the mean gains Wᵀ S^(-1/2) r, and the covariance loses Wᵀ W."""
    count, width = residual.size, padded(size)
    # `left` holds H P at first. `right` is W. Both have four rows to spare for the transport.
    left, right = np.empty((count + 4, width)), np.empty((count + 4, width))
    combine_rows(covariance, indices, jacobian, left)
    whitening = whitener(_project_cross(left, indices, jacobian), noise)
    upper = np.zeros((count, (count + 3) // 4 * 4))
    for r in range(count):
        for c in range(r + 1):
            upper[c, r] = whitening[r, c]
    multiply_lower(upper, left[:count], right)
    step = np.zeros(size)
    for r in range(count):
        whitened = 0.0
        for c in range(r + 1):
            whitened += whitening[r, c] * residual[c]
        for i in range(size):
            step[i] += whitened * right[r, i]
        for i in range(width):
            left[r, i] = -right[r, i]
    if invariant:
        exp_sim2(kinds, step)
        _transport_covariance(covariance, kinds, step, left, right, count)
        count += 4
    add_symmetric(covariance, left, right, count)
    for i in range(size):
        mean[i] += step[i]
