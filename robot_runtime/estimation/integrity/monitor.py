"""Judges a pose by tests that stand apart from its estimator.

At the first sign of a fault the covariance is widened. Once a fault is proven it becomes a finding,
and lowers the verdict.
"""

import cmath
import math
import statistics
from collections import deque
from collections.abc import Callable

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.integrity.calibration import Excitation
from robot_runtime.estimation.integrity.evidence import Finding, Inliers, Step, Travel
from robot_runtime.estimation.integrity.inliers import InlierTest
from robot_runtime.estimation.integrity.motion import DistanceTest, TurnTest
from robot_runtime.estimation.integrity.mounting import MountingTest
from robot_runtime.estimation.integrity.parallax import ParallaxTest
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.estimation.integrity.scale import ScaleTest
from robot_runtime.estimation.integrity.scale_and_aim import ScaleAndAimTest
from robot_runtime.estimation.integrity.turnover import TurnoverTest
from robot_runtime.estimation.integrity.unmodelled import UnmodelledError
from robot_runtime.estimation.slam.tracking_state import Verdict


class IntegrityMonitor:
    """Give it each frame's evidence, and then call `judge`. Positions are complex, in the map.

    With `senses_depth` the estimator has a scale of its own. With `measures_travel` the directions
    of travel come by `add_travel`; otherwise they are the estimator's. With `holds_scale` it keeps
    the scale that the odometry first gave it, until it is told to take it again.
    """

    def __init__(
        self, senses_depth: bool, measures_travel: bool, holds_scale: bool = False
    ) -> None:
        self.verdict: Verdict = "sound"
        self.findings: tuple[Finding, ...] = ()
        self.mounting = MountingTest(independent=measures_travel or senses_depth)
        self.distance = DistanceTest()
        self.scale_and_aim = ScaleAndAimTest()
        self.excitation = Excitation()
        self.inliers = InlierTest()
        self._turnover = TurnoverTest()
        self._carried = self._unchecked = self._map_is_moved = False
        self._turns = TurnTest()
        self._parallax = ParallaxTest()
        self._scale = ScaleTest() if holds_scale else None
        self._rescaled = Finding("rescaled"), math.inf  # and the metres since
        self._error = UnmodelledError()
        self._drift = 0.0, 0.0  # its growth in position and yaw, until that is taken
        self._senses_depth = senses_depth
        self._measures_travel = measures_travel
        self._position = 0j
        self._proven_twist = 0.0
        self._twist_variance = 0.0  # of the twists that have been learnt
        self._axes_variance = 0.0  # that has been added for a misaligned sensor
        self._scale_sigma = self._stretch_sigma = 0.0  # that have been added in this disagreement
        self._blind = 0j  # metres + i radians of odometry since the pose was last supported
        self._stuck_s = 0.0  # of that time, with odometry that is known to be stuck
        self._low_share_m = 0.0
        self._spun_m = 0.0  # that the estimate has moved since the sensor last did
        self._unseen_travels = 0  # in a row, which neither the odometry nor the estimate made
        self._quiet_m = math.inf  # since the error last grew
        self._newest_serials = deque([-1], maxlen=4)  # at the ends of the last windows
        self._median_serial: int | None = None

    def add_inliers(self, stamp: float, inliers: Inliers) -> None:
        self.inliers.add(stamp, inliers)
        if not (self._measures_travel or self._senses_depth):
            self._parallax.add(inliers)
        if self._turnover.add(inliers):
            self.note_slip()
        serials = inliers.serials.tolist()
        self._newest_serials[-1] = max([self._newest_serials[-1], *serials])
        if len(serials) > 1 and self._error.has_regions:
            self._median_serial = statistics.median_low(serials)

    @property
    def is_sparse(self) -> bool:
        return self._turnover.is_sparse

    def supports(self, stamp: float) -> bool:
        return self.inliers.supports(stamp) and self._low_share_m < PARAMETERS.low_share_m

    def add_step(self, stamp: float, position: complex, step: Step, measured: bool) -> None:
        """`measured` says that the sensor has followed the step, with no jump by the map."""
        self._position = position
        driven = max(abs(step.shift), abs(step.odometry_shift))
        self._quiet_m += driven
        self._turnover.drive(driven)
        self._parallax.drive(step.odometry_shift.real)
        self._rescaled = self._rescaled[0], self._rescaled[1] + driven
        self._low_share_m = self._low_share_m + driven if self.inliers.share_is_low else 0.0
        if not (measured and self.supports(stamp)):
            self._drive_blind(step)
        else:
            self._blind, self._stuck_s = 0j, 0.0
        if measured:
            self._compare(stamp, step)
        elif (finding := self.distance.finding) and finding.cause == "odometry_still":
            self._drive_unmeasured(step.seconds)
        if self.is_contradicted:
            self._add_gross_error(step)

    def add_travel(self, travel: Travel, estimated_m: float) -> None:
        """The sensor has clearly moved, and the estimate has by `estimated_m`."""
        self._spun_m = 0.0
        if abs(travel.odometry_shift) >= PARAMETERS.least_stretch_m:
            self._unseen_travels = 0
            self._proven_twist += self.mounting.add(travel)
            self._cover_misalignment()
        elif math.hypot(abs(travel.odometry_shift), travel.odometry_turn) < PARAMETERS.still_m:
            followed = estimated_m > PARAMETERS.still_m and self.excitation.has_driven
            self._unseen_travels = 0 if followed else self._unseen_travels + 1

    def note_slip(self) -> None:
        """The robot has not moved as its odometry says. A few landmarks cannot tell how it has."""
        if not self._turnover.is_sparse or self._senses_depth:
            return
        if self._quiet_m > PARAMETERS.settling_m or not self._unchecked:
            self._grow(*np.square(PARAMETERS.hidden_motion_sigmas))
        self._unchecked, self._quiet_m = True, 0.0

    def note_carry(self) -> None:
        """The estimator has dropped its few landmarks, and goes on from where it last was."""
        if self.excitation.has_driven:
            self._grow(*np.square(PARAMETERS.carry_sigmas))
            self._error.forget_regions()
            self._carried = True

    def note_rest(self, estimated_m: float) -> None:
        """The sensor has clearly not moved, and the estimate has by `estimated_m`. Before it knows
        any depth, an estimator believes wheels that spin."""
        self._unseen_travels = 0
        if estimated_m > PARAMETERS.least_stretch_m:
            before, self._spun_m = self._spun_m, self._spun_m + estimated_m
            self._grow((self._spun_m**2 - before**2) / 4)

    @property
    def wants_travel(self) -> bool:
        return not self.mounting.is_proven or self._unseen_travels > 0 or self._spun_m > 0

    def take_twist(self) -> float:
        """The yaw by which the sensor has been knocked, for the estimator to correct; or zero."""
        twist, self._proven_twist = self._proven_twist, 0.0
        if twist:
            self._twist_variance += PARAMETERS.learnt_twist_sigma_rad**2
            self.scale_and_aim.forget_aim()
        return twist

    def take_rescaling(self) -> bool:
        """Whether the estimator must now take its scale from the odometry again."""
        if self._scale is None or not self._scale.favours_odometry or self.is_contradicted:
            return False
        self._grow(self._scale.position_variance)
        self._error.add_everywhere(self._scale.earlier_variance)
        self._rescaled = Finding("rescaled", self._scale.ratio), 0.0
        self._scale, self.distance = ScaleTest(), DistanceTest()
        return True

    def take_drift(self) -> tuple[float, float] | None:
        """The variances of position and yaw that faults have added, once they are notable."""
        drift = self._drift
        due = self.verdict == "sound" or (self._blind.real > 0 and not self.is_contradicted)
        if not due or drift[0] < PARAMETERS.notable_drift_m**2:
            return None
        self._drift = 0.0, 0.0
        return drift

    def judge(self, stamp: float, landmark_count: Callable[[], int]) -> None:
        if contradiction := self._contradiction():  # whatever else fails is its effect
            self.verdict, self.findings = "failed", (contradiction,)
            return
        misaligned = self.scale_and_aim.aim_finding or self.mounting.finding
        findings = misaligned, self._slip(), self._lack_of_support(landmark_count)
        self.findings = tuple(filter(None, findings))
        if not self.supports(stamp) or self._scale_is_unknown() or self.is_contradicted:
            self.verdict = "unverified"
        else:
            self.verdict = "sound"
            self._follow_regions()

    def covariance(self, position: tuple[float, ...]) -> Matrix | None:
        """To add to the estimate's x, y and yaw, if there is any."""
        heading_variance = self._twist_variance + self.mounting.suspected_twist**2
        position_variance = self._scale.position_variance if self._scale else 0.0
        if not (self._error or heading_variance or position_variance):
            return None
        covariance = self._error.covariance_at(complex(*position[:2]))
        if heading_variance or position_variance:
            covariance += np.diag([position_variance, position_variance, heading_variance])
        return covariance

    def _compare(self, stamp: float, step: Step) -> None:
        abrupt_turn = self._turns.add(step)
        if not self.supports(stamp):
            return
        self.excitation.add(step)
        if abrupt_turn and self.inliers.is_dense and not self.is_contradicted:
            self.mounting.note_abrupt_turn(stamp, abrupt_turn)
        distance = self.distance
        if not distance.add(step, self.inliers.is_dense):
            return
        self._newest_serials.append(self._newest_serials[-1])
        self._cover_scale()
        if self._senses_depth and not self.mounting.suspected_twist:
            self.scale_and_aim.add(distance, step.heading)
        if self._scale and (variance := self._scale.add(distance.estimated, distance.reported)):
            self._grow(variance)
        if distance.suspects and abs(distance.estimated) > PARAMETERS.still_m:
            self.note_slip()
            self._cover_small_map()
        if self.inliers.is_dense and not (self._measures_travel or distance.suspects):
            direction = cmath.phase(distance.estimated)
            travel = Travel(direction, distance.reported, distance.reported_turn)
            self.add_travel(travel, abs(distance.estimated))

    @property
    def is_contradicted(self) -> bool:
        """Whether the sensor and the odometry seem to disagree altogether, proven or not."""
        yaw = abs(self.mounting.suspected_yaw)
        opposite = self._turns.suspects or self._parallax.suspects
        return opposite or self._unseen_travels > 0 or yaw > PARAMETERS.learnable_rad

    def _contradiction(self) -> Finding | None:
        if self._carried:
            return Finding("view_changed")
        if self._unseen_travels > 1:
            return Finding("odometry_still")
        misaligned = self.mounting.finding
        if misaligned and abs(misaligned.value) > PARAMETERS.learnable_rad:
            return self._turns.finding or misaligned
        return self._turns.finding or self._parallax.finding

    def _slip(self) -> Finding | None:
        if self._spun_m > PARAMETERS.spun_alarm_m:
            return Finding("odometry_too_far")
        # Either sign alone shows on sound drives too.
        twice_suspected = self.distance.suspects and self._turnover.suspects
        if twice_suspected and not (self.distance.finding or self._senses_depth):
            return Finding("unreported_motion")
        rescaled, since_m = self._rescaled
        lately = rescaled if since_m < PARAMETERS.rescaled_message_m else None
        finding = self.distance.finding or lately or self.scale_and_aim.scale_finding
        return None if self.is_contradicted else finding

    def _scale_is_unknown(self) -> bool:
        lasting = self.distance.disagreement_m > PARAMETERS.lasting_disagreement_m
        return lasting and self.distance.finding is not None and not self._senses_depth

    def _lack_of_support(self, landmark_count: Callable[[], int]) -> Finding | None:
        blind_m = self._blind.real
        if self._low_share_m > 2 * PARAMETERS.low_share_m:
            return Finding("outliers")
        if blind_m > PARAMETERS.no_map_m and landmark_count() < 2:
            return Finding("no_map")
        return Finding("few_inliers") if blind_m > PARAMETERS.unsupported_alarm_m else None

    def _drive_blind(self, step: Step) -> None:
        before = self._blind
        self._blind = after = before + complex(abs(step.odometry_shift), abs(step.odometry_turn))
        if after.real > PARAMETERS.blind_grace_m:
            heading_sigma = 0.0 if step.by_gyro else PARAMETERS.blind_heading_sigma
            self._grow(
                PARAMETERS.blind_distance_sigma**2 * (after.real**2 - before.real**2),
                heading_sigma**2 * (abs(after) ** 2 - abs(before) ** 2) / 4,
            )

    def _drive_unmeasured(self, seconds: float) -> None:
        """The odometry is stuck and the sensor has failed, so the robot may move in any way."""
        before, self._stuck_s = self._stuck_s, self._stuck_s + seconds
        squares = self._stuck_s**2 - before**2
        self._grow(*(squares * rate**2 for rate in PARAMETERS.unmeasured_rate_sigmas))

    def _add_gross_error(self, step: Step) -> None:
        """Neither the sensor nor the odometry can be preferred, so all of the motion is in doubt.
        The deviations grow linearly."""
        distance = max(abs(step.shift), abs(step.odometry_shift))
        if self._unseen_travels:
            distance = max(distance, PARAMETERS.failed_speed_m_s * step.seconds)
        turn = abs(step.turn - step.odometry_turn)
        known = self._error.covariance_at(self._position)
        position_sigma = max(math.sqrt(abs(known[0, 0] + known[1, 1])) / 2, PARAMETERS.stretch_m)
        yaw_sigma = max(math.sqrt(abs(known[2, 2])), PARAMETERS.turn_window_rad)
        self._grow(distance * position_sigma, turn * yaw_sigma if yaw_sigma < math.pi else 0.0)

    def _cover_scale(self) -> None:
        distance = self.distance
        if self._senses_depth or not distance.suspects:
            self._scale_sigma = self._stretch_sigma = 0.0
            return
        most = abs(distance.ratio - 1) / max(distance.ratio, 1.0)
        scale = min(PARAMETERS.scale_sigma_per_m * distance.disagreement_m, most)
        scale = max(scale, self._scale_sigma)
        # Landmarks of both scales hold the pose, so its error grows with the path, any way.
        stretch = max(scale * distance.disagreement_m / 2, self._stretch_sigma)
        growth = stretch**2 - self._stretch_sigma**2
        yaw_growth = PARAMETERS.blind_heading_sigma**2 * growth
        self._grow(growth, yaw_growth, scale**2 - self._scale_sigma**2)
        self._scale_sigma, self._stretch_sigma = scale, stretch

    def _cover_small_map(self) -> None:
        """A slip moves all of a few landmarks, so none of them can tell the error later."""
        few = self._newest_serials[-1] < PARAMETERS.sparse_observations
        if few and not (self._map_is_moved or self._senses_depth or self.inliers.is_dense):
            self._error.add_everywhere(PARAMETERS.hidden_motion_sigmas[0] ** 2 / 2)
            self._map_is_moved = True

    def _cover_misalignment(self) -> None:
        """An estimator that learns the yaw as a crab angle turns its whole path by that much."""
        variance = min(abs(self.mounting.suspected_yaw), PARAMETERS.learnable_rad) ** 2
        if variance > self._axes_variance:
            self._grow(0.0, (variance - self._axes_variance) / 4)
            self._axes_variance = variance

    def _grow(
        self, position_variance: float, yaw_variance: float = 0.0, scale_variance: float = 0.0
    ) -> None:
        if self._quiet_m > PARAMETERS.settling_m:  # the fault began before it showed
            blind = self._blind.real > 0
            self._error.close_region(self._newest_serials[-1 if blind else 0])
        self._quiet_m = 0.0
        self._drift = self._drift[0] + position_variance, self._drift[1] + yaw_variance
        self._error.add(self._position, position_variance, yaw_variance, scale_variance)

    def _follow_regions(self) -> None:
        if self._median_serial is not None and self._quiet_m > PARAMETERS.settling_m:
            self._error.enter_region(self._median_serial, self._newest_serials[-1])
            self._unchecked = False
        self._median_serial = None
