"""The laser as a compass, for any planar pipeline."""

import math
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.compass.anchor import PATIENCE, Anchor, Correction, Heading
from robot_runtime.estimation.compass.directions import Direction, Reading, Walls
from robot_runtime.estimation.compass.filter import CompassFilter
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, TURN_SCALE, WheelPredictor
from robot_runtime.geometry.se2 import Triple, between, compose
from robot_runtime.messages import EventKind, Scan
from robot_runtime.pipelines.common.timeline import LATEST
from robot_runtime.vision.laser.scan_turn import unreported_turn
from robot_runtime.vision.laser.walls import wall_directions

MOST_WAITING = 300  # scans, or readings: four seconds of a fast laser
NEAR = 0.5  # s between a reading and the instant that it is carried to
STRIDE = 0.25  # travel, in metres and radians, between two updates
FINEST = 1e-4  # rad between two beams
FARTHEST_COMPARED = 1.0  # m between two scans
_YAW, _ONE = np.array([[YAW]]), np.ones((1, 1))


class LaserCompass:
    """Follows the wheels in a filter of its own, which tells the building's walls from others.

    For the `wheels` pipeline that filter is all there is. The others ask for corrections.
    """

    def __init__(
        self, configuration: Configuration, path: OdometryBuffer, rejected: Counter[str]
    ) -> None:
        self._path, self._rejected = path, rejected
        laser = configuration.laser
        self._mount, self._delay = (*laser.position[:2], math.radians(laser.yaw_deg)), laser.delay
        self._last: tuple[Scan, Triple] | None = None  # with the laser's pose
        self._filter = CompassFilter(path, configuration.wheels.noise, rejected)
        self.robot = self._filter.robot
        self._waiting: deque[Scan] = deque()
        self._newest = -math.inf
        self._readings: deque[Reading] = deque(maxlen=MOST_WAITING)
        self._anchors: dict[Direction, Anchor] = {}
        self._corrected_at = -math.inf  # the travel then

    def use(self, scan: Scan) -> None:
        """A scan that the wheels have passed."""
        self.robot.advance(scan.time - self._delay)
        if not (abs(scan.first_angle) < 1e3 and FINEST < abs(scan.angle_step) < 1):
            self._rejected["scan.bad_angles"] += 1
            return
        ranges = np.array(scan.ranges, np.float64).ravel()
        scan = Scan(scan.time, float(scan.first_angle), float(scan.angle_step), ranges)
        self._compare(scan)
        rows = wall_directions(ranges, scan.first_angle + self._mount[2], scan.angle_step)
        if reading := self._filter.observe([Walls(*row) for row in rows.tolist()]):
            self._readings.append(reading)
        self._last = scan, self._laser_pose()

    def add(self, scan: Scan) -> None:
        """A scan as it arrives. It waits for the wheels, and `follow` uses it."""
        instant, wheels = scan.time - self._delay, self._path.last[0]
        if not math.isfinite(instant):
            problem = "not_finite"
        elif instant <= self._newest:
            problem = "repeated_stamp" if instant == self._newest else "backward_stamp"
        elif instant < self.robot.row[0]:
            problem = "late"
        elif len(self._waiting) == MOST_WAITING or -math.inf < wheels < instant - 2 * LATEST:
            problem = "no_odometry"
        else:
            self._newest = instant
            self._waiting.append(scan)
            return self.follow()
        self._rejected[f"scan.{problem}"] += 1
        return None

    def follow(self) -> None:
        """Call it whenever the wheels' path has grown."""
        now = self._path.last[0]
        while self._waiting and self._waiting[0].time - self._delay <= now:
            self.use(self._waiting.popleft())
        if now - self.robot.row[0] > LATEST + 1:  # the path is soon forgotten
            self.robot.advance(now - LATEST)

    def forget(self) -> None:
        """The robot is in another frame now, so the building's direction is learnt again."""
        self._anchors.clear()

    def note(self, kind: EventKind, variance: float) -> None:
        """Something has happened to the filter, and left its heading with this variance."""
        if kind in ("lost", "relocalisation"):
            self.forget()
        for anchor in self._anchors.values() if kind == "loop_closure" else ():
            anchor.loosen(variance)

    def correct(self, robot: WheelPredictor, variance: float, invariant: bool = True) -> None:
        """Update an EKF, whose heading has this variance in the map: its own, or more."""
        state, own = robot.state, float(robot.state.covariance[YAW, YAW])
        heading = Heading(float(state.mean[YAW]), variance, own)
        if correction := self.correction(robot.row, heading):
            residual, noise = np.array(correction)[:, None]
            state.update(_YAW, _ONE, residual, noise, invariant)

    def correction(
        self, row: Vector, heading: Heading, stride: float = STRIDE
    ) -> Correction | None:
        """For a filter that stands at this row of the wheels' path, once in each `stride`."""
        self.follow()
        travel = self.robot.odometer + self.robot.turned
        since = travel - self._corrected_at
        if (self._anchors and since < stride) or not (reading := self._take(row[0])):
            return None
        self._corrected_at, turn = travel, row[3] - reading.wheels_yaw
        angle = reading.angle - turn * (1 + self.robot.state.mean[TURN_SCALE])
        variance = reading.variance + self.robot.slip[YAW] * METRES_PER_RADIAN[YAW] * abs(turn)
        anchor = self._anchors.get(reading.direction)
        if anchor is None or anchor.disagreed > PATIENCE:
            known, hidden = self._filter.directions, anchor.hidden if anchor else 0.0
            self._anchors = {key: each for key, each in self._anchors.items() if key in known}
            self._anchors[reading.direction] = replace(
                Anchor.at(heading, angle, variance), hidden=hidden
            )
            return None
        if not anchor.agrees(heading, angle, variance, since):
            self._rejected["scan.outlier"] += 1
            return None
        return anchor.correct(heading, angle, variance, since)

    def widened(self, covariance: Matrix) -> Matrix:
        """A corrected pose's, with the error that its heading has from the building's direction."""
        widened = covariance.copy()
        widened[YAW, YAW] += sum(anchor.hidden for anchor in self._anchors.values())
        return widened

    def _laser_pose(self) -> Triple:
        x, y, yaw = self.robot.state.mean[:3].tolist()
        return compose((x, y, yaw), self._mount)

    def _compare(self, scan: Scan) -> None:
        """With the last scan, for a skid."""
        if self._last is None:
            return
        last, motion = self._last[0], between(self._last[1], self._laser_pose())
        beams = scan.first_angle, scan.angle_step
        alike = beams == (last.first_angle, last.angle_step) and scan.time - last.time < LATEST
        if alike and (distance := math.hypot(*motion[:2])) < FARTHEST_COMPARED:
            lack = unreported_turn(last.ranges, scan.ranges, *beams, motion)
            if lack is not None:
                self._filter.compare(lack, motion[2], distance)

    def _take(self, time: float) -> Reading | None:
        """The reading nearest to `time`. None is used twice."""
        readings, nearest = self._readings, None
        while readings and readings[0].time < time + (time - nearest.time if nearest else NEAR):
            reading = readings.popleft()
            nearest = reading if abs(reading.time - time) < NEAR else None
        return nearest
