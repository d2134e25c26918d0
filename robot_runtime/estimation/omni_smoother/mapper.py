"""Joins the smoother's window to the map of places, and adds the edges that close loops."""

from collections import Counter, deque
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.core.pose_graph import GraphOptimisation
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.place_map import PlaceMap
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother, SmootherKeyframe
from robot_runtime.geometry.sim3 import (
    IDENTITY,
    UncertainPose,
    between,
    chi_square,
    scales,
    with_covariance,
)


@dataclass(frozen=True, slots=True, eq=False)
class WindowAnchor:
    """The pose of one of the window's keyframes from a place."""

    key: int
    place: int
    place_from_keyframe: UncertainPose
    edge: int | None = None  # of the graph, which leads here from the anchor before
    leaf: bool = False  # the place's pose follows from that edge alone


class WindowMapper:
    """The edges between consecutive anchors follow the window's estimate until they leave it.

    There are no anchors until the robot has been found on a loaded map. `distance_variance` is the
    odometry's, per metre.
    """

    def __init__(
        self,
        places: PlaceMap,
        smoother: OmniSmoother,
        loaded: bool,
        distance_variance: float,
        rejected: Counter[str],
    ) -> None:
        self.map_from_keyframe: UncertainPose | None = None  # the newest keyframe
        self.place_from_keyframe = IDENTITY  # the same, from `place`
        self.recent_places: deque[int] = deque(maxlen=PARAMETERS.recent_places)
        self._places = places
        self._smoother = smoother
        self._distance_variance = distance_variance
        self._rejected = rejected
        self._anchors: list[WindowAnchor] = []
        self._keys: dict[int, int] = {}  # of the places whose keyframes are still in the window
        self._optimisation: GraphOptimisation | None = None
        if not loaded:
            self._add_anchor(WindowAnchor(0, 0, IDENTITY))

    @property
    def place(self) -> int | None:
        """Of the last anchor."""
        return self._anchors[-1].place if self._anchors else None

    @property
    def optimising(self) -> bool:
        return self._optimisation is not None

    def add_keyframe(self, keyframe: SmootherKeyframe) -> None:
        """Take in the window's new estimate, and then marginalise if the window is full."""
        if keyframe.new_window:
            self._anchor_new_window(keyframe)
        else:
            self._follow_window()
        self._locate()

    def spacings_travelled(self) -> float:
        """Since the last anchor."""
        window, anchor = self._smoother.window, self._anchors[-1]
        if anchor.place and anchor.key != window.oldest:
            translation = window.poses[-1, :3, 3] - window.pose(anchor.key)[:3, 3]
        else:
            pose = self.place_from_keyframe.pose
            translation = pose[:3, 3] / scales(pose)
        return float(np.linalg.norm(translation)) / window.place_spacing()

    def add_place(self, ids: Indices, descriptors: Rows) -> int:
        """At the newest keyframe, which observes these landmarks."""
        places, window, last = self._places, self._smoother.window, self._anchors[-1]
        repeated = places.points_of(np.array(list(self._keys), np.int64))["id"]
        place = places.add_place(ids, descriptors, repeated)
        places.update_points(place, window, window.newest)
        self._keys[place] = window.newest
        edge = places.graph.add_edge(last.place, place, np.eye(4), np.eye(7))
        anchor = WindowAnchor(window.newest, place, IDENTITY, edge, leaf=True)
        self._update_edge(last, anchor)
        self._add_anchor(anchor)
        return place

    def candidates(self, first_connected: int) -> Indices:
        """The places that the robot may be near, the nearest first. A recent place must be very
        near, unless it is before `first_connected`, so that no tracks lead to it."""
        assert self.map_from_keyframe is not None
        here, graph = self.map_from_keyframe, self._places.graph
        distances = np.linalg.norm(graph.poses[:, :3, 3] - here.pose[:3, 3], axis=1)
        distances /= scales(here.pose)
        variances = np.trace(graph.covariances[:, :3, :3] + here.covariance[:3, :3], 0, 1, 2)
        spacing = self._smoother.window.place_spacing()
        radii = PARAMETERS.search_spacings * spacing + 3 * np.sqrt(variances)
        for place in set(self.recent_places):
            if place < first_connected:
                radii[place] += PARAMETERS.broken_search_spacings * spacing
            else:
                radii[place] = PARAMETERS.matching_spacings * spacing
        near = np.flatnonzero(distances[1:] < radii[1:]) + 1
        return near[np.argsort(distances[near], kind="stable")]

    def is_plausible(self, place: int, place_from_keyframe: UncertainPose) -> bool:
        """Whether the map has the robot there. The two places' errors count as independent."""
        assert self.map_from_keyframe is not None
        measured = self._places.pose(place) @ place_from_keyframe
        return chi_square(self.map_from_keyframe, measured) < PARAMETERS.gate_chi2

    def add_constraint(self, place: int, place_from_keyframe: UncertainPose, mapping: bool) -> None:
        """Anchor the newest keyframe at an old place. While `mapping`, that adds an edge."""
        graph = self._places.graph
        anchor = WindowAnchor(self._smoother.window.newest, place, place_from_keyframe)
        last = self._anchors[-1] if mapping and self.place not in (None, place) else None
        if last and graph.count_edges(last.place, place) < PARAMETERS.max_parallel_edges:
            anchor = replace(anchor, edge=graph.add_edge(last.place, place, np.eye(4), np.eye(7)))
            measured = self._update_edge(last, anchor)
            mapped = with_covariance(between(graph.poses[last.place], graph.poses[place]))
            if last.leaf or chi_square(measured, mapped) > PARAMETERS.optimise_chi2:
                self._anchors = [replace(each, leaf=False) for each in self._anchors]
                self._optimisation = self._places.optimisation()
        self._add_anchor(anchor)

    def detach(
        self, first_place: int, place: int, place_from_keyframe: UncertainPose, mapping: bool
    ) -> None:
        """The robot was carried before it made `first_place`, and has now been found at `place`."""
        if self.map_from_keyframe is None or not mapping:
            self._anchors = []
            return
        found = self._places.pose(place).pose @ place_from_keyframe.pose
        self._places.detach(first_place, self.map_from_keyframe.pose, found)
        self._anchors = [anchor for anchor in self._anchors if anchor.place >= first_place]

    def widen(self, drift: UncertainPose) -> None:
        """Add to the uncertainty of the newest keyframe, and so of the next edge."""
        if self.place is not None:
            key = self._smoother.window.newest
            self._anchors.append(WindowAnchor(key, self.place, self.place_from_keyframe @ drift))
            self._locate()

    def optimise(self) -> None:
        """One frame's share of the optimisation. No place may be added until it has ended."""
        if self._optimisation is None:
            return
        stages = max(PARAMETERS.optimised_nodes_per_frame // len(self._places), 1)
        try:
            solution = self._optimisation.advance(stages)
        except np.linalg.LinAlgError:
            self._optimisation = None
            self._rejected["map.unsolved"] += 1
            return
        if solution is not None:
            self._optimisation = None
            self._places.graph.apply(solution)
            self._locate()

    def _follow_window(self) -> None:
        window, anchors = self._smoother.window, self._anchors
        for earlier, anchor in pairwise(anchors):
            self._update_edge(earlier, anchor)
        self._keys = {place: key for place, key in self._keys.items() if key >= window.oldest}
        for place, key in self._keys.items():
            self._places.update_points(place, window, key)
        if not window.overfull:
            return
        while len(anchors) > 1 and anchors[0].key == window.oldest:
            del anchors[0]
        if anchors and anchors[0].key == window.oldest:
            # The anchor moves far in one step, so that the errors of the keyframes between cancel.
            key = window.newest - 2
            pose = anchors[0].place_from_keyframe @ window.relative(window.oldest, key)
            anchors[0] = WindowAnchor(key, anchors[0].place, pose)
        window.marginalise()

    def _anchor_new_window(self, keyframe: SmootherKeyframe) -> None:
        """Each window has a scale of its own, but for the first, which defines the map's."""
        self._keys = {}
        if self.place is None:
            return
        key = self._smoother.window.oldest
        pose = self.place_from_keyframe @ keyframe.estimated
        if key > 1:
            metric = keyframe.predicted.metric
            sigma = PARAMETERS.metric_scale_sigma if metric else PARAMETERS.unknown_scale_sigma
            pose @= with_covariance(np.eye(4), scale=sigma**2)
        self._anchors = [WindowAnchor(key, self.place, pose)]

    def _add_anchor(self, anchor: WindowAnchor) -> None:
        self._anchors.append(anchor)
        self.recent_places.append(anchor.place)
        self._locate()

    def _update_edge(self, earlier: WindowAnchor, anchor: WindowAnchor) -> UncertainPose:
        """Returns the pose of the second anchor's place from the first's."""
        places, window = self._places, self._smoother.window
        motion = window.relative(earlier.key, anchor.key)
        pose = earlier.place_from_keyframe @ motion @ anchor.place_from_keyframe.inverse()
        if anchor.edge is not None:
            places.graph.set_edge(anchor.edge, pose.pose, pose.covariance)
        if anchor.leaf:
            distance = float(np.linalg.norm(motion.pose[:3, 3])) + 0.01
            metric = window.metric and not places.scale_free
            scale_information = distance / self._distance_variance if metric else 0.0
            places.set_leaf(anchor.place, places.pose(earlier.place) @ pose, scale_information)
        return pose

    def _locate(self) -> None:
        if self._anchors:
            window, anchor = self._smoother.window, self._anchors[-1]
            motion = window.relative(anchor.key, window.newest)
            self.place_from_keyframe = anchor.place_from_keyframe @ motion
            self.map_from_keyframe = self._places.pose(anchor.place) @ self.place_from_keyframe
