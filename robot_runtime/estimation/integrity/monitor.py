"""Judges a pose by tests that stand apart from its estimator.

At the first sign of a fault the covariance is widened. Once a fault is proven it becomes a finding,
and lowers the verdict.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.integrity.calibration import Excitation
from robot_runtime.estimation.integrity.evidence import Finding, Inliers, Step, Travel
from robot_runtime.estimation.integrity.inflation import CovarianceInflation
from robot_runtime.estimation.integrity.inliers import InlierTest
from robot_runtime.estimation.integrity.motion import DistanceTest, TurnTest
from robot_runtime.estimation.integrity.mounting import MountingTest
from robot_runtime.estimation.integrity.parallax import ParallaxTest
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.estimation.integrity.scale import ScaleTest
from robot_runtime.estimation.integrity.scale_and_aim import ScaleAndAimTest
from robot_runtime.estimation.integrity.turnover import TurnoverTest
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
        self._carried = False
        self._turns = TurnTest()
        self._parallax = ParallaxTest()
        self._scale = ScaleTest() if holds_scale else None
        self._rescaled = Finding("rescaled"), math.inf  # and the metres since
        self._inflation = CovarianceInflation()
        self._senses_depth = senses_depth
        self._measures_travel = measures_travel
        self._proven_twist = 0.0
        self._twist_variance = 0.0  # of the twists that have been learnt
        self._low_share_m = 0.0
        self._spun_m = 0.0  # that the estimate has moved since the sensor last did
        self._unseen_travels = 0  # in a row, which neither the odometry nor the estimate made

    def add_inliers(self, stamp: float, inliers: Inliers) -> None:
        self.inliers.add(stamp, inliers)
        if not (self._measures_travel or self._senses_depth):
            self._parallax.add(inliers)
        if self._turnover.add(inliers):
            self.note_slip()
        self._inflation.see(inliers.serials.tolist())

    @property
    def is_sparse(self) -> bool:
        return self._turnover.is_sparse

    def supports(self, stamp: float) -> bool:
        return self.inliers.supports(stamp) and self._low_share_m < PARAMETERS.low_share_m

    def add_step(self, stamp: float, position: complex, step: Step, measured: bool) -> None:
        """`measured` says that the sensor has followed the step, with no jump by the map."""
        driven = max(abs(step.shift), abs(step.odometry_shift))
        self._inflation.drive(position, driven)
        self._turnover.drive(driven)
        self._parallax.drive(step.odometry_shift.real)
        self._rescaled = self._rescaled[0], self._rescaled[1] + driven
        self._low_share_m = self._low_share_m + driven if self.inliers.share_is_low else 0.0
        if not (measured and self.supports(stamp)):
            self._inflation.cover_blind_step(step)
        else:
            self._inflation.end_blind_drive()
        if measured:
            self._compare(stamp, step)
        elif (finding := self.distance.finding) and finding.cause == "odometry_still":
            self._inflation.cover_unmeasured_time(step.seconds)
        if self.is_contradicted:
            self._inflation.cover_contradicted_step(step, self._unseen_travels > 0)

    def add_travel(self, travel: Travel, estimated_m: float) -> None:
        """The sensor has clearly moved, and the estimate has by `estimated_m`."""
        self._spun_m = 0.0
        if abs(travel.odometry_shift) >= PARAMETERS.least_stretch_m:
            self._unseen_travels = 0
            self._proven_twist += self.mounting.add(travel)
            self._inflation.cover_misalignment(self.mounting.suspected_yaw)
        elif math.hypot(abs(travel.odometry_shift), travel.odometry_turn) < PARAMETERS.still_m:
            followed = estimated_m > PARAMETERS.still_m and self.excitation.has_driven
            self._unseen_travels = 0 if followed else self._unseen_travels + 1

    def note_slip(self) -> None:
        """The robot has not moved as its odometry says."""
        if self.is_sparse and not self._senses_depth:
            self._inflation.cover_hidden_motion()

    def note_carry(self) -> None:
        """The estimator has dropped its few landmarks, and goes on from where it last was."""
        if self.excitation.has_driven:
            self._inflation.cover_carry()
            self._carried = True

    def note_rest(self, estimated_m: float) -> None:
        """The sensor has clearly not moved, and the estimate has by `estimated_m`. Before it knows
        any depth, an estimator believes wheels that spin."""
        self._unseen_travels = 0
        if estimated_m > PARAMETERS.least_stretch_m:
            before, self._spun_m = self._spun_m, self._spun_m + estimated_m
            self._inflation.cover((self._spun_m**2 - before**2) / 4)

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
        self._inflation.cover(self._scale.position_variance)
        self._inflation.error.add_everywhere(self._scale.earlier_variance)
        self._rescaled = Finding("rescaled", self._scale.ratio), 0.0
        self._scale, self.distance = ScaleTest(), DistanceTest()
        return True

    def take_drift(self) -> tuple[float, float] | None:
        """The variances of position and yaw that faults have added, once they are notable."""
        is_blind = self._inflation.blind.real > 0 and not self.is_contradicted
        return self._inflation.take_drift() if self.verdict == "sound" or is_blind else None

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
            self._inflation.follow_regions()

    def covariance(self, position: tuple[float, ...]) -> Matrix | None:
        """To add to the estimate's x, y and yaw, if there is any."""
        heading_variance = self._twist_variance + self.mounting.suspected_twist**2
        position_variance = self._scale.position_variance if self._scale else 0.0
        if not (self._inflation.error or heading_variance or position_variance):
            return None
        covariance = self._inflation.error.covariance_at(complex(*position[:2]))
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
        self._inflation.end_window()
        if distance.suspects and not self._senses_depth:
            self._inflation.cover_disagreement(distance.ratio, distance.disagreement_m)
        else:
            self._inflation.end_disagreement()
        if self._senses_depth and not self.mounting.suspected_twist:
            self.scale_and_aim.add(distance, step.heading)
        if self._scale and (variance := self._scale.add(distance.estimated, distance.reported)):
            self._inflation.cover(variance)
        if distance.suspects and abs(distance.estimated) > PARAMETERS.still_m:
            self.note_slip()
            if not (self._senses_depth or self.inliers.is_dense):
                self._inflation.cover_small_map()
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
        blind_m = self._inflation.blind.real
        if self._low_share_m > 2 * PARAMETERS.low_share_m:
            return Finding("outliers")
        if blind_m > PARAMETERS.no_map_m and landmark_count() < 2:
            return Finding("no_map")
        return Finding("few_inliers") if blind_m > PARAMETERS.unsupported_alarm_m else None
