"""The poses of a run, each tied to a place, so that they follow when a loop moves the places."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.bearing_map.atlas import NOWHERE
from robot_runtime.estimation.bearing_map.pose_graph import PoseGraph
from robot_runtime.estimation.core.table import Table
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple

_STEP = np.dtype([("place", np.int64), ("pose", np.float64, 3)])


class Trail:
    """A pose with no place stays in the filter's frame until that is tied to one."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self._steps = graph, Table(np.zeros(0, _STEP))
        self._loose = 0  # the first that is in the filter's frame

    def note(self, pose: Vector, base: int | None) -> None:
        self._steps.append(NOWHERE, pose)
        if base is not None:
            loose, origin = self._steps.rows[self._loose :], self._graph.poses[base]
            loose["place"], loose["pose"] = base, (loose["pose"] - origin) @ rotations(origin[2])
            self._loose = len(self._steps)

    def move(self, new_from_old: Triple) -> None:
        """The filter's frame has changed."""
        loose = self._steps.rows[self._loose :]
        loose["pose"] = loose["pose"] @ rotations(new_from_old[2]).T + new_from_old

    def cut(self, kept: int) -> None:
        """All but the last few poses have nothing to do with the filter's frame any more."""
        self._loose = max(self._loose, len(self._steps) - kept)

    def poses(self) -> Matrix:
        steps = self._steps.rows
        origins = self._graph.poses[steps["place"]] * (steps["place"] != NOWHERE)[:, None]
        return np.asarray(origins + (rotations(origins[:, 2]) @ steps["pose"][..., None])[..., 0])
