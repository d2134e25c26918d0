"""The motion that visual odometry expects from one frame to the next."""

import math
from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.motion.model import Increment, MotionModel
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.stereo.witnesses import WheelTrust
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.se3 import planar_from_pose


class FrameMotionPrior:
    """A `MotionModel` that keeps the last frame's stamp, and learns the velocity from frames.

    While the camera contradicts the wheels, that velocity takes their place.
    """

    def __init__(self, odometry: OdometryBuffer, wheel_noise: float) -> None:
        self._odometry = odometry
        self._model = MotionModel(odometry, wheel_noise)
        self.stamp = -math.inf  # of the last frame
        self._trust = WheelTrust()

    def is_moving(self) -> bool:
        """Whether a robot without wheels was too fast at the last frame to have stopped since."""
        model = self._model
        return not model.has_odometry and model.velocity.speed > PARAMETERS.moving_speed

    def until(self, stamp: float) -> Increment:
        """From the last frame to one with this stamp."""
        model = self._model
        start, end = self._taken_at(self.stamp), self._taken_at(stamp)
        if self._trust.is_lost and end > start:
            return Increment(*model.velocity.between(start, end), source="velocity")
        increment = model.between(start, end)
        if increment.source != "velocity" or model.has_odometry or model.velocity.known:
            return increment
        seconds = stamp - self.stamp if math.isfinite(self.stamp) else 0.0
        covariance = increment.covariance.copy()
        covariance[0, 0] += (PARAMETERS.unknown_speed_sigma_m_s * seconds) ** 2
        return replace(increment, covariance=covariance)

    def advance(self, stamp: float, predicted: Increment, measured: Matrix | None) -> None:
        """Go on to the next frame. `measured` is the motion to it, if the camera has given one."""
        velocity = self._model.velocity
        if self.stamp == -math.inf:
            velocity.measure(self._taken_at(stamp), None)
        elif measured is not None:
            self._weigh_wheels(stamp, predicted, measured)
            velocity.measure(self._taken_at(self.stamp), None)  # passes over any failed frames
            velocity.measure(self._taken_at(stamp), measured)
        self.stamp = stamp

    def _weigh_wheels(self, stamp: float, predicted: Increment, measured: Matrix) -> None:
        if predicted.source != "wheels":
            predicted = self._model.between(self._taken_at(self.stamp), self._taken_at(stamp))
        if predicted.source == "wheels":
            seen, reported = (
                np.array(planar_from_pose(each)) for each in (measured, predicted.pose)
            )
            self._trust.weigh(seen, reported)

    def _taken_at(self, stamp: float) -> float:
        """The same instant on the odometry's clock."""
        return stamp - self._odometry.delay if self._model.has_odometry else stamp
