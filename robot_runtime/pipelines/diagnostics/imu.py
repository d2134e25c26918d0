"""Names what is wrong with the inertial unit, and the cure."""

import math
import re

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.estimator import LONGEST_DELAY
from robot_runtime.configuration.imu import ImuSettings
from robot_runtime.estimation.motion.inertial.gyro import Gyro
from robot_runtime.estimation.motion.inertial.parameters import GRAVITY
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS as INERTIAL
from robot_runtime.estimation.motion.inertial.windows import Window
from robot_runtime.geometry.directions import degrees_of, rotation_between
from robot_runtime.geometry.se3 import mounting, rotation_from_vector
from robot_runtime.pipelines.diagnostics.parameters import PARAMETERS
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics

_UP = np.array([0.0, 0.0, 1.0])
_NO_GYRO, _NO_GRAVITY = "The gyro is not used", "Gravity is not used"
_ONE_FRAME = "Make the driver give rates and accelerations in the same right-handed axes"


class ImuDiagnostics:
    """It only puts into words what the gyro's own checks have found, and acted on."""

    def __init__(self, settings: ImuSettings, gyro: Gyro, diagnostics: SetupDiagnostics) -> None:
        self._settings = settings
        self._gyro = gyro
        self._diagnostics = diagnostics
        self._robot_from_imu = mounting((0.0, 0.0, 0.0), settings.rotation_deg)[:3, :3]
        self._counts = np.zeros(2, np.int64)  # of samples, at the last window
        self._last_seen = dict.fromkeys(("saturated", "not_finite"), -math.inf)
        self._stuck = False
        self._wordings: dict[str, str] = {}  # the last of each kind

    def check(self, window: Window) -> None:
        stream = self._stream_fault(window)
        stuck = self._stuck_fault(window)
        saturation = None if stuck else self._saturation(window)
        faults = {
            "imu.stream": stream,
            "imu.saturated": saturation,
            "imu.stuck": stuck,
            "imu.turns": self._timing_fault() or self._mount_fault() or self._turn_fault(),
            "imu.gravity": self._gravity_fault(),
        }
        for kind, message in faults.items():
            if message is None:
                self._diagnostics.clear(kind)
            else:
                self._warn(kind, window.end, message)

    def _warn(self, kind: str, time: float, message: str) -> None:
        """A warning is reworded only for another cause, not for each change of its numbers."""
        cause = re.sub(r"[-\d.]+", "", message)
        if self._wordings.get(kind) != cause:
            self._wordings[kind] = cause
            self._diagnostics.clear(kind)
        self._diagnostics.suspect(kind, time, 1.0, message)

    def _stream_fault(self, window: Window) -> str | None:
        readings, before = self._gyro.readings, self._counts
        self._counts = np.array([readings.arrived, readings.not_finite])
        arrived, not_finite = (self._counts - before).tolist()
        if self._lately("not_finite", window, not_finite > 0):
            return (
                "the IMU gives values that are not numbers, which are skipped. "
                "Check its driver, or the columns of imu.csv"
            )
        missing = window.gyro is None and abs(window.end - readings.end) > PARAMETERS.lasting_s
        if missing and not arrived:
            return f"the gyro is silent. Check the IMU's cable and its driver. {_NO_GYRO}"
        if missing and abs(window.end - readings.end) > INERTIAL.patience_s:
            return (
                "the IMU's stamps are far from the other sensors'. Stamp all on one clock. "
                f"{_NO_GYRO}"
            )
        return None

    def _lately(self, kind: str, window: Window, now: bool) -> bool:
        """For a fault that comes and goes, so that its warning does not."""
        if now:
            self._last_seen[kind] = window.end
        return window.end - self._last_seen[kind] < PARAMETERS.recurring_s

    def _saturation(self, window: Window) -> str | None:
        gyro, reference = window.gyro, self._reference_turn(window)
        clipped = False
        if gyro and gyro.clipped_s > window.seconds / 2 and reference is not None:
            clipped = abs(reference) > abs(gyro.turn) + INERTIAL.tolerance_rad
        if not self._lately("saturated", window, clipped):
            return None
        limit = math.degrees(self._gyro.readings.clipped_rate)
        return (
            f"the gyro saturates at {limit:.0f}°/s, and is not used in faster "
            "turns. Set a wider range in the IMU's driver, or turn more slowly"
        )

    def _stuck_fault(self, window: Window) -> str | None:
        gyro, reference = window.gyro, self._reference_turn(window)
        if gyro is None or gyro.flat_s < INERTIAL.stuck_share * window.seconds:
            self._stuck = False
        elif reference is not None:
            # A saturated gyro is flat too, but only while the robot turns faster than it reads.
            beyond = gyro.clipped_s > 0 and reference / gyro.turn > 1 / 2
            self._stuck |= abs(reference - gyro.turn) > INERTIAL.clear_turn_rad and not beyond
        return self._stuck_message() if self._stuck else None

    def _stuck_message(self) -> str:
        return (
            "the gyro is stuck: its rate does not follow the robot's turns. Restart the IMU, and "
            f"check its driver. {_NO_GYRO}"
        )

    def _reference_turn(self, window: Window) -> float | None:
        if window.camera is not None:
            return window.camera.item(5)
        return self._gyro.turns.by_wheels(window.wheels)[0] if window.wheels else None

    def _timing_fault(self) -> str | None:
        offset = self._gyro.timing.offset
        if not offset:
            return None
        delay = round(self._settings.delay + offset, 2)
        cure = f"Set imu.delay = {delay:g}" if abs(delay) <= LONGEST_DELAY else "Use one clock"
        return (
            f"the gyro has a time offset: it is stamped about {1e3 * round(abs(offset), 2):.0f} ms "
            f"{'later' if offset > 0 else 'earlier'} than configured. {cure}. {_NO_GYRO}"
        )

    def _mount_fault(self) -> str | None:
        """What gravity and accelerations show, which needs no refuted gyro."""
        axes, trust = self._gyro.axes, self._gyro.trust
        gravity = self._gravity_direction()
        if gravity is not None and not axes.points_up:
            if trust.trusted:
                return f"the IMU's gravity does not point up. {_ONE_FRAME}. {_NO_GRAVITY}"
            return self._mount_message("gravity", gravity)
        error, other = axes.accelerations.error, axes.rates.error
        error = error or other
        if error is None:
            return None
        effect = "Its roll and pitch are not used"
        if error.mirrored or (gravity is not None and not axes.accelerations.error):
            return f"the IMU's x and y axes are swapped or flipped. {_ONE_FRAME}. {effect}"
        yaw = _snapped(math.degrees(error.yaw), 2 * PARAMETERS.square_mount_deg)
        cure = self._rotation_setting(rotation_from_vector(math.radians(yaw) * _UP))
        return f"the IMU's x and y axes are turned by {yaw:g}°. {cure}. {effect}"

    def _turn_fault(self) -> str | None:
        reading = self._gyro.trust.misreading()
        if reading is None:
            return None
        size, unit = math.hypot(*reading), self._settings.rate_unit
        per_radian = math.degrees(1)
        if unit == "rad/s" and per_radian / 2 < size < per_radian * 2:
            return f'the gyro gives degrees a second. Set imu.rate_unit = "deg/s". {_NO_GYRO}'
        if unit == "deg/s" and 1 / 2 < size * per_radian < 2:
            return f'the gyro gives radians a second. Set imu.rate_unit = "rad/s". {_NO_GYRO}'
        if size < PARAMETERS.dead_gyro_share:
            return self._stuck_message()
        if reading[2] > size * math.cos(math.radians(INERTIAL.largest_lean_deg)):
            return (
                f"the gyro reads about {size:.1f} times the robot's turns, or does not follow "
                f"them. Check the range in the IMU's driver, its bias and its stamps. {_NO_GYRO}"
            )
        gravity, axis = self._gravity_direction(), reading / size
        if gravity is None or gravity @ axis > math.cos(math.radians(INERTIAL.largest_lean_deg)):
            return self._mount_message("the robot's turns", axis if gravity is None else gravity)
        index = int(abs(axis).argmax())
        what = "has the wrong sign" if index == 2 else f"comes on its {'xy'[index]} axis"
        return f"the gyro's axes are swapped or flipped: a turn {what}. {_ONE_FRAME}. {_NO_GYRO}"

    def _gravity_direction(self) -> Vector | None:
        """None if the accelerations hold no gravity, in any unit."""
        gravity = self._gyro.axes.gravity
        if gravity is None or not (self._gyro.axes.has_size_of_gravity or self._unit_to_set()):
            return None
        return gravity / math.hypot(*gravity)

    def _unit_to_set(self) -> str | None:
        gravity, in_g = self._gyro.axes.gravity, self._settings.acceleration_unit == "g"
        size = 0.0 if gravity is None else math.hypot(*gravity) / (GRAVITY**2 if in_g else 1)
        return ("m/s2" if in_g else "g") if abs(size - 1) < INERTIAL.gravity_tolerance else None

    def _gravity_fault(self) -> str | None:
        if self._gyro.axes.gravity is None or self._gyro.axes.has_size_of_gravity:
            return None
        if unit := self._unit_to_set():
            return (
                f"the IMU's accelerations are in {unit.replace('2', '²')}. "
                f'Set imu.acceleration_unit = "{unit}". {_NO_GRAVITY}'
            )
        return (
            "the IMU's accelerations do not hold gravity. Make its driver give them raw, in m/s², "
            f"with +9.81 up at rest, or leave them out. {_NO_GRAVITY}"
        )

    def _mount_message(self, evidence: str, up: Vector) -> str:
        """`up` is the robot's, in the axes as configured."""
        own = up @ self._robot_from_imu
        index = int(abs(own).argmax())
        if abs(own[index]) > math.cos(math.radians(PARAMETERS.square_mount_deg)):
            up = self._robot_from_imu[:, index] * math.copysign(1.0, own[index])
        return (
            f"the IMU's axes are not as configured: by {evidence}, its z is not the robot's. "
            f"{self._rotation_setting(rotation_between(up, _UP))}. {_NO_GYRO}"
        )

    def _rotation_setting(self, correction: Matrix) -> str:
        angles = (_snapped(angle, 1.0) for angle in degrees_of(correction @ self._robot_from_imu))
        return f"Set imu.rotation_deg = [{', '.join(f'{angle:g}' for angle in angles)}]"


def _snapped(degrees: float, tolerance: float) -> int:
    """Whole degrees. Most units are mounted square."""
    square = 90 * round(degrees / 90)
    return square if abs(degrees - square) < tolerance else round(degrees)
