"""A landmark as a ray with an inverse depth, which stays Gaussian however far away it is.

Its anchor is a constant: x, y and z of the camera that first saw it, and the heading towards it.
In the anchor's level frame the ray is y/x, z/x and 1/x.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Stack, Vector, inlined, kernel
from robot_runtime.geometry.cameras.stereo import StereoCamera, project_from_plane
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple

Anchor = tuple[float, float, float, float, float]  # x, y, z, and the heading's cosine and sine

FARTHEST = 200.0  # metres; what is farther is put here


@inlined
def anchor_at(anchors: Matrix, row: int) -> Anchor:
    heading = anchors[row, 3]
    return anchors[row, 0], anchors[row, 1], anchors[row, 2], math.cos(heading), math.sin(heading)


@inlined
def sight_ray(
    optics: Vector, mount: Matrix, pose: Triple, anchor: Anchor, ray: Triple, shift: Triple,
    measurement: Vector, slopes: Matrix,
) -> bool:  # fmt: skip
    """As `project_from_plane`, with the last three columns of `slopes` in the ray.

    The model is linearised `shift` away from the ray, where the measurement will take it. At the
    ray itself the slopes would share their error with the residual, and each step come out long.
    """
    x, y, z, cos, sin = anchor
    shift = shift[0], shift[1], max(shift[2], 1 / FARTHEST - ray[2])
    ray = ray[0] + shift[0], ray[1] + shift[1], ray[2] + shift[2]
    depth = 1 / ray[2]
    east, north, up = depth * (cos - sin * ray[0]), depth * (sin + cos * ray[0]), depth * ray[1]
    if not project_from_plane(
        optics, mount, pose, (x + east, y + north, z + up), measurement, slopes
    ):
        return False
    for r in range(3):
        by_east, by_north, by_up = slopes[r, 3], slopes[r, 4], slopes[r, 5]
        slopes[r, 3], slopes[r, 4] = depth * (cos * by_north - sin * by_east), depth * by_up
        slopes[r, 5] = -depth * (by_east * east + by_north * north + by_up * up)
        for c in range(3):
            measurement[r] -= slopes[r, 3 + c] * shift[c]
    return True


@kernel
def foresee(
    optics: Vector, mount: Matrix, pose: Vector, anchors: Matrix, rays: Matrix, shifts: Matrix
) -> tuple[Matrix, Stack, Stack]:
    """Each landmark's measurement, and its slopes in the pose and in the ray.

    A landmark behind the camera is foreseen far outside any picture.
    """
    count, slopes = rays.shape[0], np.empty((3, 6))
    expected = np.full((count, 3), -1e6)
    by_pose, by_ray = np.zeros((count, 3, 3)), np.zeros((count, 3, 3))
    for n in range(count):
        at, ray = (pose[0], pose[1], pose[2]), (rays[n, 0], rays[n, 1], rays[n, 2])
        anchor, shift = anchor_at(anchors, n), (shifts[n, 0], shifts[n, 1], shifts[n, 2])
        if sight_ray(optics, mount, at, anchor, ray, shift, expected[n], slopes):
            for r in range(3):
                for c in range(3):
                    by_pose[n, r, c], by_ray[n, r, c] = slopes[r, c], slopes[r, 3 + c]
    return expected, by_pose, by_ray


def within_reach(camera: StereoCamera, measurements: Matrix) -> Matrix:
    """The measurements with no disparity below that of the farthest point."""
    return np.maximum(measurements, (-np.inf, -np.inf, camera.focal * camera.baseline / FARTHEST))


def cast(
    camera: StereoCamera, pose: Vector, measurements: Matrix, variances: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """The anchors, rays and covariances of what is seen from `pose`."""
    points, slopes = camera.triangulate(within_reach(camera, measurements))
    eye = camera.robot_from_camera[:3, 3]
    offsets = points - eye
    bearings, reach = np.arctan2(offsets[:, 1], offsets[:, 0]), np.hypot(*offsets[:, :2].T)
    anchors, rays = np.empty((len(points), 4)), np.zeros((len(points), 3))
    anchors[:, :3] = rotations(pose[2]) @ eye + (pose[0], pose[1], 0.0)
    anchors[:, 3] = pose[2] + bearings
    rays[:, 1], rays[:, 2] = offsets[:, 2] / reach, 1 / reach
    slopes = np.asarray(np.linalg.solve(_point_slopes(bearings, rays), slopes), np.float64)
    return anchors, rays, slopes * variances[:, None] @ slopes.swapaxes(1, 2)


def points_of(anchors: Matrix, rays: Matrix, covariances: Matrix) -> tuple[Matrix, Matrix]:
    """Positions in the map, and their covariances."""
    slopes = _point_slopes(anchors[:, 3], rays)
    points = anchors[:, :3] - slopes[:, :, 2] * rays[:, 2:]
    return points, slopes @ covariances @ slopes.swapaxes(1, 2)


def recast(anchors: Matrix, rays: Matrix, pose: Vector, others: Matrix) -> Matrix:
    """Rays that were cast from `pose`, had the robot been at each of the `others`."""
    points = (anchors[:, :2] @ (1, 1j) - complex(pose[0], pose[1]))[:, None]
    forward = np.exp(1j * anchors[:, 3:])
    points = points + forward * (1 + 1j * rays[:, :1]) / rays[:, 2:]
    points = points * np.exp(1j * (others[:, 2] - pose[2])) + others[:, :2] @ (1, 1j)
    local = (points - (anchors[:, :2] @ (1, 1j))[:, None]) / forward
    nearness = 1 / np.maximum(local.real, 0.1 / rays[:, 2:])
    return np.stack([local.imag * nearness, rays[:, 1:2] / rays[:, 2:] * nearness, nearness], 2)


def _point_slopes(headings: Vector, rays: Matrix) -> Matrix:
    depths, slopes = 1 / rays[:, 2], np.zeros((len(rays), 3, 3))
    slopes[:, 1, 0] = slopes[:, 2, 1] = depths
    slopes[:, 0, 2] = -(depths**2)
    slopes[:, 1:, 2] = rays[:, :2] * slopes[:, :1, 2]
    return np.asarray(rotations(headings) @ slopes)
