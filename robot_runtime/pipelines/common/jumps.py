"""The event that tells of a correction to a pose in space."""

from robot_runtime.compiled import Matrix
from robot_runtime.geometry.se2 import wrap
from robot_runtime.geometry.se3 import planar_from_pose
from robot_runtime.messages import Event, EventKind


def jump(time: float, kind: EventKind, before: Matrix, after: Matrix) -> Event:
    """Both poses are map_from_robot."""
    x, y, z = (after[:3, 3] - before[:3, 3]).tolist()
    turn = wrap(planar_from_pose(after)[2] - planar_from_pose(before)[2])
    return Event(time, kind, (x, y, z), turn)
