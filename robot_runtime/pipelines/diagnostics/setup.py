"""Holds the warnings about the robot's setup, and checks the sensor's delay."""

import math

from robot_runtime.configuration.estimator import LONGEST_DELAY
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.turn_match import TurnMatch
from robot_runtime.messages import Odometry, Velocity
from robot_runtime.pipelines.diagnostics.parameters import PARAMETERS

CALIBRATE = "run `robot-runtime calibrate drive`"


class SetupDiagnostics:
    """The warnings, one for each kind of fault. A suspicion becomes a warning when it lasts."""

    def __init__(self, configuration: Configuration, odometry: OdometryBuffer) -> None:
        self._sensor = configuration.sensor
        self._odometry = odometry
        self._suspected_since: dict[str, float] = {}
        self._active: dict[str, float] = {}  # the size at which each fault was reported
        self._messages: dict[str, str] = {}
        self._last_speeds = (0.0, 0.0)
        self._speed_count = 0
        self._repeated_share = 0.0
        self.learnt_offset = 0.0  # the estimator's own, which may be the first sign of a change
        self._learnt_is_proven = False  # it has agreed with the match
        self._offset = 0.0  # beyond the configured delay, while it is clear and matters

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(self._messages[kind] for kind in self._active)

    @property
    def past_problems(self) -> tuple[str, ...]:
        return tuple(self._messages.values())

    @property
    def lead(self) -> float:
        """The seconds by which frames are stamped too early, which the wheels have to catch up."""
        return max(-self._offset, 0.0)

    @property
    def offset_sigma(self) -> float:
        """Of a pose's stamp: where two clocks disagree, either may be the wrong one."""
        return abs(self._offset) / 2

    def suspect(self, kind: str, time: float, size: float, message: str) -> None:
        """The message changes only when the fault's `size` does, since each change is logged."""
        lasted = time - self._suspected_since.setdefault(kind, time)
        change = abs(size - self._active.get(kind, math.inf))
        if lasted >= PARAMETERS.lasting_s and change > PARAMETERS.reworded_share * abs(size):
            self._active[kind] = size
            self._messages[kind] = message

    def pause(self, kind: str) -> None:
        """There is no evidence either way: a suspicion ends, but an active warning stays."""
        self._suspected_since.pop(kind, None)

    def clear(self, kind: str) -> None:
        self.pause(kind)
        self._active.pop(kind, None)

    def observe_wheels(self, sample: Odometry | Velocity) -> None:
        """Measured speeds seldom repeat, so speeds that often do are commands."""
        if not isinstance(sample, Velocity):
            return
        speeds = sample.forward, sample.turn
        if math.hypot(*speeds) > PARAMETERS.resting_speed:
            self._speed_count = min(self._speed_count + 1, PARAMETERS.speeds_remembered)
            repeated = 1.0 if speeds == self._last_speeds else 0.0
            self._repeated_share += (repeated - self._repeated_share) / self._speed_count
            self._last_speeds = speeds

    def check_delay(self, time: float, delay: float, sigma: float) -> None:
        """`delay` is a filter's estimate, which includes the configured delay."""
        self.learnt_offset = delay - self._odometry.delay
        self._check_offset(time, self.learnt_offset, sigma)

    def check_match(self, time: float, match: TurnMatch | None) -> None:
        """The match is of stamps less the configured delay."""
        if match is None or match.sigma > PARAMETERS.vague_delay_s:
            self.pause("time")
        else:
            extra = PARAMETERS.wrong_centre_sigma_s if "centre" in self._active else 0.0
            apart = abs(self.learnt_offset - match.delay)
            self._learnt_is_proven |= apart < PARAMETERS.agreeing_delays_s
            self._learnt_is_proven &= match.scale > 0  # a mirrored image teaches a filter any delay
            # The match looks only now and then, so the estimator follows a change sooner.
            if (
                self._learnt_is_proven
                and abs(self.learnt_offset) > abs(match.delay) + PARAMETERS.tolerated_delay_s
            ):
                self._check_offset(time, self.learnt_offset, extra)
            else:  # the match takes parallax for a turn, so a proven estimator widens its sigma
                extra += self._learnt_is_proven * apart / 2
                self._check_offset(time, match.delay, match.sigma + extra)

    def _check_offset(self, time: float, offset: float, sigma: float) -> None:
        """`offset` is the delay beyond the configured one."""
        excess = abs(offset)
        if offset > 0 and self._repeated_share > PARAMETERS.commanded_share:
            excess -= PARAMETERS.motor_lag_s
        tolerated = PARAMETERS.tolerated_delay_s
        if excess > PARAMETERS.notable_delay_s and excess - 2 * sigma > tolerated:
            self.suspect("time", time, offset, self._offset_message(offset))
        elif excess < tolerated or "time" not in self._active:
            self.clear("time")
        # Stamps are seldom early, so frames that lead are a sign of wheels that lag.
        leads = offset + 2 * sigma < -PARAMETERS.notable_lead_s
        unlearnt = abs(offset - self.learnt_offset) - 2 * sigma > PARAMETERS.notable_lead_s
        self._offset = offset if leads or unlearnt or "time" in self._suspected_since else 0.0

    def _offset_message(self, offset: float) -> str:
        frames = "bearings" if self._sensor == "bearings" else "camera's frames"
        setting = f"{self._sensor}.delay"
        size = round(abs(offset), 2)
        hint = f"Add {size:g} to {setting}" if offset > 0 else f"Take {size:g} from {setting}"
        if size > LONGEST_DELAY:
            hint = "It may be more. Stamp both on one clock"
        elif self._sensor == "omni":
            hint += f", or {CALIBRATE}"
        return (
            f"there is a time offset against the wheels: the {frames} are stamped about "
            f"{1e3 * size:.0f} ms {'later' if offset > 0 else 'earlier'} than configured. {hint}"
        )
