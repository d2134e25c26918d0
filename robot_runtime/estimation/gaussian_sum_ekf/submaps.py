"""The map of `omni-points`: a pose graph of submaps, which own places and landmarks."""

from collections.abc import Mapping

import numpy as np

from robot_runtime.compiled import Matrix, Stack
from robot_runtime.estimation.core.pose_graph import GraphSolution, Paths, node_layout
from robot_runtime.estimation.core.spatial_groups import SE3
from robot_runtime.estimation.core.table import Rows, Table, columns_of, require, rows_from
from robot_runtime.estimation.slam.keyframe_map import KeyframeMap
from robot_runtime.geometry.arrays import lengths, times
from robot_runtime.geometry.sim3 import UncertainPose, between, rigid, skews, with_covariance

# Places and landmarks are in the frame of their submap, and points in that of their place.
PLACE = np.dtype(
    [
        ("keyframe", np.int64),
        ("end", np.int64),  # its points follow those of the place before, up to this row
        *node_layout(SE3),
    ]
)
PLACE_POINT = np.dtype(
    [
        ("id", np.int64),  # of its landmark, or -1
        ("ray", np.float32, 3),
        ("inverse_depth", np.float32),
        ("sigma", np.float32),
        ("descriptor", np.uint8, 64),  # packed
    ]
)
MAP_LANDMARK = np.dtype(
    [
        ("id", np.int64),
        ("keyframe", np.int64),
        ("position", np.float64, 3),
        ("covariance", np.float64, (3, 3)),
    ]
)


class Submaps:
    """Each keyframe of the graph is the base of a submap. A new map has one, at `origin`."""

    def __init__(self, origin: Matrix, saved: Mapping[str, Rows] | None) -> None:
        self._map = KeyframeMap(SE3, {"places": PLACE, "landmarks": MAP_LANDMARK}, saved)
        self.graph = self._map.graph
        self.places = self._map.tables["places"]
        self.landmarks = self._map.tables["landmarks"]
        if saved is None:
            self._points = Table(np.zeros(0, PLACE_POINT))
            self.graph.add_node(origin, SE3.covariance_floor)
        else:
            self._points = Table(rows_from("points", PLACE_POINT, saved))
            self._validate()

    def next_id(self) -> int:
        tables = self._points, self.landmarks
        return 1 + max(int(table.rows["id"].max(initial=-1)) for table in tables)

    def pose(self, submap: int) -> UncertainPose:
        """map_from_submap."""
        return with_covariance(self.graph.poses[submap].copy(), self.graph.covariances[submap])

    def relative(self, paths: Paths, start: int, end: int) -> UncertainPose:
        """end_from_start, with the covariance along the path. `paths` are from `start`."""
        poses = self.graph.poses
        return with_covariance(between(poses[end], poses[start]), paths.covariances[end])

    def add_submap(self, parent: int, parent_from_submap: UncertainPose) -> int:
        submap = self.graph.add_node(*storable(self.pose(parent) @ parent_from_submap))
        self.add_edge(parent, submap, parent_from_submap)
        return submap

    def add_edge(self, first: int, second: int, first_from_second: UncertainPose) -> None:
        pose, covariance = storable(first_from_second)
        self.graph.add_edge(first, second, pose, covariance - SE3.covariance_floor)  # it adds that

    def apply(self, solution: GraphSolution) -> None:
        """Submaps that were added during the optimisation move with the last one before them."""
        poses, count = self.graph.poses, len(solution.poses)
        poses[count:] = solution.poses[-1] @ between(poses[count - 1], poses[count:])
        self.graph.apply(solution)

    def add_place(self, submap: int, submap_from_place: UncertainPose, points: Rows) -> int:
        self._points.extend(points)
        return self.places.add((submap, len(self._points), *storable(submap_from_place)))

    def points_of(self, place: int) -> Rows:
        """A view, valid until the next place is added."""
        ends = self.places.rows["end"]
        return self._points.rows[ends[place - 1] if place else 0 : ends[place]]

    def place_positions(self) -> Matrix:
        """In the map frame."""
        places = self.places.rows
        return times(self.graph.poses[places["keyframe"], :3], places["pose"][:, :, 3])

    def in_map(self, landmarks: Rows) -> tuple[Matrix, Stack]:
        """Positions and covariances."""
        submaps = self.graph.nodes.rows[landmarks["keyframe"]]
        points = landmarks["position"], landmarks["covariance"]
        return transform_points(submaps["pose"], submaps["covariance"], *points)

    def columns(self, more_landmarks: Rows) -> dict[str, Rows]:
        """Copies of all tables, to be saved."""
        landmarks = columns_of("landmarks", np.append(self.landmarks.rows, more_landmarks))
        return self._map.columns() | landmarks | columns_of("points", self._points.rows)

    def _validate(self) -> None:
        self._map.require_connected()
        points = self._points.rows
        ends = np.append(0, self.places.rows["end"])
        rising = (ends >= 0).all() and (np.diff(ends) > 0).all()
        require(rising and ends[-1] == len(points), "places.end")
        require(np.allclose(lengths(points["ray"]), 1, atol=1e-3), "points.ray")
        require((points["sigma"] >= 0).all(), "points.sigma")
        for name, ids in (("points", points["id"]), ("landmarks", self.landmarks.rows["id"])):
            require(((ids >= -1) & (ids < 2**53)).all(), f"{name}.id")


def storable(pose: UncertainPose) -> tuple[Matrix, Matrix]:
    """A rigid pose, and a covariance that has a Cholesky factor however wide one axis is."""
    covariance = pose.covariance[:6, :6]
    floor = SE3.covariance_floor + 1e-10 * covariance.trace() * np.eye(6)
    return rigid(pose.pose), covariance + floor


def transform_points(
    poses: Matrix, pose_covariances: Matrix, points: Matrix, covariances: Stack
) -> tuple[Matrix, Stack]:
    """Points and their covariances, taken out of the frames of uncertain poses."""
    rotations = poses[..., :3, :3]
    by_translation = np.broadcast_to(np.eye(3), covariances.shape)
    jacobians = np.concatenate([by_translation, -skews(points)], axis=2)
    result = covariances + jacobians @ pose_covariances @ jacobians.swapaxes(1, 2)
    result = rotations @ result @ rotations.swapaxes(-1, -2)
    result += 1e-10 * np.trace(result, 0, 1, 2)[:, None, None] * np.eye(3)
    return times(rotations, points) + poses[..., :3, 3], (result + result.swapaxes(1, 2)) / 2
