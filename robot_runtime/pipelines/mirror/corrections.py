"""How the mirror systems allow for a correction by the map, and publish it."""

from typing import Literal

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance

# A "loop" is a return to ground that the robot had left. "drift" is any other known place.
MapCorrection = Literal["relocalisation", "loop", "drift"]


def planar_drift(position_variance: float, yaw_variance: float) -> UncertainPose:
    """No motion, with this uncertainty along the floor."""
    variances = position_variance, position_variance, 0.0, 0.0, 0.0, yaw_variance
    return with_covariance(np.eye(4), np.diag(variances))


def report_correction(
    tracking: TrackingStateMachine, stamp: float, kind: MapCorrection, before: Matrix, after: Matrix
) -> bool:
    """The poses are map_from_robot. Returns whether an event tells of the jump."""
    jump = Jump.between(before, after)
    if kind != "relocalisation":
        return tracking.correct(stamp, jump, closes_loop=kind == "loop")
    tracking.relocalise(stamp, jump)
    return True
