"""A filter's Gaussian in the bundle's variables, as the prior of a window.

A window of frames starts from the filter's estimate then, and its result replaces the filter's
estimate now. So each observation is counted once: in the checkpoint, or in the window.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_START, BIAS_TERMS
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.history import HistoryTotals
from robot_runtime.estimation.bearing_smoother.increments import DELAY
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    anchor_jacobians,
    rays_from_points,
    sensor_poses,
)
from robot_runtime.estimation.core.ekf import STRETCH, YAW
from robot_runtime.estimation.motion.wheels import ROBOT_SIZE, TURN_SCALE

# The indices of the smoother's calibration in the filter's state. The delay is not in the state,
# so STRETCH holds its place.
CALIBRATION_IN_STATE = np.array(
    [*range(TURN_SCALE, ROBOT_SIZE), STRETCH, *range(BIAS_START, BIAS_START + BIAS_TERMS)]
)


def calibration_of(estimator: PlanarFilter) -> Vector:
    calibration: Vector = estimator.state.mean[CALIBRATION_IN_STATE]
    calibration[DELAY] = estimator.robot.delay
    return calibration


def cells_at(slots: Indices) -> IndexRows:
    """Both indices of each of these cells of a state."""
    return slots[:, None] + np.arange(2)


@dataclass(frozen=True, slots=True, eq=False)
class Checkpoint:
    """A filter's estimate after one frame.

    `covariance` is of the pose, the calibration, and each landmark's direction and inverse depth.
    The landmarks' errors are relative to the pose, so that a window can hold that pose fixed.
    """

    totals: HistoryTotals  # at that frame
    odometer: float
    slows: bool
    pose: Vector
    calibration: Vector
    ids: Indices
    landmarks: Matrix
    covariance: Matrix

    @property
    def frame(self) -> int:
        return self.totals.frames - 1

    @staticmethod
    def of(estimator: PlanarFilter, totals: HistoryTotals) -> "Checkpoint":
        state = estimator.state
        landmarks, by_state = _landmarks_as_rays(estimator)
        robot = np.eye(state.size)[[0, 1, YAW, *CALIBRATION_IN_STATE]]
        robot[3 + DELAY] = 0.0
        jacobian = np.vstack([robot, by_state.reshape(-1, state.size)])
        return Checkpoint(
            totals,
            estimator.robot.odometer,
            estimator.robot.slows,
            state.mean[:3].copy(),
            calibration_of(estimator),
            estimator.landmarks.records["id"].copy(),
            landmarks,
            jacobian @ state.covariance[: state.size, : state.size] @ jacobian.T,
        )


def _landmarks_as_rays(estimator: PlanarFilter) -> tuple[Matrix, Matrix]:
    """The filter's landmarks, with its points anchored at the sensor, and their Jacobians."""
    mean = estimator.state.mean
    slots, anchors = estimator.landmarks.slots, estimator.landmarks.anchors
    anchored = anchors != NO_ANCHOR
    cells = cells_at(np.where(anchored, anchors, slots))  # each landmark's anchor, or its point
    sensor = sensor_poses(mean[None, :3], estimator.mount)[:, :2]
    landmarks = rays_from_points(sensor.repeat(len(slots), axis=0), mean[cells])
    landmarks[anchored] = np.hstack([mean[cells], mean[cells_at(slots)]])[anchored]

    # Moving a point, or an anchor with its ray, is the opposite of moving the anchor alone.
    by_position = -anchor_jacobians(landmarks)
    position_by_yaw = (mean[cells] - mean[:2]) @ [[0.0, 1.0], [-1.0, 0.0]]
    jacobians = np.zeros((len(slots), 2, estimator.state.size))
    jacobians[:, :, :2] = -by_position
    jacobians[:, :, YAW] = -(by_position @ position_by_yaw[:, :, None])[:, :, 0]
    for axis in range(2):
        jacobians[np.arange(len(slots)), :, cells[:, axis]] = by_position[:, :, axis]
        jacobians[anchored, axis, slots[anchored] + axis] = 1.0
    jacobians[anchored, 0, YAW] -= 1.0
    return landmarks, jacobians
