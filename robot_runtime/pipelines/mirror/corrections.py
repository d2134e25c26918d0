"""How the mirror systems publish a correction by the map."""

from typing import Literal

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine

# A "loop" is a return to ground that the robot had left. "drift" is any other known place.
MapCorrection = Literal["relocalisation", "loop", "drift"]


def report_correction(
    tracking: TrackingStateMachine, stamp: float, kind: MapCorrection, before: Matrix, after: Matrix
) -> bool:
    """The poses are map_from_robot. Returns whether an event tells of the jump."""
    jump = Jump.between(before, after)
    if kind != "relocalisation":
        return tracking.correct(stamp, jump, closes_loop=kind == "loop")
    tracking.relocalise(stamp, jump)
    return True
