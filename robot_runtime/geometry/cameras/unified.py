"""The equations of the unified camera model, which `MirrorModel` applies to rows of rays."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Stack, borrowing, floats, kernel
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.triples import add, combined, cross, dot, read, scaled, write

# xi, the two focal lengths, the centre, the ring's two radii, and then k1, k2, p1 and p2
Intrinsics = Annotated[tuple[float, ...], floats(11)]
Pair = tuple[float, float]


@borrowing
def _distorted(intrinsics: Intrinsics, x: float, y: float) -> tuple[Pair, Triple, bool]:
    """A point of the normalised plane after distortion, the symmetric Jacobian, and whether that
    is invertible. Far enough out, the polynomial turns back and puts other rays on the same pixels.
    """
    k1, k2, p1, p2 = intrinsics[7:]
    square = x * x + y * y
    gain = 1 + square * (k1 + k2 * square)
    growth = 2 * k1 + 4 * k2 * square
    across = gain * x + 2 * p1 * x * y + p2 * (square + 2 * x * x)
    down = gain * y + 2 * p2 * x * y + p1 * (square + 2 * y * y)
    xx = gain + growth * x * x + 2 * p1 * y + 6 * p2 * x
    yy = gain + growth * y * y + 2 * p2 * x + 6 * p1 * y
    xy = growth * x * y + 2 * p1 * x + 2 * p2 * y
    return (across, down), (xx, xy, yy), xx * yy - xy * xy > 1e-6 and xx > 0


@borrowing
def _is_in_ring(intrinsics: Intrinsics, across: float, down: float) -> bool:
    return intrinsics[5] - 1e-6 <= math.sqrt(across * across + down * down) <= intrinsics[6] + 1e-6


@kernel
def project(
    intrinsics: Intrinsics, mirror_from_robot: Matrix, rays: Matrix
) -> tuple[Matrix, NDArray[np.bool_], Stack, Stack]:
    """Pixels, which of them are valid, their Jacobians in the rays, and the reverse Jacobians."""
    xi, focal_x, focal_y, centre_x, centre_y = intrinsics[:5]
    x_axis, y_axis = read(mirror_from_robot, 0, 0), read(mirror_from_robot, 1, 0)
    z_axis = read(mirror_from_robot, 2, 0)
    # Beyond this the sphere is behind the pinhole, or hidden by its own nearer side.
    lowest = 1e-9 - (xi if xi < 1 else 1 / xi)
    count = len(rays)
    pixels, valid = np.empty((count, 2)), np.empty(count, np.bool_)
    forward, backward = np.empty((count, 2, 3)), np.empty((count, 3, 2))
    for n in range(count):
        ray = read(rays, n, 0)
        length = math.sqrt(dot(ray, ray)) + 1e-100
        unit = scaled(1 / length, ray)
        in_front = dot(z_axis, unit) > lowest
        depth = dot(z_axis, unit) + xi if in_front else 1.0
        x, y = dot(x_axis, unit) / depth, dot(y_axis, unit) / depth
        (across, down), (xx, xy, yy), invertible = _distorted(intrinsics, x, y)
        across, down = focal_x * across, focal_y * down
        pixels[n, 0], pixels[n, 1] = centre_x + across, centre_y + down
        valid[n] = in_front & invertible & _is_in_ring(intrinsics, across, down)

        by_depth = add(z_axis, xi, unit)
        first = combined((xx, xy, -xx * x - xy * y), x_axis, y_axis, by_depth)
        second = combined((xy, yy, -xy * x - yy * y), x_axis, y_axis, by_depth)
        first = scaled(focal_x / (depth * length), first)
        second = scaled(focal_y / (depth * length), second)
        by_column, by_row = cross(second, ray), cross(ray, first)
        reciprocal = 1 / dot(first, by_column)
        for k in range(3):
            forward[n, 0, k], forward[n, 1, k] = first[k], second[k]
            backward[n, k, 0], backward[n, k, 1] = reciprocal * by_column[k], reciprocal * by_row[k]
    return pixels, valid, forward, backward


@kernel
def unproject(
    intrinsics: Intrinsics, mirror_from_robot: Matrix, pixels: Matrix
) -> tuple[Matrix, NDArray[np.bool_]]:
    """Unit rays, and which of the pixels have one. Newton's method undoes the distortion."""
    xi, focal_x, focal_y, centre_x, centre_y = intrinsics[:5]
    x_axis, y_axis = read(mirror_from_robot, 0, 0), read(mirror_from_robot, 1, 0)
    z_axis = read(mirror_from_robot, 2, 0)
    rays, valid = np.empty((len(pixels), 3)), np.empty(len(pixels), np.bool_)
    for n in range(len(pixels)):
        across, down = pixels[n, 0] - centre_x, pixels[n, 1] - centre_y
        x, y, converged = across / focal_x, down / focal_y, False
        for _ in range(12):
            guess, (xx, xy, yy), invertible = _distorted(intrinsics, x, y)
            error_x, error_y = across / focal_x - guess[0], down / focal_y - guess[1]
            converged = invertible and error_x * error_x + error_y * error_y < 1e-22
            if converged or not invertible:
                break
            determinant = xx * yy - xy * xy
            x += min(max((yy * error_x - xy * error_y) / determinant, -1.0), 1.0)
            y += min(max((xx * error_y - xy * error_x) / determinant, -1.0), 1.0)
        square = x * x + y * y
        root = 1 + (1 - xi * xi) * square
        scale = (xi + math.sqrt(max(root, 0.0))) / (1 + square)
        write(rays, n, 0, combined((x * scale, y * scale, scale - xi), x_axis, y_axis, z_axis))
        valid[n] = converged & (root > 0) & _is_in_ring(intrinsics, across, down)
    return rays, valid
