"""The motion that visual odometry expects from one frame to the next."""

import math
from dataclasses import replace

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.motion.model import Increment, MotionModel
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS


class FrameMotionPrior:
    """A `MotionModel` that keeps the last frame's stamp, and learns the velocity from frames."""

    def __init__(self, odometry: OdometryBuffer, wheel_noise: float) -> None:
        self._odometry = odometry
        self._model = MotionModel(odometry, wheel_noise)
        self.stamp = -math.inf  # of the last frame

    def is_moving(self) -> bool:
        """Whether a robot without wheels was too fast at the last frame to have stopped since."""
        model = self._model
        return not model.has_odometry and model.velocity.speed > PARAMETERS.moving_speed

    def until(self, stamp: float) -> Increment:
        """From the last frame to one with this stamp."""
        model = self._model
        increment = model.between(self._taken_at(self.stamp), self._taken_at(stamp))
        if increment.source != "velocity" or model.has_odometry or model.velocity.known:
            return increment
        seconds = stamp - self.stamp if math.isfinite(self.stamp) else 0.0
        covariance = increment.covariance.copy()
        covariance[0, 0] += (PARAMETERS.unknown_speed_sigma_m_s * seconds) ** 2
        return replace(increment, covariance=covariance)

    def advance(self, stamp: float, measured: Matrix | None = None) -> None:
        """Go on to the next frame. `measured` is the motion to it, if the camera has given one."""
        velocity = self._model.velocity
        if self.stamp == -math.inf:
            velocity.measure(self._taken_at(stamp), None)
        elif measured is not None:
            velocity.measure(self._taken_at(self.stamp), None)  # passes over any failed frames
            velocity.measure(self._taken_at(stamp), measured)
        self.stamp = stamp

    def _taken_at(self, stamp: float) -> float:
        """The same instant on the odometry's clock."""
        return stamp - self._odometry.delay if self._model.has_odometry else stamp
