"""Ties the smoother's window to a map of places, and closes the loops among them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.core.table import Rows, Table
from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH
from robot_runtime.estimation.omni_smoother.graph import PlaceGraph
from robot_runtime.estimation.omni_smoother.points import POINT, update_points
from robot_runtime.estimation.omni_smoother.window import OmniWindow
from robot_runtime.geometry.sim3 import (
    IDENTITY,
    UncertainPose,
    between,
    chi_square,
    scales,
    with_covariance,
)

SPACING = 0.7  # between places, in distances of the nearer landmarks
MOST_EDGES = 3  # between two places, so that driving round known ground does not grow the graph
RECENT = 8  # places
GATE, BENT = 40.0, 20.0  # squared errors: beyond which a fix is refused, or bends the graph
FRESH_SCALE = 0.3  # the deviation of a new window's scale, without wheels
LOOSE = np.diag([30.0, 30.0, 3.0, 0.5, 0.5, 3.0, 1.0]) ** 2  # of a robot that has been carried
WORK = 1200  # places, summed over the stages of optimising that one frame takes on


@dataclass(frozen=True, slots=True, eq=False)
class WindowAnchor:
    """Where one of the window's keyframes lies from a place."""

    key: int
    place: int
    offset: UncertainPose  # place_from_keyframe
    edge: int | None = None  # the one that leads here from the tie before
    hanging: bool = False  # its place follows from that edge alone


class PlaceMap:
    """With no `ties`, the robot is not on the map. `scale_noise` is the variance of the wheels'
    distance per metre."""

    def __init__(
        self, graph: PlaceGraph, points: Table, scale_free: bool, scale_noise: float
    ) -> None:
        self.graph, self.points, self.scale_free = graph, points, scale_free
        self._scale_noise = scale_noise
        self.ties: list[WindowAnchor] = []
        self.map_from_keyframe: UncertainPose | None = None  # the newest
        self.place_from_keyframe = IDENTITY  # the last tie's place
        self.recent: deque[int] = deque(maxlen=RECENT)
        self._growing: list[tuple[int, int]] = []  # places that the window holds, and their keys
        self._job: Iterator[None] | None = None

    @property
    def busy(self) -> bool:
        return self._job is not None

    def points_of(self, place: int) -> slice:
        ends = self.graph.places.rows["points_end"]
        return slice(int(ends[place - 1]) if place else 0, int(ends[place]))

    def follow(self, window: OmniWindow) -> None:
        """Take in the window's new estimate, and then let its oldest keyframe go if it is full."""
        for earlier, tie in pairwise(self.ties):
            self._join(earlier, tie, window)
        self._growing = [(place, key) for place, key in self._growing if key >= window.oldest]
        for place, key in self._growing:
            update_points(self.points.rows[self.points_of(place)], window, key)
        if window.overfull:
            oldest = window.oldest
            while len(self.ties) > 1 and self.ties[0].key == oldest:
                del self.ties[0]
            if self.ties and (tie := self.ties[0]).key == oldest:
                key = window.newest - 2  # in one stride, so that the keyframes' jitter cancels
                self.ties[0] = WindowAnchor(
                    key, tie.place, tie.offset @ window.relative(oldest, key)
                )
            window.marginalise()
        self._locate(window)

    def bridge(self, window: OmniWindow, step: UncertainPose, by_wheels: bool) -> None:
        """A new window begins, `step` from the newest keyframe of the last."""
        self._growing = []
        if self.ties:
            rescaled = with_covariance(np.eye(4), scale=0.02**2 if by_wheels else FRESH_SCALE**2)
            offset = self.place_from_keyframe @ step
            begun = window.oldest > 1
            self.ties = [
                WindowAnchor(
                    window.oldest, self.ties[-1].place, offset @ rescaled if begun else offset
                )
            ]
        self._locate(window)

    def tie(self, window: OmniWindow, tie: WindowAnchor) -> None:
        self.ties.append(tie)
        self.recent.append(tie.place)
        self._locate(window)

    def travelled(self, window: OmniWindow) -> float:
        """Since the last tie, in spacings."""
        since = window.poses[-1, :3, 3] - window.poses[self.ties[-1].key - window.oldest, :3, 3]
        if not self.ties[-1].place or self.ties[-1].key == window.oldest:
            since = self.place_from_keyframe.pose[:3, 3] / scales(self.place_from_keyframe.pose)
        return float(np.linalg.norm(since)) / spacing(window)

    def add_place(self, window: OmniWindow, ids: Indices) -> int:
        """At the newest keyframe, which sees these landmarks."""
        points, last = self.points, self.ties[-1]
        older = [points.rows[self.points_of(place)] for place, _ in self._growing]
        known = np.concatenate([np.zeros(0, POINT), *older])["id"]
        for name, repeated in zip(ids.tolist(), np.isin(ids, known).tolist(), strict=True):
            points.append(name, (1.0, 0.0, 0.0), 0.0, np.inf, repeated)
        place = self.graph.places.append(np.eye(4), np.eye(7), 0.0, len(points))
        update_points(points.rows[self.points_of(place)], window, window.newest)
        self._growing.append((place, window.newest))
        edge = self.graph.edges.append(last.place, place, np.eye(4), np.eye(7))
        tie = WindowAnchor(window.newest, place, IDENTITY, edge, hanging=True)
        self._join(last, tie, window)
        self.tie(window, tie)
        return place

    def agrees(self, place: int, place_from_keyframe: UncertainPose) -> bool:
        """With where the map has the robot. The two places' errors are taken as independent."""
        assert self.map_from_keyframe is not None
        found = self.graph.pose(place) @ place_from_keyframe
        return chi_square(self.map_from_keyframe, found) < GATE

    def fix(self, window: OmniWindow, place: int, offset: UncertainPose, mapping: bool) -> None:
        """The newest keyframe has been found at `offset` from an old place."""
        graph, tie = self.graph, WindowAnchor(window.newest, place, offset)
        if (
            mapping
            and self.ties
            and (last := self.ties[-1]).place != place
            and graph.edges_between(last.place, place) < MOST_EDGES
        ):
            tie = replace(tie, edge=graph.edges.append(last.place, place, np.eye(4), np.eye(7)))
            step = self._join(last, tie, window)
            held = between(graph.pose(last.place).pose, graph.pose(place).pose)
            if last.hanging or chi_square(step, with_covariance(held)) > BENT:
                self.ties = [replace(each, hanging=False) for each in self.ties]
                self._job = graph.optimise()
        self.tie(window, tie)

    def unhook(self, first_place: int, place: int, offset: UncertainPose, mapping: bool) -> None:
        """The way to `first_place` and those after it is not what it seemed: move them to where
        the newest keyframe has been found, and let the graph forget that way."""
        if not (self.map_from_keyframe and mapping):
            self.ties = []
            return
        found = self.graph.pose(place).pose @ offset.pose
        poses, edges = self.graph.places.rows["pose"], self.graph.edges.rows
        poses[first_place:] = found @ between(self.map_from_keyframe.pose, poses[first_place:])
        edges["covariance"][(edges["first"] < first_place) != (edges["second"] < first_place)] += (
            LOOSE
        )
        self.ties = [tie for tie in self.ties if tie.place >= first_place]

    def work(self, window: OmniWindow) -> bool:
        """Go on optimising, for a bounded number of stages. False if that fails."""
        try:
            for _ in range(max(WORK // len(self.graph.places), 1)):
                if self._job is not None and next(self._job, True):
                    self._job = None
                    self._locate(window)
        except np.linalg.LinAlgError:
            self._job = None
            return False
        return True

    def candidates(self, window: OmniWindow, broken_at: int) -> Indices:
        """The places that the robot may be near, the nearest first. The recent ones must be very
        near, but for those before `broken_at`, to which the tracks no longer lead."""
        assert self.map_from_keyframe is not None
        here, places = self.map_from_keyframe, self.graph.places.rows
        unit = float(scales(here.pose))
        distances = np.linalg.norm(places["pose"][:, :3, 3] - here.pose[:3, 3], axis=1) / unit
        variances = (
            np.einsum("nii->n", places["covariance"][:, :3, :3]) + here.covariance[:3, :3].trace()
        )
        apart = spacing(window)
        reach = 1.5 * apart + 3 * np.sqrt(variances)
        for place in set(self.recent):
            reach[place] = reach[place] + 2 * apart if place < broken_at else 0.6 * apart
        near = np.flatnonzero(distances[1:] < reach[1:]) + 1
        return near[np.argsort(distances[near], kind="stable")]

    def _join(self, earlier: WindowAnchor, tie: WindowAnchor, window: OmniWindow) -> UncertainPose:
        step = earlier.offset @ window.relative(earlier.key, tie.key) @ tie.offset.inverse()
        if tie.edge is not None:
            self.graph.set_edge(tie.edge, step)
        if tie.hanging:
            driven = float(np.linalg.norm(window.relative(earlier.key, tie.key).pose[:3, 3])) + 0.01
            weight = driven / self._scale_noise if window.metric and not self.scale_free else 0.0
            self.graph.hang(tie.place, self.graph.pose(earlier.place) @ step, weight)
        return step

    def _locate(self, window: OmniWindow) -> None:
        self.map_from_keyframe = None
        if self.ties:
            tie = self.ties[-1]
            self.place_from_keyframe = tie.offset @ window.relative(tie.key, window.newest)
            self.map_from_keyframe = self.graph.pose(tie.place) @ self.place_from_keyframe


def spacing(window: OmniWindow) -> float:
    """How far apart places are, in the window's units."""
    followed: Rows = window.table[window.landmarks["track"] >= 0, INVERSE_DEPTH]
    nearer = np.sort(followed)[3 * len(followed) // 4] if len(followed) else 0.0
    return SPACING / max(float(nearer), 0.1)
