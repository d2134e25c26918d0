"""An EKF of the robot's pose, the wheels' calibration and the directions of the walls around."""

from collections import Counter
from typing import NamedTuple

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.compass.directions import Direction, DirectionMap, WallObservation
from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.estimation.compass.scan_odometry import CLONE_CELLS, ScanOdometry
from robot_runtime.estimation.core.ekf import YAW, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, pose_in
from robot_runtime.estimation.motion.wheels import WheelPredictor

ROBOT_CELLS = 6


class WallReading(NamedTuple):
    """The building's direction in the robot frame, at one instant of the wheels' path."""

    time: float
    wheels_yaw: float
    direction: Direction
    angle: float
    variance: float


class CompassFilter:
    """Advance `robot` to a scan's instant, then `observe`. Scans of no use are counted."""

    def __init__(self, odometry: OdometryBuffer, noise: float, rejected: Counter[str]) -> None:
        state = Gaussian(ROBOT_CELLS + CLONE_CELLS + PARAMETERS.max_directions)
        self.robot = WheelPredictor(state, odometry, noise)
        self.robot.learn_calibration()
        self._rejected = rejected
        self._odometry = ScanOdometry(self.robot, rejected)
        self._map = DirectionMap(state)
        self.directions = self._map.directions
        self._updated_at = 0.0  # the travel then
        self._curved_share = 0.0  # of the recent views

    def observe(self, points: Matrix, observations: list[WallObservation]) -> WallReading | None:
        """One scan's surface points and walls. Returns a reading if the building's are in view."""
        self._odometry.observe(points)
        long_walls = [each for each in observations if each.support >= PARAMETERS.min_support_m]
        curving = self._curved_share > PARAMETERS.max_curved_share
        straight = [each for each in long_walls if not (each.curved or curving)]
        travel = self._odometry.travel - self._updated_at
        if travel > PARAMETERS.update_travel:
            self._updated_at = self._odometry.travel
            self._map.update(straight, travel)
            if long_walls:
                rate = min(travel / PARAMETERS.correlation_travel, 0.25)  # one view never decides
                self._curved_share += rate * (long_walls[0].curved - self._curved_share)
        elif straight and not self.directions:
            self._map.add(straight[0])  # before the robot moves, while its heading is exact
        for walls in straight:
            direction = self._map.associate(walls)
            if direction and direction is self.directions[0]:
                wheels_yaw = pose_in(self.robot.row)[YAW]
                return WallReading(
                    self.robot.time, wheels_yaw, direction, walls.angle, walls.variance
                )
        if straight:
            self._rejected["scan.other_direction"] += 1
        else:
            self._rejected["scan.curved_walls" if long_walls else "scan.no_walls"] += 1
        return None
