"""The motion of a robot without odometry: it keeps the velocity that the camera last measured."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.parameters import MotionParameters
from robot_runtime.estimation.motion.series import RateWindow
from robot_runtime.geometry.se3 import local, retract

_IDENTITY = np.eye(4)


class ConstantVelocity:
    """The velocity decays while it is not measured, and its variance grows."""

    def __init__(self, parameters: MotionParameters) -> None:
        self._parameters = parameters
        self._decay = np.array(parameters.velocity_decay_s)
        self._velocity: Vector = np.zeros(6)
        self._recent = RateWindow()
        self.known = False  # whether a velocity has been measured
        self.seen_at = math.inf  # when the camera last saw; infinite until it first does

    @property
    def speed(self) -> float:
        """Metres and radians a second."""
        return float(np.linalg.norm(self._velocity))

    def between(self, start: float, end: float) -> tuple[Matrix, Matrix]:
        """The relative pose and its covariance."""
        if self.seen_at == math.inf:  # the map's frame is where the camera first sees
            return _IDENTITY, np.zeros((6, 6))
        parameters = self._parameters
        ages = np.array([[start], [end]]) - self.seen_at
        at_start, at_end = np.exp(-ages / self._decay)
        tangent = self._velocity * self._decay * (at_start - at_end)
        age = min(ages.mean(), parameters.oldest_velocity_s)
        per_second = np.square(parameters.velocity_sigmas)
        per_second += np.square(parameters.acceleration_sigmas) * age**2
        return retract(_IDENTITY, tangent), np.diag((end - start) * per_second)

    def measure(self, time: float, motion: Matrix | None) -> None:
        """The camera has seen `motion` since `seen_at`. With None, it only begins to see."""
        seconds = time - self.seen_at
        if motion is not None and seconds > 0:
            step = tuple(local(_IDENTITY, motion).tolist())
            velocity = np.array(self._recent.rates_after(step, seconds))
            if self.known:
                parameters, before = self._parameters, self._velocity[:3]
                limit = parameters.max_speed_jump_m_s + parameters.max_acceleration_m_s2 * seconds
                velocity[:3] = velocity[:3].clip(before - limit, before + limit)
            self._velocity, self.known = velocity, True
        elif seconds > 0:
            self._recent.clear()
            self._velocity = self._velocity * np.exp(-seconds / self._decay)
        self.seen_at = time
