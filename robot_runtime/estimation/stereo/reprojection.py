"""The error with which a camera, free in space, sees a point, and its Jacobians."""

import math

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.geometry.cameras.stereo import BASELINE, COLUMN, FOCAL, NEAREST, ROW
from robot_runtime.geometry.se3 import transform_point

POSE, POINT, RESIDUAL, WIDTH = 0, 6, 9, 10  # columns of the three rows of one sighting


@kernel
def reproject(
    optics: Vector, camera_from_anchor: Matrix, point: Vector, measurement: Vector, rows: Matrix
) -> bool:
    """Fill `rows`, unless the point is behind the camera.

    The point is y/x, z/x and 1/x in an anchor's frame, so it may be at infinity. The pose's
    Jacobian is in a change of the camera, and the residual is expected less measured.
    """
    turn, nearness = camera_from_anchor, point[2]
    x, y, z = transform_point(turn, (1.0, point[0], point[1]), nearness)
    if not x > max(NEAREST * nearness, 1e-3):
        return False
    scale, aside, up = optics[FOCAL] / x, y / x, z / x
    disparity = scale * optics[BASELINE] * nearness
    slopes = ((scale * aside, -scale, 0.0), (scale * up, 0.0, -scale), (-disparity / x, 0.0, 0.0))
    for r in range(3):
        (a, b, c), row = slopes[r], rows[r]
        row[0], row[1], row[2] = -nearness * a, -nearness * b, -nearness * c
        row[3], row[4], row[5] = b * z - c * y, c * x - a * z, a * y - b * x
        for k in range(3):
            row[POINT + k] = a * turn[0, k + 1] + b * turn[1, k + 1] + c * turn[2, k + 1]
    rows[2, POINT + 2] += scale * optics[BASELINE]
    rows[0, RESIDUAL] = optics[COLUMN] - optics[FOCAL] * aside - measurement[0]
    rows[1, RESIDUAL] = optics[ROW] - optics[FOCAL] * up - measurement[1]
    rows[2, RESIDUAL] = disparity - measurement[2]
    return True


@kernel
def weigh(rows: Matrix, weights: Vector, tolerance: float) -> float:
    """Whiten the rows, under Cauchy's loss at a chi-square of `tolerance`. Returns their own."""
    misfit = 0.0
    for r in range(3):
        misfit += (weights[r] * rows[r, RESIDUAL]) ** 2
    robust = 1 / math.sqrt(1 + misfit / tolerance)
    for r in range(3):
        for c in range(rows.shape[1]):
            rows[r, c] *= robust * weights[r]
    return misfit


@kernel
def relate(a_from_b: Matrix, b_from_c: Matrix, a_from_c: Matrix) -> None:
    """Multiply two poses into a third, which takes no memory of its own."""
    for r in range(3):
        for c in range(4):
            a_from_c[r, c] = a_from_b[r, 3] if c == 3 else 0.0
            for k in range(3):
                a_from_c[r, c] += a_from_b[r, k] * b_from_c[k, c]
