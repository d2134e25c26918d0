"""The map of `omni-sam`: a Sim(3) pose graph of places, which own their points.

Each place has a scale of its own, which drifts where no odometry gives it.
"""

from collections.abc import Mapping

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack
from robot_runtime.estimation.core.pose_graph import GraphOptimisation
from robot_runtime.estimation.core.spatial_groups import SIM3
from robot_runtime.estimation.core.table import Rows, require
from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH, is_linear, seen_from
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.window import OmniWindow
from robot_runtime.estimation.slam.keyframe_map import KeyframeMap
from robot_runtime.geometry.arrays import lengths, times
from robot_runtime.geometry.sim3 import UncertainPose, between, scales, skews

SCALE = 6  # in a tangent vector
SCALE_INFORMATION = ("scale_information", np.float64)  # of the prior that a place's scale is 1
POINT = np.dtype(  # in the frame and the scale of its place
    [
        ("keyframe", np.int64),
        ("id", np.int64),  # of its landmark
        ("ray", np.float64, 3),
        ("inverse_depth", np.float64),
        ("sigma", np.float64),  # of the inverse depth
        ("repeated", np.uint8),  # an earlier place has this landmark too
        ("descriptor", np.uint8, 128),
    ]
)


class PlaceMap:
    """The first place is the camera at the start, and has no points. A new map is scale-free."""

    def __init__(self, origin: Matrix, saved: Mapping[str, Rows] | None) -> None:
        self._map = KeyframeMap(SIM3, {"points": POINT}, saved, [SCALE_INFORMATION])
        self.graph = self._map.graph
        self._points = self._map.tables["points"]
        self.scale_free = True
        if saved is None:
            floor = SIM3.covariance_floor
            self.graph.add_node(origin, floor, 1 / floor[SCALE, SCALE])
        else:
            self._validate(saved.get("scale_free"))
            self.scale_free = bool(saved["scale_free"][0])

    def __len__(self) -> int:
        return len(self.graph)

    def next_id(self) -> int:
        return int(self._points.rows["id"].max(initial=-1)) + 1

    def pose(self, place: int) -> UncertainPose:
        """map_from_place."""
        return UncertainPose(self.graph.poses[place].copy(), self.graph.covariances[place].copy())

    def points_of(self, places: Indices) -> Rows:
        return self._points.rows[self._points.of(places)]

    def make_metric(self) -> None:
        """Odometry has arrived. It gives the scale only to a map that is still new."""
        if self.scale_free and len(self) == 1:
            variance = PARAMETERS.first_scale_sigma**2
            self.graph.covariances[0, SCALE, SCALE] = variance
            self.graph.nodes.rows["scale_information"][0] = 1 / variance
            self.scale_free = False

    def add_place(self, ids: Indices, descriptors: Rows, repeated_ids: Indices) -> int:
        """`set_leaf` and `update_points` must then give it a pose and its points their depths."""
        place = self.graph.add_node(np.eye(4), np.eye(7), 0.0)
        points = np.zeros(len(ids), POINT)
        points["keyframe"] = place
        points["id"] = ids
        points["ray"] = 1.0, 0.0, 0.0
        points["sigma"] = np.inf
        points["repeated"] = np.isin(ids, repeated_ids)
        points["descriptor"] = descriptors
        self._points.extend(points)
        return place

    def set_leaf(self, place: int, pose: UncertainPose, scale_information: float) -> None:
        """Set a place that has only one edge as an optimisation would, but for the other places."""
        row = self.graph.nodes.rows[place]
        covariance = pose.covariance + SIM3.covariance_floor
        row["pose"] = pose.pose
        if scale_information:
            variance = covariance[SCALE, SCALE] + 1 / scale_information
            covariance -= np.outer(covariance[SCALE], covariance[SCALE]) / variance
            row["pose"][:3, :3] /= scales(pose.pose)
        row["covariance"] = covariance
        row["scale_information"] = scale_information

    def update_points(self, place: int, window: OmniWindow, key: int) -> None:
        """Take the window's estimate of a place's points, unless that is clearly less certain.
        `key` is the keyframe at which the place was made."""
        points = self._points.rows
        own = self._points.of(np.array([place]))
        _, shared, rows = np.intersect1d(points["id"][own], window.landmarks["id"], True, True)
        pose, table = window.pose(key), window.table[rows]
        directions, factors = seen_from(table, pose[:3, 3])
        sigmas = window.landmarks["sigma"][rows] * factors
        better = sigmas < 1.2 * points["sigma"][own[shared]]
        updated = own[shared[better]]
        points["ray"][updated] = (directions @ pose[:3, :3])[better]
        points["inverse_depth"][updated] = (table[:, INVERSE_DEPTH] * factors)[better]
        points["sigma"][updated] = sigmas[better]

    def detach(self, first_place: int, before: Matrix, after: Matrix) -> None:
        """Move the places from `first_place` on with a pose that moves from `before` to `after`,
        and loosen their edges to the earlier places."""
        graph = self.graph
        graph.poses[first_place:] = after @ between(before, graph.poses[first_place:])
        earlier = graph.edges.rows["ends"] < first_place
        for edge in np.flatnonzero(earlier[:, 0] != earlier[:, 1]).tolist():
            row = graph.edges.rows[edge]
            graph.set_edge(edge, row["pose"], row["covariance"] + PARAMETERS.kidnap_covariance)

    def optimisation(self) -> GraphOptimisation:
        return GraphOptimisation(self.graph, None, self.graph.nodes.rows["scale_information"])

    def confirmed(self) -> Indices:
        """The rows of the points whose depth is as good as Gaussian, without the repeated ones."""
        points = self._points.rows
        linear = is_linear(points["inverse_depth"], points["sigma"])
        return np.flatnonzero(linear & (points["repeated"] == 0))

    def landmarks(self) -> tuple[Indices, Matrix, Stack]:
        """The ids, positions and covariances of the confirmed points, in the map frame."""
        points = self._points.rows[self.confirmed()]
        points = points[np.unique(points["id"], return_index=True)[1]]
        rays, depths = points["ray"], 1 / points["inverse_depth"]
        in_place = rays * depths[:, None]
        radial = rays[:, :, None] * rays[:, None]
        covariances = (points["sigma"] * depths**2)[:, None, None] ** 2 * radial
        covariances += (PARAMETERS.stored_ray_sigma_rad * depths)[:, None, None] ** 2 * np.eye(3)
        by_translation = np.broadcast_to(np.eye(3), radial.shape)
        jacobians = np.concatenate([by_translation, -skews(in_place), in_place[:, :, None]], axis=2)
        places = self.graph.nodes.rows[points["keyframe"]]
        covariances += jacobians @ places["covariance"] @ jacobians.swapaxes(1, 2)
        linear = places["pose"][:, :3, :3]
        positions = times(linear, in_place) + places["pose"][:, :3, 3]
        return points["id"].copy(), positions, linear @ covariances @ linear.swapaxes(1, 2)

    def columns(self) -> dict[str, Rows]:
        """Copies of all tables, to be saved."""
        return self._map.columns() | {"scale_free": np.array([self.scale_free], np.uint8)}

    def _validate(self, flag: Rows | None) -> None:
        require(
            flag is not None and flag.dtype == np.uint8 and flag.tolist() in ([0], [1]),
            "scale_free",
        )
        self._map.require_connected()
        information = self.graph.nodes.rows["scale_information"]
        require((information >= 0).all() and information[0] > 0, "keyframes.scale_information")
        points = self._points.rows
        require(np.allclose(lengths(points["ray"]), 1, atol=1e-3), "points.ray")
        require((points["sigma"] > 1e-12).all(), "points.sigma")
        require(((points["id"] >= 0) & (points["id"] < 2**53)).all(), "points.id")
