"""Holds a pose's roll and pitch by gravity."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.inertial.gyro import Gyro
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.geometry.directions import rotation_between


class Leveller:
    """The map's frame is the robot's first, which may be on a slope. So the direction of up in the
    map is measured too, in the first seconds, before the camera's tilt has drifted."""

    def __init__(self, gyro: Gyro) -> None:
        self._gyro = gyro
        self._count = 0
        self._up_sum = np.zeros(3)  # in the map, as if the unit did not lean
        self._rotation_sum = np.zeros((3, 3))

    def add_frame(self, time: float, map_from_robot: Matrix) -> None:
        """A pose that the camera holds."""
        attitude = self._gyro.attitude
        if self._count < PARAMETERS.first_frames and attitude and attitude.knows_gravity(time):
            rotation = map_from_robot[:3, :3]
            self._count += 1
            self._up_sum += rotation @ (self._gyro.up_at(time) + self._lean)
            self._rotation_sum += rotation

    def up_in_robot(self, time: float) -> Vector | None:
        """None unless gravity is known, in the robot's frame and in the map's."""
        return self._gyro.up_at(time) if self._count and self._gyro.knows_gravity(time) else None

    @property
    def up_in_map(self) -> Vector:
        """Most robots start on a level floor, so a tilt within the errors counts as none."""
        up = self._up_sum - self._rotation_sum @ self._lean
        up /= math.hypot(*up)
        tilt = math.hypot(up[0], up[1])
        up[:2] *= min(max(tilt / PARAMETERS.level_start_rad - 1, 0.0), 1.0)
        return np.asarray(up / math.hypot(*up))

    @property
    def variance(self) -> float:
        """Of the roll, and of the pitch, that gravity gives."""
        assert self._gyro.attitude is not None
        return self._gyro.attitude.variance + PARAMETERS.accelerometer_tilt_rad**2

    def levelled(self, map_from_robot: Matrix, up_in_robot: Vector) -> Matrix:
        """The same position and heading, with the tilt that was measured."""
        result, rotation = map_from_robot.copy(), map_from_robot[:3, :3]
        result[:3, :3] = rotation_between(rotation @ up_in_robot, self.up_in_map) @ rotation
        return result

    @property
    def _lean(self) -> Vector:
        return np.array([*self._gyro.trust.lean, 0.0])
