"""Planar bearing-only SLAM: the default estimator."""

import math
from collections import Counter

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf import edges, lifecycle, tracks
from robot_runtime.estimation.bearing_ekf.association import UNMATCHED
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS, MAST_HEIGHT, correct_bearings
from robot_runtime.estimation.bearing_ekf.matching import Matcher, Predictions
from robot_runtime.estimation.bearing_ekf.measurement import (
    NO_ANCHOR,
    linearise,
    parallax_doubts,
    sensor_pose,
)
from robot_runtime.estimation.bearing_ekf.merging import merge_twins
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter
from robot_runtime.estimation.bearing_ekf.slip import NOTABLE, SLIP_COVARIANCE, MotionVerdict
from robot_runtime.estimation.bearing_ekf.standstill import Standstill
from robot_runtime.estimation.bearing_ekf.update import BearingUpdater
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, row_at
from robot_runtime.estimation.motion.wheels import CALIBRATION_SIGMAS, CRAB
from robot_runtime.geometry.se2 import Triple, between, compose

LEAST_MOVE, LEAST_TURN = 0.005, 0.005  # less than this since the last fused frame is no news
SETTLING = 4  # frames that are still fused after the wheels stop
# Seen only ahead, a crab looks like an error in the depths, and learning it bends the whole map.
NARROW_CRAB = 0.003
# On a first straight, a crab and a wrong centre together can explain away a person who follows.
FIRST_CRAB, CRAB_HELD_FOR = 0.0075, 5.0  # radians, and metres
CRAB_NOISE = 0.004  # rad that are learnt on a robot which has no crab
HEIGHT_SIGMA = 0.4  # m: a robot rocks about no one axis
LONGEST_HOLD = 1.0  # s without a frame after which the wheels are believed again


class BearingFilter(PlanarFilter):
    """An invariant, iterated EKF whose landmarks enter early, by inverse depth."""

    supports_submaps = True

    def __init__(
        self,
        sensor: BearingSensor,
        path: OdometryBuffer,
        slip: float,
        capacity: int,
        rejected: Counter[str],
    ) -> None:
        super().__init__(sensor, path, slip, capacity, rejected)
        self.robot.learn_calibration()
        if sensor.half_view <= math.pi / 2:
            self.state.covariance[CRAB, CRAB] = NARROW_CRAB**2
        self._crab_is_held = sensor.sees_edges
        if sensor.sees_edges:
            self.state.covariance[CRAB, CRAB] = FIRST_CRAB**2
            self.state.covariance[BIAS, BIAS] = np.diag(sensor.bias_sigmas**2)
            self.state.mean[MAST_HEIGHT] = sensor.height
            self.state.covariance[MAST_HEIGHT, MAST_HEIGHT] = HEIGHT_SIGMA**2
        self._view = np.array([sensor.half_view, sensor.max_range, sensor.sees_edges], np.float64)
        self._tracks = np.empty((0, tracks.TRACK))
        self._standstill, self._matcher = Standstill(sensor), Matcher(self, self._view)
        self._fusion = BearingUpdater(sensor, self.mount, self.robot, self.landmarks, rejected)
        self._fused_row, self._resting = self.robot.row.tolist(), 0
        self._looked_at = 0.0  # the odometer at the last frame
        self._tracking = False
        self._heading_variance = 0.0  # gathered since the heading was last held

    def observe(self, stamp: float, observations: BearingObservations) -> bool:
        variances, self.association = observations.variances + self._fusion.line_variance, None
        if self._wheels_lie(stamp, observations.bearings, variances):
            return True
        self.mount[:] = self.sensor.position - self.state.mean[MAST_HEIGHT] * observations.sway
        turned = self.robot.turned
        driven, turned = self._predict(stamp), self.robot.turned - turned
        self.predicted_pose = self.state.mean[:3].copy()
        resting = self._at_rest() and not self.kidnap.failures

        mean, covariance, records = self.state.mean, self.state.covariance, self.landmarks.records
        given = observations
        corrected, basis = correct_bearings(given.bearings, given.inverse_radii, given.tilt, mean)
        observations = given._replace(bearings=corrected, variances=variances)
        layout = (self.mount, self.landmarks.slots, self.landmarks.anchors)
        predicted, nearness, indices, jacobian = linearise(mean, *layout)
        if self.sensor.sees_edges:
            edges.diffuse(covariance, records, predicted, nearness, driven)
            edges.add_camera_terms(jacobian, predicted, nearness, records, given.tilt, given.sway)
        trust, omitted = parallax_doubts(mean, covariance, *layout)
        model = Predictions(predicted, nearness, indices, jacobian, omitted)
        matches, verdict = self._matcher.match(stamp, model, observations, resting)
        found = given, observations, matches, records["id"].copy(), predicted
        if not self._goes_on(stamp, verdict, driven, turned, resting):
            self.association = (
                None if verdict is MotionVerdict.UNEXPLAINED else AssociationResult(*found)
            )
            return self._tracking
        heading = mean.item(YAW)
        chosen, absence = lifecycle.note_hits(
            records, matches, predicted, nearness, heading,
            observations.bearings, observations.descriptors, self.robot.odometer,
        )  # fmt: skip
        lifecycle.note_misses(records, predicted, nearness, heading, self._view, driven)

        self._tracking, outliers = len(chosen) > 0, None
        if self._tracking:
            outliers = self._fusion.fuse(
                stamp, matches, chosen, observations, omitted, trust, jacobian
            )
        if verdict is MotionVerdict.SLIPPED:
            self.slip.note_slip(stamp, mean[:3] - self.predicted_pose)
        if len(chosen) >= 3:
            self._heading_variance = 0.0
        self.note_revisit(max(absence, self._review(nearness)))
        born = self._add_landmarks(matches, observations, variances, basis)
        self.association = AssociationResult(*found, chosen, born, outliers)
        return self._tracking

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        if self._standstill.holding and time - self.robot.row[0] < LONGEST_HOLD:
            time = self.robot.row[0]
        return self.robot.forecast(time)

    def transform(self, new_from_old: Triple) -> None:
        super().transform(new_from_old)
        self._tracks, self._resting = self._tracks[:0], 0
        x, y, yaw = self._standstill.pose.tolist()
        self._standstill.pose[:] = compose(new_from_old, (x, y, yaw))

    def calibration(self) -> dict[str, float]:
        learnt = super().calibration()
        if self.sensor.sees_edges:
            learnt["centre_error_px"] = math.hypot(*self.state.mean[BIAS][:2])
        return learnt

    def axes_variance(self) -> float:
        """The map's x is the camera's first forward, which misses the robot's by the crab."""
        excess = self.state.mean.item(CRAB) ** 2 - CRAB_NOISE**2
        return max(excess, 0.0) if self.sensor.sees_edges else 0.0

    def _goes_on(
        self, stamp: float, verdict: MotionVerdict, driven: float, turned: float, resting: bool
    ) -> bool:
        """Act on the verdict. Returns whether the frame is to be fused."""
        if verdict is MotionVerdict.SLIPPED:
            self.robot.jolt(SLIP_COVARIANCE)
            self.rejected["odometry.jolt"] += 1
            self._resting, resting = 0, False
        elif self.slip.is_slipping(stamp) and not resting:
            self.robot.jolt(np.diag([driven, driven, turned]) ** 2)
        if verdict is MotionVerdict.UNEXPLAINED:
            # Nothing ages meanwhile, so that the old view is still known if it comes back.
            self.kidnap.note_failure(stamp, self.robot.odometer)
            self.rejected["bearings.strange_view"] += 1
            self._tracking = False
            return False
        self.kidnap.clear()
        return not resting

    def _wheels_lie(self, stamp: float, bearings: Vector, variances: Vector) -> bool:
        standstill, was_holding = self._standstill, self._standstill.holding
        standstill.watch(row_at(self.robot.path.rows, stamp), bearings, variances, self.state.mean)
        if standstill.holding:
            if standstill.wheels_turn():
                self.rejected["odometry.slipping"] += 1
                self.slip.note_slip(stamp, np.full(3, NOTABLE))
            self.robot.skip(stamp)
            self.predicted_pose = self.state.mean[:3].copy()
            if not was_holding:
                self._undo_false_motion()
        return standstill.holding

    def _undo_false_motion(self) -> None:
        rays = self.landmarks.anchors != NO_ANCHOR
        mapped = np.count_nonzero(~rays & (self.landmarks.records["frames_unseen"] == 0)) >= 3
        # Mapped points hold the heading, so a large turn that they agree with was real.
        if (
            not mapped
            or abs(self.state.mean[YAW] - self._standstill.pose[YAW])
            < SLIP_COVARIANCE[YAW, YAW] ** 0.5
        ):
            self.state.mean[:3] = self._standstill.pose
        # Depths learnt from a baseline that was never driven are wrong.
        self.landmarks.remove(np.flatnonzero(rays))

    def _predict(self, stamp: float) -> float:
        """Returns the way driven since the last frame."""
        self._fusion.revise_delay()
        if self._crab_is_held and self.robot.odometer > CRAB_HELD_FOR:
            self._crab_is_held = False
            self.state.covariance[CRAB, CRAB] += CALIBRATION_SIGMAS[CRAB] ** 2
        before = self.state.covariance.item(YAW, YAW)
        self.robot.advance_to_stamp(stamp)
        self._heading_variance += max(self.state.covariance.item(YAW, YAW) - before, 0.0)
        driven, self._looked_at = self.robot.odometer - self._looked_at, self.robot.odometer
        if driven > self.sensor.max_range / 3:
            # After so long a blind stretch, what was last in view need not be in view now.
            self.landmarks.records["frames_unseen"] += PARAMETERS.track_gap_frames + 1
            self._tracks = self._tracks[:0]
        return driven

    def _at_rest(self) -> bool:
        """The same view again has the same errors again: fusing it would only feign certainty."""
        row, fused = self.robot.row.tolist(), self._fused_row
        x, y, turn = between((fused[1], fused[2], fused[3]), (row[1], row[2], row[3]))
        if math.hypot(x, y) > LEAST_MOVE or abs(turn) > LEAST_TURN or row[4] > fused[4]:
            self._resting, self._fused_row = 0, row
        else:
            self._resting += 1
        return self._resting > SETTLING

    def _review(self, nearness: Vector) -> float:
        """Convert, remove and merge landmarks. Returns the longest absence that a merge ends."""
        state, landmarks, odometer = self.state, self.landmarks, self.robot.odometer
        verdicts = lifecycle.review(
            state.mean, state.covariance, landmarks.records, nearness, odometer, self._view
        )
        if not np.count_nonzero(verdicts):
            return 0.0
        if beyond := int(np.count_nonzero(verdicts == lifecycle.OUT_OF_RANGE)):
            self.rejected["bearings.beyond_range"] += beyond
        converted = np.flatnonzero(verdicts == lifecycle.MAKE_POINT).tolist()
        for row in converted:
            landmarks.make_point(row)
        if len(removed := np.flatnonzero(verdicts >= lifecycle.REMOVE)):
            landmarks.remove(removed)
        return merge_twins(state, landmarks, self.sensor.sees_edges, odometer) if converted else 0.0

    def _add_landmarks(
        self, matches: Indices, observations: BearingObservations, variances: Vector, basis: Matrix
    ) -> dict[int, int]:
        """Returns the new landmarks' ids, by observation."""
        pose, jacobian = sensor_pose(self.state.mean, self.mount)
        if observations.ids is None:
            self._tracks, found = tracks.follow(
                self._tracks, pose, self._heading_variance, self.sensor.max_range, matches,
                observations.bearings, variances, observations.descriptors,
            )  # fmt: skip
            if len(found) and self.sensor.sees_edges:
                found = edges.worth_adding(found, matches, observations.bearings, variances)
            ripe = found.tolist()
        else:
            prior = tracks.nearness_prior(self.sensor.max_range)
            ripe = [(index, *prior) for index in np.flatnonzero(matches == UNMATCHED).tolist()]
        if not ripe or not (room := self.landmarks.make_room(len(ripe))):
            return {}
        anchor, names = self.landmarks.add_anchor(pose, jacobian), {}
        for number, nearness, variance in ripe[:room]:
            index = int(number)
            record = self.landmarks.add_ray(
                anchor,
                basis[index],
                np.array([pose[2] + observations.bearings[index], nearness]),
                np.array([variances[index], variance]),
                None if observations.ids is None else int(observations.ids[index]),
                scale_free=self.sensor.sees_edges,
            )
            record["descriptor"] = observations.descriptors[index]
            record["inverse_radius"] = observations.inverse_radii[index]
            record["created_at_m"] = record["seen_at_m"] = record["fused_at_m"] = (
                self.robot.odometer
            )
            record["static_in_image"] = self.sensor.sees_edges
            record["first_bearing"] = observations.bearings[index]
            record["hits"], record["streak"] = 1, PARAMETERS.probation_frames
            record["persistence"] = (
                PARAMETERS.max_outlier_run if record["identified"] else PARAMETERS.probation_frames
            )
            names[index] = int(record["id"])
        return names
