"""The laser as a compass, for any planar pipeline."""

import math
from collections import Counter, deque

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.compass.anchor import FilterHeading, HeadingAnchor, HeadingCorrection
from robot_runtime.estimation.compass.directions import Direction, WallObservation
from robot_runtime.estimation.compass.filter import CompassFilter, WallReading
from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.odometry_buffer import TIME, OdometryBuffer, pose_in
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.wheels import (
    METRES_PER_RADIAN,
    TURN_SCALE,
    WheelPredictor,
)
from robot_runtime.messages import EventKind, Scan
from robot_runtime.pipelines.parameters import PARAMETERS as PIPELINE
from robot_runtime.vision.laser.outline import outline_of, surface_points
from robot_runtime.vision.laser.walls import wall_directions

MAX_WAITING = 300  # scans, or readings: four seconds of a fast laser
MIN_ANGLE_STEP = 1e-4  # rad: finer than any laser
_YAW, _ONE = np.array([[YAW]]), np.ones((1, 1))


class LaserCompass:
    """Follows the wheels in a filter of its own, which tells the building's walls from others.

    For the `wheels` pipeline that filter is all there is. The others ask for corrections.
    """

    def __init__(
        self, configuration: Configuration, odometry: OdometryBuffer, rejected: Counter[str]
    ) -> None:
        self._odometry, self._rejected = odometry, rejected
        laser = configuration.laser
        self._robot_from_laser, self._delay = laser.robot_from_laser, laser.delay
        self._filter = CompassFilter(odometry, configuration.wheels.noise, rejected)
        self.robot = self._filter.robot
        self._waiting: deque[Scan] = deque()
        self._newest = -math.inf
        self._readings: deque[WallReading] = deque(maxlen=MAX_WAITING)
        self._anchors: dict[Direction, HeadingAnchor] = {}
        self._corrected_at = -math.inf  # the travel then

    def use(self, scan: Scan) -> None:
        """A scan that the wheels have passed."""
        self.robot.advance(scan.time - self._delay)
        if not (abs(scan.first_angle) < 1e3 and MIN_ANGLE_STEP < abs(scan.angle_step) < 1):
            self._rejected["scan.bad_angles"] += 1
            return
        ranges = np.array(scan.ranges, np.float64).ravel()
        angles = float(scan.first_angle), float(scan.angle_step)
        outline = outline_of(ranges, *angles, self._robot_from_laser)
        walls = [WallObservation(*each) for each in wall_directions(outline)]
        if reading := self._filter.observe(surface_points(outline), walls):
            self._readings.append(reading)

    def add(self, scan: Scan) -> None:
        """A scan as it arrives. It waits for the wheels, and `follow` uses it."""
        instant, wheels = scan.time - self._delay, self._odometry.time
        far_ahead = -math.inf < wheels < instant - 2 * PIPELINE.max_frame_lag_s
        if not math.isfinite(instant):
            problem = "not_finite"
        elif instant <= self._newest:
            problem = "repeated_stamp" if instant == self._newest else "backward_stamp"
        elif instant < self.robot.time:
            problem = "late"
        elif len(self._waiting) == MAX_WAITING or far_ahead:
            problem = "no_odometry"
        else:
            self._newest = instant
            self._waiting.append(scan)
            return self.follow()
        self._rejected[f"scan.{problem}"] += 1
        return None

    def follow(self) -> None:
        """Call it whenever the wheels' path has grown."""
        now = self._odometry.time
        while self._waiting and self._waiting[0].time - self._delay <= now:
            self.use(self._waiting.popleft())
        if now - self.robot.time > PIPELINE.silence_s:  # old odometry is soon forgotten
            self.robot.advance(now - PIPELINE.max_frame_lag_s)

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
        heading = FilterHeading(float(state.mean[YAW]), variance, own)
        if correction := self.correction(robot.row, heading):
            residual, noise = np.array(correction)[:, None]
            state.update(_YAW, _ONE, residual, noise, invariant)

    def correction(
        self, row: Vector, heading: FilterHeading, stride: float = PARAMETERS.update_travel
    ) -> HeadingCorrection | None:
        """For a filter that stands at this row of the wheels' path, once in each `stride`."""
        self.follow()
        travel = self.robot.odometer + self.robot.turned
        since = travel - self._corrected_at
        if self._anchors and since < stride:
            return None
        reading = self._take_reading(row[TIME])
        if reading is None:
            return None
        self._corrected_at = travel
        turn = pose_in(row)[YAW] - reading.wheels_yaw
        angle = reading.angle - turn * (1 + self.robot.state.mean[TURN_SCALE])
        variance = reading.variance + self.robot.slip[YAW] * METRES_PER_RADIAN[YAW] * abs(turn)
        variance += (PARAMETERS.stamp_sigma_s * self._turn_rate(reading.time)) ** 2
        anchor = self._anchors.get(reading.direction)
        if anchor is None or anchor.outlier_travel > PARAMETERS.max_outlier_travel:
            self._set_anchor(reading.direction, HeadingAnchor.at(heading, angle, variance))
            return None
        if not anchor.is_inlier(heading, angle, variance):
            anchor.outlier_travel += min(since, 1.0)  # one reading after a gap proves little
            self._rejected["scan.outlier"] += 1
            return None
        anchor.outlier_travel = 0.0
        return anchor.correct(heading, angle, variance, since)

    def widened(self, covariance: Matrix) -> Matrix:
        """A corrected pose's, with the error that its heading has from the building's direction."""
        widened = covariance.copy()
        widened[YAW, YAW] += sum(anchor.withheld_variance for anchor in self._anchors.values())
        return widened

    def _turn_rate(self, time: float) -> float:
        window = MOTION.rate_window_s
        start, end = (self._odometry.pose_at(each)[YAW] for each in (time - window, time))
        return (end - start) / window

    def _set_anchor(self, direction: Direction, anchor: HeadingAnchor) -> None:
        if direction in self._anchors:
            anchor.withheld_variance = self._anchors[direction].withheld_variance
        known = self._filter.directions
        self._anchors = {key: each for key, each in self._anchors.items() if key in known}
        self._anchors[direction] = anchor

    def _take_reading(self, time: float) -> WallReading | None:
        """The reading nearest to `time`. It and all older ones are used up."""
        nearest, age = None, PARAMETERS.max_reading_age_s
        while self._readings and self._readings[0].time < time + age:
            reading = self._readings.popleft()
            if abs(reading.time - time) < age:
                nearest, age = reading, abs(reading.time - time)
        return nearest
