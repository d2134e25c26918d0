"""Corrections that move the map: loops, and headings from a compass."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.compass.anchor import FilterHeading, HeadingCorrection
from robot_runtime.estimation.fastslam.association import SiftObservations
from robot_runtime.estimation.fastslam.filter import FastSlamFilter
from robot_runtime.estimation.fastslam.keyframes import DriftGraph
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.place_recognition import SiftLocation, SiftPlaceRecogniser
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.geometry.se2 import between, compose

ANY_POSITION = 1e3**2  # the variance of a constraint that says nothing of the position


class FastSlamLoopCloser:
    """Adds constraints to the graph, and moves the landmarks and the particles with the solution.

    The graph is solved over a few frames, during which the filter goes on in the old map.
    """

    def __init__(
        self,
        particle_filter: FastSlamFilter,
        graph: DriftGraph,
        recogniser: SiftPlaceRecogniser,
        tracking: TrackingStateMachine,
        frozen: bool,
    ) -> None:
        self._filter = particle_filter
        self._landmarks = particle_filter.landmarks
        self._graph = graph
        self._recogniser = recogniser
        self._tracking = tracking
        self._frozen = frozen
        self._closes_loop = False  # the last constraint was a loop, and not a heading

    def step(self, stamp: float, observations: SiftObservations) -> None:
        search_due = self._landmarks.frame_count % PARAMETERS.loop_search_period_frames == 0
        if self._graph.optimising:
            self._optimise(stamp)
        elif search_due or self._recogniser.has_candidate:
            self._search(stamp, observations)

    def heading(self) -> FilterHeading:
        """A fitted pose can only turn with its landmarks, and then all its variance is movable."""
        pose, pending = self._filter.pose, float(self._filter.pending_noise[2, 2])
        variance = float(self._graph.covariance_at(pose)[2, 2]) + pending
        return FilterHeading(
            float(pose[2]), variance, variance if self._filter.is_fitted else pending
        )

    def heading_spacing(self) -> float | None:
        """The travel that is wanted between two headings, or None if none can be taken now."""
        if self._graph.optimising:
            return None
        if self._filter.is_fitted:
            return PARAMETERS.graph_heading_stride
        return PARAMETERS.filter_heading_stride

    def correct_heading(self, correction: HeadingCorrection) -> None:
        """In the graph, a heading is an edge from the first keyframe with no position."""
        if not self._filter.is_fitted:
            self._filter.update_heading(correction.residual, correction.variance)
        elif self._graph.current != 0 and not (self._frozen or self._recogniser.has_candidate):
            measured = self._filter.pose + np.array([0.0, 0.0, correction.residual])
            covariance = np.diag([ANY_POSITION, ANY_POSITION, correction.variance])
            self._constrain(0, measured, covariance, closes_loop=False)

    def _search(self, stamp: float, observations: SiftObservations) -> None:
        pose = self._filter.pose
        keyframes = self._graph.loop_candidates(pose, self._filter.pending_noise)
        rows = np.setdiff1d(self._landmarks.of_keyframes(keyframes), self._landmarks.active)
        location = self._recogniser.query(rows, observations)
        if location and not self._passes_gate(location):
            location = None
        confirmed = self._recogniser.confirm(location, pose, PARAMETERS.loop_views)
        if location is None or not confirmed:
            return
        covariance = PARAMETERS.fit_scale * location.covariance
        if self._frozen:
            self._filter.reset(location.pose, covariance)
            self._graph.attach(location.keyframe)
            self._tracking.correct(stamp, Jump.between(pose, location.pose), closes_loop=True)
        else:
            self._constrain(location.keyframe, location.pose, covariance, closes_loop=True)

    def _passes_gate(self, location: SiftLocation) -> bool:
        pose = self._filter.pose
        drift = self._graph.relative_covariances(pose)[location.keyframe]
        covariance = drift + self._filter.pending_noise + PARAMETERS.fit_scale * location.covariance
        residual = location.residual(pose)
        return bool(residual @ np.linalg.solve(covariance, residual) <= PARAMETERS.loop_gate_chi2)

    def _constrain(
        self, keyframe: int, measured: Vector, covariance: Matrix, closes_loop: bool
    ) -> None:
        pose = self._filter.pose
        self._graph.add_drift(pose, self._filter.take_pending_noise())
        self._graph.add_constraint(pose, keyframe, measured, covariance)
        self._closes_loop = closes_loop

    def _optimise(self, stamp: float) -> None:
        before = self._graph.optimise()
        if before is None:
            return
        after, keyframe, pose = self._graph.poses, self._graph.current, self._filter.pose
        keyframe_from_robot = between(tuple(before[keyframe]), tuple(pose))
        corrected = np.array(compose(tuple(after[keyframe]), keyframe_from_robot))
        self._filter.reset(corrected, self._filter.local_covariance)
        self._landmarks.move_with_keyframes(before, after)
        self._tracking.correct(stamp, Jump.between(pose, corrected), self._closes_loop)
