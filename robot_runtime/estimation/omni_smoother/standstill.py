"""Detects a camera that has only rotated, although something in its view may have moved.

To one camera, a walker in a still room looks like a near wall passing before a far horizon. So
only the landmarks that cannot be far decide: those below, and those whose depth is known.
"""

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.omni.measurements import PIXEL_SIGMA, RAY, pixel_jacobians
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.rotation_fit import fit_rotation

KERNEL_SCALE_RAD = 0.003


def rotation_inliers(
    earlier_rays: Matrix, measurements: Matrix, inverse_depths: Vector, sigmas: Vector
) -> Flags | None:
    """The landmarks that a pure rotation explains, or None if the camera has translated."""
    rotated = earlier_rays @ fit_rotation(earlier_rays, measurements[:, RAY], KERNEL_SCALE_RAD)
    residuals = pixel_jacobians(measurements) @ rotated[:, :, None]
    limits = PARAMETERS.standstill_chi2 * measurements[:, PIXEL_SIGMA] ** 2
    inliers = (residuals**2).sum(axis=(1, 2)) < limits
    below = earlier_rays[:, 2] < PARAMETERS.near_ray_z
    near = below | (inverse_depths - 3 * sigmas > PARAMETERS.near_inverse_depth)
    if near.sum() < PARAMETERS.min_near_landmarks:  # a bare floor, and no depth measured yet
        return inliers if inliers.mean() > (1 + PARAMETERS.standstill_share) / 2 else None
    return inliers if inliers[near].mean() > PARAMETERS.standstill_share else None
