"""Planar bearing-only SLAM: the default estimator."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf import edges
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS, MAST_HEIGHT, correct_bearings
from robot_runtime.estimation.bearing_ekf.management import LandmarkManager
from robot_runtime.estimation.bearing_ekf.matching import BearingMatcher
from robot_runtime.estimation.bearing_ekf.measurement import (
    NO_ANCHOR,
    BearingPredictions,
    linearise,
    weigh_parallax,
)
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter
from robot_runtime.estimation.bearing_ekf.slip import MotionVerdict, SlipDetector
from robot_runtime.estimation.bearing_ekf.update import BearingUpdater
from robot_runtime.estimation.bearing_ekf.zero_velocity import ZeroVelocityDetector
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.odometry_buffer import GUESSED, OdometryBuffer, pose_in, row_at
from robot_runtime.estimation.motion.wheels import CALIBRATION_SIGMAS, CRAB
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.geometry.se2 import Triple, between


class _FrameMotion(NamedTuple):
    """What the wheels report from one frame to the next."""

    driven: float
    turned: float
    at_rest: bool  # for long enough that the view says nothing new


class BearingFilter(PlanarFilter):
    """An invariant, iterated EKF whose landmarks enter early, by inverse depth."""

    supports_submaps = True

    def __init__(
        self,
        sensor: BearingSensor,
        odometry: OdometryBuffer,
        wheel_noise: float,
        capacity: int,
        rejected: Counter[str],
        tracking: TrackingStateMachine,
    ) -> None:
        super().__init__(sensor, odometry, wheel_noise, capacity, rejected, tracking)
        self._set_calibration_priors()
        self._zero_velocity = ZeroVelocityDetector(sensor)
        self._slip = SlipDetector(tracking)
        self._matcher = BearingMatcher(sensor, self.state, self.landmarks)
        self._updater = BearingUpdater(sensor, self.robot, self.landmarks, rejected)
        self._manager = LandmarkManager(sensor, self.robot, self.landmarks, rejected)
        self._crab_is_held = sensor.sees_edges
        self._last_frame_at_m = 0.0
        self._moving_row = self.robot.row.tolist()  # the wheels at the last frame with motion
        self._frames_at_rest = 0
        self._tracked = False

    def observe(self, stamp: float, observations: BearingObservations) -> bool:
        self.association, self._updater.forward_innovation = None, (0.0, 0.0)
        variances = observations.variances + self._updater.extra_variance
        if self._zero_velocity_update(stamp, observations.bearings, variances):
            return True

        # Predict the pose, and from it each landmark's bearing.
        motion = self._predict(stamp, observations.sway)
        predictions = self._predict_bearings(observations, motion.driven)
        corrected, bias_jacobians = self._correct(observations, variances)

        # Associate. Nothing ages in an unexplained frame, in case the old view comes back.
        matches, verdict = self._associate(stamp, predictions, corrected, motion.at_rest)
        self._apply_verdict(stamp, verdict, motion)
        if verdict is MotionVerdict.UNEXPLAINED:
            return False
        ids = self.landmarks.records["id"].copy()
        matched = observations, corrected, matches, ids, predictions.bearings
        if motion.at_rest and verdict is MotionVerdict.NOMINAL:
            self.association = AssociationResult(*matched)
            return self._tracked

        # Update.
        manager = self._manager
        fused, absence = manager.count_hits_and_misses(
            predictions, corrected, matches, motion.driven
        )
        self._tracked = len(fused) > 0
        outliers = self._updater.update(stamp, self.mount, predictions, corrected, matches, fused)
        if verdict is MotionVerdict.SLIPPED:
            self.tracking.note_slip(stamp, self.correction())

        # Manage the landmarks.
        merged_absence = manager.review(predictions.inverse_distances)
        created = manager.add_landmarks(self.mount, corrected, bias_jacobians, matches)
        self._report_revisit(stamp, max(absence, merged_absence))
        self.association = AssociationResult(*matched, fused, created, outliers)
        return self._tracked

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        if self._zero_velocity.holding and time - self.robot.time < PARAMETERS.max_hold_s:
            time = self.robot.time
        return self.robot.forecast(time)

    def transform(self, new_from_old: Triple) -> None:
        super().transform(new_from_old)
        self._zero_velocity.transform(new_from_old)
        self._manager.clear_tracks()
        self._frames_at_rest = 0

    def calibration(self) -> dict[str, float]:
        learnt = super().calibration()
        if self.sensor.sees_edges:
            learnt["centre_error_px"] = math.hypot(*self.state.mean[BIAS][:2])
        return learnt

    def forward_innovation(self) -> tuple[float, float]:
        return self._updater.forward_innovation

    def axes_variance(self) -> float:
        """The map's x is the camera's first forward, which is the crab angle off the robot's."""
        excess = self.state.mean.item(CRAB) ** 2 - PARAMETERS.crab_noise_rad**2
        return max(excess, 0.0) if self.sensor.sees_edges else 0.0

    def _set_calibration_priors(self) -> None:
        sensor, covariance = self.sensor, self.state.covariance
        self.robot.learn_calibration()
        if sensor.sees_edges:
            covariance[CRAB, CRAB] = PARAMETERS.initial_crab_sigma_rad**2
            covariance[BIAS, BIAS] = np.diag(sensor.bias_sigmas**2)
            covariance[MAST_HEIGHT, MAST_HEIGHT] = PARAMETERS.mast_height_sigma_m**2
            self.state.mean[MAST_HEIGHT] = sensor.height
        elif sensor.half_view <= math.pi / 2:
            covariance[CRAB, CRAB] = PARAMETERS.narrow_crab_sigma_rad**2

    def _zero_velocity_update(self, stamp: float, bearings: Vector, variances: Vector) -> bool:
        """Hold the pose if the view proves the wheels' motion false. Returns whether it does."""
        detector = self._zero_velocity
        was_holding = detector.holding
        detector.observe(
            row_at(self.robot.odometry.rows, stamp), bearings, variances, self.state.mean
        )
        if not detector.holding:
            return False
        if detector.wheels_turn():
            self.rejected["odometry.slipping"] += 1
            by_wheels = self.robot.forecast(stamp)[0]
            self.tracking.note_slip(stamp, Jump.between(by_wheels, self.state.mean[:3]))
        self.robot.skip(stamp)
        self.predicted_pose = self.state.mean[:3].copy()
        if not was_holding:
            self._undo_false_motion(detector.pose)
        return True

    def _undo_false_motion(self, still_pose: Vector) -> None:
        anchored = self.landmarks.anchors != NO_ANCHOR
        in_view = self.landmarks.records["frames_unseen"] == 0
        # Mapped points hold the heading, so a large turn that is consistent with them was real.
        heading_is_held = np.count_nonzero(~anchored & in_view) >= 3
        small_turn = abs(self.state.mean[YAW] - still_pose[YAW]) < PARAMETERS.slip_sigmas[YAW]
        if small_turn or not heading_is_held:
            self.state.mean[:3] = still_pose
        # Depths that were learnt from a baseline which was never driven are wrong.
        self.landmarks.remove(np.flatnonzero(anchored))

    def _predict(self, stamp: float, sway: Vector) -> _FrameMotion:
        robot, state = self.robot, self.state
        (x, y), (sway_x, sway_y) = self.sensor.position, sway.tolist()
        height = state.mean.item(MAST_HEIGHT)
        self.mount[0], self.mount[1] = x - height * sway_x, y - height * sway_y
        self._updater.revise_delay()
        if self._crab_is_held and robot.odometer > PARAMETERS.crab_held_for_m:
            self._crab_is_held = False
            state.covariance[CRAB, CRAB] += CALIBRATION_SIGMAS[CRAB] ** 2
        turned_before = robot.turned
        variance_before = state.covariance.item(YAW, YAW)
        robot.advance_to_stamp(stamp)
        self.predicted_pose = state.mean[:3].copy()
        driven = robot.odometer - self._last_frame_at_m
        self._last_frame_at_m = robot.odometer
        self._manager.predict(driven, max(state.covariance.item(YAW, YAW) - variance_before, 0.0))
        self._count_frames_at_rest()
        at_rest = self._frames_at_rest > PARAMETERS.settling_frames and not self.kidnap.failures
        return _FrameMotion(driven, robot.turned - turned_before, at_rest)

    def _count_frames_at_rest(self) -> None:
        row, earlier = self.robot.row.tolist(), self._moving_row
        x, y, turn = between(pose_in(earlier), pose_in(row))
        moved = math.hypot(x, y) > PARAMETERS.min_move_m or abs(turn) > PARAMETERS.min_turn_rad
        if moved or row[GUESSED] > earlier[GUESSED]:
            self._frames_at_rest = 0
            self._moving_row = row
        else:
            self._frames_at_rest += 1

    def _predict_bearings(self, frame: BearingObservations, driven: float) -> BearingPredictions:
        """Linearise at the predicted state, after adding the edges' own process noise to it."""
        mean, covariance, records = self.state.mean, self.state.covariance, self.landmarks.records
        layout = self.mount, self.landmarks.slots, self.landmarks.anchors
        bearings, inverse_distances, indices, jacobian = linearise(mean, *layout)
        if self.sensor.sees_edges:
            edges.diffuse(covariance, records, bearings, inverse_distances, driven)
            edges.add_camera_terms(
                jacobian, bearings, inverse_distances, records, frame.tilt, frame.sway
            )
        weights, variances = weigh_parallax(mean, covariance, *layout)
        return BearingPredictions(
            bearings, inverse_distances, indices, jacobian, weights, variances
        )

    def _correct(
        self, raw: BearingObservations, variances: Vector
    ) -> tuple[BearingObservations, Matrix]:
        """The observations without the camera's bias, and their Jacobians in that bias."""
        bearings, jacobians = correct_bearings(
            raw.bearings, raw.centre_jacobians, raw.tilt, self.state.mean
        )
        return raw._replace(bearings=bearings, variances=variances), jacobians

    def _associate(
        self,
        stamp: float,
        predictions: BearingPredictions,
        observations: BearingObservations,
        at_rest: bool,
    ) -> tuple[Indices, MotionVerdict]:
        """Match the observations, and test the matches for slip unless the verdict is clear."""
        failing = self.kidnap.failures > 0
        matches, verdict = self._matcher.match(predictions, observations, failing)
        if verdict is MotionVerdict.NOMINAL or (verdict is MotionVerdict.SLIPPED and at_rest):
            verdict = self._slip.judge(
                stamp,
                self.state.covariance,
                self.landmarks.records,
                predictions,
                observations,
                matches,
                needs_proof=failing and observations.ids is not None,
            )
        return matches, verdict

    def _apply_verdict(self, stamp: float, verdict: MotionVerdict, motion: _FrameMotion) -> None:
        """Inflate the process noise during a slip, and count unexplained frames."""
        if verdict is MotionVerdict.SLIPPED:
            self.robot.add_process_noise(PARAMETERS.slip_covariance)
            self.rejected["odometry.jolt"] += 1
            self._frames_at_rest = 0
        elif self.tracking.is_slipping(stamp) and not motion.at_rest:
            self.robot.add_process_noise(
                np.diag([motion.driven, motion.driven, motion.turned]) ** 2
            )
        if verdict is MotionVerdict.UNEXPLAINED:
            self.kidnap.note_failure(stamp, self.robot.odometer)
            self.rejected["bearings.strange_view"] += 1
            self._tracked = False
        else:
            self.kidnap.clear()
