"""A Kalman filter of the error in a camera's roll and pitch, as gravity shows it.

Seen through an estimated pose, up should be one direction in the map. Four things move it:

| Term | Fixed in | Is it the pose's error? |
|---|---|---|
| `SLOPE`: the map's frame is the robot's first, which need not be level | the map | No |
| `DRIFT` of the estimator | the map | Yes |
| `LEAN` of the camera on its mount, which shows once the robot has turned | both | Yes |
| `OFFSET` of the inertial unit: its mount, and the accelerometer's bias | the robot | No |

Gravity alone cannot tell `LEAN` from `OFFSET`. But a robot turns about the normal of the `FLOOR`,
which stays put in the map while the offset turns with the robot.

Each is a small tilt, written as the complex number x + iy, so that a turn is a product.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.geometry.directions import rotation_between

Tilts = NDArray[np.complex128]
SLOPE, DRIFT, LEAN, OFFSET, FLOOR = range(5)


class Leveller:
    """The camera keeps the quick changes of tilt, which it measures best, and gravity the slow."""

    def __init__(self) -> None:
        self._mean = np.zeros(FLOOR + 1, complex)
        self._covariance = np.zeros((FLOOR + 1, FLOOR + 1), complex)
        self._time = -math.inf  # of the last measurement

    @property
    def has_begun(self) -> bool:
        return self._time > -math.inf

    def measure(self, time: float, rotation: Matrix, up_in_imu: Vector, variance: float) -> None:
        """`rotation` is the estimator's map_from_robot, and `variance` that of each axis of up."""
        up = complex(*rotation[:2] @ up_in_imu)
        if not self.has_begun:
            # Most floors are level and most units upright, but one that is not may be far from it.
            usual = PARAMETERS.level_start_rad
            either = max(usual, abs(up) - usual - math.sqrt(variance))
            sigmas = either, 0.0, PARAMETERS.camera_lean_rad, either, PARAMETERS.floor_slope_rad
            self._covariance += np.diag(sigmas) ** 2
        seconds = time - self._time if self.has_begun else PARAMETERS.tilt_error_lasts_s
        self._time = time
        self._covariance[DRIFT, DRIFT] += PARAMETERS.tilt_walk**2 * seconds
        self._covariance[FLOOR, FLOOR] += PARAMETERS.floor_walk**2 * seconds
        heading = _heading(rotation)
        # The error of up lasts for many frames, which together tell no more than one.
        noise = variance * max(PARAMETERS.tilt_error_lasts_s / seconds, 1.0)
        scatter = variance + PARAMETERS.level_start_rad**2
        self._update(up, np.array([1.0, 1.0, 1 - heading, heading, 0.0]), noise, scatter, DRIFT)
        noise += PARAMETERS.rocking_rad**2 * max(PARAMETERS.rocking_lasts_s / seconds, 1.0)
        by_floor = np.array([0.0, 0.0, 0.0, heading, 1.0])
        self._update(heading * complex(*up_in_imu[:2]), by_floor, noise, scatter, FLOOR)

    def allow_for_jump(self) -> None:
        """A loop has closed, which has changed the drift."""
        self._covariance[DRIFT, DRIFT] += abs(self._mean[DRIFT]) ** 2

    def levelled(self, rotation: Matrix) -> tuple[Matrix, float]:
        """map_from_robot without its error of tilt, and the variance of its roll and its pitch."""
        jacobian = np.array([0.0, 1.0, 1 - _heading(rotation), 0.0, 0.0])
        error, variance = complex(jacobian @ self._mean), self._variance(jacobian)
        clear = self._clear_part(DRIFT) + (1 - _heading(rotation)) * self._clear_part(LEAN)
        return self._undoing(clear) @ rotation, variance + abs(error - clear) ** 2 / 2

    def take_drift(self) -> Matrix:
        """The rotation in the map that undoes the drift, for an estimator that now applies it."""
        drift = self._clear_part(DRIFT)
        self._mean[DRIFT] -= drift
        return self._undoing(drift)

    def _update(
        self, measured: complex, jacobian: Tilts, noise: float, scatter: float, jumping: int
    ) -> None:
        """An innovation far beyond one frame's `scatter` is a jump of the term `jumping`."""
        innovation = measured - jacobian @ self._mean
        expected = self._variance(jacobian) + scatter
        if abs(innovation) ** 2 > 2 * PARAMETERS.gate_sigmas**2 * expected:
            self._covariance[jumping, jumping] += abs(innovation) ** 2
        cross = self._covariance @ jacobian.conj()
        gain = cross / (self._variance(jacobian) + noise)
        self._mean += gain * innovation
        reduction = np.outer(gain, cross.conj())
        self._covariance -= (reduction + reduction.conj().T) / 2

    def _clear_part(self, term: int) -> complex:
        """Many a camera has next to no error, and would only be given the inertial unit's."""
        error = complex(self._mean[term])
        noise = PARAMETERS.clear_tilt_sigmas**2 * float(self._covariance[term, term].real)
        return error * (1 - noise / abs(error) ** 2) if abs(error) ** 2 > noise else 0j

    def _undoing(self, error: complex) -> Matrix:
        slope = self._mean[SLOPE]
        return rotation_between(_direction(slope + error), _direction(slope))

    def _variance(self, jacobian: Tilts) -> float:
        return float((jacobian @ self._covariance @ jacobian.conj()).real)


def _heading(rotation: Matrix) -> complex:
    return cmath.exp(1j * math.atan2(rotation[1, 0], rotation[0, 0]))


def _direction(tilt: complex) -> Vector:
    return np.array([tilt.real, tilt.imag, math.sqrt(max(1 - abs(tilt) ** 2, 0.0))])
