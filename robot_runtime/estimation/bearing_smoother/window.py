"""Solves the frames since a checkpoint afresh, for the filter to go on from."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.bundle import (
    PlanarBundle,
    PlanarColumns,
    PlanarEstimate,
)
from robot_runtime.estimation.bearing_smoother.checkpoint import Checkpoint, calibration_of
from robot_runtime.estimation.bearing_smoother.gauge import held_back, moved_rigidly, rigid_part
from robot_runtime.estimation.bearing_smoother.history import JOLT, POSE, BearingHistory
from robot_runtime.estimation.bearing_smoother.increments import CALIBRATION, DELAY
from robot_runtime.estimation.bearing_smoother.inverse_depth import DIRECTION, anchor_slopes
from robot_runtime.estimation.bearing_smoother.measurements import WindowMeasurements
from robot_runtime.estimation.bearing_smoother.priors import DepthPrior, GaussianPrior
from robot_runtime.estimation.bearing_smoother.reinitialisation import WindowMarginal
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import minimise
from robot_runtime.estimation.motion.wheels import FREE_SLOWING, SLOWING, TURN_SCALE, WANDER
from robot_runtime.geometry.covariance import rotations, transport_jacobians

ROUNDS, TOLERANCE = 25, 1e-3
FLOOR = 1e-10  # variance of what the filter holds to be exact
# A landmark is contradicted if this many of its latest observations all have less than this weight.
LATEST, OUTLIER_WEIGHT = 5, 0.25
# Where some pairings are plainly false, others fit by chance and bend the window. With a wide view
# the filter then does better alone.
MOST_OUTLIERS = 0.002


class SolvedWindow:
    """The frames since `checkpoint`, solved."""

    def __init__(
        self, estimator: PlanarFilter, history: BearingHistory, checkpoint: Checkpoint
    ) -> None:
        robot, known = estimator.robot, len(checkpoint.ids)
        evidence = WindowMeasurements(history, estimator.sensor, checkpoint.frame, checkpoint.ids)
        poses = evidence.frames[evidence.keys, POSE:JOLT]
        poses, calibration = (
            moved_rigidly(poses, poses[0], checkpoint.pose),
            calibration_of(estimator),
        )
        landmarks, hosts = evidence.guess_landmarks(poses)
        landmarks[:known], hosts[:known] = checkpoint.landmarks, 0

        columns = PlanarColumns.of(len(poses), len(landmarks))
        mean = np.append(checkpoint.calibration, checkpoint.landmarks[:, DIRECTION:])
        mean[DELAY], extra = robot.delay, np.full(len(mean), FLOOR)
        extra[SLOWING - TURN_SCALE] += (robot.slows and not checkpoint.slows) * FREE_SLOWING**2
        for index, variance in WANDER.items():
            extra[index - TURN_SCALE] += variance * (robot.odometer - checkpoint.odometer)
        self._prior = GaussianPrior(columns, mean, checkpoint.covariance[3:, 3:] + np.diag(extra))
        priors = self._prior, DepthPrior(columns, hosts, estimator.sensor, known)
        legs = evidence.increments(calibration, robot.slip, robot.delay_sigma)
        bundle = PlanarBundle(
            columns, legs, evidence.pairs, evidence.bearings, evidence.mount, hosts, priors
        )
        scene, self._rows = minimise(
            bundle, PlanarEstimate(poses, calibration, landmarks), ROUNDS, TOLERANCE
        )
        self._checkpoint, self._evidence, self._bundle = checkpoint, evidence, bundle
        self._scene = scene
        self._tolerated = 1.0 if estimator.sensor.half_view < np.pi / 2 else MOST_OUTLIERS

    def explains(self, ids: Indices) -> bool:
        """Whether it has all these landmarks, and has not outvoted too much of what was seen."""
        if not np.isin(ids, self._evidence.ids).all():
            return False
        # A robust row's residual tends to the loss's scale as its weight tends to zero.
        outliers = (
            self._rows.residuals[1] / self._bundle.bearing_kernel_scale
        ) ** 2 > 1 - OUTLIER_WEIGHT
        if outliers.sum() > self._tolerated * len(outliers):
            return False
        seen = self._evidence.pairs[:, 1]
        suspects = np.flatnonzero(np.bincount(seen[outliers]) >= LATEST)
        return not any(
            self._evidence.ids[k] in ids and outliers[seen == k][-LATEST:].all() for k in suspects
        )

    def conclude(self, ids: Indices) -> WindowMarginal:
        """What the filter with these landmarks should believe. Also revises the history's poses."""
        scene, columns, checkpoint = self._scene, self._bundle.columns, self._checkpoint
        order = np.argsort(self._evidence.ids)
        chosen = order[self._evidence.ids[order].searchsorted(ids)]
        hosts = np.append(self._bundle.hosts[chosen], len(scene.poses) - 1)
        keys, host_keys = np.unique(hosts, return_inverse=True)
        # The numbers: calibration, landmarks, hosting poses, and the whole path's rigid error.
        wanted = np.concatenate([columns.calibration, *columns.landmarks, *columns.poses[keys]])
        sums = np.zeros((3, self._bundle.equations.size))
        sums[:, 3 : scene.poses.size] = rigid_part(scene.poses)[:, 3:]
        self._bundle.equations.factor(self._rows.jacobians, FLOOR)
        solved = self._bundle.equations.covariance(wanted, sums)

        # Three more: what the window does not tell of its first pose, which it has held fixed.
        whitener, shared = self._prior.whitener, checkpoint.covariance[:3, 3:]
        gain, count = shared @ whitener.T @ whitener, len(solved)
        joint, unit = np.zeros((count + 3, count + 3)), np.eye(count + 3)
        joint[:count, :count] = solved
        joint[count:, count:] = checkpoint.covariance[:3, :3] - gain @ shared.T
        origin = checkpoint.pose + gain @ self._prior.deviation(scene)
        origin_slopes = unit[count:] + gain @ unit[: len(whitener)]

        best, frames = moved_rigidly(scene.poses, checkpoint.pose, origin), self._evidence.frames
        middle = best.mean(axis=0)
        rigid = rotations(origin[2] - checkpoint.pose[2]) @ unit[count - 3 : count]
        rigid += transport_jacobians(middle - origin) @ origin_slopes
        held = held_back(best, frames[self._evidence.keys, POSE:JOLT], rigid @ joint @ rigid.T)
        moved = moved_rigidly(origin[None], middle, middle + held)[0]
        joint[count:, count:] += np.outer(moved - origin, moved - origin)
        frames[self._evidence.keys, POSE:JOLT] = moved_rigidly(scene.poses, checkpoint.pose, moved)

        first = CALIBRATION + columns.landmarks.size
        poses = unit[first : count - 3].reshape(-1, 3, count + 3)[host_keys]
        rays = unit[CALIBRATION:first].reshape(-1, 2, count + 3)[chosen]
        return self._in_the_map(moved, origin_slopes, chosen, hosts, poses, rays, joint)

    def _in_the_map(
        self, origin: Vector, origin_slopes: Matrix, chosen: Indices, hosts: Indices,
        pose_slopes: Matrix, ray_jacobians: Matrix, joint: Matrix,
    ) -> WindowMarginal:  # fmt: skip
        """Put the first pose at `origin`. The last of the `hosts` is the robot's pose."""
        scene, first = self._scene, self._checkpoint.pose
        poses = moved_rigidly(scene.poses[hosts], first, origin)
        pose_slopes = rotations(origin[2] - first[2]) @ pose_slopes
        pose_slopes += transport_jacobians(poses - origin) @ origin_slopes
        rays = scene.landmarks[chosen]
        rays[:, :3] = moved_rigidly(
            rays[:, :3], first, origin
        )  # an anchor and a direction are a pose
        anchors = transport_jacobians(rays[:, :2] - poses[:-1, :2])[:, :2]
        carrying = transport_jacobians(rays[:, :2] - origin[:2]) @ origin_slopes
        ray_jacobians = ray_jacobians - anchor_slopes(rays).reshape(-1, 2, 2) @ carrying[:, :2]
        ray_jacobians[:, 0] += carrying[:, 2]
        slopes = np.concatenate([anchors @ pose_slopes[:-1], ray_jacobians], axis=1)
        calibration = scene.calibration, np.eye(CALIBRATION, len(joint))
        return WindowMarginal((poses[-1], pose_slopes[-1]), calibration, (rays, slopes), joint)
