"""The layout of the stereo EKF's state, and the measurement that it predicts for a point."""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.geometry.cameras.stereo import project_from_plane

# The state begins with the pose and the wheels' calibration, and goes on with:
DISTANCE_SCALE = 8  # the wheels' true over reported distance, less one
DISPARITY_OFFSET = 9
TILT = 10  # this frame's roll and pitch
MOUNTING = 12  # the mean roll and pitch, which are the error of the head's mounting
ROBOT_CELLS = 7  # of two numbers each. A point or a keyframe takes two cells.

# A measurement's Jacobian has columns for these entries of the state, and then for the point.
CAMERA_STATES = np.array([0, 1, YAW, TILT, TILT + 1, DISPARITY_OFFSET])
D_ROLL, D_PITCH, D_OFFSET, D_POINT, WIDTH = 3, 4, 5, 6, 9


def state_indices(slots: Indices) -> IndexRows:
    """For each row of these points' Jacobians, the entries of the state that its columns are in."""
    indices = np.empty((len(slots), WIDTH), np.int64)
    indices[:, :D_POINT] = CAMERA_STATES
    indices[:, D_POINT:] = slots[:, None] + np.arange(3)
    return indices.repeat(3, axis=0)


@kernel
def project_points(
    optics: Vector, camera_from_robot: Matrix, pose: Vector, disparity_offset: float, points: Matrix
) -> tuple[Matrix, Stack]:
    """Measurements, which are NaN behind the camera, and their Jacobians."""
    predicted = np.full((points.shape[0], 3), np.nan)
    jacobians = np.zeros((points.shape[0], 3, WIDTH))
    planar = np.empty((3, 6))  # the Jacobian in the pose and the point
    robot = (pose[0], pose[1], pose[2])
    cos, sin = math.cos(pose[YAW]), math.sin(pose[YAW])
    for index in range(points.shape[0]):
        point = (points[index, 0], points[index, 1], points[index, 2])
        if not project_from_plane(
            optics, camera_from_robot, robot, point, predicted[index], planar
        ):
            continue
        jacobian = jacobians[index]
        predicted[index, 2] += disparity_offset
        jacobian[2, D_OFFSET] = 1.0
        x, y, z = point[0] - pose[0], point[1] - pose[1], point[2]
        for r in range(3):
            for c in range(3):
                jacobian[r, c] = planar[r, c]
                jacobian[r, D_POINT + c] = planar[r, 3 + c]
            # Tilting the robot turns the point the other way. First about the map's x and y axes.
            d_x, d_y, d_z = planar[r, 3], planar[r, 4], planar[r, 5]
            about_x = d_y * z - d_z * y
            about_y = d_z * x - d_x * z
            jacobian[r, D_ROLL] = cos * about_x + sin * about_y
            jacobian[r, D_PITCH] = cos * about_y - sin * about_x
    return predicted, jacobians
