"""Checks the sensor's direction of travel against the odometry's, which shows how it is mounted.

A sensor that twists on its mast looks like a robot that has turned unnoticed, until the robot
drives: then the direction of travel is off by the same angle.
"""

import cmath
import math
from collections import deque
from typing import NamedTuple

from robot_runtime.estimation.integrity.evidence import Finding, Travel
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.geometry.se2 import wrap


class _Angle(NamedTuple):
    mean: float
    sigma: float


class MountingTest:
    """Its angles are the sensor's yaw on the robot, beyond the configured one.

    `independent` says that the directions are measured without the estimator.
    """

    def __init__(self, independent: bool) -> None:
        self.suspected_twist = 0.0  # the abrupt turns that no drive has explained yet
        self.turned_at = self._turning_since = -math.inf  # stamps of the last run of such turns
        self.twisted_at = math.inf  # of the last proven twist, if its turn was seen
        self._independent = independent
        self._yaws: deque[_Angle] = deque(maxlen=PARAMETERS.remembered_stretches)
        self._yaw = _Angle(0.0, math.inf)  # their robust mean
        self._usual: float | None = None  # the yaw, once it has been found aligned
        self._undisturbed = False  # since then: no abrupt turn, and no loss of the view

    @property
    def is_proven(self) -> bool:
        """Whether occasional stretches are enough."""
        aligned = abs(self._yaw.mean - (self._usual or 0.0)) < PARAMETERS.aligned_rad
        needed = PARAMETERS.proving_stretches if aligned else PARAMETERS.remembered_stretches
        return len(self._yaws) >= needed and not self.suspected_twist

    @property
    def suspected_yaw(self) -> float:
        """The yaw that the stretches suggest, before there is proof."""
        credible = self._has_stretches(1) and not self.suspected_twist
        return self._yaw.mean if credible and self._is_off(0.0) else 0.0

    @property
    def finding(self) -> Finding | None:
        yaw = self._yaw.mean
        if not self._has_stretches(3) or self.suspected_twist or not self._is_off(0.0):
            return None
        return Finding(
            "opposite_travel" if abs(yaw) > PARAMETERS.reversed_rad else "misaligned", yaw
        )

    def note_abrupt_turn(self, stamp: float, turn: float) -> None:
        """Turns that go on are the robot's, which the odometry misses."""
        if stamp - self.turned_at > PARAMETERS.longest_knock_s:
            self._turning_since = stamp
        self.turned_at = stamp
        self.suspected_twist = wrap(self.suspected_twist + turn)
        swung_back = abs(self.suspected_twist) < PARAMETERS.abrupt_turn_rad
        if swung_back or stamp - self._turning_since > PARAMETERS.longest_knock_s:
            self.suspected_twist = 0.0
        self.measure_again()

    def measure_again(self) -> None:
        """Something has happened that may have moved the sensor."""
        self._yaws.clear()
        self._undisturbed = False

    def add(self, travel: Travel) -> float:
        """Returns the twist that this stretch proves, or zero. The caller then corrects for it."""
        sigma = math.hypot(
            PARAMETERS.direction_sigma_rad,
            PARAMETERS.direction_sigma_per_turn * travel.odometry_turn,
        )
        sigma *= 1.0 if self._independent else PARAMETERS.estimator_sigma_ratio
        yaw = _Angle(wrap(cmath.phase(travel.odometry_shift) - travel.direction), sigma)
        surprising = abs(wrap(yaw.mean - self._yaw.mean)) > PARAMETERS.direction_sigmas * sigma
        if self._independent and self.is_proven and surprising:
            self._yaws.clear()
        self._yaws.append(yaw)
        self._yaw = _robust_mean(self._yaws)
        seen_at = self._turning_since if self.suspected_twist else math.inf
        twist = self._test_twist() if self.suspected_twist else self._test_change()
        if twist:
            self.twisted_at = seen_at
            self.measure_again()
            self._yaw = _Angle(0.0, math.inf)
        return twist

    def _test_twist(self) -> float:
        """A sequential likelihood ratio test: the sensor has twisted, or the robot has turned."""
        usual, twist = self._usual or 0.0, self.suspected_twist
        log_odds = sum(_cost(yaw, usual) - _cost(yaw, usual + twist) for yaw in self._yaws)
        undecided = abs(log_odds) < PARAMETERS.knock_log_odds or len(self._yaws) < 2
        if undecided and len(self._yaws) < PARAMETERS.remembered_stretches:
            return 0.0
        self.suspected_twist = 0.0
        fits = abs(wrap(self._yaw.mean - usual - twist)) < abs(twist) / 2
        return twist if log_odds >= PARAMETERS.knock_log_odds and fits else 0.0

    def _test_change(self) -> float:
        """A mounting that was aligned and is no longer has been knocked unseen."""
        if len(self._yaws) < PARAMETERS.proving_stretches:
            return 0.0
        if self._usual is None or abs(self._yaw.mean - self._usual) < self._yaw.sigma:
            self._usual = None if self._is_off(0.0) else self._yaw.mean
            self._undisturbed = self._usual is not None
            return 0.0
        twist = wrap(self._yaw.mean - self._usual)
        knocked = self._is_off(self._usual) and abs(twist) < PARAMETERS.reversed_rad
        self._undisturbed |= not self._is_off(self._usual) and self.is_proven
        return twist if knocked and self._independent and self._has_stretches(1) else 0.0

    def _has_stretches(self, least: int) -> bool:
        """A passer-by or a near wall biases a few stretches in a row. So a moderate yaw needs more
        of them, and most of all if nothing has happened that could have moved the sensor."""
        moderate = abs(self._yaw.mean) < PARAMETERS.outlying_direction_rad
        if self._undisturbed:
            least = PARAMETERS.disproving_stretches if moderate else least + 1
        elif moderate:
            least += 1
        return len(self._yaws) >= least

    def _is_off(self, yaw: float) -> bool:
        tolerance = PARAMETERS.aligned_rad if self._independent else PARAMETERS.learnable_rad
        beyond = abs(wrap(self._yaw.mean - yaw)) - tolerance
        return beyond > PARAMETERS.direction_sigmas * self._yaw.sigma


def _cost(yaw: _Angle, expected: float) -> float:
    """The negative log likelihood under a Student's t with four degrees of freedom."""
    return 2.5 * math.log1p((wrap(yaw.mean - expected) / yaw.sigma) ** 2 / 4)


def _robust_mean(yaws: deque[_Angle]) -> _Angle:
    """About the measurement that the others agree with best. Outliers widen the deviation."""
    centre = min(yaws, key=lambda one: sum(_cost(other, one.mean) for other in yaws)).mean
    offsets = [wrap(yaw.mean - centre) for yaw in yaws]
    weights = [
        1 / (yaw.sigma**2 + offset**2 / 4) for yaw, offset in zip(yaws, offsets, strict=True)
    ]
    shift = sum(weight * offset for weight, offset in zip(weights, offsets, strict=True))
    median_offset = sorted(map(abs, offsets))[len(offsets) // 2]
    variance = 1 / sum(weights) + median_offset**2 / len(yaws)
    return _Angle(wrap(centre + shift / sum(weights)), math.sqrt(variance))
