"""ROS messages as the keys of the bridge's messages and of the daemon's `set-pose`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robot_runtime_ros.middleware import Message
from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.problems import UnusableError
from robot_runtime_ros.rigid import Rigid
from robot_runtime_ros.settings import frame_name

_ABSENT = -1  # as the first number of an IMU's covariance: it does not measure this


def pose_in(message: Message) -> Rigid:
    """Of odometry, or of any other message with a pose and its covariance."""
    place, turn = message.pose.pose.position, message.pose.pose.orientation
    norm = math.hypot(turn.x, turn.y, turn.z, turn.w)
    if not (norm > 0 and math.isfinite(norm + place.x + place.y + place.z)):
        raise UnusableError(
            "holds a pose that is not finite, or a quaternion of zeros. Have its publisher fill "
            "in pose.pose."
        )
    orientation = (turn.x / norm, turn.y / norm, turn.z / norm, turn.w / norm)
    return Rigid((place.x, place.y, place.z), orientation)


def odometry(odom_from_base: Rigid) -> dict[str, Any]:
    """REP 105 has the odometry continuous, so a stall of this node need not cost any motion."""
    x, y, _ = odom_from_base.position
    return {"x": x, "y": y, "yaw": odom_from_base.yaw, "continuous": True}


def imu(message: Message, slope: float) -> dict[str, Any]:
    """A ROS second lasts `slope` seconds for the daemon, and the rates must give the same turn."""
    rates, forces = message.angular_velocity, message.linear_acceleration
    fields = {"wx": rates.x / slope, "wy": rates.y / slope, "wz": rates.z / slope}
    if message.angular_velocity_covariance[0] == _ABSENT or not math.isfinite(sum(fields.values())):
        raise UnusableError(
            "has no angular velocity. Name a topic with the gyro's rates in imu_topic."
        )
    measured = message.linear_acceleration_covariance[0] != _ABSENT
    # Some drivers leave zeros, which no accelerometer under gravity reads.
    if measured and 0 < math.hypot(forces.x, forces.y, forces.z) < math.inf:
        fields.update(ax=forces.x, ay=forces.y, az=forces.z)
    return fields


def scan(message: Message, upside_down: bool) -> tuple[dict[str, Any], bytes]:
    """Seen from above, a laser that is `upside_down` sweeps the other way."""
    ranges = np.array(message.ranges, "<f4")
    first, step = message.angle_min, message.angle_increment
    if not (0 < len(ranges) <= PARAMETERS.most_beams and step and math.isfinite(first + step)):
        raise UnusableError(
            f"has {len(ranges)} beams that are {step:g} rad apart. Have the laser's driver fill in "
            f"angle_increment, and 1 to {PARAMETERS.most_beams:,} ranges."
        )
    farthest = message.range_max if message.range_max > 0 else math.inf
    with np.errstate(invalid="ignore"):
        ranges[(ranges < message.range_min) | (ranges >= farthest)] = np.nan
    if upside_down:
        first, ranges = -(first + step * (len(ranges) - 1)), ranges[::-1]
    return {"first_angle": first, "angle_step": step}, ranges.tobytes()


def hint(message: Message, map_frame: str) -> dict[str, Any]:
    """From RViz's 2D Pose Estimate. A deviation that is left at zero is the daemon's default."""
    frame = frame_name(message.header.frame_id)
    if frame not in (map_frame, ""):
        raise UnusableError(
            f"is in the frame {frame!r}, and is ignored. Set RViz's Fixed Frame to {map_frame!r}."
        )
    map_from_base, covariance = pose_in(message), message.pose.covariance
    xx, xy, yy, yaw_yaw = (float(covariance[index]) for index in (0, 1, 7, 35))
    variances = {
        "position_sigma": (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy),  # along the longer axis
        "yaw_sigma": yaw_yaw,
    }
    if not all(0 <= variance < math.inf for variance in variances.values()):
        raise UnusableError("has a variance that is negative or not finite. Send it again with 0.")
    x, y, _ = map_from_base.position
    sigmas = {name: math.sqrt(variance) for name, variance in variances.items() if variance}
    return {"x": x, "y": y, "yaw": map_from_base.yaw, **sigmas}
