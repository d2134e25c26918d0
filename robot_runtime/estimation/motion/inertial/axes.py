"""Checks the accelerometer, and the unit's x and y axes, which turns do not show."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Vector
from robot_runtime.estimation.motion.inertial.parameters import GRAVITY, PARAMETERS
from robot_runtime.estimation.motion.inertial.readings import Reading
from robot_runtime.estimation.motion.inertial.windows import Window
from robot_runtime.estimation.motion.series import Series


class PlaneError(NamedTuple):
    """How measured vectors in the plane differ from the true ones."""

    yaw: float  # that turns the measured onto the true
    mirrored: bool  # no turn does


class PlaneFit:
    """Fits a turn, or a reflection, between two sensors' vectors, as complex numbers."""

    def __init__(self) -> None:
        self._sums = np.zeros(5, complex)
        self.error: PlaneError | None = None

    def add(self, measured: complex, true: complex) -> None:
        terms = 1, true * measured.conjugate(), true * measured, abs(measured) ** 2, abs(true) ** 2
        self._sums = PARAMETERS.fit_memory * self._sums + terms
        count, turned, mirrored, measured_squares, true_squares = self._sums.tolist()
        best = max(abs(turned), abs(mirrored))
        least = PARAMETERS.least_correlation * math.sqrt(abs(measured_squares * true_squares))
        if count.real < PARAMETERS.fit_samples or best <= least:
            return
        # Vectors along one line fit a turn and a reflection alike.
        yaw, ambiguous = cmath.phase(turned), abs(turned) > PARAMETERS.least_correlation * best
        if not ambiguous:
            self.error = PlaneError(0.0, mirrored=True)
        elif abs(yaw) < math.radians(PARAMETERS.largest_yaw_deg):
            self.error = None
        else:
            self.error = PlaneError(yaw, mirrored=False)


class AxesCheck:
    """Gravity shows the unit of the accelerations and where z is. The wheels' accelerations show
    the accelerometer's x and y, and the camera's roll and pitch show the gyro's."""

    def __init__(self, wheels: Series) -> None:
        self._wheels = wheels
        self._mean = (0.0, 0.0, 0.0)
        self._seconds = 0.0
        self._last: complex | None = None  # the last window's measured acceleration
        self._last_true = 0j
        self.accelerations = PlaneFit()
        self.rates = PlaneFit()

    @property
    def gravity(self) -> Vector | None:
        """The mean acceleration, once it has been averaged for long enough to judge it."""
        return np.array(self._mean) if self._seconds > PARAMETERS.window_s else None

    @property
    def has_size_of_gravity(self) -> bool:
        return abs(math.hypot(*self._mean) / GRAVITY - 1) < PARAMETERS.gravity_tolerance

    @property
    def points_up(self) -> bool:
        steepest = math.radians(PARAMETERS.steepest_deg)
        return self._mean[2] > math.cos(steepest) * math.hypot(*self._mean)

    @property
    def gravity_is_sound(self) -> bool:
        return self.has_size_of_gravity and self.points_up and not self.accelerations.error

    def add_reading(self, reading: Reading) -> None:
        if reading.accelerations and reading.seconds:
            self._seconds = min(self._seconds + reading.seconds, PARAMETERS.gravity_memory_s)
            share = min(reading.seconds / self._seconds, 1.0)
            (x, y, z), (new_x, new_y, new_z) = self._mean, reading.accelerations
            self._mean = x + share * (new_x - x), y + share * (new_y - y), z + share * (new_z - z)

    def add_window(self, window: Window) -> None:
        """Of a gyro whose turns are trusted."""
        gyro, camera, last, self._last = window.gyro, window.camera, self._last, None
        if gyro is None or gyro.unmeasured_s:
            return
        # In a turn, a camera that leans seems to roll and pitch.
        if camera is not None and abs(gyro.turn) < PARAMETERS.clear_turn_rad:
            tilt = complex(camera[3], camera[4])
            if abs(tilt) > PARAMETERS.clear_tilt_rad:
                self.rates.add(complex(gyro.roll, gyro.pitch), tilt)
        if window.wheels and self.has_size_of_gravity and self.points_up:
            speeding = self._speed(window.end) - self._speed(window.start)
            turning = gyro.turn * window.wheels.forward / window.seconds
            true = complex(speeding, turning) / window.seconds
            self._last = complex(gyro.forward, gyro.sideways) / window.seconds
            # A slope and a bias are the same in two windows, so they cancel in the change.
            change, self._last_true = true - self._last_true, true
            if last is not None and abs(change) > PARAMETERS.clear_acceleration_m_s2:
                self.accelerations.add(self._last - last, change)

    def _speed(self, time: float) -> float:
        span = PARAMETERS.attitude_period_s
        end = min(time + span / 2, self._wheels.end)
        return self._wheels.change(end - span, end)[1] / span
