"""The gyro as the motion model uses it.

Once trusted, it gives the turns of the odometry buffer, so every filter and smoother has them. Each
step takes the wheels' turn, and corrects it for as far as the gyro's samples have come. So a gyro
that is late, saturated or silent leaves its place to the wheels, which it has calibrated.
"""

import math
from collections import Counter
from itertools import pairwise

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.imu import ImuSettings
from robot_runtime.estimation.motion.inertial.attitude import AttitudeFilter
from robot_runtime.estimation.motion.inertial.axes import AxesCheck
from robot_runtime.estimation.motion.inertial.calibration import (
    GYRO_SCALE,
    WHEEL_DRIFT,
    TurnCalibration,
)
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.estimation.motion.inertial.readings import ImuReadings
from robot_runtime.estimation.motion.inertial.timing import TimingCheck
from robot_runtime.estimation.motion.inertial.trust import GyroTrust
from robot_runtime.estimation.motion.inertial.windows import WheelMotion, Window, WindowCutter
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.geometry.directions import rotation_between
from robot_runtime.geometry.se3 import vector_from_rotation
from robot_runtime.messages import Imu


class Gyro:
    """The odometry buffer's `TurnSensor`. Only a `spatial` one follows roll and pitch."""

    def __init__(
        self,
        settings: ImuSettings,
        odometry: OdometryBuffer,
        wheel_noise: float,
        spatial: bool,
        rejected: Counter[str],
    ) -> None:
        self._odometry = odometry
        self._wheels = odometry.wheels
        self.readings = ImuReadings(settings, rejected)
        self.trust = GyroTrust()
        self.timing = TimingCheck()
        self.axes = AxesCheck(odometry.wheels)
        self.turns = TurnCalibration(wheel_noise)
        self.attitude = AttitudeFilter(odometry.wheels) if spatial else None
        self._cutter = WindowCutter(self.readings, odometry.wheels)
        self._last_frame: tuple[float, Matrix | None, int] = (-math.inf, None, 0)
        self._metric = True
        self._steers = False  # from the first trust on, even if it is lost
        self._corrected_until = -math.inf
        self._last_turn_rate = 0.0

    @property
    def trusted(self) -> bool:
        return self.trust.trusted and not self.timing.offset

    def add(self, sample: Imu) -> None:
        if reading := self.readings.add(sample):
            bias = self.turns.bias
            self.timing.add_reading(reading, bias)
            self.axes.add_reading(reading)
            if self.attitude:
                self.attitude.add_reading(reading, bias, self.axes.gravity_is_sound)

    def add_frame(
        self, time: float, map_from_robot: Matrix | None, jumps: int, metric: bool
    ) -> None:
        """The pose, if the camera held it. `jumps` counts that pose's corrections so far."""
        self._cutter.add_frame(time, map_from_robot, jumps)
        start, before, jumps_before = self._last_frame
        self._last_frame, self._metric = (time, map_from_robot, jumps), metric
        seen = before is not None and map_from_robot is not None and jumps == jumps_before
        if seen and not self._odometry.period:
            assert before is not None and map_from_robot is not None
            turn = vector_from_rotation(before[:3, :3].T @ map_from_robot[:3, :3]).item(2)
            self.timing.add_turn(start, time, turn)

    def learn(self, now: float) -> list[Window]:
        """From the windows that have closed by `now`, which it returns."""
        windows = list(self._cutter.close(now))
        for window in windows:
            self._learn_from(window)
        return windows

    def steer(self, start: float, end: float) -> tuple[float, float] | None:
        if not self._steers:
            self._steers = self.trusted and self._odometry.period > 0
            self._corrected_until = end
            return None
        wheels = WheelMotion(*self._wheels.change(start, end))
        turn, wheel_variance = self.turns.by_wheels(wheels)
        wheel_variance += self.turns.lasting_wheel_variance(wheels)
        correction, variance, corrected_s = self._correct(end)
        turn += correction
        seconds = end - start
        uncorrected_s = max(seconds - corrected_s, end - self._corrected_until)
        variance += wheel_variance * min(uncorrected_s / seconds, 1.0)
        # Readers interpolate between the rows, which errs where the turn rate changes.
        rate = turn / max(seconds, self._odometry.period)
        variance += ((rate - self._last_turn_rate) * min(seconds, MOTION.coast_s) / 8) ** 2
        self._last_turn_rate = rate
        if self._last_frame[1] is not None and not wheels.is_still(seconds):
            variance += PARAMETERS.seen_noise**2 * seconds
        return turn, max(variance, PARAMETERS.least_noise**2 * seconds)

    def heading_slip(self) -> float | None:
        return self.turns.slip if self._steers else None

    def turn(self, start: float, end: float) -> tuple[float, float] | None:
        sums = self.readings.between(start, end) if self.trusted else None
        return self.turns.by_gyro(sums, end - start) if sums and not sums.unmeasured_s else None

    def tilted(self, start_from_end: Matrix, start: float, end: float) -> Matrix:
        attitude = self.attitude
        if not attitude or self._has_wrong_axes or not self.turn(start, end):
            return start_from_end
        lean = self.trust.lean(attitude.biases)
        before, after = attitude.up_at(start, lean), attitude.up_at(end, lean)
        result, rotation = start_from_end.copy(), start_from_end[:3, :3]
        result[:3, :3] = rotation @ rotation_between(after, before @ rotation)
        return result

    @property
    def is_miswired(self) -> bool:
        """Whether any of its roll and pitch so far is in doubt."""
        return self._has_wrong_axes or (self.trust.refuted and not self.trust.proven)

    def gravity(self, time: float) -> tuple[Vector, float] | None:
        """Up in the unit's axes, and its variance. It need not wait for a turn to prove the gyro,
        since the accelerations and the wheels check the rates about x and y."""
        attitude, doubted = self.attitude, self.trust.refuted or self.timing.offset
        if not attitude or doubted or self._has_wrong_axes or not attitude.knows_gravity(time):
            return None
        return attitude.up_at(time), attitude.variance

    def calibration(self) -> dict[str, float]:
        """As `health` gives it. The wheels' terms take the place of a filter's."""
        turns, learnt = self.turns, {}
        if self.trusted:
            learnt["gyro_bias_deg_s"] = math.degrees(turns.bias)
            learnt["gyro_scale"] = 1 / (1 + turns.mean.item(GYRO_SCALE))
        if self.attitude and self.trusted and not self._has_wrong_axes:
            for name, bias in zip(("roll", "pitch"), self.attitude.biases, strict=True):
                learnt[f"gyro_{name}_bias_deg_s"] = math.degrees(bias)
        if self._steers:
            learnt["turn_scale"] = self._odometry.turn_scale / turns.wheel_scale
            learnt["drift_deg_per_m"] = -math.degrees(turns.mean[WHEEL_DRIFT]) / turns.wheel_scale
        return learnt

    @property
    def _has_wrong_axes(self) -> bool:
        return bool(self.axes.rates.error or self.axes.accelerations.error)

    def _correct(self, end: float) -> tuple[float, float, float]:
        """The gyro's turn less the wheels' since the last call, its variance, and its seconds."""
        readings, start = self.readings, self._corrected_until
        if end > readings.end + PARAMETERS.longest_lead_s:
            end = readings.end
        if end <= start:
            return 0.0, 0.0, 0.0
        self._corrected_until = end
        measured = self.turn(start, end)
        if measured is None:
            return 0.0, 0.0, 0.0
        wheels = WheelMotion(*self._wheels.change(start, end))
        may_stand = (
            wheels.is_still(PARAMETERS.rest_window_s) or end - start > PARAMETERS.rest_window_s
        )
        if may_stand and self._stands(end):
            return 0.0, 0.0, end - start
        turn, variance = measured
        by_wheels, _ = self.turns.by_wheels(wheels)
        variance += self._disagreement(end) ** 2 * PARAMETERS.disagreement_lasts_s * (end - start)
        return turn - by_wheels, variance, end - start

    def _stands(self, time: float) -> bool:
        """Whether the wheels and the gyro agree on it. The heading then does not drift."""
        seconds = PARAMETERS.rest_window_s
        if not WheelMotion(*self._wheels.change(time - seconds, time)).is_still(seconds):
            return False
        sums = self.readings.between(time - seconds, time)
        return sums is not None and self.turns.shows_rest(sums, seconds)

    def _disagreement(self, time: float) -> float:
        """The turn rate by which the gyro and the wheels differ beyond their usual slip."""
        start = time - MOTION.rate_window_s
        if (measured := self.turn(start, time)) is None:
            return 0.0
        turn, variance = self.turns.by_wheels(WheelMotion(*self._wheels.change(start, time)))
        tolerated = PARAMETERS.disagreement_sigmas * math.sqrt(variance + measured[1])
        return max(abs(measured[0] - turn) - tolerated, 0.0) / MOTION.rate_window_s

    def _learn_from(self, window: Window) -> None:
        agrees = self.trust.judge(window, self.turns.bias)
        self.turns.learn(window, agrees and not self.timing.offset)
        if self._odometry.period:
            borders = [window.start + quarter * (window.seconds / 4) for quarter in range(4)]
            for start, end in pairwise([*borders, window.end]):
                self.timing.add_turn(start, end, self._odometry.wheel_turn(start, end))
        self.timing.revise()
        if self.trusted:
            self.axes.add_window(window)
        if self.attitude:
            self._aid_attitude(self.attitude, window)

    def _aid_attitude(self, attitude: AttitudeFilter, window: Window) -> None:
        gyro, camera, seconds = window.gyro, window.camera, window.seconds
        seen = camera is not None and self._metric
        attitude.camera_speed = camera.item(0) / seconds if camera is not None and seen else None
        still = window.wheels and window.wheels.is_still(seconds)
        if gyro and still and not gyro.unmeasured_s and self.turns.shows_rest(gyro, seconds):
            attitude.measure_rest((gyro.roll / seconds, gyro.pitch / seconds), seconds)
        time, map_from_robot, _ = self._last_frame
        if map_from_robot is not None:
            attitude.measure_up(time, map_from_robot[2, :3])
