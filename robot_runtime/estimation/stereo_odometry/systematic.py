"""What the errors that last a whole drive do to one increment of the pose.

Each column of a result is the increment's error for one sigma of one such error. Summed over a
drive they grow with the distance, and not with its square root.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.estimation.stereo.reprojection import (
    INVERSE_DEPTH,
    RESIDUAL,
    WIDTH,
    reproject,
    whiten_robustly,
)
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.cameras.stereo import BASELINE, COLUMN, FOCAL, ROW, StereoCamera
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import adjoint, inverse, vector_from_rotation

# Any sensor errs in its scale, its turn scale, twice in the direction of travel, and three times
# in its turn per metre. A camera's disparities also have an offset, and a slope along each axis.
_SCALE, _TURN_SCALE, _DIRECTION, _TURN_PER_METRE, _OF_ANY_SENSOR = 0, 1, 2, 4, 7
DISPARITY_MODES = 3
_CAMERA = slice(0, _OF_ANY_SENSOR)
_DISPARITIES = slice(_CAMERA.stop, _CAMERA.stop + DISPARITY_MODES)
_LATE_OFFSET = _DISPARITIES.stop  # what was measured before a change of the offset was learnt
_WHEELS = slice(_LATE_OFFSET + 1, _LATE_OFFSET + 1 + _OF_ANY_SENSOR)
SYSTEMATIC_ERRORS = _WHEELS.stop


def wheel_errors(motion: Matrix) -> Matrix:
    """For a motion of the robot that its wheels have measured."""
    columns = np.zeros((6, SYSTEMATIC_ERRORS))
    scale, turn_scale, direction, yaw_per_metre = PARAMETERS.wheel_systematic_sigmas
    columns[:, _WHEELS] = _of_any_sensor(motion, scale, turn_scale, direction, yaw_per_metre)
    return columns


class CameraErrors:
    """The error of a calibration shows only in the rows, as the epipolar error. The disparities
    and the lenses are taken to be wrong in proportion."""

    def __init__(self, camera: StereoCamera) -> None:
        self._camera = camera
        self._offset_px = 0.0
        self._recent_d_offset = np.zeros(6)  # of the motion over which a new offset is learnt

    def add(
        self, motion: Matrix, d_disparities: Matrix, epipolar_error_px: float, offset_px: float
    ) -> Matrix:
        """For the robot's next motion, with the camera's `disparity_jacobian`, and the disparity
        offset as it has now been learnt."""
        camera, columns = self._camera, np.zeros((6, SYSTEMATIC_ERRORS))
        of_lenses = PARAMETERS.lens_error_ratio * epipolar_error_px / camera.focal
        direction = math.hypot(of_lenses, PARAMETERS.mounting_sigma_rad)
        baseline = PARAMETERS.baseline_sigma
        columns[:, _CAMERA] = _of_any_sensor(motion, baseline, of_lenses, direction, 0.0)

        d_modes = adjoint(camera.robot_from_camera) @ d_disparities
        of_modes = np.multiply(PARAMETERS.disparity_error_ratios, epipolar_error_px)
        columns[:, _DISPARITIES] = d_modes * np.hypot(of_modes, PARAMETERS.least_disparity_error_px)

        self._recent_d_offset = PARAMETERS.recent_forgetting * self._recent_d_offset + d_modes[:, 0]
        columns[:, _LATE_OFFSET] = (offset_px - self._offset_px) * self._recent_d_offset
        self._offset_px = offset_px
        return columns


@kernel
def _of_any_sensor(
    motion: Matrix, scale: float, turn_scale: float, direction: float, yaw_per_metre: float
) -> Matrix:
    columns = np.zeros((6, _OF_ANY_SENSOR))
    tilt_per_metre = PARAMETERS.tilt_sigma_rad_m
    turn_per_metre = (tilt_per_metre, tilt_per_metre, yaw_per_metre)
    forward = motion[0, 3]
    rotation = vector_from_rotation(motion)
    for axis in range(3):
        columns[axis, _SCALE] = scale * motion[axis, 3]
        columns[3 + axis, _TURN_SCALE] = turn_scale * rotation[axis]
        columns[3 + axis, _TURN_PER_METRE + axis] = turn_per_metre[axis] * forward
    columns[1, _DIRECTION] = columns[2, _DIRECTION + 1] = direction * forward
    return columns


def disparity_jacobian(
    camera: StereoCamera,
    earlier_from_later: Matrix,
    points: Matrix,
    measurements: Matrix,
    variances: Matrix,
) -> Matrix:
    """Of the motion that fits these points of the earlier view to their later measurements, in
    the three modes of the disparities' error. Each mode is 1 px over the picture, as an RMS."""
    later_from_earlier, inverse_sigmas = inverse(earlier_from_later), variances.copy() ** -0.5
    normal = _normal_equations(
        camera.optics, later_from_earlier, points, measurements, inverse_sigmas
    )
    return np.asarray(-np.linalg.solve(normal[:, :6], normal[:, 6:]))


@kernel
def _normal_equations(
    optics: Vector, later_from_earlier: Matrix, points: Matrix, measurements: Matrix,
    inverse_sigmas: Matrix,
) -> Matrix:  # fmt: skip
    """JᵀJ of the pose, and beside it Jᵀ times the residuals' Jacobian in the modes."""
    normal = np.eye(6, 6 + DISPARITY_MODES)  # a metre and a radian, so that it has an inverse
    factor = np.zeros((3, WIDTH))
    across, down = math.sqrt(3) / optics[COLUMN], math.sqrt(3) / optics[ROW]
    for index in range(points.shape[0]):
        point, measurement = points[index], measurements[index]
        if not reproject(optics, later_from_earlier, point, measurement, factor):
            continue
        earlier = (1.0, -optics[FOCAL] * point[0] * across, -optics[FOCAL] * point[1] * down)
        column, row = measurement[0] - optics[COLUMN], measurement[1] - optics[ROW]
        later = (1.0, column * across, row * down)
        for r in range(3):  # the modes take the place of the point's columns
            d_disparity = factor[r, INVERSE_DEPTH] / (optics[FOCAL] * optics[BASELINE])
            for mode in range(DISPARITY_MODES):
                measured = later[mode] if r == 2 else 0.0
                factor[r, 6 + mode] = d_disparity * earlier[mode] - measured
        whiten_robustly(factor, inverse_sigmas[index], CHI2_3DOF_99)
        for k in range(3):
            for r in range(6):
                for c in range(RESIDUAL):
                    normal[r, c] += factor[k, r] * factor[k, c]
    return normal
