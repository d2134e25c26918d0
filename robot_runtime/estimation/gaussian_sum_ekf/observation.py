"""The filter's observation model: a landmark's direction from a camera, compared in pixels."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Stack, Vector, borrowing, kernel
from robot_runtime.estimation.omni.measurements import PIXEL_JACOBIAN, RAY
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.triples import add, column_of, combined, cross, dot, read, scaled, write

U, V, RHO = range(3)  # a landmark's variables: RHO is the inverse depth
BEHIND_PX = 1e3  # the residual of a direction that points against its ray
_RAY, _PIXEL_JACOBIAN = RAY.start, PIXEL_JACOBIAN.start


@borrowing
def axes_of(axes: Stack, n: int) -> tuple[Triple, Triple, Triple]:
    """A landmark's first ray, and the two axes across that."""
    return read(axes[n], 0, 0), read(axes[n], 1, 0), read(axes[n], 2, 0)


@borrowing
def reproject(
    measurements: Matrix, row: int, axis: int, centre: Vector, cameras: Stack, camera: int,
    direction: Triple,
) -> tuple[float, Triple, Triple]:  # fmt: skip
    """The predicted less the measured pixel along one axis, for a direction of any length. Then
    its Jacobians in the direction and in the camera's rotation, both in the filter's axes."""
    x, y, z = (
        column_of(cameras, camera, 0),
        column_of(cameras, camera, 1),
        column_of(cameras, camera, 2),
    )
    normaliser = 1 / (math.sqrt(dot(direction, direction)) + 1e-12)
    unit = scaled(normaliser, direction)
    by_ray = combined(read(measurements, row, _PIXEL_JACOBIAN + 3 * axis), x, y, z)
    offset = dot(by_ray, unit)
    behind = dot(combined(read(measurements, row, _RAY), x, y, z), unit) < 0
    by_direction = scaled(normaliser, add(by_ray, -offset, unit))
    return BEHIND_PX if behind else offset + centre[axis], by_direction, cross(by_ray, unit)


@kernel
def linearise(
    cameras: Stack,
    points: Matrix,
    anchors: Matrix,
    axes: Stack,
    measurements: Matrix,
    centre: Vector,
) -> tuple[Matrix, Stack]:
    """Each row of the arguments is one observation. Returns the residuals, and their Jacobians in
    the camera's translation and rotation, the landmark, and the mirror's centre."""
    residuals, blocks = np.empty((len(points), 2)), np.zeros((len(points), 2, 11))
    for n in range(len(points)):
        ray, first, second = axes_of(axes, n)
        baseline = add(read(anchors, n, 0), -1.0, column_of(cameras, n, 3))
        direction = add(ray, 1.0, combined(read(points, n, 0), first, second, baseline))
        block = blocks[n]
        for axis in range(2):
            residuals[n, axis], by_direction, by_rotation = reproject(
                measurements, n, axis, centre, cameras, n, direction
            )
            by_point = (
                dot(by_direction, first),
                dot(by_direction, second),
                dot(by_direction, baseline),
            )
            write(block, axis, 0, scaled(-points[n, RHO], by_direction))
            write(block, axis, 3, by_rotation)
            write(block, axis, 6, by_point)
            block[axis, 9 + axis] = 1.0
    return residuals, blocks
