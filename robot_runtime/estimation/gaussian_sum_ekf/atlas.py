"""All that has been mapped: submaps, the places by which they are known again, and landmarks."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csgraph, csr_array

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import (
    Rows,
    Table,
    columns_of,
    require,
    require_covariances,
    rows_from,
)
from robot_runtime.estimation.gaussian_sum_ekf.graph import (
    LEAST_ERROR,
    LINK,
    SUBMAP,
    SubmapGraph,
    fields,
)
from robot_runtime.geometry.arrays import lengths, times
from robot_runtime.geometry.sim3 import UncertainPose, skews

# Poses and positions are in the frame of their submap. `end` is one past a place's last point.
PLACE = np.dtype([("submap", np.int64), ("end", np.int64), *SUBMAP.descr])
PLACE_POINT = np.dtype(
    [
        ("id", np.int64),
        ("ray", np.float32, 3),
        ("inverse_depth", np.float32),
        ("sigma", np.float32),
        ("descriptor", np.uint8, 64),
    ]
)
STORED = np.dtype(
    [
        ("id", np.int64),
        ("submap", np.int64),
        ("position", np.float64, 3),
        ("covariance", np.float64, (3, 3)),
    ]
)
_LAYOUTS = {
    "submaps": SUBMAP, "links": LINK, "places": PLACE, "points": PLACE_POINT, "landmarks": STORED,
}  # fmt: skip


class SubmapStore:
    """Without `saved` tables it has one submap, whose base is at `origin`."""

    def __init__(self, origin: Matrix, saved: Mapping[str, Rows] | None) -> None:
        rows = {
            name: np.zeros(0, layout) if saved is None else rows_from(name, layout, saved)
            for name, layout in _LAYOUTS.items()
        }
        self.graph = SubmapGraph(rows["submaps"], rows["links"])
        self.places, self.points = Table(rows["places"]), Table(rows["points"])
        self.landmarks = Table(rows["landmarks"])
        if saved is None:
            self.graph.submaps.append(origin, LEAST_ERROR)
        else:
            _check(rows)

    def next_id(self) -> int:
        return 1 + max(
            int(table.rows["id"].max(initial=-1)) for table in (self.points, self.landmarks)
        )

    def add_place(self, submap: int, pose: UncertainPose, points: Rows) -> None:
        self.points.extend(points)
        self.places.append(submap, len(self.points), *fields(pose))

    def points_of(self, place: int) -> Rows:
        ends = self.places.rows["end"]
        return self.points.rows[ends[place - 1] if place else 0 : ends[place]]

    def place_positions(self) -> Matrix:
        places = self.places.rows
        return times(self.graph.poses[places["submap"], :3], places["pose"][:, :, 3])

    def in_map(self, landmarks: Rows) -> tuple[Indices, Matrix, Matrix]:
        """Ids, positions and covariances."""
        submaps = self.graph.submaps.rows[landmarks["submap"]]
        positions, spreads = placed(
            submaps["pose"], submaps["covariance"], landmarks["position"], landmarks["covariance"]
        )
        return landmarks["id"].copy(), positions, spreads

    def tables(self, more: Rows) -> dict[str, Rows]:
        """With `more` landmarks."""
        landmarks = np.concatenate([self.landmarks.rows, more])
        rows = self.graph.submaps.rows, self.graph.links.rows, self.places.rows, self.points.rows
        return {
            key: column
            for name, own in zip(_LAYOUTS, (*rows, landmarks), strict=True)
            for key, column in columns_of(name, own).items()
        }


def placed(poses: Matrix, errors: Matrix, points: Matrix, spreads: Matrix) -> tuple[Matrix, Matrix]:
    """Points and their covariances, taken out of the frames of uncertain poses."""
    turns = poses[..., :3, :3]
    jacobian = np.concatenate([np.broadcast_to(np.eye(3), spreads.shape), -skews(points)], axis=2)
    spreads = (
        turns @ (spreads + jacobian @ errors @ jacobian.swapaxes(1, 2)) @ turns.swapaxes(-1, -2)
    )
    spreads += 1e-10 * np.trace(spreads, 0, 1, 2)[:, None, None] * np.eye(3)
    return times(turns, points) + poses[..., :3, 3], (spreads + spreads.swapaxes(1, 2)) / 2


def _check(rows: Mapping[str, Rows]) -> None:
    count, places, points = len(rows["submaps"]), rows["places"], rows["points"]
    require(count, "submaps.pose")
    for name in ("submaps", "links", "places"):
        poses = rows[name]["pose"]
        turns = poses[:, :3, :3]
        upright = np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-6)
        proper = (np.linalg.det(turns) > 0).all() and np.allclose(poses[:, 3], [0, 0, 0, 1])
        require(upright and proper, f"{name}.pose")
    for name in ("submaps", "links", "places", "landmarks"):
        require_covariances(rows[name]["covariance"], f"{name}.covariance")
    for name, field in (("links", "ends"), ("places", "submap"), ("landmarks", "submap")):
        require(((rows[name][field] >= 0) & (rows[name][field] < count)).all(), f"{name}.{field}")
    first, second = rows["links"]["ends"].T.astype(np.int32)
    joined = csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    require((first != second).all() and csgraph.connected_components(joined)[0] == 1, "links.ends")
    ends = np.append(0, places["end"])
    require(
        (ends >= 0).all() and (np.diff(ends) > 0).all() and ends[-1] == len(points), "places.end"
    )
    require(np.allclose(lengths(points["ray"]), 1, atol=1e-3), "points.ray")
    require((points["sigma"] >= 0).all(), "points.sigma")
    for name in ("points", "landmarks"):
        require(((rows[name]["id"] >= -1) & (rows[name]["id"] < 2**53)).all(), f"{name}.id")
