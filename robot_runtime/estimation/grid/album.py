"""The scans that are kept for redrawing: so many for each patch of floor, however long the run."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.table import Rows, Table
from robot_runtime.estimation.grid.bending import bend
from robot_runtime.estimation.grid.tiles import Sweep
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple, between, compose, wrap

SPACING, SECTORS = 0.3, 8  # a spot is a square of so many metres, and one of so many headings
REVISITED = 3.0  # m from where a loop closes
FARTHEST = 1e6  # m from the origin, so that a spot's number fits its bits
Tie = tuple[int, Triple]  # a place of the pipeline's pose graph, and where that lay
LOOSE: Tie = -1, (0.0, 0.0, 0.0)
_ROW = np.dtype(
    [
        ("time", np.float64),
        ("spot", np.int64),
        ("pose", np.float64, 3),  # map_from_robot
        ("doubt", np.float64, 2),
        ("sweep", object),
        ("place", np.int64),
        ("anchor", np.float64, 3),
    ]
)


class Album:
    """A spot keeps its first scan, which a drifted return must not displace, and its last."""

    def __init__(self) -> None:
        self._table = Table(np.zeros(0, _ROW))

    def __len__(self) -> int:
        return len(self._table)

    def add(
        self, time: float, pose: Triple, doubt: tuple[float, float], sweep: Sweep, tie: Tie = LOOSE
    ) -> None:
        rows, spot = self._table.rows, _spot(*pose)
        there = np.flatnonzero(rows["spot"] == spot)
        if len(there) < 2:
            self._table.append(time, spot, pose, doubt, sweep, *tie)
        else:
            rows[there[rows["time"][there].argmax()]] = time, spot, pose, doubt, sweep, *tie

    def pages(self) -> tuple[Matrix, NDArray[np.object_]]:
        """The poses and their sweeps, oldest first."""
        rows = self.by_time()
        return rows["pose"], rows["sweep"]

    def forget_after(self, time: float) -> None:
        rows = self._table.rows
        self._table = Table(rows[rows["time"] <= time])

    def follow_places(self, places: Matrix) -> tuple[Matrix, Triple | None]:
        """Move each scan as its place has moved.

        Returns by how much each pose has changed, and new_from_old for the newest if it has.
        """
        rows = self.by_time()
        tied = (rows["place"] >= 0) & (rows["place"] < len(places))
        old, anchors, poses = rows["anchor"], rows["anchor"].copy(), rows["pose"].copy()
        anchors[tied] = places[rows["place"][tied]]
        if (anchors == old).all():
            return np.zeros((0, 3)), None
        turns = rotations(wrap(anchors[:, 2] - old[:, 2]))
        moved = anchors + (turns @ (poses - old)[..., None])[..., 0]
        moved[:, 2] = poses[:, 2] + wrap(moved[:, 2] - poses[:, 2])
        carried = compose(moved[-1].tolist(), between(poses[-1].tolist(), LOOSE[1]))
        followed = (anchors[-1] != old[-1]).any()
        rows["anchor"] = anchors
        return self._rearrange(rows, moved), carried if followed else None

    def correct(
        self, before: Triple, jump: Triple, doubt: tuple[float, float],
        remaining: tuple[float, float] | None,
    ) -> Matrix:  # fmt: skip
        """The robot has jumped from `before`, and its `doubt` has fallen to `remaining`, or with
        None to what it was at the newest scan's place. Returns by how much each pose has changed.
        """
        rows = self.by_time()
        if not len(rows):
            return np.zeros((0, 3))
        path, doubts = np.vstack([rows["pose"], before]), np.vstack([rows["doubt"], doubt])
        # For a few frames the filter doubts its match too. The scans at the place that it has
        # come back to tell better how much doubt there was when the loop began.
        near = np.hypot(*(rows["pose"][:, :2] - before[:2] - jump[:2]).T) < REVISITED
        closed = np.vstack([rows["doubt"][near], remaining or doubt]).min(axis=0)
        since = closed if remaining else rows["doubt"][rows["place"] == rows["place"][-1]].min(0)
        bent = bend(path, doubts, tuple(since), jump)[:-1]
        rows["doubt"] = np.minimum(rows["doubt"], closed)
        return self._rearrange(rows, bent)

    def by_time(self) -> Rows:
        return np.asarray(self._table.rows[np.argsort(self._table.rows["time"])])

    def _rearrange(self, rows: Rows, poses: Matrix) -> Matrix:
        if not (np.abs(poses) < FARTHEST).all():
            return np.zeros((0, 3))
        changes = poses - rows["pose"]
        rows["pose"], rows["spot"] = poses, _spot(*poses.T)
        order = np.argsort(rows["spot"], kind="stable")
        spots, kept = rows["spot"][order], np.ones(len(rows), bool)
        kept[order[1:-1]] = spots[:-2] != spots[2:]  # all but those between two of their spot
        self._table = Table(rows[kept])
        return np.asarray(changes)


def _spot(x: float, y: float, yaw: float) -> NDArray[np.int64]:
    """Also for arrays. The origin and its axes, where robots stand and drive, are mid-spot."""
    column, row, sector = np.rint([x / SPACING, y / SPACING, yaw * SECTORS / (2 * math.pi)]).astype(
        np.int64
    )
    return np.asarray((column * 2**24 + row) * SECTORS + sector % SECTORS)
