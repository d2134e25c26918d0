"""Keeps the odometry pose from jumping when `ctl reset` starts a new pipeline."""

from dataclasses import replace

import numpy as np

from robot_runtime.messages import Pose

Quaternion = tuple[float, float, float, float]  # x, y, z, w


class OdomFrame:
    """The odometry frame. Each pipeline's own origin is put where the last pipeline stopped."""

    def __init__(self) -> None:
        self._origin: Pose | None = None
        self._newest: Pose | None = None

    def restart(self) -> None:
        self._origin = self._newest

    def continued(self, pose: Pose) -> Pose:
        if self._origin is not None:
            turn = x, y, z, w = self._origin.odom_orientation
            turned = _product(_product(turn, (*pose.odom_position, 0.0)), (-x, -y, -z, w))
            pose = replace(
                pose,
                odom_position=tuple(np.add(self._origin.odom_position, turned[:3]).tolist()),
                odom_orientation=_product(turn, pose.odom_orientation),
            )
        if self._newest is None or pose.time >= self._newest.time:
            self._newest = pose
        return pose


def _product(first: Quaternion, second: Quaternion) -> Quaternion:
    (a, b, c, d), (x, y, z, w) = first, second
    return (
        d * x + a * w + b * z - c * y,
        d * y + b * w + c * x - a * z,
        d * z + c * w + a * y - b * x,
        d * w - a * x - b * y - c * z,
    )
