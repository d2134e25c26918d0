"""Warnings of settings that do not fit the robot. They change no pose."""

import math

from robot_runtime.configuration.estimator import LONGEST_DELAY
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.turn_match import TurnMatch
from robot_runtime.messages import Odometry, Velocity

# Seconds beyond the configured delay. An estimate must pass the first, and two deviations
# nearer to zero it must still pass the second. Many a sound camera is nearly that late.
NOTABLE, TOLERATED = 0.09, 0.075
BENT = 0.02  # s of doubt
MOTORS_LAG = 0.3  # s by which a robot may follow its commands
COMMANDED, SPEEDS_REMEMBERED = 0.1, 1000  # the share of speeds that repeat, and of how many
RESTING = 0.03  # m/s or rad/s: a sensor's bias repeats too
PAUSE = 0.095  # s between looks: a faster sensor turns too little from frame to frame
LASTING = 1.0  # s for which a fault must show before it is told
RETOLD = 0.3  # the share by which a fault's size must change for new words
CALIBRATE = "run `robot-runtime calibrate drive`"


class SetupDiagnostics:
    """Holds the warnings, and judges the delay that a filter has learnt."""

    def __init__(self, configuration: Configuration, path: OdometryBuffer) -> None:
        self._sensor, self._path = configuration.sensor, path
        self._since: dict[str, float] = {}
        self._standing: dict[str, float] = {}  # the size at which each was told
        self._told: dict[str, str] = {}
        self._speeds, self._heard, self._repeats = (0.0, 0.0), 0, 0.0

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(self._told[kind] for kind in self._standing)

    @property
    def past_problems(self) -> tuple[str, ...]:
        return tuple(self._told.values())

    def observe_wheels(self, sample: Odometry | Velocity) -> None:
        """Measured speeds seldom repeat, so those that often do are commands."""
        if isinstance(sample, Velocity) and math.hypot(sample.forward, sample.turn) > RESTING:
            speeds = sample.forward, sample.turn
            self._heard = min(self._heard + 1, SPEEDS_REMEMBERED)
            self._repeats += ((speeds == self._speeds) - self._repeats) / self._heard
            self._speeds = speeds

    def check_delay(self, time: float, delay: float, sigma: float) -> None:
        """`delay` is the whole of it, with what is configured."""
        self._note_lateness(time, delay - self._path.delay, sigma)

    def check_match(self, time: float, match: TurnMatch | None) -> None:
        """The match is of stamps less the configured delay."""
        if match is None:
            self.pause("time")
        else:
            # A wrong centre bends the turn that is seen.
            doubt = BENT if "centre" in self._standing else 0.0
            self._note_lateness(time, match.delay, match.sigma + doubt)

    def _note_lateness(self, time: float, late: float, sigma: float) -> None:
        """`late` is the delay beyond the configured one."""
        excess = abs(late) - (MOTORS_LAG if late > 0 and self._repeats > COMMANDED else 0.0)
        if excess > NOTABLE and excess - 2 * sigma > TOLERATED:
            self.suspect("time", time, late, self._of_lateness(late))
        elif excess < TOLERATED or "time" not in self._standing:
            self.clear("time")

    def suspect(self, kind: str, time: float, size: float, words: str) -> None:
        """The words stay as they are while the size does, since each change is logged."""
        lasted = time - self._since.setdefault(kind, time)
        told = self._standing.get(kind, math.inf)
        if lasted >= LASTING and abs(size - told) > RETOLD * abs(size):
            self._standing[kind], self._told[kind] = size, words

    def pause(self, kind: str) -> None:
        """There is no evidence either way, so a warning that stands goes on standing."""
        self._since.pop(kind, None)

    def clear(self, kind: str) -> None:
        self.pause(kind)
        self._standing.pop(kind, None)

    def _of_lateness(self, late: float) -> str:
        frames = "bearings" if self._sensor == "bearings" else "camera's frames"
        setting, size = f"{self._sensor}.delay", round(abs(late), 2)
        cure = f"Add {size:g} to {setting}" if late > 0 else f"Take {size:g} from {setting}"
        if size > LONGEST_DELAY:
            cure = "It may be more. Stamp both on one clock"
        elif self._sensor == "omni":
            cure += f", or {CALIBRATE}"
        return (
            f"there is a time offset against the wheels: the {frames} are stamped about "
            f"{1e3 * size:.0f} ms {'later' if late > 0 else 'earlier'} than configured. {cure}"
        )
