"""The error that a sensor with a scale of its own has caused, if the odometry is right.

A wrong baseline looks like a wrong wheel size, so neither is corrected. But a disagreement that
ends was slip, and says nothing of the sensor.
"""

import cmath
import math
from collections import deque
from statistics import median

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.integrity.evidence import Finding
from robot_runtime.estimation.integrity.motion import DistanceTest
from robot_runtime.estimation.integrity.parameters import PARAMETERS


class ScaleAndAimTest:
    """Takes the estimate's shifts to be the odometry's, scaled and turned. Vectors are complex."""

    def __init__(self) -> None:
        self._scales: deque[float] = deque(maxlen=PARAMETERS.scale_windows)
        self._yaws: deque[float] = deque(maxlen=PARAMETERS.scale_windows)
        self._scale, self._yaw = 1.0, 0.0  # their medians
        self._unusual_error = 0j  # summed over the last run of windows that have another scale

    @property
    def scale_finding(self) -> Finding | None:
        if not _is_beyond(self._scale - 1, PARAMETERS.sound_scale, len(self._scales)):
            return None
        return Finding("odometry_too_short" if self._scale > 1 else "odometry_too_far", self._scale)

    @property
    def aim_finding(self) -> Finding | None:
        askew = _is_beyond(self._yaw, PARAMETERS.aimed_rad, len(self._yaws))
        return Finding("misaligned", self._yaw) if askew else None

    def add(self, distance: DistanceTest, heading: float) -> None:
        """When `distance` has completed a window, at the estimate's `heading`."""
        estimated, reported = distance.estimated, distance.reported
        least, most = PARAMETERS.plausible_scale
        if not least * abs(reported) < abs(estimated) < most * abs(reported):
            return
        scale, angle = cmath.polar(estimated / reported)
        if abs(angle) > math.pi / 2:
            return
        self._scales.append(scale)
        self._yaws.append(-angle)
        # A baseline does not change. Once the wheels have agreed with it, the rest is slip.
        agreeing = [each for each in self._scales if abs(each - 1) < PARAMETERS.slip_ratio]
        needed = max(PARAMETERS.proving_stretches, PARAMETERS.agreeing_share * len(self._scales))
        self._scale = median(agreeing if len(agreeing) >= needed else self._scales)
        self._yaw = median(self._yaws)
        if abs(scale / self._scale - 1) > PARAMETERS.slip_ratio:
            map_from_robot = cmath.rect(1.0, heading - distance.reported_turn / 2)
            self._unusual_error += estimated * (1 - self._scale / scale) * map_from_robot
        else:
            self._unusual_error /= 2

    def forget_aim(self) -> None:
        """The sensor has been knocked, and its new aim has been learnt."""
        self._yaws.clear()
        self._yaw = 0.0

    def covariance(self, position: complex) -> Matrix | None:
        """Of x and y, unless the error is as small as sound odometry makes it."""
        error = self._unusual_error + position * (1 - cmath.rect(1 / self._scale, self._yaw))
        excess = abs(error) - PARAMETERS.harmless_error_m
        if excess <= 0:
            return None
        along = np.array([error.real, error.imag]) / abs(error)
        shape = np.outer(along, along) + PARAMETERS.cross_error_share**2 * np.eye(2)
        return np.asarray((excess / 2) ** 2 * shape)


def _is_beyond(error: float, tolerance: float, windows: int) -> bool:
    """For the median error of so many windows."""
    if windows < PARAMETERS.proving_stretches:
        return False
    sigma = PARAMETERS.window_sigma / math.sqrt(windows)
    return abs(error) > tolerance + PARAMETERS.direction_sigmas * sigma
