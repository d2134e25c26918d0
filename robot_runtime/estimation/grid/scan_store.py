"""The scans that are kept for redrawing: so many for each patch of floor, however long the run."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.table import Rows, Table
from robot_runtime.estimation.grid.loop_correction import Drift, distribute
from robot_runtime.estimation.grid.parameters import PARAMETERS
from robot_runtime.estimation.grid.tiles import PackedScan
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple, compose, inverse, wrap
from robot_runtime.geometry.site_frame import SiteFrame

MAX_COORDINATE = 3e7  # m from the origin, so that a bin's number fits its bits
_NO_CHANGES = np.zeros((0, 3))
_ROW = np.dtype(
    [
        ("time", np.float64),
        ("bin", np.int64),  # of position and heading
        ("pose", np.float64, 3),  # map_from_robot
        ("drift", np.float64, 2),
        ("scan", object),
        ("keyframe", np.int64),
        ("keyframe_pose", np.float64, 3),
    ]
)


class KeyframeAnchor(NamedTuple):
    """The keyframe of the pipeline's pose graph that a scan moves with."""

    keyframe: int
    map_from_keyframe: Triple


UNANCHORED = KeyframeAnchor(-1, (0.0, 0.0, 0.0))


class ScanStore:
    """A bin keeps its first scan, which a drifted return must not displace, and its last."""

    def __init__(self) -> None:
        self._table = Table(np.zeros(0, _ROW))

    def __len__(self) -> int:
        return len(self._table)

    def add(
        self, time: float, pose: Triple, drift: Drift, scan: PackedScan,
        anchor: KeyframeAnchor = UNANCHORED,
    ) -> None:  # fmt: skip
        rows, number = self._table.rows, _bin(*pose)
        row = time, number, pose, drift, scan, *anchor
        same_bin = np.flatnonzero(rows["bin"] == number)
        if len(same_bin) < 2:
            self._table.append(*row)
        else:
            rows[same_bin[rows["time"][same_bin].argmax()]] = row

    def by_time(self) -> Rows:
        """A copy, with the oldest scan first."""
        return np.asarray(self._table.rows[np.argsort(self._table.rows["time"])])

    def forget_after(self, time: float) -> None:
        rows = self._table.rows
        self._table = Table(rows[rows["time"] <= time])

    def change_frame(self, new_from_old: SiteFrame) -> None:
        rows = self.by_time()
        rows["keyframe_pose"] = new_from_old.planar_poses(rows["keyframe_pose"])
        self._move(rows, new_from_old.planar_poses(rows["pose"]))

    def follow_keyframes(self, keyframe_poses: Matrix) -> tuple[Matrix, Triple | None]:
        """Move each scan as its keyframe has moved.

        Returns the change of each pose, and new_from_old for the newest scan if that has moved.
        """
        rows = self.by_time()
        anchored = (rows["keyframe"] >= 0) & (rows["keyframe"] < len(keyframe_poses))
        poses, old = rows["pose"], rows["keyframe_pose"]
        new = old.copy()
        new[anchored] = keyframe_poses[rows["keyframe"][anchored]]
        if (new == old).all():
            return _NO_CHANGES, None
        turns = rotations(wrap(new[:, 2] - old[:, 2]))
        moved = new + (turns @ (poses - old)[..., None])[..., 0]
        moved[:, 2] = poses[:, 2] + wrap(moved[:, 2] - poses[:, 2])
        new_from_old = None
        if (new[-1] != old[-1]).any():
            new_from_old = compose(moved[-1].tolist(), inverse(poses[-1].tolist()))
        rows["keyframe_pose"] = new
        return self._move(rows, moved), new_from_old

    def correct(
        self, before: Triple, jump: Triple, drift: Drift, remaining: Drift | None
    ) -> Matrix:
        """The robot has jumped from `before`. Returns the change of each pose.

        Its `drift` has fallen to `remaining`, or with None to that at the newest scan's keyframe.
        """
        rows = self.by_time()
        if not len(rows):
            return _NO_CHANGES
        # For a few frames after a closure the filter's covariance is still too large. The scans
        # of the earlier visit tell better how much drift there was when the loop began.
        distances = np.hypot(*(rows["pose"][:, :2] - before[:2] - jump[:2]).T)
        earlier_visit = rows["drift"][distances < PARAMETERS.revisit_radius_m]
        after_closure = np.vstack([earlier_visit, remaining or drift]).min(axis=0)
        at_keyframe = rows["drift"][rows["keyframe"] == rows["keyframe"][-1]].min(axis=0)
        at_start = Drift(*(after_closure if remaining else at_keyframe))
        path, drifts = np.vstack([rows["pose"], before]), np.vstack([rows["drift"], drift])
        corrected = distribute(path, drifts, at_start, jump)[:-1]
        rows["drift"] = np.minimum(rows["drift"], after_closure)
        return self._move(rows, corrected)

    def _move(self, rows: Rows, poses: Matrix) -> Matrix:
        """Store `rows`, which are in order of time, at these poses."""
        if not (np.abs(poses) < MAX_COORDINATE).all():
            return _NO_CHANGES
        changes = poses - rows["pose"]
        rows["pose"], rows["bin"] = poses, _bin(*poses.T)
        order = np.argsort(rows["bin"], kind="stable")
        bins, kept = rows["bin"][order], np.ones(len(rows), bool)
        kept[order[1:-1]] = bins[:-2] != bins[2:]  # all but those between two of their own bin
        self._table = Table(rows[kept])
        return np.asarray(changes)


def _bin(x: float, y: float, yaw: float) -> NDArray[np.int64]:
    """Also for arrays. The origin and its axes, where robots stand and drive, are mid-bin."""
    spacing, sectors = PARAMETERS.store_spacing_m, PARAMETERS.store_sectors
    scaled = [x / spacing, y / spacing, yaw * sectors / math.tau]
    column, row, sector = np.rint(scaled).astype(np.int64)
    return np.asarray((column * 2**28 + row) * sectors + sector % sectors)
