"""Solves the frames since a checkpoint afresh, for the filter to go on from."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.bundle import (
    BEARINGS,
    PlanarBundle,
    PlanarColumns,
    PlanarEstimate,
)
from robot_runtime.estimation.bearing_smoother.checkpoint import Checkpoint, calibration_of
from robot_runtime.estimation.bearing_smoother.gauge import (
    held_back,
    moved_rigidly,
    rigid_projection,
)
from robot_runtime.estimation.bearing_smoother.history import BearingHistory
from robot_runtime.estimation.bearing_smoother.increments import CALIBRATION, DELAY, YAW
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    ANCHOR,
    LANDMARK,
    RAY,
    anchor_jacobians,
)
from robot_runtime.estimation.bearing_smoother.measurements import WindowMeasurements
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.bearing_smoother.priors import DepthPrior, GaussianPrior
from robot_runtime.estimation.bearing_smoother.reinitialisation import WindowMarginal
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import minimise
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION_PARAMETERS
from robot_runtime.estimation.motion.wheels import (
    CALIBRATION_WALK,
    SLOWING,
    TURN_SCALE,
    WheelPredictor,
)
from robot_runtime.geometry.covariance import rotations, transport_jacobians

_MIN_VARIANCE = 1e-10  # of what the filter holds to be exact
# The variables of a marginal are the calibration, the rays, the hosts' poses, and these two: the
# rigid error of the whole path, and the error of its origin that the window does not explain.
_RIGID, _ORIGIN = slice(-6, -3), slice(-3, None)


class SolvedWindow:
    """The frames since `checkpoint`, solved with their first pose, the origin, held fixed."""

    def __init__(
        self, estimator: PlanarFilter, history: BearingHistory, checkpoint: Checkpoint
    ) -> None:
        robot, sensor = estimator.robot, estimator.sensor
        self._checkpoint = checkpoint
        self._narrow_view = sensor.half_view < np.pi / 2
        self._measured = WindowMeasurements(history, sensor, checkpoint.frame, checkpoint.ids)

        measured = self._measured
        poses = measured.keyframe_poses()
        poses = moved_rigidly(poses, poses[0], checkpoint.pose)
        calibration = calibration_of(estimator)
        landmarks, hosts = measured.guess_landmarks(poses)
        known = len(checkpoint.ids)
        landmarks[:known] = checkpoint.landmarks
        hosts[:known] = 0

        columns = PlanarColumns.of(len(poses), len(landmarks))
        self._prior = _checkpoint_prior(columns, checkpoint, robot)
        priors = self._prior, DepthPrior(columns, hosts, sensor, known)
        increments = measured.increments(calibration, robot.slip, robot.delay_sigma)
        self._bundle = PlanarBundle(
            columns, increments, measured.pairs, measured.bearings, measured.mount, hosts, priors
        )
        start = PlanarEstimate(poses, calibration, landmarks)
        self._estimate, self._linearised = minimise(
            self._bundle, start, PARAMETERS.window_iterations, PARAMETERS.window_tolerance
        )

    def explains(self, ids: Indices) -> bool:
        """Whether the solution has all these landmarks, contradicts none, and has few outliers."""
        if not np.isin(ids, self._measured.ids).all():
            return False
        # A robust residual tends to the kernel's scale as its weight tends to zero.
        relative = self._linearised.residuals[BEARINGS] / self._bundle.bearing_kernel_scale
        outliers = relative**2 > 1 - PARAMETERS.outlier_weight
        tolerated = PARAMETERS.max_window_outlier_share * len(outliers)
        if outliers.sum() > tolerated and not self._narrow_view:
            return False
        observed = self._measured.pairs[:, LANDMARK]
        run = PARAMETERS.contradiction_run
        suspects = np.flatnonzero(np.bincount(observed[outliers]) >= run)
        return not any(
            self._measured.ids[k] in ids and outliers[observed == k][-run:].all() for k in suspects
        )

    def marginalise(self, ids: Indices) -> WindowMarginal:
        """The marginal of the last pose and these landmarks. Also revises the history's poses."""
        estimate, fixed_origin = self._estimate, self._checkpoint.pose
        chosen = self._measured.indices_of(ids)
        hosts = np.append(self._bundle.hosts[chosen], len(estimate.poses) - 1)  # and the robot
        keyframes, host_indices = np.unique(hosts, return_inverse=True)
        covariance, origin, origin_jacobian = self._free_origin(self._covariance(keyframes))

        held_origin = self._hold_gauge(origin, origin_jacobian, covariance)
        covariance[_ORIGIN, _ORIGIN] += np.outer(held_origin - origin, held_origin - origin)
        poses = moved_rigidly(estimate.poses, fixed_origin, held_origin)
        self._measured.revise_keyframe_poses(poses)

        unit = np.eye(len(covariance))
        first = CALIBRATION + self._bundle.columns.landmarks.size
        by_poses = unit[first : _RIGID.start].reshape(-1, 3, len(unit))[host_indices]
        by_rays = unit[CALIBRATION:first].reshape(-1, 2, len(unit))[chosen]
        poses = moved_rigidly(estimate.poses[hosts], fixed_origin, held_origin)
        pose_jacobians = rotations(held_origin[YAW] - fixed_origin[YAW]) @ by_poses
        pose_jacobians += transport_jacobians(poses - held_origin) @ origin_jacobian
        rays = estimate.landmarks[chosen]
        # An anchor and a direction move as a pose does.
        rays[:, :3] = moved_rigidly(rays[:, :3], fixed_origin, held_origin)
        by_host = transport_jacobians(rays[:, ANCHOR] - poses[:-1, :2])[:, ANCHOR]
        of_anchors = by_host @ pose_jacobians[:-1]
        of_rays = _ray_jacobians(rays, by_rays, held_origin, origin_jacobian)
        jacobians = np.concatenate([of_anchors, of_rays], axis=1)
        return WindowMarginal(
            poses[-1], pose_jacobians[-1], estimate.calibration, rays, jacobians, covariance
        )

    def _covariance(self, keyframes: Indices) -> Matrix:
        """Of all the marginal's variables but the origin's error."""
        columns, equations = self._bundle.columns, self._bundle.equations
        poses = self._estimate.poses
        rigid = np.zeros((3, equations.size))
        rigid[:, 3 : poses.size] = rigid_projection(poses)[:, 3:]
        wanted = np.concatenate(
            [columns.calibration, *columns.landmarks, *columns.poses[keyframes]]
        )
        equations.factor(self._linearised.jacobians, _MIN_VARIANCE)
        return equations.covariance(wanted, rigid)

    def _free_origin(self, solved: Matrix) -> tuple[Matrix, Vector, Matrix]:
        """Condition the origin on the solution, through its correlations in the checkpoint.

        Returns the covariance of all the marginal's variables, the origin, and its Jacobian.
        """
        checkpoint, whitener = self._checkpoint, self._prior.whitener
        cross = checkpoint.covariance[:3, 3:]
        gain = cross @ whitener.T @ whitener
        covariance = np.zeros((len(solved) + 3,) * 2)
        covariance[: len(solved), : len(solved)] = solved
        covariance[_ORIGIN, _ORIGIN] = checkpoint.covariance[:3, :3] - gain @ cross.T
        unit = np.eye(len(covariance))
        origin = checkpoint.pose + gain @ self._prior.error(self._estimate)
        return covariance, origin, unit[_ORIGIN] + gain @ unit[: len(whitener)]

    def _hold_gauge(self, origin: Vector, origin_jacobian: Matrix, covariance: Matrix) -> Vector:
        """The plausible origin that leaves the path nearest to where it was."""
        fixed_origin = self._checkpoint.pose
        best = moved_rigidly(self._estimate.poses, fixed_origin, origin)
        middle = best.mean(axis=0)
        jacobian = rotations(origin[YAW] - fixed_origin[YAW]) @ np.eye(len(covariance))[_RIGID]
        jacobian += transport_jacobians(middle - origin) @ origin_jacobian
        held = held_back(best, self._measured.keyframe_poses(), jacobian @ covariance @ jacobian.T)
        return np.asarray(moved_rigidly(origin[None], middle, middle + held)[0])


def _checkpoint_prior(
    columns: PlanarColumns, checkpoint: Checkpoint, robot: WheelPredictor
) -> GaussianPrior:
    """The checkpoint, with the process noise that the calibration has had since."""
    mean = np.append(checkpoint.calibration, checkpoint.landmarks[:, RAY])
    mean[DELAY] = robot.delay
    noise = np.full(len(mean), _MIN_VARIANCE)
    if robot.slows and not checkpoint.slows:
        noise[SLOWING - TURN_SCALE] += MOTION_PARAMETERS.free_slowing_sigma_s_rad**2
    for index, variance in CALIBRATION_WALK.items():
        noise[index - TURN_SCALE] += variance * (robot.odometer - checkpoint.odometer)
    return GaussianPrior(columns, mean, checkpoint.covariance[3:, 3:] + np.diag(noise))


def _ray_jacobians(rays: Matrix, own: Stack, origin: Vector, origin_jacobian: Matrix) -> Stack:
    """Add to the rays' `own` Jacobians the origin's error, as seen from anchors that stay."""
    rigid = transport_jacobians(rays[:, ANCHOR] - origin[:2]) @ origin_jacobian
    jacobians: Stack = own - anchor_jacobians(rays) @ rigid[:, ANCHOR]
    jacobians[:, 0] += rigid[:, YAW]
    return jacobians
