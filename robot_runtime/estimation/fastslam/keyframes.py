"""The pose graph of keyframes, which keeps the uncertainty that the particles forget.

Every resampling discards paths, so after some metres the particles agree on a past that is not
certain at all. The error that each new generation of landmarks inherits is summed here instead.
The sum gives the published covariance, and lets a loop be closed that no particle would close.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core import planar_graph
from robot_runtime.estimation.core.groups import SE2
from robot_runtime.estimation.core.pose_graph import GraphOptimisation
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.fastslam.landmarks import SAVED, check_saved_landmarks
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.slam.keyframe_map import KeyframeMap
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import wrap


def load_map(tables: Mapping[str, Rows] | None) -> tuple["DriftGraph", Rows | None]:
    """The graph and the landmarks of a saved map, or the graph of a new one."""
    if tables is None:
        keyframe_map = KeyframeMap(SE2, {})
        planar_graph.add_root(keyframe_map.graph, np.zeros(3))
        return DriftGraph(keyframe_map), None
    keyframe_map = KeyframeMap(SE2, {"landmarks": SAVED}, tables)
    keyframe_map.require_connected()
    # Hundreds of rows come and go in each frame, so the filter keeps them in a table of its own.
    landmarks = keyframe_map.tables.pop("landmarks").rows
    check_saved_landmarks(landmarks)
    return DriftGraph(keyframe_map), landmarks


class DriftGraph:
    """The keyframes, and the robot's drift: its covariance relative to the `current` keyframe."""

    def __init__(self, keyframe_map: KeyframeMap) -> None:
        self._map = keyframe_map
        self._graph = keyframe_map.graph
        self._optimisation: GraphOptimisation | None = None
        self.attach(0)

    @property
    def poses(self) -> Matrix:
        return self._graph.poses

    @property
    def optimising(self) -> bool:
        return self._optimisation is not None

    def attach(self, keyframe: int) -> None:
        """Count the drift from this keyframe, starting at zero."""
        self.current = keyframe
        self._drift = np.zeros((3, 3))  # at the keyframe's position
        self._paths = self._graph.paths_from(keyframe)
        self.in_local_map = self._paths.lengths <= PARAMETERS.local_map_m  # of each keyframe

    def add_drift(self, pose: Vector, covariance: Matrix) -> None:
        self._drift += transported(covariance, -self._offset_of(pose))

    def covariance_at(self, pose: Vector) -> Matrix:
        """In the map, of a pose that is known exactly among the landmarks around it."""
        of_keyframe = planar_graph.covariance_at(self._graph, self.current, pose)
        return np.asarray(of_keyframe + self._drift_at(pose))

    def relative_covariances(self, pose: Vector) -> Matrix:
        """The same, relative to each keyframe."""
        return transported(self._paths.covariances + self._drift, self._offset_of(pose))

    def point_covariances(self, keyframes: Indices, points: Matrix) -> Matrix:
        """What each keyframe's covariance adds to that of x and y of a point that it owns."""
        offsets = points[:, :2] - self.poses[keyframes, :2]
        return transported(self._graph.covariances[keyframes], offsets)[:, :2, :2]

    def loop_candidates(self, pose: Vector, covariance: Matrix) -> NDArray[np.bool_]:
        """Which keyframes are outside the local map, yet may be near a pose with this error."""
        relative = self.relative_covariances(pose) + covariance
        sigmas = np.sqrt(relative[:, 0, 0] + relative[:, 1, 1])
        radii = PARAMETERS.recognition_range_m + PARAMETERS.loop_search_sigmas * sigmas
        return np.asarray(~self.in_local_map & (self._distances(pose) < radii))

    def follow(self, pose: Vector, owners: Indices, covariance: Matrix) -> None:
        """Go on to a known keyframe or a new one, once the current one is far enough behind.

        `owners` has the keyframe of each landmark in view, and `covariance` is the pose's error
        relative to those landmarks.
        """
        if self.optimising or np.hypot(*self._offset_of(pose)) < PARAMETERS.keyframe_spacing_m:
            return
        known = self._revisited(pose, owners)
        if known is None:
            self._add_keyframe(pose)
            return
        if not self._graph.count_edges(self.current, known):
            measured = planar_graph.pose_of(self._graph, known)
            error = self._drift_at(self.poses[known]) + covariance
            planar_graph.constrain(self._graph, self.current, known, measured, error)
        self.attach(known)
        self.add_drift(pose, covariance)

    def add_constraint(
        self, pose: Vector, keyframe: int, measured: Vector, covariance: Matrix
    ) -> None:
        """The robot, estimated at `pose`, is at `measured` relative to where `keyframe` is now.
        This starts an optimisation."""
        self._add_keyframe(pose)
        x, y, yaw = measured.tolist()
        planar_graph.constrain(self._graph, keyframe, self.current, (x, y, yaw), covariance)
        self._optimisation = GraphOptimisation(self._graph)

    def optimise(self) -> Matrix | None:
        """One stage. After the last, returns the poses that the keyframes had before."""
        assert self._optimisation is not None
        try:
            solution = self._optimisation.advance()
        except np.linalg.LinAlgError:
            self.drop_constraint()
            return None
        if solution is None:
            return None
        self._optimisation = None
        before = self.poses.copy()
        self._graph.apply(solution)
        turn = rotations(self.poses[self.current, 2] - before[self.current, 2])
        drift = turn @ self._drift @ turn.T
        self.attach(self.current)
        self._drift = drift
        return before

    def drop_constraint(self) -> None:
        """Give up the optimisation that is under way, if any."""
        if self.optimising:
            self._graph.remove_last_edge()
            self._optimisation = None

    def columns(self) -> dict[str, Rows]:
        """Without a constraint that the poses do not yet satisfy."""
        settled = self._map.copy()
        if self.optimising:
            settled.graph.remove_last_edge()
        return settled.columns()

    def _revisited(self, pose: Vector, owners: Indices) -> int | None:
        """The nearest keyframe with much the same view, if earlier landmarks are in view."""
        spacing, distances = PARAMETERS.keyframe_spacing_m, self._distances(pose)
        same_way = np.abs(wrap(self.poses[:, 2] - pose[2])) < PARAMETERS.same_view_rad
        similar = np.flatnonzero(self.in_local_map & (distances < spacing) & same_way)
        earlier = (owners != self.current) & (distances[owners] < 2 * spacing)
        if not len(similar) or earlier.sum() < PARAMETERS.min_revisit_landmarks:
            return None
        return int(similar[distances[similar].argmin()])

    def _add_keyframe(self, pose: Vector) -> None:
        parent = self.current
        self.attach(planar_graph.add_child(self._graph, parent, pose, self._drift_at(pose)))
        self.in_local_map[parent] = True  # however uncertain the edge, or it would pass for a loop

    def _drift_at(self, pose: Vector) -> Matrix:
        return transported(self._drift, self._offset_of(pose))

    def _offset_of(self, pose: Vector) -> Vector:
        return np.asarray(pose[:2] - self.poses[self.current, :2])

    def _distances(self, pose: Vector) -> Vector:
        return np.asarray(np.hypot(*(self.poses[:, :2] - pose[:2]).T))
