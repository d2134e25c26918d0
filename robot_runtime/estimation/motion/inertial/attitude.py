"""A Kalman filter of roll and pitch, and of the gyro's biases about x and y.

The gyro turns the direction of up. The accelerations, less gravity, are summed to a velocity, which
runs away from the wheels' if up is wrong. So braking and cornering are not taken for a slope.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.inertial.parameters import GRAVITY, PARAMETERS
from robot_runtime.estimation.motion.inertial.readings import Reading
from robot_runtime.estimation.motion.inertial.windows import WheelMotion
from robot_runtime.estimation.motion.series import Series

UP, BIAS, VELOCITY = slice(0, 2), slice(2, 4), slice(4, 6)  # each along the unit's x and y
_IDENTITY = np.eye(6)


class AttitudeFilter:
    """The mean follows every reading, and the covariance a few times a second."""

    def __init__(self, wheels: Series) -> None:
        self._wheels = wheels
        self._mean = [0.0] * 6
        sigmas = PARAMETERS.first_tilt_sigma_rad, PARAMETERS.bias_sigma_rad_s
        self._covariance = np.diag(np.repeat([*sigmas, PARAMETERS.unknown_speed_sigma_m_s], 2) ** 2)
        self._history = Series(4)  # up, and the sums of the velocity
        self._compared_until = -math.inf
        self._gravity_at = -math.inf  # when it last corrected the tilt
        self._outlier_share = 1.0
        # Since the last update:
        self._seconds = self._turn = self._unmeasured_s = self._without_gravity_s = 0.0
        self.camera_speed: float | None = None  # forward, for a robot with no wheels

    @property
    def biases(self) -> list[float]:
        return self._mean[BIAS]

    @property
    def variance(self) -> float:
        """Of the roll, and of the pitch."""
        return float(self._covariance[UP, UP].trace()) / 2

    def knows_gravity(self, time: float) -> bool:
        recent = abs(time - self._gravity_at) < PARAMETERS.patience_s
        sound = self._outlier_share < PARAMETERS.most_outlier_share
        return recent and sound and self.variance < PARAMETERS.settled_tilt_rad**2

    def up_at(self, time: float, lean: tuple[float, float] = (0.0, 0.0)) -> Vector:
        """A unit vector in the unit's axes, or in the robot's if the unit's `lean` is given."""
        x, y, _, _ = self._history.at(time)
        up = np.array([x - lean[0], y - lean[1], math.sqrt(max(1 - x**2 - y**2, 1e-6))])
        return up / math.hypot(*up)

    def add_reading(self, reading: Reading, turn_bias: float, gravity_is_sound: bool) -> None:
        if not reading.seconds:
            self._history, self._compared_until = Series(4), reading.time
        seconds = min(reading.seconds, PARAMETERS.patience_s)
        up_x, up_y, bias_x, bias_y, forward, sideways = self._mean
        if reading.rates:
            roll, pitch = (
                (reading.rates[0] - bias_x) * seconds,
                (reading.rates[1] - bias_y) * seconds,
            )
            turn = (reading.rates[2] - turn_bias) * seconds
        else:
            roll = pitch = turn = 0.0
            self._unmeasured_s += seconds
        cos, sin = math.cos(turn), math.sin(turn)
        up_z = math.sqrt(max(1 - up_x**2 - up_y**2, 0.0))
        up_x, up_y = cos * up_x + sin * up_y - pitch * up_z, cos * up_y - sin * up_x + roll * up_z
        forward, sideways = cos * forward + sin * sideways, cos * sideways - sin * forward
        if reading.rates and reading.accelerations and gravity_is_sound:
            forward += (reading.accelerations[0] - GRAVITY * up_x) * seconds
            sideways += (reading.accelerations[1] - GRAVITY * up_y) * seconds
        else:
            self._without_gravity_s += seconds
        self._mean = [up_x, up_y, bias_x, bias_y, forward, sideways]
        _, _, ahead, aside = self._history.last
        sums = ahead + forward * seconds, aside + sideways * seconds
        self._history.add(reading.time, (up_x, up_y, *sums))
        self._seconds += seconds
        self._turn += turn
        if self._seconds >= PARAMETERS.attitude_period_s:
            has_gravity = self._without_gravity_s < self._seconds / 2
            self._propagate_covariance(has_gravity)
            if has_gravity:
                self._compare_velocities(reading.time)
            self._compared_until = max(self._compared_until, reading.time - PARAMETERS.window_s)

    def measure_up(self, time: float, up: Vector) -> None:
        """The camera's, which holds the biases where there is no gravity to do so."""
        if abs(time - self._gravity_at) > PARAMETERS.patience_s:
            noise = np.full(2, PARAMETERS.camera_tilt_sigma_rad**2)
            self._update(UP, (up - self.up_at(time))[:2], noise)

    def measure_rest(self, rates: tuple[float, float], seconds: float) -> None:
        """The mean rates about x and y of a robot that stands."""
        noise = np.full(2, PARAMETERS.tilt_noise**2 / seconds)
        self._update(BIAS, np.subtract(rates, self.biases), noise)

    def _propagate_covariance(self, has_gravity: bool) -> None:
        seconds = self._seconds
        transition = attitude_transition(seconds, self._turn, has_gravity)
        tilt = PARAMETERS.tilt_noise**2 * seconds
        tilt += PARAMETERS.unmeasured_tilt_noise**2 * self._unmeasured_s
        speed = PARAMETERS.acceleration_noise**2 * seconds + self._without_gravity_s
        noise = np.repeat([tilt, PARAMETERS.bias_walk**2 * seconds, speed], 2)
        self._covariance = transition @ self._covariance @ transition.T + np.diag(noise)
        self._seconds = self._turn = self._unmeasured_s = self._without_gravity_s = 0.0

    def _compare_velocities(self, time: float) -> None:
        """Over the time that the wheels have newly covered. A ground robot does not move aside."""
        start, end = self._compared_until, min(time, self._wheels.end)
        wheels = WheelMotion(*self._wheels.change(start, end))
        sigmas = np.full(2, PARAMETERS.speed_sigma_m_s)
        if end - start > PARAMETERS.attitude_period_s / 4 and not wheels.guessed_s:
            speed = wheels.forward / (end - start)
        else:
            start, end = max(start, time - PARAMETERS.attitude_period_s), time
            speed = self.camera_speed or 0.0
            known = self.camera_speed is not None
            sigmas[0] = (
                PARAMETERS.camera_speed_sigma_m_s if known else PARAMETERS.unknown_speed_sigma_m_s
            )
        velocity = np.array(self._history.change(start, end)[2:]) / (end - start)
        self._update(VELOCITY, (speed, 0.0) - velocity, sigmas**2)
        self._compared_until, self._gravity_at = end, time

    def _update(self, terms: slice, innovation: Vector, noise: Vector) -> None:
        covariance = self._covariance
        excess = innovation**2 / PARAMETERS.gate_sigmas**2 - covariance.diagonal()[terms] - noise
        if terms == VELOCITY:  # the wheels slip, or a blow was not measured: that is not a tilt
            self._outlier_share += PARAMETERS.outlier_rate * (any(excess > 0) - self._outlier_share)
            covariance[terms, terms] += np.diag(np.where(excess > 0, innovation**2, 0.0))
        else:
            noise = noise + excess.clip(0.0)
        gain = covariance[:, terms] @ np.linalg.inv(covariance[terms, terms] + np.diag(noise))
        mean = self._mean + gain @ innovation
        mean[UP] /= max(math.hypot(*mean[UP]), 1.0)
        self._mean = mean.tolist()
        reduction = gain @ covariance[terms]
        covariance -= (reduction + reduction.T) / 2


def attitude_transition(seconds: float, turn: float, has_gravity: bool) -> Matrix:
    """The state's Jacobian over some time, for a robot that is nearly level."""
    whole, half = (
        np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        for angle in (turn, turn / 2)
    )
    transition = _IDENTITY.copy()
    transition[UP, UP] = transition[VELOCITY, VELOCITY] = whole
    transition[UP, BIAS] = half @ ((0.0, seconds), (-seconds, 0.0))
    if has_gravity:
        transition[VELOCITY, UP] = -GRAVITY * seconds * whole
        transition[VELOCITY, BIAS] = -GRAVITY * seconds / 2 * transition[UP, BIAS]
    return transition
