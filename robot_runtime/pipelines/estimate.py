"""A system's pose, in the form in which it is published."""

import math
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.slam.tracking_state import Jump
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se2 import Triple, quaternion_from_yaw, wrap
from robot_runtime.geometry.se3 import Quaternion, in_map_axes, parts_of
from robot_runtime.pipelines.parameters import PARAMETERS

PLANAR_BLOCK = np.ix_([0, 1, 5], [0, 1, 5])  # x, y and yaw of a 6 by 6 covariance
_PLANAR_CELLS = np.arange(36).reshape(6, 6)[PLANAR_BLOCK]
_POSITION_FLOOR = PARAMETERS.least_position_sigma_m**2
_ANGLE_FLOOR = PARAMETERS.least_angle_sigma_rad**2
_FLOOR = np.diag([_POSITION_FLOOR] * 3 + [_ANGLE_FLOOR] * 3)
_OUT_OF_PLANE = np.diag(np.array([0, 0, 1, 1, 1, 0]) * PARAMETERS.flatness_sigma**2)
_ANYWHERE = np.diag([PARAMETERS.unlocalised_sigma_m] * 3 + [math.pi] * 3) ** 2


class Estimate(NamedTuple):
    """The fields of a `Pose` that a system knows."""

    position: Triple
    orientation: Quaternion
    covariance: Matrix  # 6 by 6, along and about the map's axes
    odom_position: Triple
    odom_orientation: Quaternion

    def jump_to(self, other: "Estimate") -> Jump:
        x, y, z = (end - start for start, end in zip(self.position, other.position, strict=True))
        return Jump((x, y, z), wrap(heading_of(other.orientation) - heading_of(self.orientation)))


def heading_of(orientation: Quaternion) -> float:
    x, y, z, w = orientation
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def add_planar(covariance: Matrix, added: Matrix) -> None:
    """Add a covariance of x, y and yaw to a 6 by 6 one. Indexing by PLANAR_BLOCK is far slower."""
    covariance.put(_PLANAR_CELLS, covariance.take(_PLANAR_CELLS) + added)


def planar_pose(estimate: Estimate) -> Triple:
    return estimate.position[0], estimate.position[1], heading_of(estimate.orientation)


def planar_estimate(
    pose: Vector, covariance: Matrix, odom: Triple, scale_sigma: float, axes_variance: float = 0.0
) -> Estimate:
    """`scale_sigma` is the relative error of the whole map's size, which no observation shows.
    `axes_variance` is that of a turn of all positions about the origin."""
    x, y, yaw = pose.tolist()
    (xx, xy, xyaw), (_, yy, yyaw), (_, _, yawyaw) = covariance.tolist()
    scale_variance = scale_sigma**2
    full = _OUT_OF_PLANE.copy()
    full[0, 0] = xx + (_POSITION_FLOOR + scale_variance * x * x + axes_variance * y * y)
    full[1, 1] = yy + (_POSITION_FLOOR + scale_variance * y * y + axes_variance * x * x)
    full[0, 1] = full[1, 0] = xy + (scale_variance - axes_variance) * x * y
    full[0, 5] = full[5, 0] = xyaw
    full[1, 5] = full[5, 1] = yyaw
    full[5, 5] = yawyaw + _ANGLE_FLOOR
    odom_x, odom_y, odom_yaw = odom
    odom_orientation = quaternion_from_yaw(odom_yaw)
    return Estimate(
        (x, y, 0.0), quaternion_from_yaw(yaw), full, (odom_x, odom_y, 0.0), odom_orientation
    )


def spatial_estimate(
    map_from_robot: Matrix, covariance: Matrix, odom_from_robot: Matrix, scale_sigma: float
) -> Estimate:
    """`covariance` is 6 by 6, in the robot's own frame. `scale_sigma` is as above."""
    full = in_map_axes(map_from_robot, covariance + _FLOOR)
    full[:3, :3] += scale_covariance(map_from_robot[:3, 3], scale_sigma)
    return Estimate(*parts_of(map_from_robot), (full + full.T) / 2, *parts_of(odom_from_robot))


def unlocalised_covariance(spatial: bool) -> Matrix:
    """Of a robot that may be anywhere. A planar one is still on the floor."""
    covariance = _ANYWHERE.copy()
    if not spatial:
        covariance[2:5, 2:5] = _OUT_OF_PLANE[2:5, 2:5]
    return covariance
