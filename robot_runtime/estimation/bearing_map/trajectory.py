"""The poses of a run, each relative to a keyframe, so that they move when a loop closes."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.pose_graph import PoseGraph
from robot_runtime.estimation.core.table import Table
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple

_UNANCHORED = -1
_FRAME = np.dtype([("keyframe", np.int64), ("pose", np.float64, 3)])


class AnchoredTrajectory:
    """A pose without a keyframe stays in the filter's frame, until the filter has a base."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._frames = Table(np.zeros(0, _FRAME))
        self._first_pending = 0  # of the poses that are in the filter's frame

    def add(self, pose: Vector, base: int | None) -> None:
        self._frames.append(_UNANCHORED, pose)
        if base is not None:
            pending, base_pose = self._frames.rows[self._first_pending :], self._graph.poses[base]
            pending["keyframe"] = base
            pending["pose"] = (pending["pose"] - base_pose) @ rotations(base_pose[2])
            self._first_pending = len(self._frames)

    def transform(self, new_from_old: Triple) -> None:
        """The filter's frame has changed."""
        pending = self._frames.rows[self._first_pending :]
        pending["pose"] = pending["pose"] @ rotations(new_from_old[2]).T + new_from_old

    def cut(self, kept: int) -> None:
        """After a kidnapping: only the last `kept` poses are still in the filter's frame."""
        self._first_pending = max(self._first_pending, len(self._frames) - kept)

    def poses(self) -> Matrix:
        frames = self._frames.rows
        anchored = frames["keyframe"] != _UNANCHORED
        bases = np.where(anchored[:, None], self._graph.poses[frames["keyframe"]], 0.0)
        return np.asarray(bases + (rotations(bases[:, 2]) @ frames["pose"][..., None])[..., 0])
