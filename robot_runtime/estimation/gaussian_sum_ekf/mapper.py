"""Joins the filter to the submaps: renews the filter's base, and applies recognised places.

The filter's errors are relative to a base, which is renewed every few metres. The base has a pose
in some submap, and becomes a submap of its own only when a place or a loop needs one. So the graph
grows with new ground, and not with the distance driven.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.pose_graph import GraphOptimisation, Paths
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf.filter import Descriptors, GaussianSumFilter
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.submaps import (
    MAP_LANDMARK,
    Submaps,
    transform_points,
)
from robot_runtime.estimation.motion.model import NO_MOTION, Increment
from robot_runtime.estimation.omni.measurements import TrackMeasurements
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import inverse, local, normalised, retract
from robot_runtime.geometry.sim3 import IDENTITY, UncertainPose, with_covariance


@dataclass(frozen=True, slots=True, eq=False)
class SubmapConstraint:
    """The filter's newest pose in the frame of a submap, as a recognised place gives it."""

    submap: int
    pose: UncertainPose


class SubmapMapper:
    """Owns the filter. "The camera" is the filter's newest pose.

    Until the robot has been found on a loaded map, `submap` is the first, and means nothing.
    """

    def __init__(
        self,
        submaps: Submaps,
        origin: Matrix,
        frozen: bool,
        tracking: TrackingStateMachine,
        rejected: Counter[str],
    ) -> None:
        self.filter = GaussianSumFilter(origin, rejected, self._store, submaps.next_id())
        self.submap = 0
        self.distance_m = 0.0  # driven so far
        self._submaps = submaps
        self._frozen = frozen
        self._tracking = tracking
        self._rejected = rejected
        self._submap_from_base = IDENTITY
        self._base_from_filter = inverse(origin)
        self._base_is_submap = not tracking.off_map
        self._rebased_at_m = 0.0
        self._last_place_at_m = -math.inf
        self._optimisation: GraphOptimisation | None = None
        self._dropping = False
        self.map_from_camera = self._camera_in_map()

    @property
    def mapping(self) -> bool:
        return not (self._frozen or self._tracking.off_map or self._tracking.verdict == "failed")

    @property
    def optimising(self) -> bool:
        return self._optimisation is not None

    def submap_from_camera(self) -> UncertainPose:
        state = self.filter.state
        covariance = PARAMETERS.covariance_inflation * state.pose_covariance()
        base_from_camera = with_covariance(self._base_from_filter @ state.pose, covariance)
        return self._submap_from_base @ base_from_camera

    def paths(self) -> Paths:
        """Through the graph, from the camera's submap."""
        return self._submaps.graph.paths_from(self.submap)

    def predicted_in(self, submap: int, paths: Paths) -> UncertainPose:
        """The camera in the frame of any submap."""
        return self._submaps.relative(paths, self.submap, submap) @ self.submap_from_camera()

    def step(
        self,
        increment: Increment,
        located: Matrix | None,
        tracks: TrackMeasurements,
        descriptors: Descriptors,
    ) -> None:
        """One step of the filter, which begins again if it cannot take the step."""
        if self.distance_m - self._rebased_at_m > PARAMETERS.submap_length_m:
            self._rebase(self.submap, self.submap_from_camera())
        state = self.filter.state
        metres = float(lengths((increment.pose if located is None else located)[:3, 3]))
        motion = with_covariance(increment.pose, state.increment_covariance(increment))
        in_submap = self.submap_from_camera() @ motion
        in_filter = normalised(state.pose @ increment.pose)
        if located is None and increment.covariance.trace() > PARAMETERS.max_increment_sigma**2:
            self.filter.restart(in_filter, diverged=False)
            self._rebase(self.submap, in_submap)
            increment = NO_MOTION
        try:
            self.filter.step(increment, located, tracks, descriptors)
            diverged = not self.filter.state.is_valid()
        except np.linalg.LinAlgError:
            diverged = True
        if diverged:
            self._rejected["filter.reset"] += 1
            self.filter.restart(in_filter, diverged=True)
            self._rebase(self.submap, in_submap)
        elif self._dropping:
            self._begin_again(tracks, descriptors)
        self.distance_m += metres
        self.map_from_camera = self._camera_in_map()

    def drop_landmarks_at_next_step(self) -> None:
        """Their successors take their scale from the odometry."""
        self._dropping = True

    def widen(self, drift: UncertainPose) -> None:
        """Add to the uncertainty of the camera, and so of the next edge."""
        self._rebase(self.submap, self.submap_from_camera() @ drift)

    def add_place(self, points: Rows) -> int:
        """At the camera."""
        self._make_submap()
        self._last_place_at_m = self.distance_m
        return self._submaps.add_place(self.submap, self.submap_from_camera(), points)

    def relocalise(self, constraint: SubmapConstraint) -> None:
        self._last_place_at_m = -math.inf
        self._rebase(constraint.submap, constraint.pose)

    def fuse(self, constraint: SubmapConstraint, paths: Paths) -> None:
        """A Kalman update of the camera's pose, which leaves the map as it is."""
        prior = self.predicted_in(constraint.submap, paths)
        covariance = prior.covariance[:6, :6]
        gain = covariance @ np.linalg.inv(covariance + constraint.pose.covariance[:6, :6])
        pose = retract(prior.pose, gain @ local(prior.pose, constraint.pose.pose))
        self._rebase(constraint.submap, with_covariance(pose, covariance - gain @ covariance))

    def add_loop(self, constraint: SubmapConstraint) -> None:
        """Add an edge to a new submap at the camera, and begin to optimise the graph."""
        self._rebase(self.submap, self.submap_from_camera())
        self._make_submap()
        self._submaps.add_edge(constraint.submap, self.submap, constraint.pose)
        self._optimisation = GraphOptimisation(self._submaps.graph)

    def optimise(self) -> bool:
        """One frame's share of the optimisation. Returns whether the map has moved."""
        if self._optimisation is None:
            return False
        stages = max(PARAMETERS.optimised_nodes_per_frame // len(self._submaps.graph), 1)
        try:
            solution = self._optimisation.advance(stages)
        except np.linalg.LinAlgError:
            self._optimisation = None
            self._rejected["loop.unsolved"] += 1
            return False
        if solution is None:
            return False
        self._optimisation = None
        self._submaps.apply(solution)
        self.map_from_camera = self._camera_in_map()
        return True

    def unstored(self, slots: Indices | None = None) -> Rows:
        """The filter's landmarks, or those in `slots`, as the map would keep them. There are none
        on known ground."""
        if not self.mapping or self.distance_m - self._last_place_at_m > PARAMETERS.new_ground_m:
            return np.zeros(0, MAP_LANDMARK)
        state = self.filter.state
        slots = state.with_depth() if slots is None else slots
        positions, covariances = state.positions(slots)
        covariances = PARAMETERS.covariance_inflation * covariances + 1e-6 * np.eye(3)
        in_base = transform_points(self._base_from_filter, np.zeros((6, 6)), positions, covariances)
        base = self._submap_from_base
        in_submap = transform_points(base.pose, base.covariance[:6, :6], *in_base)
        landmarks = np.zeros(len(slots), MAP_LANDMARK)
        landmarks["id"] = state.landmarks["id"][slots]
        landmarks["keyframe"] = self.submap
        landmarks["position"], landmarks["covariance"] = in_submap
        return landmarks

    def _begin_again(self, tracks: TrackMeasurements, descriptors: Descriptors) -> None:
        """At the camera, with new landmarks for these tracks."""
        in_submap = self.submap_from_camera()
        self.filter.restart(self.filter.state.pose.copy(), diverged=False)
        self._rebase(self.submap, in_submap)
        self.filter.start_landmarks(tracks, descriptors)
        self._dropping = False

    def _store(self, slots: Indices) -> None:
        self._submaps.landmarks.extend(self.unstored(slots))

    def _camera_in_map(self) -> UncertainPose:
        return self._submaps.pose(self.submap) @ self.submap_from_camera()

    def _make_submap(self) -> None:
        """Make the base a submap, unless it is one."""
        if not self._base_is_submap:
            self.submap = self._submaps.add_submap(self.submap, self._submap_from_base)
            self._submap_from_base = IDENTITY
            self._base_is_submap = True

    def _rebase(self, submap: int, submap_from_camera: UncertainPose) -> None:
        """The camera becomes the base. The landmarks in view stay in the filter."""
        self.filter.rebase()
        self.submap = submap
        pose = normalised(submap_from_camera.pose)
        self._submap_from_base = UncertainPose(pose, submap_from_camera.covariance)
        self._base_from_filter = inverse(self.filter.state.pose)
        self._base_is_submap = False
        self._rebased_at_m = self.distance_m
        self.map_from_camera = self._camera_in_map()
