"""The rectified stereo camera: points to measurements and back.

The left camera's frame is x forward, y left, z up, like the robot's. A measurement is the column
and row in the left picture, and the disparity: the left column less the right one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import inverse, pose_from_planar, transform_point

FOCAL, COLUMN, ROW, BASELINE = range(4)  # of `optics`
NEAREST = 0.05  # metres ahead, within which a point counts as behind the camera


@dataclass(eq=False)
class StereoCamera:
    """A rectified pinhole pair. Kernels take its `optics` and `camera_from_robot`."""

    focal: float
    centre: tuple[float, float]
    baseline: float
    robot_from_camera: Matrix

    @cached_property
    def optics(self) -> Vector:
        return np.array([self.focal, *self.centre, self.baseline])

    @cached_property
    def camera_from_robot(self) -> Matrix:
        return inverse(self.robot_from_camera)

    def remount(self, twist: float) -> Matrix:
        """Turn the head left, about the robot's vertical. Returns the robot's motion if the head
        stays in place instead."""
        before = self.robot_from_camera
        self.robot_from_camera = pose_from_planar((0.0, 0.0, twist)) @ before
        self.robot_from_camera[:3, 3] = before[:3, 3]
        self.camera_from_robot = inverse(self.robot_from_camera)
        return np.asarray(before @ self.camera_from_robot)

    def rays(self, measurements: Matrix) -> Matrix:
        """Homogeneous points in the camera's frame: 1, y/x, z/x, 1/x. They may be at infinity."""
        rays = np.ones((len(measurements), 4))
        rays[:, 1:3] = (self.centre - measurements[:, :2]) / self.focal
        rays[:, 3] = measurements[:, 2] / (self.focal * self.baseline)
        return rays

    def measure(self, rays: Matrix) -> Matrix:
        """The inverse of `rays`, for any homogeneous points. NaN for those behind the camera."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.where(rays[:, 0] > NEAREST * rays[:, 3], self.focal / rays[:, 0], np.nan)
        pixels = self.centre - scale[:, None] * rays[:, 1:3]
        return np.column_stack([pixels, scale * self.baseline * rays[:, 3]])

    def triangulate(self, measurements: Matrix) -> tuple[Matrix, Matrix]:
        """Points in the robot's frame, and the Jacobian of each in its measurement."""
        rays = self.rays(measurements)
        points = rays[:, :3] / rays[:, 3:]
        jacobian = np.zeros((len(rays), 3, 3))
        jacobian[:, 1, 0] = jacobian[:, 2, 1] = -points[:, 0] / self.focal
        jacobian[:, :, 2] = -points / measurements[:, 2:]
        rotation, translation = self.robot_from_camera[:3, :3], self.robot_from_camera[:3, 3]
        return points @ rotation.T + translation, rotation @ jacobian


@inlined
def project_from_plane(
    optics: Vector, camera_from_robot: Matrix, pose: Triple, point: Triple, measurement: Vector,
    jacobian: Matrix,
) -> bool:  # fmt: skip
    """Project a map point for a robot at a planar `pose`. False if it is behind the camera.

    Fills `measurement`, and the 3 by 6 `jacobian`: in the pose, then in the point.
    """
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    east, north = point[0] - pose[0], point[1] - pose[1]
    ahead, aside = cos * east + sin * north, cos * north - sin * east
    x, y, z = transform_point(camera_from_robot, (ahead, aside, point[2]))
    if not x > NEAREST:
        return False
    scale = optics[FOCAL] / x
    measurement[0], measurement[1] = optics[COLUMN] - scale * y, optics[ROW] - scale * z
    measurement[2] = scale * optics[BASELINE]
    for c in range(3):  # in the point's position in the robot's frame
        jacobian[0, 3 + c] = scale * (y / x * camera_from_robot[0, c] - camera_from_robot[1, c])
        jacobian[1, 3 + c] = scale * (z / x * camera_from_robot[0, c] - camera_from_robot[2, c])
        jacobian[2, 3 + c] = -measurement[2] / x * camera_from_robot[0, c]
    for r in range(3):
        by_ahead, by_aside = jacobian[r, 3], jacobian[r, 4]
        jacobian[r, 3] = cos * by_ahead - sin * by_aside
        jacobian[r, 4] = sin * by_ahead + cos * by_aside
        jacobian[r, 0], jacobian[r, 1] = -jacobian[r, 3], -jacobian[r, 4]
        jacobian[r, 2] = by_ahead * aside - by_aside * ahead
    return True
