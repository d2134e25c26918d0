"""Corrects the wheels' prediction by matching each scan to the recent ones.

The filter's state holds a clone of the pose at the last keyframe. A match measures the present
pose against that clone, so it says how the robot has moved and nothing of where it is.
"""

import math
from collections import Counter

import numpy as np

from robot_runtime.compiled import Matrix, Vector, kernel
from robot_runtime.estimation.compass.local_map import LocalMap
from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.estimation.compass.scan_matching import ScanConstraint, match_scan
from robot_runtime.estimation.compass.wheel_calibration import TURN_CALIBRATION, WheelCalibrator
from robot_runtime.estimation.core.ekf import HEADING, POINT, YAW, projected_covariance
from robot_runtime.estimation.motion.odometry_buffer import pose_in
from robot_runtime.estimation.motion.wheels import WheelPredictor
from robot_runtime.geometry.se2 import Triple, between, compose, inverse

CLONE_CELLS = 2
_POSE = np.arange(3)
_IDENTITY: Triple = (0.0, 0.0, 0.0)


class ScanOdometry:
    """Advance `robot` to a scan's instant, then `observe`. The local map has its own frame."""

    def __init__(self, robot: WheelPredictor, rejected: Counter[str]) -> None:
        self._robot, self._state, self._rejected = robot, robot.state, rejected
        self._clone = self._state.allocate(POINT)
        self._state.allocate(HEADING)
        self._indices = np.tile(np.concatenate([_POSE, self._clone + _POSE]), (3, 1))
        self._map, self._calibrator = LocalMap(), WheelCalibrator(robot)
        self._local_from_keyframe = _IDENTITY
        self._local_from_last = self._last_step = self._odom_from_last = _IDENTITY
        self._last_matched = False
        # The wheels' frame as it was before they stalled or skidded, while they may yet catch up.
        self._local_from_odom: Triple | None = None
        self.travel = self._keyframe_travel = 0.0  # by way of the keyframes, so not by noise

    def observe(self, scan: Matrix) -> None:
        """`scan` has rows of x, y and a normal, in the robot frame."""
        odom_from_robot = pose_in(self._robot.row.tolist())
        wheels_moved = odom_from_robot != self._odom_from_last
        predictions = self._predictions(odom_from_robot, wheels_moved)
        constraint = self._match(scan, predictions)
        skidded = constraint is not None and self._update(constraint)
        pose = self._local_pose()[0]
        if wheels_moved and not skidded:
            self._local_from_odom = None
        elif self._local_from_odom is None:
            self._local_from_odom = compose(self._local_from_last, inverse(self._odom_from_last))
        self._last_step = between(self._local_from_last, pose)
        self._last_matched = constraint is not None
        if constraint is None:
            self._calibrator.restart(pose[YAW])
        else:
            self._calibrator.add(between(self._odom_from_last, odom_from_robot), pose[YAW])
        self._local_from_last, self._odom_from_last = pose, odom_from_robot
        moved = _travel(self._local_from_keyframe, pose)
        self.travel = self._keyframe_travel + moved
        if constraint is None or moved > PARAMETERS.keyframe_travel:
            self._add_keyframe(scan, pose, moved)

    def _local_pose(self) -> tuple[Triple, Matrix]:
        return local_pose(self._state.mean, self._clone, *self._local_from_keyframe)

    def _predictions(self, odom_from_robot: Triple, wheels_moved: bool) -> list[Triple]:
        """The wheels' step is new motion, or it includes what they had failed to report.

        The prediction that is nearer to a steady speed comes first, and the state is moved to it.
        """
        predicted = self._local_pose()[0]
        if self._local_from_odom is None or not wheels_moved:
            return [predicted]
        caught_up = compose(self._local_from_odom, odom_from_robot)
        steady = compose(self._local_from_last, self._last_step)
        if _travel(steady, predicted) <= _travel(steady, caught_up):
            return [predicted, caught_up]
        mean = self._state.mean
        mean[:3] = compose(mean[:3].tolist(), between(predicted, caught_up))
        return [caught_up, predicted]

    def _match(self, scan: Matrix, predictions: list[Triple]) -> ScanConstraint | None:
        constraint = None
        if len(scan) >= PARAMETERS.min_inliers:
            if not len(self._map):
                return None  # this scan begins the map
            jacobian = self._local_pose()[1]
            covariance = projected_covariance(self._state.covariance, self._indices, jacobian)
            # An unmatched scan may lie wrongly in the map, and must not attract the next one.
            steady = [self._local_from_last, compose(self._local_from_last, self._last_step)]
            other_starts = steady if self._last_matched else []
            constraint = match_scan(
                self._map, scan, predictions, covariance.diagonal(), other_starts
            )
        if constraint is None:
            self._rejected["scan.no_match"] += 1
        return constraint

    def _update(self, constraint: ScanConstraint) -> bool:
        """Fuse a match. Returns whether it had to overrule the wheels."""
        state, (predicted, pose_jacobian) = self._state, self._local_pose()
        offset = np.subtract(constraint.local_from_robot, predicted)
        residual = constraint.jacobian @ offset
        indices, jacobian = self._indices[: len(residual)], constraint.jacobian @ pose_jacobian
        # The wheels' noise is only raised along the motions that this match measures.
        motions = pose_jacobian[:, :3].T @ constraint.motions.T
        jitter = motions @ constraint.jacobian[:, YAW] * PARAMETERS.step_sigmas[YAW]
        state.covariance[:3, :3] += jitter[:, None] * jitter
        variances = projected_covariance(state.covariance, indices, jacobian).diagonal()
        outliers = residual**2 > PARAMETERS.gate_chi_square * (variances + constraint.variances)
        if skidded := bool(outliers.any()):
            self._rejected["odometry.skid"] += 1
            skids = motions * residual * outliers
            state.covariance[:3, :3] += PARAMETERS.gate_chi_square * skids @ skids.T
            # The match may be the one that is wrong, which would turn the local map too.
            headings = [YAW, self._clone + YAW]
            lasting_variance = (PARAMETERS.skid_error * offset[YAW]) ** 2
            state.covariance[np.ix_(headings, headings)] += lasting_variance
        # Over one step, jitter in the stamps would pass for an error in the turn scale. So that
        # part of the state is put back, as in Schmidt's filter.
        block = TURN_CALIBRATION, TURN_CALIBRATION
        kept = state.mean[TURN_CALIBRATION].copy(), state.covariance[block].copy()
        state.update(indices, jacobian, residual, constraint.variances, invariant=True)
        state.mean[TURN_CALIBRATION], state.covariance[block] = kept
        return skidded

    def _add_keyframe(self, scan: Matrix, local_from_robot: Triple, moved: float) -> None:
        state = self._state
        state.covariance[_POSE, _POSE] += moved * np.square(PARAMETERS.drift_sigmas)
        state.assign(self._clone, state.mean[:3].copy(), _POSE, np.eye(3), np.zeros((3, 3)))
        self._local_from_keyframe = local_from_robot
        self._keyframe_travel = self.travel
        self._map.add(scan, local_from_robot)


@kernel
def local_pose(mean: Vector, clone: int, x: float, y: float, yaw: float) -> tuple[Triple, Matrix]:
    """local_from_robot, and its Jacobian in the pose and then the clone.

    `x`, `y` and `yaw` are local_from_keyframe.
    """
    map_from_keyframe = mean[clone], mean[clone + 1], mean[clone + YAW]
    pose = compose((x, y, yaw), between(map_from_keyframe, (mean[0], mean[1], mean[YAW])))
    turn = yaw - map_from_keyframe[YAW]
    jacobian = np.zeros((3, 6))
    for first, sign in ((0, 1.0), (3, -1.0)):
        jacobian[0, first] = jacobian[1, first + 1] = sign * math.cos(turn)
        jacobian[1, first] = sign * math.sin(turn)
        jacobian[0, first + 1] = -sign * math.sin(turn)
        jacobian[YAW, first + YAW] = sign
    jacobian[0, 3 + YAW], jacobian[1, 3 + YAW] = pose[1] - y, x - pose[0]
    return pose, jacobian


def _travel(start: Triple, end: Triple) -> float:
    return math.dist(start[:2], end[:2]) + abs(end[YAW] - start[YAW])
