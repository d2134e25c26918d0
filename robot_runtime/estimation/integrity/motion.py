"""Weighs the estimate's motion against the odometry's, whose turns are the gyro's if there is one.

Their difference is the sum of the estimator's corrections, which is its innovation in the pose.
"""

import math

from robot_runtime.estimation.integrity.evidence import Finding, Step
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.estimation.integrity.votes import SignVotes


class DistanceTest:
    """A cumulative sum (CUSUM) of the difference in distance, over windows of equal length."""

    def __init__(self) -> None:
        self.estimated = self.reported = 0j  # the last window's shifts
        self.reported_turn = 0.0
        self.disagreement_m = 0.0  # driven by the estimate since the sum was last zero
        self.ratio = 1.0  # of the estimate's distance to the odometry's, over that drive
        self._window = Step(0.0, 0j, 0.0, 0j, 0.0)
        self._innovation = self._innovation_variance = 0.0  # summed over the window
        self._distances = 0.0, 0.0  # the estimate's and the odometry's, over that drive
        self._excess_m = 0.0  # negative where the odometry reports more
        self._scatter = PARAMETERS.first_scatter
        self._last_difference = 0.0
        self._windows = 0
        self._alarmed = False
        self._stuck = False  # in a window of this disagreement

    @property
    def suspects(self) -> bool:
        return abs(self._excess_m) > PARAMETERS.suspect_excess_m

    @property
    def difference(self) -> float:
        """The estimate's distance less the odometry's, in this disagreement."""
        return self._distances[0] - self._distances[1]

    @property
    def finding(self) -> Finding | None:
        if not self._alarmed:
            return None
        if self._excess_m < 0:
            return Finding("odometry_too_far", self.ratio)
        return Finding("odometry_still" if self._stuck else "odometry_too_short", self.ratio)

    def add(self, step: Step, dense: bool) -> bool:
        """Returns whether the step completes a window. `dense` says that many inliers made it."""
        if not step.shift and abs(step.odometry_shift) < PARAMETERS.creep_m_s * step.seconds:
            return False
        arm_motion = PARAMETERS.unknown_arm_m * abs(step.odometry_turn)
        if max(abs(step.shift), abs(step.odometry_shift)) < arm_motion:
            return False
        self._innovation += step.innovation[0]
        self._innovation_variance += step.innovation[1]
        window = self._window
        self._window = window = Step(
            window.seconds + step.seconds,
            window.shift + step.shift,
            window.turn + step.turn,
            window.odometry_shift + step.odometry_shift,
            window.odometry_turn + step.odometry_turn,
        )
        if max(abs(window.shift), abs(window.odometry_shift)) < PARAMETERS.window_m:
            return False
        self._window = Step(0.0, 0j, 0.0, 0j, 0.0)
        self.estimated, self.reported = window.shift, window.odometry_shift
        self.reported_turn = window.odometry_turn
        estimated, reported = abs(self.estimated), abs(self.reported)
        implied = self._distance_by_innovations(reported) if dense else reported
        self._weigh(max(estimated, implied, key=lambda each: abs(each - reported)), reported, dense)
        return True

    def _distance_by_innovations(self, reported: float) -> float:
        """An estimator that trusts the odometry moves its landmarks instead of the robot. Its
        innovations then keep one sign, while its distance stays the odometry's."""
        total, variance = self._innovation, self._innovation_variance
        self._innovation = self._innovation_variance = 0.0
        if variance <= 0:
            return reported
        sigmas = math.copysign(1.0, self.reported.real) * total / math.sqrt(variance)
        return reported * math.exp(PARAMETERS.slip_per_innovation_sigma * sigmas)

    def _weigh(self, estimated: float, reported: float, dense: bool) -> None:
        length = max(estimated, reported)
        difference = (estimated - reported) / length
        tolerance = max(PARAMETERS.tolerance, PARAMETERS.tolerance_scatters * self._scatter)
        most = tolerance + PARAMETERS.max_window_excess
        sign = math.copysign(1.0, self._excess_m or difference)
        beyond = min(sign * difference, most) - tolerance
        weight = 1.0 if dense or beyond < 0 else PARAMETERS.sparse_window_weight
        excess = abs(self._excess_m) + weight * beyond * length
        if excess > 0:
            self._excess_m = sign * min(excess, PARAMETERS.max_excess_m)
            self._distances = self._distances[0] + estimated, self._distances[1] + reported
            self.disagreement_m += estimated
            self.ratio = self._distances[0] / max(self._distances[1], 1e-3)
        else:
            self._excess_m = self.disagreement_m = 0.0
            self._distances = 0.0, 0.0
        self._alarmed = self.suspects and (self._alarmed or excess > PARAMETERS.alarm_excess_m)
        self._stuck = excess > 0 and (self._stuck or reported < PARAMETERS.still_ratio * estimated)
        if not self._alarmed:
            self._windows += 1
            rate = 1 / min(self._windows + 4, PARAMETERS.scatter_windows)
            # The change between windows holds no steady slip. A sparse view's own errors last.
            change = (difference - self._last_difference) / math.sqrt(2) if dense else difference
            self._scatter += (min(abs(change), 2 * tolerance) - self._scatter) * rate
        self._last_difference = difference


class TurnTest:
    """Finds turns that the odometry reports the other way, or not at all within one frame."""

    def __init__(self) -> None:
        self._estimated = self._reported = 0.0
        self._votes = SignVotes()
        self._recent_turn = 0.0  # the odometry's largest in the last few frames

    @property
    def suspects(self) -> bool:
        return self._votes.balance < 0

    @property
    def finding(self) -> Finding | None:
        return Finding("opposite_turns") if self._votes.proves_opposite else None

    def add(self, step: Step) -> float:
        """Returns the step's abrupt turn, if it has one."""
        self._vote(step)
        self._recent_turn = max(abs(step.odometry_turn), self._recent_turn / 2)
        unreported = step.turn - step.odometry_turn
        explained = PARAMETERS.abrupt_turn_share * self._recent_turn
        abrupt = abs(unreported) > PARAMETERS.abrupt_turn_rad + explained
        return unreported if abrupt and step.seconds < PARAMETERS.abrupt_turn_s else 0.0

    def _vote(self, step: Step) -> None:
        self._estimated += step.turn
        self._reported += step.odometry_turn
        smaller, larger = sorted((abs(self._estimated), abs(self._reported)))
        if smaller > PARAMETERS.turn_window_rad:
            self._votes.add(self._estimated, self._reported)
        elif larger < 4 * PARAMETERS.turn_window_rad:
            return
        self._estimated = self._reported = 0.0
