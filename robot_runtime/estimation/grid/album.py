"""The scans that are kept for redrawing: so many for each patch of floor, however long the run."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.grid.bending import bend
from robot_runtime.estimation.grid.tiles import Sweep
from robot_runtime.estimation.mapping.table import Table
from robot_runtime.geometry.planar import Triple

SPACING, SECTORS = 0.3, 8  # a spot is a square of so many metres, and one of so many headings
REVISITED = 3.0  # m from where a loop closes
FARTHEST = 1e6  # m from the origin, so that a spot's number fits its bits
_ROW = np.dtype(
    [
        ("time", np.float64),
        ("spot", np.int64),
        ("pose", np.float64, 3),  # map_from_robot
        ("doubt", np.float64, 2),
        ("sweep", object),
    ]
)


class Album:
    """A spot keeps its first scan, which a drifted return must not displace, and its last."""

    def __init__(self) -> None:
        self._table = Table(np.zeros(0, _ROW))

    def __len__(self) -> int:
        return len(self._table)

    def add(self, time: float, pose: Triple, doubt: tuple[float, float], sweep: Sweep) -> None:
        rows, spot = self._table.rows, _spot(*pose)
        there = np.flatnonzero(rows["spot"] == spot)
        if len(there) < 2:
            self._table.append(time, spot, pose, doubt, sweep)
        else:
            rows[there[rows["time"][there].argmax()]] = time, spot, pose, doubt, sweep

    def pages(self) -> tuple[Matrix, NDArray[np.object_]]:
        """The poses and their sweeps, oldest first."""
        rows = self._table.rows
        order = np.argsort(rows["time"])
        return rows["pose"][order], rows["sweep"][order]

    def forget_after(self, time: float) -> None:
        rows = self._table.rows
        self._table = Table(rows[rows["time"] <= time])

    def correct(
        self, before: Triple, jump: Triple, doubt: tuple[float, float],
        remaining: tuple[float, float],
    ) -> Matrix:  # fmt: skip
        """The robot has jumped from `before`, and its `doubt` has fallen to `remaining`.

        Returns by how much each pose has changed.
        """
        rows = self._table.rows[np.argsort(self._table.rows["time"])]
        path, doubts = np.vstack([rows["pose"], before]), np.vstack([rows["doubt"], doubt])
        # For a few frames the filter doubts its match too. The place that it has come back to
        # tells better how much doubt there was when the loop began.
        near = np.hypot(*(path[:, :2] - before[:2] - jump[:2]).T) < REVISITED
        remaining = tuple(np.vstack([doubts[near], remaining]).min(axis=0))
        bent = bend(path, doubts, remaining, jump)[:-1]
        if not (len(bent) and (np.abs(bent) < FARTHEST).all()):
            return np.zeros((0, 3))
        rows["pose"], rows["doubt"] = bent, np.minimum(rows["doubt"], remaining)
        rows["spot"] = _spot(*bent.T)
        order = np.argsort(rows["spot"], kind="stable")
        spots, kept = rows["spot"][order], np.ones(len(rows), bool)
        kept[order[1:-1]] = spots[:-2] != spots[2:]  # all but those between two of their spot
        self._table = Table(rows[kept])
        return np.asarray(bent - path[:-1])


def _spot(x: float, y: float, yaw: float) -> NDArray[np.int64]:
    """Also for arrays. The origin and its axes, where robots stand and drive, are mid-spot."""
    column, row, sector = np.rint([x / SPACING, y / SPACING, yaw * SECTORS / (2 * math.pi)]).astype(
        np.int64
    )
    return np.asarray((column * 2**24 + row) * SECTORS + sector % SECTORS)
