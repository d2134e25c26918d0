"""Ties the filter to the atlas: ends submaps, and takes the places that are recognised.

The filter's errors are relative to a base, which is renewed every few metres. The base hangs on a
submap, and becomes a submap of its own only when a place is stored. So the graph grows with the
ground that is new, and not with the distance driven.
"""

import math
from collections import Counter
from collections.abc import Generator, Mapping
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf.atlas import STORED, SubmapStore, placed
from robot_runtime.estimation.gaussian_sum_ekf.filter import Descriptors, GaussianSumFilter
from robot_runtime.estimation.gaussian_sum_ekf.graph import Routes, held
from robot_runtime.estimation.gaussian_sum_ekf.legs import EkfIncrement, plain_increment
from robot_runtime.estimation.omni.measurements import TrackMeasurements
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import inverse, local, normalised, retract
from robot_runtime.geometry.sim3 import IDENTITY, UncertainPose, with_covariance
from robot_runtime.messages import EventKind

SUBMAP_LENGTH = 6.0  # metres
LOOP_LENGTH = 14.0  # metres of route, beyond which a recognised place gets a link of its own
LINKS_A_LOOP = 3  # the first is made from as far as a place shows, and is the least sure
VAGUE = 0.15  # metres or radians of deviation in one leg
EXPLORING = 4.0  # metres after a new place, in which landmarks are new too
# The filter takes each observation's error as independent, but a track's error lasts.
DOUBT = 2.0
RELAXED_AT_ONCE = 1000  # rounds times submaps, in one frame
NOTABLE = 1.0  # metres of correction that count as a loop, whatever the route


@dataclass(frozen=True, slots=True, eq=False)
class SubmapConstraint:
    """The filter's newest pose in the frame of a submap, from one of its places."""

    submap: int
    pose: UncertainPose


class SubmapMapper:
    """`submap` is None while the robot has not found itself on a loaded map."""

    def __init__(
        self, origin: Matrix, saved: Mapping[str, Rows] | None, frozen: bool, rejected: Counter[str]
    ) -> None:
        self.atlas, self._frozen, self._rejected = SubmapStore(origin, saved), frozen, rejected
        self.filter = GaussianSumFilter(origin, rejected, self._retire, self.atlas.next_id())
        self.submap = 0 if saved is None else None
        self._base, self._founded = IDENTITY, saved is None  # the base in the submap's frame
        self._base_from_filter = inverse(origin)
        self.odometer = self._began_at = 0.0
        self._explored_at = -math.inf
        self._relaxing: Generator[None, None, None] | None = None
        self._links_owed = self.corrections = 0
        self.moves: list[tuple[EventKind, Matrix, Matrix]] = []  # the camera before, and after

    @property
    def maps(self) -> bool:
        return self.submap is not None and not self._frozen

    @property
    def busy(self) -> bool:
        return self._relaxing is not None

    def in_submap(self) -> UncertainPose:
        """The filter's newest pose."""
        state = self.filter.state
        own = DOUBT * state.pose_covariance()
        return self._base @ with_covariance(self._base_from_filter @ state.pose, own)

    def in_map(self) -> UncertainPose:
        """The same. While it is lost, in the frame of the run's first pose."""
        return self.atlas.graph.submap(self.submap or 0) @ self.in_submap()

    def step(
        self,
        increment: EkfIncrement,
        located: Matrix | None,
        tracked: TrackMeasurements,
        descriptors: Descriptors,
    ) -> None:
        if self.odometer - self._began_at > SUBMAP_LENGTH:
            self._rebase(self.submap, self.in_submap())
        metres = float(lengths((increment.step if located is None else located)[:3, 3]))
        reached = self.in_submap() @ with_covariance(
            increment.step, increment.covariance(self.filter.state)
        )
        pose = normalised(self.filter.state.pose @ increment.step)
        if located is None and increment.noise.trace() > VAGUE**2:  # too far to linearise across
            self.filter.restart(pose, diverged=False)
            self._rebase(self.submap, reached)
            increment = plain_increment(np.eye(4))
        try:
            self.filter.step(increment, located, tracked, descriptors)
            state = self.filter.state
            variances = state.covariance.diagonal()
            broken = not (np.isfinite(state.mean.poses).all() and (variances > -1e-6).all())
        except np.linalg.LinAlgError:
            broken = True
        if broken:
            self._rejected["filter.reset"] += 1
            self.filter.restart(pose, diverged=True)
            self._rebase(self.submap, reached)
        self.odometer += metres

    def add_place(self, points: Rows) -> None:
        """At the filter's newest pose."""
        self.atlas.add_place(self._found(), self.in_submap(), points)
        self._explored_at = self.odometer

    def fix_from(self, place: int, pose: UncertainPose) -> SubmapConstraint:
        row = self.atlas.places.rows[place]
        return SubmapConstraint(int(row["submap"]), held(row) @ pose)

    def expected(self, routes: Routes, submap: int) -> UncertainPose:
        """The filter's newest pose in the frame of any submap."""
        assert self.submap is not None
        return self.atlas.graph.relative(routes, self.submap, submap) @ self.in_submap()

    def relocalise(self, fix: SubmapConstraint) -> None:
        before = self.in_map().pose
        self._explored_at, self._links_owed = -math.inf, 0
        self._rebase(fix.submap, fix.pose)
        self.moves.append(("relocalisation", before, self.in_map().pose))

    def correct(self, fix: SubmapConstraint, routes: Routes) -> None:
        """A place from long ago closes a loop. Any other only corrects the pose."""
        graph, before = self.atlas.graph, self.in_map().pose
        long_ago = routes.lengths[fix.submap] + lengths(self.in_submap().pose[:3, 3]) > LOOP_LENGTH
        if self.maps and (long_ago or self._links_owed):
            self._links_owed = LINKS_A_LOOP - 1 if long_ago else self._links_owed - 1
            self._rebase(self.submap, self.in_submap())
            graph.link(fix.submap, self._found(), fix.pose)
            self._relaxing = graph.relax()
            return
        prior = self.expected(routes, fix.submap)
        spread = prior.covariance[:6, :6]
        gain = spread @ np.linalg.inv(spread + fix.pose.covariance[:6, :6])
        pose = retract(prior.pose, gain @ local(prior.pose, fix.pose.pose))
        self._rebase(fix.submap, with_covariance(pose, spread - gain @ spread))
        self._note_move(before, False)

    def work(self) -> None:
        """One frame's share of relaxing the graph."""
        if self._relaxing is None:
            return
        before = self.in_map().pose
        try:
            for _ in range(max(RELAXED_AT_ONCE // len(self.atlas.graph.submaps), 1)):
                next(self._relaxing)
        except StopIteration:
            self._relaxing = None
            self._note_move(before, self._links_owed == LINKS_A_LOOP - 1)
        except np.linalg.LinAlgError:
            self._relaxing = None
            self._rejected["loop.unsolved"] += 1

    def unstored(self, slots: Indices | None = None) -> Rows:
        """The filter's landmarks as the atlas would keep them. None on known ground."""
        state = self.filter.state
        if not self.maps or self.odometer - self._explored_at > EXPLORING:
            return np.zeros(0, STORED)
        slots = state.with_depth() if slots is None else slots
        positions, spreads = state.positions(slots)
        back, rows = self._base_from_filter, np.zeros(len(slots), STORED)
        rows["id"], rows["submap"] = state.landmarks["id"][slots], self.submap
        from_base = placed(back, np.zeros((6, 6)), positions, DOUBT * spreads + 1e-6 * np.eye(3))
        base = self._base
        rows["position"], rows["covariance"] = placed(
            base.pose, base.covariance[:6, :6], *from_base
        )
        return rows

    def _note_move(self, before: Matrix, closed: bool) -> None:
        after, self.corrections = self.in_map().pose, self.corrections + 1
        if closed or lengths(after[:3, 3] - before[:3, 3]) > NOTABLE:
            self.moves.append(("loop_closure", before, after))

    def _retire(self, slots: Indices) -> None:
        self.atlas.landmarks.extend(self.unstored(slots))

    def _found(self) -> int:
        """Make the base a submap."""
        assert self.submap is not None
        if not self._founded:
            self.submap = self.atlas.graph.add(self.submap, self._base)
            self._base, self._founded = IDENTITY, True
        return self.submap

    def _rebase(self, submap: int | None, pose: UncertainPose) -> None:
        """The filter's newest pose becomes the base. The landmarks in view stay in the filter."""
        self.filter.rebase()
        self.submap, self._founded, self._began_at = submap, False, self.odometer
        self._base = UncertainPose(normalised(pose.pose), pose.covariance)
        self._base_from_filter = inverse(self.filter.state.pose)
