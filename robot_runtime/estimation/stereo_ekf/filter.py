"""An EKF of a planar robot and the points in space that its stereo head is following.

A point takes two cells of the state: x and y, then z and a spare.
"""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.bearing_ekf.noise import NOISIEST, QUIETEST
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
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, TURN_SCALE, WheelPredictor
from robot_runtime.estimation.stereo.noise import StereoNoiseModel
from robot_runtime.estimation.stereo.regions import region_votes
from robot_runtime.estimation.stereo_ekf.validation import gate, misfits_among, validate
from robot_runtime.geometry.cameras.stereo import StereoCamera, project_from_plane
from robot_runtime.geometry.covariance import CHI2_3DOF_99, rotations
from robot_runtime.geometry.se3 import pose_from_planar, retract

# After the robot's own numbers: the wheels' true over reported distance, less one; an offset in
# every disparity; this frame's roll and pitch; and those at which the head is really mounted.
DISTANCE_SCALE, OFFSET, TILT, MOUNT = 8, 9, 10, 12
HEAD_CELLS = 7
SIGMAS = {DISTANCE_SCALE: 0.03, OFFSET: 0.002, MOUNT: 0.02, MOUNT + 1: 0.02}
# Tracking has biases that pass for a small offset. So it is set free, with this deviation in
# pixels, only once the evidence puts it clearly above the least.
FREE_OFFSET, LEAST_OFFSET = 0.3, 0.08
SHAKE = 0.01  # radians of roll and pitch, anew in each frame
# A template's error lasts for several frames, so each tells less than its own noise suggests.
LINGERING = 3.0
FEWEST = 3  # sightings that hold the pose; one or two may agree by chance after a blind spell
FEWEST_OVERRULING, OVERRULING_SHARE = 5, 0.6  # votes that prove the wheels wrong
SLIP_RATE, LEAST_EFFORT = 0.02, 0.01  # of learning the slip, in frames that move so many metres
CREEP = np.array([0.006, 0.006, 0.0028])  # x, y and yaw, by the root of each metre or radian
JOLT = np.array([1.0, 1.0, 1.0])  # m/s and rad/s by which they may then be

SEEN_FROM = np.array([0, 1, YAW, TILT, TILT + 1, OFFSET])  # the first columns of a Jacobian
_XYZ = np.arange(3)


class StereoEkf:
    """Without `validates`, sightings pass a plain gate, as in the paper's comparison."""

    def __init__(
        self, camera: StereoCamera, path: OdometryBuffer, wheel_noise: float, room: int,
        rejected: Counter[str], validates: bool = True,
    ) -> None:  # fmt: skip
        """`room` is the most points and places."""
        self.camera, self._rejected, self._validates = camera, rejected, validates
        self.state = Gaussian(HEAD_CELLS + 2 * room)
        self.robot = WheelPredictor(self.state, path, wheel_noise)
        self.robot.learn_calibration()
        self.state.allocate(OTHER)
        for index, sigma in SIGMAS.items():
            self.state.covariance[index, index] = sigma**2
        self.noise, self._delay = StereoNoiseModel(), DelayEstimator(path.delay)
        self._random = np.random.default_rng(0)
        self.slipping = False  # the last sightings overruled the wheels
        self._offset_is_free = False
        self._unreported = 0.0  # travel that only the camera saw
        self._slip = self.robot.slip.copy()  # as configured
        self._updated_at, self._updated_after = -math.inf, (0.0, 0.0)  # metres and radians

    @property
    def travel(self) -> float:
        """Metres and radians covered."""
        return self.robot.odometer + self.robot.turned + self._unreported

    def advance(self, stamp: float) -> None:
        state, start = self.state, self.state.mean[:2].copy()
        self._delay.learn(self.robot.path.rows, 1 + state.mean[TURN_SCALE])
        self.robot.set_delay(self._delay.seconds, self._delay.sigma)
        self.robot.advance_to_stamp(stamp)
        step, sources = state.mean[:2] - start, np.array([0, 1, DISTANCE_SCALE])
        position = state.mean[:2] + state.mean[DISTANCE_SCALE] * step
        state.assign(0, position, sources, np.column_stack([np.eye(2), step]), np.zeros((2, 2)))
        mount = MOUNT + _XYZ[:2]
        state.assign(TILT, state.mean[mount], mount, np.eye(2), SHAKE**2 * np.eye(2))

    def map_from_camera(self, pose: Vector | None = None) -> Matrix:
        x, y, yaw = (self.state.mean[:3] if pose is None else pose).tolist()
        tilt = np.array([0, 0, 0, *self.state.mean[TILT : TILT + 2], 0])
        return retract(pose_from_planar((x, y, yaw)), tilt) @ self.camera.robot_from_camera

    def tilted_camera(self) -> StereoCamera:
        """As it stands in this frame, on a level robot."""
        camera = self.camera
        mount = self.map_from_camera(np.zeros(3))
        return StereoCamera(camera.focal, camera.centre, camera.baseline, mount)

    def points(self, slots: Indices) -> Matrix:
        return np.asarray(self.state.mean[slots[:, None] + _XYZ])

    def expect(self, points: Matrix, pose: Vector | None = None) -> tuple[Matrix, Stack]:
        """Measurements, NaN behind the camera, and Jacobians in SEEN_FROM and then the point."""
        camera, mean = self.tilted_camera(), self.state.mean
        pose = mean[:3] if pose is None else pose
        return _expect(camera.optics, camera.camera_from_robot, pose, mean[OFFSET], points)

    def observe(
        self, stamp: float, slots: Indices, measurements: Matrix, variances: Matrix
    ) -> NDArray[np.bool_]:
        """Update by the sightings that agree, and tell which those are."""
        expected, slopes = self.expect(self.points(slots))
        residuals = np.nan_to_num(measurements - expected, nan=1e4).ravel()
        indices, jacobian = columns_for(slots), slopes.reshape(-1, slopes.shape[2])
        spread = projected_covariance(self.state.covariance, indices, jacobian) + np.diag(
            variances.ravel()
        )
        votes = region_votes(measurements, self.camera.focal)
        agreeing, self.slipping = self._choose(residuals, spread, votes), False
        if self._validates and votes @ agreeing < OVERRULING_SHARE * votes.sum():
            # Try again as if the wheels had slipped, or the robot had been carried.
            jolt = np.diag((JOLT * min(stamp - self._updated_at, 0.5)) ** 2)
            again = self._choose(
                residuals, spread + jacobian[:, :3] @ jolt @ jacobian[:, :3].T, votes
            )
            needed = max(FEWEST_OVERRULING, OVERRULING_SHARE * votes.sum(), 2 * votes @ agreeing)
            if votes @ again >= needed:
                self.state.covariance[:3, :3] += jolt
                agreeing, self.slipping = again, True
        agreeing &= agreeing.sum() >= FEWEST
        self._rejected["feature.outlier"] += int((~agreeing).sum())
        rows = agreeing.repeat(3)
        # A robot that stands sees the same errors again and again, which would teach it nothing.
        effort = self.robot.odometer, self.robot.turned
        unmoved = (residuals**2 / variances.ravel())[rows].sum() < 2 * rows.sum()
        if agreeing.any() and not (unmoved and effort == self._updated_after):
            noise, before = LINGERING * variances.ravel()[rows], self.state.mean[:3].copy()
            self.state.update(indices[rows], jacobian[rows], residuals[rows], noise, True)
            correction, travel = (
                self.state.mean[:3] - before,
                sum(effort) - sum(self._updated_after),
            )
            if self.slipping or self.robot.path.coasting:
                unreported = math.hypot(*correction[:2]) + abs(correction[YAW])
                self._unreported, travel = self._unreported + unreported, travel + unreported
            elif agreeing.sum() >= FEWEST_OVERRULING:
                self._learn_wheels(stamp, correction)
            if not self._offset_is_free:
                self._free_offset()
            self._creep(slots, travel)
        self._updated_at, self._updated_after = stamp, effort
        return agreeing

    def add_points(self, measurements: Matrix, variances: Matrix) -> Indices:
        """Returns their slots."""
        state, sound = self.state, measurements - (0, 0, self.state.mean[OFFSET])
        pose = self.map_from_camera()
        rays = self.camera.rays(sound) @ pose.T
        points = rays[:, :3] / rays[:, 3:]
        slopes = self.expect(points)[1]
        backs = np.linalg.inv(slopes[:, :, len(SEEN_FROM) :])
        noises = backs * (LINGERING * variances[:, None]) @ backs.swapaxes(1, 2)
        ties, slots = -backs @ slopes[:, :, : len(SEEN_FROM)], []
        for point, tie, noise in zip(points, ties, noises, strict=True):
            slots.append(self.allocate(OTHER))
            state.assign(slots[-1], point, SEEN_FROM, tie, noise)
        return np.array(slots, np.int64)

    def allocate(self, second: int) -> int:
        """Two cells side by side, which they always are as they come and go together."""
        slot = self.state.allocate(POINT)
        self.state.allocate(second)
        return slot

    def release(self, slot: int) -> None:
        self.state.release(slot + 2)
        self.state.release(slot)

    def calibration(self) -> dict[str, float]:
        mean = self.state.mean
        return {
            **self.robot.calibration(),
            "distance_scale": 1 + float(mean[DISTANCE_SCALE]),
            "disparity_offset_px": float(mean[OFFSET]),
            "head_roll_deg": math.degrees(mean[MOUNT]),
            "head_pitch_deg": math.degrees(mean[MOUNT + 1]),
        }

    def _choose(self, residuals: Vector, spread: Matrix, votes: Vector) -> NDArray[np.bool_]:
        if self._validates:
            agreeing = validate(residuals, spread, votes, self._random.permutation(len(votes)))
        else:
            agreeing = gate(residuals, spread) < CHI2_3DOF_99
        # One sighting cannot fix all of pose and tilt, so the chosen then judge each other.
        rows = np.flatnonzero(agreeing.repeat(3))
        whiten = whitener(spread[np.ix_(rows, rows)], np.full(len(rows), 1e-9))
        misfits = misfits_among(residuals[rows], whiten)
        self.noise.learn(misfits / 3)
        if self._validates:
            agreeing[agreeing] = misfits < CHI2_3DOF_99
        return agreeing

    def _creep(self, slots: Indices, effort: float) -> None:
        """Templates creep, and all alike, so the robot and its points drift as one."""
        mean, columns = self.state.mean, np.append(0, slots)
        rigid = np.zeros((2 * len(columns) + 1, 3))
        rigid[:-1:2, 0] = rigid[1::2, 1] = rigid[-1, 2] = 1.0
        rigid[:-1:2, 2], rigid[1::2, 2] = mean[1] - mean[columns + 1], mean[columns] - mean[0]
        rigid *= CREEP * math.sqrt(effort)
        columns = np.append(columns[:, None] + _XYZ[:2], YAW)
        self.state.covariance[columns[:, None], columns] += rigid @ rigid.T

    def _free_offset(self) -> None:
        """Judged by the evidence alone: the estimate with its narrow prior taken out."""
        variance = float(self.state.covariance[OFFSET, OFFSET])
        precision = max(1 / variance - SIGMAS[OFFSET] ** -2, 1.0)
        pull = abs(self.state.mean[OFFSET]) / variance
        if pull > LEAST_OFFSET * precision + 3 * math.sqrt(precision):
            self.state.covariance[OFFSET, OFFSET] += FREE_OFFSET**2
            self._offset_is_free = True

    def _learn_wheels(self, stamp: float, correction: Vector) -> None:
        """The camera is far finer than the wheels, so its correction is their error."""
        robot, heading = self.robot, float(self.state.mean[YAW])
        distance, turn = np.subtract((robot.odometer, robot.turned), self._updated_after)
        efforts = distance + METRES_PER_RADIAN * turn
        self._delay.add_heading(
            stamp, heading, self.camera.focal**-2 / 10, robot.slip[YAW] * efforts[YAW]
        )
        if efforts[0] > LEAST_EFFORT:
            surprises = (rotations(-heading) @ correction) ** 2 / (robot.slip * efforts)
            slip = robot.slip * (1 + SLIP_RATE * (np.minimum(surprises, 16) - 1))
            robot.slip = slip.clip(QUIETEST * self._slip, NOISIEST * self._slip)


def columns_for(slots: Indices) -> IndexRows:
    """Those of the state that each row of these points' Jacobians has."""
    columns = np.empty((len(slots), len(SEEN_FROM) + 3), np.int64)
    columns[:, :-3], columns[:, -3:] = SEEN_FROM, slots[:, None] + _XYZ
    return columns.repeat(3, axis=0)


@kernel
def _expect(
    optics: Vector, mount: Matrix, pose: Vector, offset: float, points: Matrix
) -> tuple[Matrix, Stack]:
    count, at = points.shape[0], (pose[0], pose[1], pose[2])
    expected, jacobians, slopes = (
        np.full((count, 3), np.nan),
        np.zeros((count, 3, 9)),
        np.empty((3, 6)),
    )
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for index in range(count):
        x, y, z = points[index, 0], points[index, 1], points[index, 2]
        if not project_from_plane(optics, mount, at, (x, y, z), expected[index], slopes):
            continue
        expected[index, 2] += offset
        jacobians[index, 2, 5], x, y = 1.0, x - pose[0], y - pose[1]
        for r in range(3):
            for c in range(3):
                jacobians[index, r, c], jacobians[index, r, 6 + c] = slopes[r, c], slopes[r, 3 + c]
            # To tilt the robot is to turn the point the other way: about the map's x and y first.
            about_x = slopes[r, 4] * z - slopes[r, 5] * y
            about_y = slopes[r, 5] * x - slopes[r, 3] * z
            jacobians[index, r, 3] = cos * about_x + sin * about_y
            jacobians[index, r, 4] = cos * about_y - sin * about_x
    return expected, jacobians
