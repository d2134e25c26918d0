"""The stereo reprojection factor between a camera in SE(3) and an inverse-depth point.

A point is y/x, z/x and 1/x in the frame of its anchor, a constant pose, so it may be at infinity.
"""

import math

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.geometry.cameras.stereo import BASELINE, COLUMN, FOCAL, NEAREST, ROW
from robot_runtime.geometry.se3 import transform_point

# A factor has a row each for column, row and disparity. Its columns are the Jacobian in the
# camera's tangent, the Jacobian in the point, and the residual.
POINT, INVERSE_DEPTH, RESIDUAL, WIDTH = 6, 8, 9, 10


@kernel
def reproject(
    optics: Vector, camera_from_anchor: Matrix, point: Vector, measurement: Vector, factor: Matrix
) -> bool:
    """Fill `factor`, unless the point is behind the camera. A residual is predicted - measured."""
    inverse_depth = point[2]
    x, y, z = transform_point(camera_from_anchor, (1.0, point[0], point[1]), inverse_depth)
    if not x > max(NEAREST * inverse_depth, 1e-3):
        return False
    scale = optics[FOCAL] / x
    left, up = y / x, z / x
    disparity = scale * optics[BASELINE] * inverse_depth
    d_xyz = ((scale * left, -scale, 0.0), (scale * up, 0.0, -scale), (-disparity / x, 0.0, 0.0))
    for r in range(3):
        a, b, c = d_xyz[r]
        row = factor[r]
        row[0], row[1], row[2] = -inverse_depth * a, -inverse_depth * b, -inverse_depth * c
        row[3], row[4], row[5] = b * z - c * y, c * x - a * z, a * y - b * x
        for k in range(3):
            axis = camera_from_anchor[:, k + 1]
            row[POINT + k] = a * axis[0] + b * axis[1] + c * axis[2]
    factor[2, INVERSE_DEPTH] += scale * optics[BASELINE]
    factor[0, RESIDUAL] = optics[COLUMN] - optics[FOCAL] * left - measurement[0]
    factor[1, RESIDUAL] = optics[ROW] - optics[FOCAL] * up - measurement[1]
    factor[2, RESIDUAL] = disparity - measurement[2]
    return True


@kernel
def whiten_robustly(factor: Matrix, inverse_sigmas: Vector, scale_chi2: float) -> float:
    """Whiten `factor` and weight it by Cauchy's kernel. Returns the unweighted chi-square."""
    chi2 = 0.0
    for r in range(3):
        chi2 += (inverse_sigmas[r] * factor[r, RESIDUAL]) ** 2
    weight = 1 / math.sqrt(1 + chi2 / scale_chi2)
    for r in range(3):
        for c in range(factor.shape[1]):
            factor[r, c] *= weight * inverse_sigmas[r]
    return chi2


@kernel
def compose_into(a_from_b: Matrix, b_from_c: Matrix, a_from_c: Matrix) -> None:
    """The product of two poses, without allocating. The last row of `a_from_c` is not written."""
    for r in range(3):
        for c in range(4):
            a_from_c[r, c] = a_from_b[r, 3] if c == 3 else 0.0
            for k in range(3):
                a_from_c[r, c] += a_from_b[r, k] * b_from_c[k, c]
