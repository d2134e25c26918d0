"""How much each kind of fault inflates the published covariance, and when that ends."""

import math
import statistics
from collections import deque

import numpy as np

from robot_runtime.estimation.integrity.evidence import Step
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.estimation.integrity.unmodelled import UnmodelledError


class CovarianceInflation:
    """Each `cover` method grows `error` at the robot's position, which is complex, in the map."""

    def __init__(self) -> None:
        self.error = UnmodelledError()
        self.blind = 0j  # metres + i radians of odometry since the pose was last supported
        self._stuck_s = 0.0  # of that time, with odometry that is known to be stuck
        self._position = 0j
        self._drift = 0.0, 0.0  # the growth in position and yaw, until that is taken
        self._quiet_m = math.inf  # since the error last grew
        self._axes_variance = 0.0  # that has been added for a misaligned sensor
        self._scale_sigma = self._stretch_sigma = 0.0  # that have been added in this disagreement
        self._covers_hidden_motion = self._covers_small_map = False
        self._newest_serials = deque([-1], maxlen=4)  # at the ends of the last windows
        self._median_serial: int | None = None

    def see(self, serials: list[int]) -> None:
        """The landmarks that hold the pose now."""
        self._newest_serials[-1] = max([self._newest_serials[-1], *serials])
        if len(serials) > 1 and self.error.has_regions:
            self._median_serial = statistics.median_low(serials)

    def drive(self, position: complex, metres: float) -> None:
        self._position = position
        self._quiet_m += metres

    def end_window(self) -> None:
        self._newest_serials.append(self._newest_serials[-1])

    def end_blind_drive(self) -> None:
        self.blind, self._stuck_s = 0j, 0.0

    def end_disagreement(self) -> None:
        self._scale_sigma = self._stretch_sigma = 0.0

    def follow_regions(self) -> None:
        """While all is sound, the pose has the error of the landmarks that hold it."""
        if self._median_serial is not None and self._quiet_m > PARAMETERS.settling_m:
            self.error.enter_region(self._median_serial, self._newest_serials[-1])
            self._covers_hidden_motion = False
        self._median_serial = None

    def take_drift(self) -> tuple[float, float] | None:
        """The variances of position and yaw that have been added, once they are notable."""
        if self._drift[0] < PARAMETERS.notable_drift_m**2:
            return None
        drift, self._drift = self._drift, (0.0, 0.0)
        return drift

    def cover(
        self, position_variance: float, yaw_variance: float = 0.0, scale_variance: float = 0.0
    ) -> None:
        if self._quiet_m > PARAMETERS.settling_m:  # the fault began before it showed
            self.error.close_region(self._newest_serials[-1 if self.blind.real > 0 else 0])
        self._quiet_m = 0.0
        self._drift = self._drift[0] + position_variance, self._drift[1] + yaw_variance
        self.error.add(self._position, position_variance, yaw_variance, scale_variance)

    def cover_blind_step(self, step: Step) -> None:
        before = self.blind
        self.blind = after = before + complex(abs(step.odometry_shift), abs(step.odometry_turn))
        if after.real > PARAMETERS.blind_grace_m:
            heading_sigma = 0.0 if step.heading_is_aided else PARAMETERS.blind_heading_sigma
            self.cover(
                PARAMETERS.blind_distance_sigma**2 * (after.real**2 - before.real**2),
                heading_sigma**2 * (abs(after) ** 2 - abs(before) ** 2) / 4,
            )

    def cover_unmeasured_time(self, seconds: float) -> None:
        """The odometry is stuck and the sensor has failed, so the robot may move in any way."""
        before, self._stuck_s = self._stuck_s, self._stuck_s + seconds
        squares = self._stuck_s**2 - before**2
        self.cover(*(squares * rate**2 for rate in PARAMETERS.unmeasured_rate_sigmas))

    def cover_contradicted_step(self, step: Step, odometry_is_stuck: bool) -> None:
        """Neither the sensor nor the odometry can be preferred, so all of the motion is in doubt.
        The deviations grow linearly."""
        distance = max(abs(step.shift), abs(step.odometry_shift))
        if odometry_is_stuck:
            distance = max(distance, PARAMETERS.failed_speed_m_s * step.seconds)
        turn = abs(step.turn - step.odometry_turn)
        known = self.error.covariance_at(self._position)
        position_sigma = max(math.sqrt(abs(known[0, 0] + known[1, 1])) / 2, PARAMETERS.stretch_m)
        yaw_sigma = max(math.sqrt(abs(known[2, 2])), PARAMETERS.turn_window_rad)
        self.cover(distance * position_sigma, turn * yaw_sigma if yaw_sigma < math.pi else 0.0)

    def cover_disagreement(self, ratio: float, metres: float) -> None:
        """The estimate has driven so far at this `ratio` to the odometry's distance."""
        most = abs(ratio - 1) / max(ratio, 1.0)
        scale = max(min(PARAMETERS.scale_sigma_per_m * metres, most), self._scale_sigma)
        # Landmarks of both scales hold the pose, so its error grows with the path in any direction.
        stretch = max(scale * metres / 2, self._stretch_sigma)
        growth = stretch**2 - self._stretch_sigma**2
        yaw_growth = PARAMETERS.blind_heading_sigma**2 * growth
        self.cover(growth, yaw_growth, scale**2 - self._scale_sigma**2)
        self._scale_sigma, self._stretch_sigma = scale, stretch

    def cover_hidden_motion(self) -> None:
        """The robot has not moved as its odometry says, and a few landmarks cannot tell how."""
        if self._quiet_m > PARAMETERS.settling_m or not self._covers_hidden_motion:
            self.cover(*np.square(PARAMETERS.hidden_motion_sigmas))
        self._covers_hidden_motion, self._quiet_m = True, 0.0

    def cover_small_map(self) -> None:
        """A slip moves all of a few landmarks, so none of them can tell the error later."""
        few = self._newest_serials[-1] < PARAMETERS.sparse_observations
        if few and not self._covers_small_map:
            self.error.add_everywhere(PARAMETERS.hidden_motion_sigmas[0] ** 2 / 2)
            self._covers_small_map = True

    def cover_carry(self) -> None:
        self.cover(*np.square(PARAMETERS.carry_sigmas))
        self.error.forget_regions()

    def cover_misalignment(self, yaw: float) -> None:
        """An estimator that learns the yaw as a crab angle turns its whole path by that much."""
        variance = min(abs(yaw), PARAMETERS.learnable_rad) ** 2
        if variance > self._axes_variance:
            self.cover(0.0, (variance - self._axes_variance) / 4)
            self._axes_variance = variance
