"""A planar estimate as the pose that is published."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.se2 import Triple, quaternion_from_yaw
from robot_runtime.messages import Pose, TrackingState

TRACKING_LASTS = 1.0  # s
LOST_SIGMA = 0.5  # radians of heading
ANYWHERE = np.diag([1e3, 1e3, math.pi]) ** 2
ANYWHERE_IN_SPACE = np.diag([1e3] * 3 + [math.pi] * 3) ** 2
PLANAR_AXES = np.ix_([0, 1, 5], [0, 1, 5])
# Height, roll and pitch are assumed, not measured: a floor is flat to about this.
_UNMEASURED = np.diag(np.array([0.0, 0.0, 0.01, 0.01, 0.01, 0.0]) ** 2)
# No pose is known better than a frame can be defined.
_LEAST = (np.array([1e-3, 1e-3, 1e-4]) ** 2).tolist()


def planar_pose(
    time: float, pose: Vector, covariance: Matrix, scale_variance: float, state: TrackingState,
    odom: Triple, predicted: bool, axes_variance: float = 0.0,
) -> Pose:  # fmt: skip
    """`scale_variance` is of a stretch of the whole map about its origin, which nothing shows,
    and `axes_variance` of a turn of its positions."""
    x, y, yaw = pose.tolist()
    (xx, xy, xyaw), (_, yy, yyaw), (_, _, yawyaw) = covariance.tolist()
    full = _UNMEASURED.copy()
    full[0, 0] = xx + (_LEAST[0] + scale_variance * x * x + axes_variance * y * y)
    full[1, 1] = yy + (_LEAST[1] + scale_variance * y * y + axes_variance * x * x)
    full[0, 1] = full[1, 0] = xy + (scale_variance - axes_variance) * x * y
    full[0, 5] = full[5, 0] = xyaw
    full[1, 5] = full[5, 1] = yyaw
    full[5, 5] = yawyaw + _LEAST[2]
    return Pose(
        time, (x, y, 0.0), quaternion_from_yaw(yaw), full, state,
        (odom[0], odom[1], 0.0), quaternion_from_yaw(odom[2]), predicted,
    )  # fmt: skip


def tracking_state(held: bool, ever_held: bool, heading_variance: float) -> TrackingState:
    """The state of a robot that is on its map. `held`: the camera holds the pose now."""
    if held:
        return "tracking"
    if heading_variance > LOST_SIGMA**2:
        return "lost"
    return "dead_reckoning" if ever_held else "starting"
