"""A Kalman filter of the heading, which learns the gyro's errors and the wheels'.

The gyro reads `(1 + GYRO_SCALE) turn + BIAS seconds`, and the wheels read
`(1 + WHEEL_SCALE) turn + WHEEL_DRIFT metres`. A robot at rest shows the bias. The camera's heading
shows the bias and the scale, and the gyro shows the wheels' errors, for when it fails.
"""

import math
from collections import deque

import numpy as np

from robot_runtime.compiled import Vector
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.estimation.motion.inertial.readings import Sums
from robot_runtime.estimation.motion.inertial.windows import WheelMotion, Window
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.wheels import adapted_slip

# The first term is the integrated heading less the camera's.
OFFSET, BIAS, GYRO_SCALE, WHEEL_SCALE, WHEEL_DRIFT = range(5)


class TurnCalibration:
    """`slip` is the wheels' heading variance per metre."""

    def __init__(self, wheel_noise: float) -> None:
        gyro = PARAMETERS.bias_sigma_rad_s, PARAMETERS.scale_sigma
        sigmas = 0.0, *gyro, PARAMETERS.wheel_scale_sigma, MOTION.drift_sigma_rad_m
        self.mean = np.zeros(len(sigmas))
        self.covariance = np.diag(sigmas) ** 2
        self.slip = self._configured_slip = MOTION.slip_variances.item(2) * wheel_noise**2
        self._follows_camera = False
        self._missed_rates: deque[float] = deque(maxlen=PARAMETERS.bias_jump_windows)

    @property
    def bias(self) -> float:
        return self.mean.item(BIAS)

    @property
    def wheel_scale(self) -> float:
        """The reported turn over the true one."""
        return max(1 + self.mean.item(WHEEL_SCALE), PARAMETERS.least_wheel_scale)

    def by_gyro(self, sums: Sums, seconds: float) -> tuple[float, float]:
        """The turn, and a variance that still holds when it is summed over a blackout."""
        turn, variance = self._gyro_turn(sums, seconds)
        variance += self.covariance.item(BIAS, BIAS) * seconds * PARAMETERS.bias_lasts_s
        scale_variance = self.covariance.item(GYRO_SCALE, GYRO_SCALE)
        return turn, variance + scale_variance * abs(turn) * PARAMETERS.scale_lasts_rad

    def by_wheels(self, wheels: WheelMotion) -> tuple[float, float]:
        """The turn, and the variance of its slip."""
        turn = (wheels.turn - self.mean.item(WHEEL_DRIFT) * wheels.forward) / self.wheel_scale
        guessed = MOTION.guessed_motion_variances.item(2) * wheels.guessed_s
        return turn, self.slip * _effort(wheels, turn) + guessed

    def lasting_wheel_variance(self, wheels: WheelMotion) -> float:
        """What the wheels' uncertain calibration adds, as in `by_gyro`."""
        scale_variance = self.covariance.item(WHEEL_SCALE, WHEEL_SCALE)
        drift_variance = self.covariance.item(WHEEL_DRIFT, WHEEL_DRIFT)
        lasts = PARAMETERS.scale_lasts_rad
        return float(scale_variance * abs(wheels.turn) + drift_variance * wheels.distance) * lasts

    def shows_rest(self, sums: Sums, seconds: float) -> bool:
        bias_sigma = math.sqrt(self.covariance.item(BIAS, BIAS))
        noise = math.sqrt(sums.variance) / seconds + bias_sigma
        limit = PARAMETERS.rest_rate_rad_s + PARAMETERS.gate_sigmas * noise
        return abs(sums.turn / seconds - self.bias) < limit

    def learn(self, window: Window, gyro_is_sound: bool) -> None:
        gyro, wheels, seconds = window.gyro, window.wheels, window.seconds
        self._walk(window)
        if gyro and gyro_is_sound and not gyro.unmeasured_s:
            turn, variance = self._gyro_turn(gyro, seconds)
            jacobian = _row({BIAS: -seconds, GYRO_SCALE: -turn}) / (1 + self.mean[GYRO_SCALE])
            still = wheels is not None and wheels.is_still(seconds)
            if window.camera is not None:
                missed, sigma = turn - window.camera.item(5), PARAMETERS.camera_sigma_rad
            else:
                missed, sigma = turn * still, math.sqrt(variance)
            self._allow_for_new_bias(missed / seconds, sigma / seconds)
            self._compare_with_camera(window, turn, jacobian, variance)
            turn, _ = self._gyro_turn(gyro, seconds)
            if still:
                self._update(-turn, jacobian, variance)
            elif wheels:
                self._compare_with_wheels(wheels, turn, jacobian)
        elif wheels:
            turn, variance = self.by_wheels(wheels)
            clear = abs(turn) > MOTION.straight_rad  # or noise would teach that it never turns
            jacobian = _row({WHEEL_SCALE: -turn * clear, WHEEL_DRIFT: -wheels.forward})
            self._compare_with_camera(window, turn, jacobian / self.wheel_scale, variance)
            if window.camera is not None:
                self._learn_slip(wheels, window.camera.item(5), 2 * PARAMETERS.camera_sigma_rad**2)
        else:
            self._follows_camera = False

    def _gyro_turn(self, sums: Sums, seconds: float) -> tuple[float, float]:
        """And the variance of its white noise."""
        turn = (sums.turn - self.bias * seconds) / (1 + self.mean.item(GYRO_SCALE))
        variance = max(sums.variance, PARAMETERS.least_noise**2 * seconds)
        return turn, variance + PARAMETERS.turn_noise**2 * abs(turn)

    def _walk(self, window: Window) -> None:
        covariance = self.covariance
        covariance[BIAS, BIAS] += PARAMETERS.bias_walk**2 * window.seconds
        covariance[GYRO_SCALE, GYRO_SCALE] += PARAMETERS.scale_walk**2 * window.seconds
        if wheels := window.wheels:
            scale_walk, drift_walk = PARAMETERS.wheel_scale_walk, MOTION.calibration_walk[1]
            covariance[WHEEL_SCALE, WHEEL_SCALE] += scale_walk**2 * abs(wheels.turn)
            covariance[WHEEL_DRIFT, WHEEL_DRIFT] += drift_walk**2 * wheels.distance

    def _compare_with_camera(
        self, window: Window, turn: float, jacobian: Vector, variance: float
    ) -> None:
        """Integrate `turn`, which has this Jacobian, and compare the heading with the camera's."""
        if window.camera is None:
            self._follows_camera = False
            return
        at_start, at_end = (
            PARAMETERS.camera_sigma_rad**2 + (PARAMETERS.camera_timing_s * rate) ** 2
            for rate in window.rates
        )
        if not self._follows_camera:
            self.mean[OFFSET] = self.covariance[OFFSET] = self.covariance[:, OFFSET] = 0.0
            self.covariance[OFFSET, OFFSET] = at_start
        transition = np.eye(len(self.mean))
        transition[OFFSET] += jacobian
        self.mean[OFFSET] += turn - window.camera.item(5)
        self.covariance = transition @ self.covariance @ transition.T
        self.covariance[OFFSET, OFFSET] += variance + PARAMETERS.camera_walk**2 * window.seconds
        self._follows_camera = self._update(-self.mean[OFFSET], _row({OFFSET: 1.0}), at_end)

    def _compare_with_wheels(self, wheels: WheelMotion, turn: float, by_gyro: Vector) -> None:
        scale = self.wheel_scale
        jacobian = scale * by_gyro + _row({WHEEL_SCALE: turn, WHEEL_DRIFT: wheels.forward})
        innovation = scale * (self.by_wheels(wheels)[0] - turn)
        self._learn_slip(wheels, turn, float(jacobian @ self.covariance @ jacobian) / scale**2)
        self._update(innovation, jacobian, scale**2 * self.slip * _effort(wheels, turn))

    def _learn_slip(self, wheels: WheelMotion, turn: float, variance: float) -> None:
        """From a better `turn` with this `variance`, if the slip is not lost in that."""
        slip_variance = self.slip * _effort(wheels, turn)
        nis = (self.by_wheels(wheels)[0] - turn) ** 2 / (slip_variance + variance)
        rate = PARAMETERS.slip_rate * slip_variance / (slip_variance + variance)
        self.slip = adapted_slip(self.slip, self._configured_slip, nis, rate)

    def _allow_for_new_bias(self, missed_rate: float, sigma: float) -> None:
        """A bias that has jumped shows as a steady error, which the gate would always shut out."""
        rates = self._missed_rates
        rates.append(missed_rate)
        lowest, highest = min(rates), max(rates)
        least, most = PARAMETERS.bias_jump_range_rad_s
        steady = (
            len(rates) == rates.maxlen and highest - lowest < 2 * PARAMETERS.gate_sigmas * sigma
        )
        if steady and least < max(lowest, -highest) < most:
            self.covariance[BIAS, BIAS] += ((lowest + highest) / 2) ** 2
            rates.clear()

    def _update(self, innovation: float, jacobian: Vector, noise: float) -> bool:
        """Returns False for an outlier, which changes nothing."""
        cross = self.covariance @ jacobian
        variance = float(jacobian @ cross) + noise
        if innovation**2 >= PARAMETERS.gate_sigmas**2 * variance:
            return False
        self.mean += cross * (innovation / variance)
        self.covariance -= np.outer(cross, cross) / variance
        return True


def _effort(wheels: WheelMotion, turn: float) -> float:
    """The distance that slips as much as this motion."""
    return wheels.distance + MOTION.slip_metres_per_radian[2] * abs(turn)


def _row(terms: dict[int, float]) -> Vector:
    row = np.zeros(WHEEL_DRIFT + 1)
    row[list(terms)] = list(terms.values())
    return row
