"""Where on the map the robot can be, for all that its odometry and the pose graph say."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.core.pose_graph import Paths
from robot_runtime.geometry.covariance import transported

HEADING_ARM_RANGES = 5  # a drift in position is one in heading, over so long an arm


class OdometryGate:
    """It keeps the last search of the graph, which is dear. Make a new one when keyframes move."""

    def __init__(self, active: ActiveKeyframes) -> None:
        self._active = active
        self._graph = active.map.graph
        self._paths: tuple[tuple[int, int], Paths] | None = None  # by base and size of the graph
        self._surveyed: Indices = np.zeros(0, np.int64)
        self._radii = np.zeros(0)  # of those keyframes' gates
        self._surveyed_at_m = -math.inf

    def reachable_keyframes(self, odometer: float) -> Indices:
        active = self._active
        if active.base is None:
            return np.zeros(0, np.int64)
        if odometer > self._surveyed_at_m + PARAMETERS.survey_ranges * active.max_range:
            self._survey(active.base)
            self._surveyed_at_m = odometer
        distances = np.hypot(*(self._graph.poses[self._surveyed, :2] - active.robot_position).T)
        return np.asarray(self._surveyed[distances < self._radii])

    def innovation_covariance(self, keyframe: int, match_covariance: Matrix) -> Matrix:
        """Of the jump to a match at this keyframe, which is in the base's component."""
        active = self._active
        assert active.base is not None
        paths = self._paths_from(active.base)
        offset = active.robot_position - self._graph.poses[active.base, :2]
        covariance = transported(paths.covariances[keyframe], offset)
        covariance = covariance + active.state.covariance[:3, :3] + match_covariance
        per_metre = np.array([1.0, 1.0, 1 / (HEADING_ARM_RANGES * active.max_range)])
        drift = PARAMETERS.odometry_drift * paths.lengths[keyframe] * per_metre
        return np.asarray(PARAMETERS.odometry_inflation * covariance + np.diag(drift**2))

    def _survey(self, base: int) -> None:
        """Choose the keyframes whose gates the robot can enter before the next survey."""
        active, positions = self._active, self._graph.poses[:, :2]
        paths = self._paths_from(base)
        east, north = active.robot_position - positions[base]
        jacobian = np.array([[1, 0, -north], [0, 1, east]])  # of the robot's position in the base
        variances = np.einsum("pij,ij->p", paths.covariances, jacobian.T @ jacobian)
        variances += active.state.covariance[:2, :2].trace()
        variances = PARAMETERS.odometry_inflation * variances
        variances += (PARAMETERS.odometry_drift * paths.lengths) ** 2
        radii = np.sqrt(PARAMETERS.odometry_gate_chi2 * variances) + active.max_range / 2
        distances = np.hypot(*(positions - active.robot_position).T)
        reached = distances < radii + PARAMETERS.survey_ranges * active.max_range
        self._surveyed = np.flatnonzero(np.isfinite(radii) & reached)
        self._radii = radii[self._surveyed]

    def _paths_from(self, base: int) -> Paths:
        key = base, len(self._graph.edges) + len(self._graph)
        if self._paths is None or self._paths[0] != key:
            self._paths = key, self._graph.paths_from(base)
        return self._paths[1]
