"""The way between a filter's Gaussian and a bundle, in both directions.

A window of frames starts from what the filter believed then, and its result replaces what the
filter believes now. So each observation is counted once: in the checkpoint, or in the window.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_START, BIAS_TERMS
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.increments import DELAY
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    anchor_slopes,
    rays_from_points,
    sensor_poses,
)
from robot_runtime.estimation.core.ekf import STRETCH, YAW
from robot_runtime.estimation.motion.wheels import ROBOT_SIZE, TURN_SCALE

# Where the smoother's calibration is in the filter's state. The delay is not: it has a stand-in.
IN_STATE = np.array(
    [*range(TURN_SCALE, ROBOT_SIZE), STRETCH, *range(BIAS_START, BIAS_START + BIAS_TERMS)]
)


def calibration_of(estimator: PlanarFilter) -> Vector:
    calibration: Vector = estimator.state.mean[IN_STATE]
    calibration[DELAY] = estimator.robot.delay
    return calibration


@dataclass(frozen=True, slots=True, eq=False)
class Checkpoint:
    """A filter after the frame numbered `frame`.

    `covariance` is of the pose, the calibration, and each landmark's direction and inverse depth.
    Those are counted as if the pose had no error, so that a window can hold that pose fixed.
    """

    frame: int
    sizes: tuple[int, int, int]  # of the history
    odometer: float
    slows: bool
    pose: Vector
    calibration: Vector
    ids: Indices
    landmarks: Matrix
    covariance: Matrix

    @staticmethod
    def of(estimator: PlanarFilter, frame: int, sizes: tuple[int, int, int]) -> "Checkpoint":
        state, slots, anchors = (
            estimator.state,
            estimator.landmarks.slots,
            estimator.landmarks.anchors,
        )
        mean, count, rays = state.mean, len(slots), anchors != NO_ANCHOR
        cells = np.where(rays, anchors, slots)[:, None] + np.arange(2)
        here = sensor_poses(mean[None, :3], estimator.mount)[:, :2]
        landmarks = rays_from_points(here.repeat(count, axis=0), mean[cells])
        landmarks[rays] = np.hstack([mean[cells], mean[slots[:, None] + np.arange(2)]])[rays]

        # Moving a point, or an anchor with its ray, is the opposite of moving the anchor alone.
        slopes, each = -anchor_slopes(landmarks).reshape(-1, 2, 2), np.arange(count)
        arms = (mean[cells] - mean[:2]) @ [[0.0, 1.0], [-1.0, 0.0]]
        own = np.zeros((count, 2, state.size))
        own[:, :, :2], own[:, :, YAW] = -slopes, -(slopes @ arms[:, :, None])[:, :, 0]
        own[each, :, cells[:, 0]], own[each, :, cells[:, 1]] = slopes[:, :, 0], slopes[:, :, 1]
        own[rays, 0, slots[rays]] = own[rays, 1, slots[rays] + 1] = 1.0
        own[rays, 0, YAW] -= 1.0
        head = np.eye(state.size)[[0, 1, YAW, *IN_STATE]]
        head[3 + DELAY] = 0.0
        jacobian = np.vstack([head, own.reshape(-1, state.size)])
        return Checkpoint(
            frame, sizes, estimator.robot.odometer, estimator.robot.slows, mean[:3].copy(),
            calibration_of(estimator), estimator.landmarks.records["id"].copy(), landmarks,
            jacobian @ state.covariance[: state.size, : state.size] @ jacobian.T,
        )  # fmt: skip
