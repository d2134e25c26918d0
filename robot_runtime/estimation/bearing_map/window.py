"""The places that are still in the filter, and the one that the filter's errors are counted from.

A new place is a clone of the robot's pose. When it settles into the atlas it becomes the base,
and the filter's covariance is made relative to it. So the filter never holds more uncertainty
than a short drive gathers, and the atlas holds the rest.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.landmarks import POSE
from robot_runtime.estimation.bearing_ekf.state_transforms import (
    add_scale_uncertainty,
    make_relative,
)
from robot_runtime.estimation.bearing_map.atlas import Atlas
from robot_runtime.estimation.bearing_map.panoramas import view_of
from robot_runtime.estimation.core.ekf import HEADING, POINT, Gaussian
from robot_runtime.estimation.core.table import Rows

# As shares of the sensor's range.
SPACING, VIEW_SPACING, NEAR = 0.5, 0.07, 4.0
# Variances per metre. Small biases add up along a chain of landmarks, and the filter knows nothing
# of them. In size they would soon outvote the wheels, which alone can tell it.
DRIFT = np.diag([5e-3, 5e-3, 4e-4]) ** 2
SIZE_DRIFT = 1e-3**2


@dataclass(eq=False)
class Visit:
    """A place in the filter."""

    indices: Indices  # of its x, y and yaw in the state
    left_at: float  # the odometer when it was last the nearest
    neighbours: "list[Visit | int]" = field(default_factory=list)
    views: list[tuple[Vector, Rows]] = field(default_factory=list)  # position and spectrum
    place: int | None = None  # once it has settled


class Window:
    """A number is a place of the atlas. With no `base`, nothing ties the filter to any of them."""

    def __init__(self, state: Gaussian, atlas: Atlas, reach: float) -> None:
        self.state, self.atlas, self.reach = state, atlas, reach
        self.visits: list[Visit] = []
        self.current: Visit | int | None = None
        self.base: int | None = None
        self.near: Indices = np.zeros(0, np.int64)  # places that are well known from the base
        self.tied_at = -math.inf  # the odometer when stored landmarks last held the pose

    def set_base(self, place: int | None) -> None:
        self.base = place
        graph, none = self.atlas.graph, np.zeros(0, np.int64)
        self.near = none if place is None else graph.near(place, NEAR * self.reach)

    def pose_of(self, place: Visit | int) -> Vector:
        if isinstance(place, Visit):
            return self.state.mean[place.indices]
        return np.array(self.atlas.graph.poses[place])

    def nearest(self, positions: Matrix) -> tuple[Indices, Vector]:
        """For each, its place's number in `near` followed by `visits`, and the distance to it."""
        active = self.state.mean[[index for visit in self.visits for index in visit.indices[:2]]]
        places = np.concatenate([self.atlas.graph.poses[self.near, :2], active.reshape(-1, 2)])
        gaps = np.abs((positions @ [1, 1j])[:, None] - places @ [1, 1j])
        if not len(places):
            return np.zeros(len(positions), np.int64), np.full(len(positions), math.inf)
        return gaps.argmin(axis=1), gaps.min(axis=1)

    def follow(self, odometer: float, may_found: bool) -> None:
        """Make the nearest place the current one, or a new one here if none is near."""
        (number,), (gap,) = self.nearest(self.state.mean[None, :2])
        if gap > SPACING * self.reach and may_found:
            self.found(odometer)
        elif number < len(self.near):
            self._enter(int(self.near[number]), odometer)
        elif self.visits:
            self._enter(self.visits[number - len(self.near)], odometer)

    def found(self, odometer: float) -> None:
        state, none = self.state, np.zeros((2, 2))
        position, heading = state.allocate(POINT), state.allocate(HEADING)
        state.assign(position, state.mean[:2].copy(), POSE, np.eye(3)[:2], none)
        state.assign(heading, state.mean[2:3].copy(), POSE, np.eye(3)[2:], none)
        self.visits.append(Visit(np.array([position, position + 1, heading]), odometer))
        self._enter(self.visits[-1], odometer)

    def settle_amid(self, slots: Indices) -> None:
        """Make the base a place that moves with these points as a whole.

        Their errors are then those of the map's shape, and not of where the robot started.
        """
        state, points = self.state, self.state.mean[slots[:, None] + [0, 1]]
        middle = points.mean(axis=0)
        east, north = (points - middle).T
        turn = np.column_stack([-north, east]).reshape(1, -1) / (east @ east + north @ north + 1.0)
        sources, none = np.column_stack([slots, slots + 1]).ravel(), np.zeros((2, 2))
        position, heading = state.allocate(POINT), state.allocate(HEADING)
        state.assign(position, middle, sources, np.tile(np.eye(2), len(slots)) / len(slots), none)
        state.assign(heading, np.zeros(1), sources, turn, none)
        self.visits.append(Visit(np.array([position, position + 1, heading]), math.inf))
        self.settle(self.visits[-1])
        self.atlas.hand_over_views(0, len(self.atlas.graph.places) - 1)

    def lacks_view(self) -> bool:
        """Whether the current place has no panorama from about here."""
        if isinstance(self.current, Visit):
            taken = np.array([position for position, _ in self.current.views]).reshape(-1, 2)
        elif self.current is not None:
            taken = self.atlas.views.rows["position"][self.atlas.views_of(np.array([self.current]))]
        else:
            return False
        return bool((np.hypot(*(taken - self.state.mean[:2]).T) > VIEW_SPACING * self.reach).all())

    def add_view(self, spectrum: Rows) -> None:
        position = self.state.mean[:2].copy()
        if isinstance(self.current, Visit):
            self.current.views.append((position, spectrum))
        elif self.current is not None:
            self.atlas.add_view(*view_of(spectrum, self.current, position))

    def oldest(self) -> Visit:
        return min(self.visits, key=lambda visit: visit.left_at)

    def settle(self, visit: Visit) -> None:
        """Move a place from the filter into the atlas."""
        graph, pose = self.atlas.graph, self.pose_of(visit)
        covariance = self.state.covariance[np.ix_(visit.indices, visit.indices)]
        way = 0.0 if self.base is None else math.dist(pose[:2], graph.poses[self.base, :2])
        covariance += way * DRIFT
        place = visit.place = graph.add_place(pose, covariance, self.base)
        for other in visit.neighbours:
            settled = other.place if isinstance(other, Visit) else other
            if settled not in (None, self.base):
                assert settled is not None
                graph.link(settled, place, graph.pose(place), covariance)
        for position, spectrum in visit.views:
            self.atlas.add_view(*view_of(spectrum, place, position))
        # Stored landmarks that were seen since are a nearer footing than this place.
        if visit.left_at >= self.tied_at or self.base is None:
            make_relative(self.state, visit.indices)
            add_scale_uncertainty(self.state, way * SIZE_DRIFT)
            self.base = place
        self.set_base(self.base)
        self.current = place if self.current is visit else self.current
        self._release(visit)

    def abandon(self) -> None:
        """Drop the places that have not settled."""
        for visit in self.visits.copy():
            self._release(visit)
        self.current = None

    def _release(self, visit: Visit) -> None:
        self.visits.remove(visit)
        self.state.release(int(visit.indices[0]))
        self.state.release(int(visit.indices[2]))
        visit.neighbours.clear()  # or each would keep the whole chain behind it alive
        visit.views.clear()

    def _enter(self, place: Visit | int, odometer: float) -> None:
        for one, other in ((place, self.current), (self.current, place)):
            if isinstance(one, Visit):
                one.left_at = odometer if one is place else one.left_at
                known = [each.place if isinstance(each, Visit) else each for each in one.neighbours]
                if other not in (None, one, *one.neighbours, *known):
                    assert other is not None
                    one.neighbours.append(other)
        self.current = place
