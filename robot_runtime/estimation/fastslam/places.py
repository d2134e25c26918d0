"""The path as a graph of places, which remembers the uncertainty that the particles forget.

Every resampling discards paths, so after some metres the particles agree on a past that is not
certain at all. The error that each new generation of landmarks inherits is summed here instead.
It gives the published covariance, and lets a loop be closed that no particle would close.
"""

from collections.abc import Generator, Mapping

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_map.pose_graph import LINK, PLACE, PoseGraph
from robot_runtime.estimation.core.table import (
    Rows,
    columns_of,
    require,
    require_covariances,
    rows_from,
)
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import Triple, wrap

SPACING = 1.5  # metres between places
NEAR = 12.0  # along the graph, within which landmarks are looked for where they should be
SAME_WAY = 1.0  # radians between two headings with much the same view
KNOWN = 6  # landmarks of an earlier visit, by which a place is the same again
IN_SIGHT = 3.0  # metres from a place, within which its landmarks may be recognised


class Places:
    """The robot is at `current`. Its drift is the error that it has gathered since."""

    def __init__(self, graph: PoseGraph | None) -> None:
        self.graph = graph or PoseGraph(np.zeros(0, PLACE), np.zeros(0, LINK))
        if graph is None:
            self.graph.add_place(np.zeros(3), np.zeros((3, 3)), None)
        self._relaxing: Generator[None, None, Rows] | None = None
        self.settle(0, np.zeros(2), np.zeros((3, 3)))

    @property
    def closing(self) -> bool:
        return self._relaxing is not None

    def settle(self, place: int, position: Vector, drift: Matrix) -> None:
        """The robot is at `position`, and is tied to `place` with this covariance."""
        self.current, self._drift = place, np.zeros((3, 3))
        self.add_drift(position, drift)
        self._routes = self.graph.routes(place)
        self.near = self._routes.lengths <= NEAR

    def add_drift(self, position: Vector, covariance: Matrix) -> None:
        self._drift += transported(covariance, self.graph.poses[self.current, :2] - position)

    def drift_at(self, position: Vector) -> Matrix:
        return transported(self._drift, position - self.graph.poses[self.current, :2])

    def error_at(self, position: Vector) -> Matrix:
        """In the map, of a pose that the landmarks around it hold exactly."""
        return np.asarray(self.graph.error_at(self.current, position) + self.drift_at(position))

    def error_from(self, places: Indices, position: Vector) -> Matrix:
        """The same against each of these places."""
        offset = position - self.graph.poses[self.current, :2]
        return np.asarray(transported(self._routes.errors[places] + self._drift, offset))

    def visit(self, pose: Vector, held_by: Indices, hold: Matrix) -> None:
        """Go on to a known place or a new one, if it is time.

        `held_by` are the places of the landmarks in view, and `hold` the error against those.
        """
        graph, here = self.graph, pose[:2]
        if self.closing or np.hypot(*(here - graph.poses[self.current, :2])) < SPACING:
            return
        gaps = np.hypot(*(graph.poses[:, :2] - here).T)
        alike = (
            self.near & (gaps < SPACING) & (np.abs(wrap(graph.poses[:, 2] - pose[2])) < SAME_WAY)
        )
        earlier = (held_by != self.current) & (gaps[held_by] < 2 * SPACING)
        if not alike.any() or earlier.sum() < KNOWN:
            self._extend(pose)
            return
        place = int(np.flatnonzero(alike)[gaps[alike].argmin()])
        if not (np.sort(graph.links.rows["ends"]) == sorted((place, self.current))).all(1).any():
            drift = self.drift_at(graph.poses[place, :2]) + hold
            graph.link(self.current, place, graph.pose(place), drift)
        self.settle(place, here, hold)

    def within_sight(self, pose: Vector, spread: Matrix) -> Rows:
        """Which places are far along the graph, yet may be here. `spread` is not yet drift."""
        errors = self.error_from(np.arange(len(self.near)), pose[:2]) + spread
        reach = IN_SIGHT + 4 * np.sqrt(errors[:, 0, 0] + errors[:, 1, 1])
        return np.asarray(~self.near & (np.hypot(*(self.graph.poses[:, :2] - pose[:2]).T) < reach))

    def close(self, pose: Vector, place: int, found: Vector, covariance: Matrix) -> None:
        """The robot, thought to be at `pose`, is at `found` among the landmarks of `place`."""
        self._extend(pose)
        x, y, yaw = found.tolist()
        self.graph.link(place, self.current, (x, y, yaw), covariance)
        self._relaxing = self.graph.relax(self.graph.poses.copy())

    def relax(self) -> Matrix | None:
        """One round of closing the loop. After the last, the poses that the places had before."""
        assert self._relaxing is not None
        try:
            next(self._relaxing)
        except StopIteration as finished:
            before, self._relaxing = self.graph.poses.copy(), None
            self.graph.places.rows[:] = finished.value
            turn = rotations(self.graph.poses[self.current, 2] - before[self.current, 2])
            self.settle(
                self.current, self.graph.poses[self.current, :2], turn @ self._drift @ turn.T
            )
            return before
        return None

    def abandon(self) -> None:
        """Leave a loop that is being closed for the next time."""
        if self.closing:
            self.graph = PoseGraph(self.graph.places.rows, self.graph.links.rows[:-1])
            self._relaxing = None

    def columns(self) -> dict[str, Rows]:
        links = self.graph.links.rows
        settled = links[:-1] if self.closing else links
        return columns_of("places", self.graph.places.rows) | columns_of("links", settled)

    def _extend(self, pose: Vector) -> None:
        parent = self.current
        place = self.graph.add_place(pose, self.drift_at(pose[:2]), parent)
        self.settle(place, pose[:2], np.zeros((3, 3)))
        self.near[parent] = True  # however doubtful the step, or it would pass for a loop


def saved_graph(columns: Mapping[str, Rows]) -> PoseGraph:
    """The reverse of `Places.columns`. Raises InputError for tables that make no sense."""
    places, links = rows_from("places", PLACE, columns), rows_from("links", LINK, columns)
    ends = links["ends"]
    require(len(places), "places.pose")
    require(((ends >= 0) & (ends < len(places))).all(), "links.ends")
    require((ends[:, 0] != ends[:, 1]).all(), "links.ends")
    require_covariances(places["covariance"], "places.covariance")
    require_covariances(links["covariance"], "links.covariance")
    graph = PoseGraph(places, links)
    require(not graph.islands.any(), "links.ends")
    return graph


def as_triple(pose: Vector) -> Triple:
    x, y, yaw = pose.tolist()
    return x, y, yaw
