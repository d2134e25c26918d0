"""An EKF of a planar robot and the points in space that its stereo head is tracking."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack, Vector
from robot_runtime.estimation.core.ekf import (
    OTHER,
    POINT,
    YAW,
    Gaussian,
    projected_covariance,
    whitener,
)
from robot_runtime.estimation.motion.delay import DelayEstimator
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import (
    CRAB,
    METRES_PER_RADIAN,
    TURN_SCALE,
    WheelPredictor,
)
from robot_runtime.estimation.stereo.noise import StereoNoiseModel
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo.regions import region_votes
from robot_runtime.estimation.stereo_ekf.measurement_model import (
    CAMERA_STATES,
    D_POINT,
    DISPARITY_OFFSET,
    DISTANCE_SCALE,
    MOUNTING,
    ROBOT_CELLS,
    TILT,
    WIDTH,
    project_points,
    state_indices,
)
from robot_runtime.estimation.stereo_ekf.motion_check import EkfMotionCheck
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.estimation.stereo_ekf.validation import (
    individual_chi2,
    leave_one_out_chi2,
    validate,
)
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import CHI2_3DOF_99, rotations
from robot_runtime.geometry.se3 import planar_from_pose, pose_from_planar, retract

_IDENTITY = np.eye(4)
_BEHIND_CAMERA_PX = 1e4  # an innovation that no gate lets through


class StereoEkf:
    """A slot is the index in the state of a point or a keyframe.

    Without `uses_ransac`, observations pass a plain gate, as in the paper's comparison.
    """

    def __init__(
        self,
        camera: StereoCamera,
        odometry: OdometryBuffer,
        wheel_noise: float,
        max_keyframes: int,
        rejected: Counter[str],
        uses_ransac: bool = True,
    ) -> None:
        self.camera = camera
        self.noise = StereoNoiseModel()
        # A point whose track has ended stays in the state for a few frames, beside its successor.
        max_points = 2 * (PARAMETERS.max_tracked + PARAMETERS.max_reactivated)
        self.state = Gaussian(ROBOT_CELLS + 2 * (max_keyframes + max_points))
        self.robot = WheelPredictor(self.state, odometry, wheel_noise)
        self.motion = EkfMotionCheck(camera, self.state)
        self.robot.learn_calibration()
        self.state.allocate(OTHER)
        for index, sigma in (
            (DISTANCE_SCALE, PARAMETERS.distance_scale_sigma),
            (DISPARITY_OFFSET, PARAMETERS.narrow_offset_sigma_px),
            (MOUNTING, PARAMETERS.mounting_sigma_rad),
            (MOUNTING + 1, PARAMETERS.mounting_sigma_rad),
        ):
            self.state.covariance[index, index] = sigma**2
        self.slipping = False  # the last observations overruled the wheels
        self._rejected = rejected
        self._validates = uses_ransac
        self._random = np.random.default_rng(0)
        self._delay = DelayEstimator(odometry.delay)
        self._offset_prior_is_wide = False
        self._visual_travel = 0.0  # which the wheels did not report
        self._updated_at = -math.inf
        self._wheels_at_update = (0.0, 0.0)  # metres driven and radians turned

    @property
    def pose(self) -> Vector:
        """A copy of x, y and yaw."""
        return self.state.mean[:3].copy()

    @property
    def heading_variance(self) -> float:
        return float(self.state.covariance[YAW, YAW])

    @property
    def disparity_offset(self) -> float:
        return float(self.state.mean[DISPARITY_OFFSET])

    @property
    def travel(self) -> float:
        """Metres driven plus radians turned."""
        return self.robot.odometer + self.robot.turned + self._visual_travel

    def calibration(self) -> dict[str, float]:
        mean = self.state.mean
        return {
            **self.robot.calibration(),
            "distance_scale": 1 + float(mean[DISTANCE_SCALE]),
            "disparity_offset_px": self.disparity_offset,
            "head_roll_deg": math.degrees(mean[MOUNTING]),
            "head_pitch_deg": math.degrees(mean[MOUNTING + 1]),
        }

    def map_from_camera(self, pose: Vector | None = None) -> Matrix:
        """With this frame's tilt, at the filter's pose or at another."""
        x, y, yaw = (self.state.mean[:3] if pose is None else pose).tolist()
        return retract(pose_from_planar((x, y, yaw)), self._tilt()) @ self.camera.robot_from_camera

    def tilted_camera(self) -> StereoCamera:
        """The camera with this frame's tilt as part of its mounting."""
        camera = self.camera
        robot_from_camera = retract(_IDENTITY, self._tilt()) @ camera.robot_from_camera
        return StereoCamera(camera.focal, camera.centre, camera.baseline, robot_from_camera)

    def means(self, slots: Indices) -> Matrix:
        """The positions of points, or the poses of keyframes."""
        return np.asarray(self.state.mean[slots[:, None] + np.arange(3)])

    def project(self, points: Matrix, pose: Vector | None = None) -> tuple[Matrix, Stack]:
        """See `project_points`. From the filter's pose, or from another."""
        camera = self.tilted_camera()
        pose = self.pose if pose is None else pose
        offset = self.disparity_offset
        return project_points(camera.optics, camera.camera_from_robot, pose, offset, points)

    def predict(self, stamp: float) -> None:
        """Drive by the wheels, scale the distance, and draw a new tilt about the mounting."""
        state = self.state
        start = self.pose
        self._delay.learn(self.robot.odometry.rows, 1 + state.mean[TURN_SCALE])
        self.robot.set_delay(self._delay.seconds, self._delay.sigma)
        self.robot.advance_to_stamp(stamp)
        shift = state.mean[:2] - start[:2]
        position = state.mean[:2] + state.mean[DISTANCE_SCALE] * shift
        jacobian = np.column_stack([np.eye(2), shift])
        state.assign(0, position, np.array([0, 1, DISTANCE_SCALE]), jacobian, np.zeros((2, 2)))
        self.motion.check_prediction(stamp, start)
        mounting = MOUNTING + np.arange(2)
        shake = PARAMETERS.shake_sigma_rad**2 * np.eye(2)
        state.assign(TILT, state.mean[mounting], mounting, np.eye(2), shake)

    def update(
        self, stamp: float, slots: Indices, observations: StereoObservations
    ) -> NDArray[np.bool_]:
        """Update by the observations that are inliers, and return which those are."""
        _, measurements, variances = observations
        predicted, jacobians = self.project(self.means(slots))
        innovations = np.nan_to_num(measurements - predicted, nan=_BEHIND_CAMERA_PX).ravel()
        indices, jacobian = state_indices(slots), jacobians.reshape(-1, WIDTH)
        noise = variances.ravel()
        covariance = projected_covariance(self.state.covariance, indices, jacobian) + np.diag(noise)
        votes = region_votes(measurements, self.camera.focal)
        inliers, slip = self._inliers_allowing_slip(stamp, innovations, covariance, jacobian, votes)
        inliers &= inliers.sum() >= PARAMETERS.min_inliers
        consensus, rows = observations.select(inliers), inliers.repeat(3)
        if self._validates and inliers.any():
            joint, d_pose = covariance[np.ix_(rows, rows)], jacobian[rows, :3]
            inliers &= self.motion.accepts(consensus, innovations[rows], joint, d_pose)
        self.slipping = bool(inliers.any()) and (slip is not None or self.motion.replaces_wheels)
        if self.slipping and slip is not None:
            self.state.covariance[:3, :3] += slip
        self._rejected["feature.outlier"] += int((~inliers).sum())

        # A robot that stands measures the same errors again and again, which is no new evidence.
        wheels = self.robot.odometer, self.robot.turned
        view_unchanged = (innovations**2 / noise)[rows].sum() < 2 * rows.sum()
        standing = view_unchanged and wheels == self._wheels_at_update and not self.slipping
        if inliers.any() and not standing:
            inflated = PARAMETERS.measurement_inflation * noise[rows]
            self.state.update(indices[rows], jacobian[rows], innovations[rows], inflated, True)
            self._after_update(stamp, slots, self.pose - self.motion.by_wheels, int(inliers.sum()))
        self._updated_at = stamp
        self._wheels_at_update = wheels
        return inliers

    def remount(self, twist: float) -> None:
        """The head has turned left on the robot. It stays in place, and the robot turns."""
        step = planar_from_pose(self.camera.remount(twist))
        self.state.mean[:3] += rotations(self.state.mean[YAW]) @ step
        self.state.covariance[CRAB, CRAB] += twist**2  # which has taken up some of the twist

    def learn_offset_again(self) -> None:
        """An eye has been knocked."""
        variance = PARAMETERS.knocked_offset_sigma_px**2
        self.state.covariance[DISPARITY_OFFSET, DISPARITY_OFFSET] += variance
        self._offset_prior_is_wide = True

    def add_points(self, measurements: Matrix, variances: Matrix) -> Indices:
        """Triangulate new points into the state, and return their slots."""
        corrected = measurements - (0, 0, self.disparity_offset)
        homogeneous = self.camera.rays(corrected) @ self.map_from_camera().T
        points = homogeneous[:, :3] / homogeneous[:, 3:]
        _, jacobians = self.project(points)
        d_measurement = np.linalg.inv(jacobians[:, :, D_POINT:])
        d_camera = -d_measurement @ jacobians[:, :, :D_POINT]
        inflated = PARAMETERS.measurement_inflation * variances[:, None]
        noises = d_measurement * inflated @ d_measurement.swapaxes(1, 2)
        slots = []
        for point, jacobian, noise in zip(points, d_camera, noises, strict=True):
            slots.append(self.allocate(OTHER))
            self.state.assign(slots[-1], point, CAMERA_STATES, jacobian, noise)
        return np.array(slots, np.int64)

    def allocate(self, second_kind: int) -> int:
        """A cell for x and y, and one for z or yaw. Cells come and go in pairs, so they adjoin."""
        slot = self.state.allocate(POINT)
        self.state.allocate(second_kind)
        return slot

    def marginalise(self, slot: int) -> None:
        self.state.release(slot + 2)
        self.state.release(slot)

    def _tilt(self) -> Vector:
        """As a tangent vector of the robot's pose."""
        roll, pitch = self.state.mean[TILT : TILT + 2].tolist()
        return np.array([0.0, 0.0, 0.0, roll, pitch, 0.0])

    def _inliers_allowing_slip(
        self, stamp: float, innovations: Vector, covariance: Matrix, jacobian: Matrix, votes: Vector
    ) -> tuple[NDArray[np.bool_], Matrix | None]:
        """If only a wider prediction gives a consensus, the wheels have slipped by so much."""
        inliers = self._inliers(innovations, covariance, votes)
        majority = PARAMETERS.min_slip_share * votes.sum()
        if not self._validates or votes @ inliers >= majority:
            return inliers, None
        interval = min(stamp - self._updated_at, PARAMETERS.max_slip_interval_s)
        slip = np.square(PARAMETERS.slip_speed_sigma * interval) * np.eye(3)
        d_pose = jacobian[:, :3]
        with_slip = self._inliers(innovations, covariance + d_pose @ slip @ d_pose.T, votes)
        if votes @ with_slip < max(PARAMETERS.min_slip_votes, majority, 2 * votes @ inliers):
            return inliers, None
        return with_slip, slip

    def _inliers(self, innovations: Vector, covariance: Matrix, votes: Vector) -> NDArray[np.bool_]:
        """The chi-squares of the consensus also train the noise model."""
        if self._validates:
            inliers = validate(innovations, covariance, votes, self._random.permutation(len(votes)))
        else:
            inliers = individual_chi2(innovations, covariance) < CHI2_3DOF_99
        # One primary does not determine both pose and tilt, so each inlier is tested on the rest.
        rows = np.flatnonzero(inliers.repeat(3))
        whitening = whitener(covariance[np.ix_(rows, rows)], np.full(len(rows), 1e-9))
        chi2 = leave_one_out_chi2(innovations[rows], whitening)
        self.noise.learn(chi2 / 3)
        if self._validates:
            inliers[inliers] = chi2 < CHI2_3DOF_99
        return inliers

    def _after_update(self, stamp: float, slots: Indices, correction: Vector, inliers: int) -> None:
        travel = self.robot.odometer + self.robot.turned - sum(self._wheels_at_update)
        if self.slipping or self.robot.odometry.coasting:
            unreported = math.hypot(*correction[:2]) + abs(correction[YAW])
            self._visual_travel += unreported
            travel += unreported
        elif inliers >= PARAMETERS.min_slip_votes:
            self._learn_wheels(stamp, correction)
        if not self._offset_prior_is_wide and self._offset_is_evident():
            variance = PARAMETERS.wide_offset_sigma_px**2
            self.state.covariance[DISPARITY_OFFSET, DISPARITY_OFFSET] += variance
            self._offset_prior_is_wide = True
        self._add_creep(slots, travel)

    def _add_creep(self, slots: Indices, travel: float) -> None:
        """All templates creep alike, so the robot and its points drift as one rigid body."""
        mean = self.state.mean
        xs = np.append(0, slots)
        ys = xs + 1
        jacobian = np.zeros((2 * len(xs) + 1, 3))  # of every x and y, and of the yaw
        d_xs, d_ys = jacobian[:-1:2], jacobian[1::2]
        d_xs[:, 0] = d_ys[:, 1] = jacobian[-1, YAW] = 1.0
        d_xs[:, YAW] = mean[1] - mean[ys]
        d_ys[:, YAW] = mean[xs] - mean[0]
        jacobian *= np.multiply(PARAMETERS.creep_sigmas, math.sqrt(travel))
        indices = np.append(np.column_stack([xs, ys]), YAW)
        self.state.covariance[indices[:, None], indices] += jacobian @ jacobian.T

    def _offset_is_evident(self) -> bool:
        """Whether the estimate without its narrow prior is three sigmas above the minimum."""
        variance = float(self.state.covariance[DISPARITY_OFFSET, DISPARITY_OFFSET])
        information = max(1 / variance - PARAMETERS.narrow_offset_sigma_px**-2, 1.0)
        estimate = abs(self.disparity_offset) / variance / information
        return estimate > PARAMETERS.min_offset_px + 3 / math.sqrt(information)

    def _learn_wheels(self, stamp: float, correction: Vector) -> None:
        """The camera is far more precise than the wheels, so its correction is their error."""
        robot = self.robot
        heading = float(self.state.mean[YAW])
        distance, turn = np.subtract((robot.odometer, robot.turned), self._wheels_at_update)
        equivalent_distances = distance + METRES_PER_RADIAN * turn
        variances = robot.wheel_slip.variances * equivalent_distances
        self._delay.add_heading(stamp, heading, self.camera.focal**-2 / 10, variances[YAW])
        if equivalent_distances[0] > PARAMETERS.min_learning_distance_m:
            nis = (rotations(-heading) @ correction) ** 2 / variances
            robot.wheel_slip.learn(nis, PARAMETERS.wheel_learning_rate)
