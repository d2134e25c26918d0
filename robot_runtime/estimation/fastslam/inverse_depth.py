"""The measurement model of an inverse-depth landmark, which stays Gaussian at any distance.

A landmark's anchor is a constant: x, y and z of the camera that first saw it, and the heading from
there towards the landmark. Its state, the ray, is y/x, z/x and 1/x in the anchor's level frame.
A measurement is a column, a row and a disparity.
"""

import math
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Matrix, Stack, Vector, inlined, kernel
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.geometry.cameras.stereo import StereoCamera, project_from_plane
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple

Anchor = tuple[float, float, float, float, float]  # x, y, z, and the heading's cosine and sine

HEADING = 3  # the column of an anchor, after its position
LEFT, UP, INVERSE_DEPTH = range(3)  # the columns of a ray
RAY = 3  # the first of a ray's columns in a Jacobian, after the pose's
OUTSIDE_ANY_IMAGE = -1e6


class AnchoredRays(NamedTuple):
    """Inverse-depth landmarks, one in each row."""

    anchors: Matrix
    rays: Matrix
    covariances: Matrix  # of the rays


class PredictedFeatures(NamedTuple):
    """What a pose should measure of each landmark."""

    measurements: Matrix
    pose_jacobians: Matrix
    innovation_covariances: Matrix  # H P Hᵀ + R, for a pose that is known
    cross_covariances: Matrix  # P Hᵀ


def predict(
    camera: StereoCamera,
    pose: Vector,
    landmarks: AnchoredRays,
    variances: Matrix,
    shifts: Matrix | None = None,
) -> PredictedFeatures:
    """`variances` are the diagonal of R. For `shifts`, see `project_ray`."""
    if shifts is None:
        shifts = np.zeros_like(landmarks.rays)
    measurements, pose_jacobians, ray_jacobians = project_rays(
        camera.optics, camera.camera_from_robot, pose, landmarks.anchors, landmarks.rays, shifts
    )
    cross = landmarks.covariances @ ray_jacobians.swapaxes(1, 2)
    innovation_covariances = ray_jacobians @ cross + variances[..., None] * np.eye(3)
    return PredictedFeatures(measurements, pose_jacobians, innovation_covariances, cross)


@inlined
def anchor_at(anchors: Matrix, row: int) -> Anchor:
    heading = anchors[row, HEADING]
    return anchors[row, 0], anchors[row, 1], anchors[row, 2], math.cos(heading), math.sin(heading)


@inlined
def project_ray(
    optics: Vector, camera_from_robot: Matrix, pose: Triple, anchor: Anchor, ray: Triple,
    shift: Triple, measurement: Vector, jacobian: Matrix,
) -> bool:  # fmt: skip
    """Fills the measurement and its Jacobian in the pose and the ray. False behind the camera.

    The model is linearised at `ray + shift`, where the update will take the ray. At the ray itself
    the Jacobian would share its error with the residual, and each step would come out too long.
    """
    x, y, z, cos, sin = anchor
    least_shift = 1 / PARAMETERS.max_depth_m - ray[INVERSE_DEPTH]
    shift = shift[LEFT], shift[UP], max(shift[INVERSE_DEPTH], least_shift)
    left = ray[LEFT] + shift[LEFT]
    depth = 1 / (ray[INVERSE_DEPTH] + shift[INVERSE_DEPTH])
    dx, dy, dz = (
        depth * (cos - sin * left),
        depth * (sin + cos * left),
        depth * (ray[UP] + shift[UP]),
    )
    point = x + dx, y + dy, z + dz
    if not project_from_plane(optics, camera_from_robot, pose, point, measurement, jacobian):
        return False
    for r in range(3):
        by_x, by_y, by_z = jacobian[r, RAY], jacobian[r, RAY + 1], jacobian[r, RAY + 2]
        jacobian[r, RAY + LEFT] = depth * (cos * by_y - sin * by_x)
        jacobian[r, RAY + UP] = depth * by_z
        jacobian[r, RAY + INVERSE_DEPTH] = -depth * (by_x * dx + by_y * dy + by_z * dz)
        for c in range(3):
            measurement[r] -= jacobian[r, RAY + c] * shift[c]
    return True


@kernel
def project_rays(
    optics: Vector, camera_from_robot: Matrix, pose: Vector, anchors: Matrix, rays: Matrix,
    shifts: Matrix,
) -> tuple[Matrix, Stack, Stack]:  # fmt: skip
    """Each landmark's measurement, and its Jacobians in the pose and in the ray."""
    count = rays.shape[0]
    predicted = np.full((count, 3), OUTSIDE_ANY_IMAGE)
    by_pose, by_ray = np.zeros((count, 3, 3)), np.zeros((count, 3, 3))
    jacobian = np.empty((3, 6))
    robot = pose[0], pose[1], pose[2]
    for n in range(count):
        anchor = anchor_at(anchors, n)
        ray = rays[n, 0], rays[n, 1], rays[n, 2]
        shift = shifts[n, 0], shifts[n, 1], shifts[n, 2]
        if project_ray(
            optics, camera_from_robot, robot, anchor, ray, shift, predicted[n], jacobian
        ):
            for r in range(3):
                for c in range(3):
                    by_pose[n, r, c] = jacobian[r, c]
                    by_ray[n, r, c] = jacobian[r, RAY + c]
    return predicted, by_pose, by_ray


def clamp_disparities(camera: StereoCamera, measurements: Matrix) -> Matrix:
    """The measurements with no disparity below that of the greatest depth."""
    least = camera.focal * camera.baseline / PARAMETERS.max_depth_m
    return np.maximum(measurements, (-np.inf, -np.inf, least))


def back_project(
    camera: StereoCamera, pose: Vector, measurements: Matrix, variances: Matrix
) -> AnchoredRays:
    """The landmarks that give these measurements from `pose`, and are anchored there."""
    points, jacobians = camera.triangulate(clamp_disparities(camera, measurements))
    centre = camera.robot_from_camera[:3, 3]
    x, y, z = (points - centre).T
    bearings, depths = np.arctan2(y, x), np.hypot(x, y)
    anchors = np.empty((len(points), 4))
    anchors[:, :HEADING] = rotations(pose[2]) @ centre + (pose[0], pose[1], 0.0)
    anchors[:, HEADING] = pose[2] + bearings
    rays = np.zeros((len(points), 3))
    rays[:, UP] = z / depths
    rays[:, INVERSE_DEPTH] = 1 / depths
    jacobians = np.asarray(np.linalg.solve(_point_jacobians(bearings, rays), jacobians), np.float64)
    return AnchoredRays(anchors, rays, jacobians * variances[:, None] @ jacobians.swapaxes(1, 2))


def to_points(landmarks: AnchoredRays) -> tuple[Matrix, Matrix]:
    """Positions in the map, and their covariances."""
    anchors, rays, covariances = landmarks
    jacobians = _point_jacobians(anchors[:, HEADING], rays)
    points = anchors[:, :HEADING] - jacobians[:, :, INVERSE_DEPTH] * rays[:, INVERSE_DEPTH, None]
    return points, jacobians @ covariances @ jacobians.swapaxes(1, 2)


def rays_for_particles(landmarks: AnchoredRays, pose: Vector, particles: Matrix) -> Matrix:
    """The rays of landmarks back-projected from `pose`, had the robot been at each particle.

    The anchors stay. The result is landmarks by particles by 3. Points of the plane are complex.
    """
    left, up, inverse_depths = landmarks.rays.T[:, :, None]
    origins = (landmarks.anchors[:, :2] @ (1, 1j))[:, None]
    forward = np.exp(1j * landmarks.anchors[:, HEADING, None])
    from_robot = origins - complex(pose[0], pose[1]) + forward * (1 + 1j * left) / inverse_depths
    points = from_robot * np.exp(1j * (particles[:, 2] - pose[2])) + particles[:, :2] @ (1, 1j)
    local = (points - origins) / forward
    moved = 1 / np.maximum(local.real, 0.1 / inverse_depths)  # never behind the anchor
    return np.stack([local.imag * moved, up / inverse_depths * moved, moved], 2)


def _point_jacobians(headings: Vector, rays: Matrix) -> Matrix:
    """Of each position in the map, in its ray."""
    depths = 1 / rays[:, INVERSE_DEPTH]
    jacobians = np.zeros((len(rays), 3, 3))
    jacobians[:, 1, LEFT] = jacobians[:, 2, UP] = depths
    jacobians[:, 0, INVERSE_DEPTH] = -(depths**2)
    jacobians[:, 1:, INVERSE_DEPTH] = rays[:, :INVERSE_DEPTH] * jacobians[:, :1, INVERSE_DEPTH]
    return np.asarray(rotations(headings) @ jacobians)
