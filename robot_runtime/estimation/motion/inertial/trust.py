"""The gyro must prove itself in turns before it is used, and loses that trust when contradicted.

Wheels slip and freeze, so alone they can prove a gyro but hardly refute it. The camera can do both,
unless the gyro and the wheels agree against it.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Vector
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS
from robot_runtime.estimation.motion.inertial.windows import Window


class _Turn(NamedTuple):
    """Windows in a row, summed. A sensor that missed any of them has NaN."""

    seconds: float
    roll: float
    pitch: float
    gyro: float
    wheels: float
    camera: float
    rate_change: float


class GyroTrust:
    """Each clear turn is a vote."""

    def __init__(self) -> None:
        self.trusted = False
        self.proven = False  # it has been trusted at some time
        self._credit = 0
        self._camera_objects = False  # in its last vote
        self._open = np.zeros(len(_Turn._fields))
        # Of the last turns: the gyro's three angles over the reference's, and whether they agreed.
        self._recent: deque[tuple[Vector, bool]] = deque(maxlen=PARAMETERS.turns_remembered)
        self._lean_sums = np.zeros(4)  # of the three angles and the seconds, times the turn

    @property
    def refuted(self) -> bool:
        return self._credit < 0

    def lean(self, biases: list[float]) -> tuple[float, float]:
        """The robot's z along the unit's x and y, since that is the axis of its turns."""
        x, y, squares, seconds = self._lean_sums.tolist()
        weight = squares + PARAMETERS.lean_prior_rad2
        return (x - biases[0] * seconds) / weight, (y - biases[1] * seconds) / weight

    def misreading(self) -> Vector | None:
        """What a refuted gyro reads on its three axes when the robot turns by one radian."""
        if not self.refuted or sum(not agreed for _, agreed in self._recent) < PARAMETERS.proof:
            return None
        return np.asarray(np.median([ratio for ratio, agreed in self._recent if not agreed], 0))

    def judge(self, window: Window, bias: float) -> bool:
        """Returns False if the window contradicts the gyro."""
        gyro, wheels, camera = window.gyro, window.wheels, window.camera
        if gyro is None or gyro.flat_s or (self.trusted and gyro.unmeasured_s):
            self._open[:] = 0.0
            return True
        self._open += (
            window.seconds,
            gyro.roll,
            gyro.pitch,
            gyro.turn - bias * window.seconds,
            wheels.turn if wheels else math.nan,
            math.nan if camera is None else camera.item(5),
            window.rates[1] - window.rates[0],
        )
        turn = _Turn(*self._open.tolist())
        reference = turn.wheels if math.isnan(turn.camera) else turn.camera
        clear = max(abs(turn.gyro), abs(reference)) > PARAMETERS.clear_turn_rad
        if clear or math.isnan(reference) or turn.seconds > PARAMETERS.longest_turn_s:
            self._open[:] = 0.0
        vote = self._vote(turn) if clear and not math.isnan(reference) else 0
        if vote:
            self._count(vote, turn, reference)
        return vote >= 0

    def _vote(self, turn: _Turn) -> int:
        agreement = 2 if abs(turn.gyro) > PARAMETERS.large_turn_rad else 1
        if math.isnan(turn.camera):
            return self._vote_of_wheels(turn, agreement)
        if _agree(turn.gyro, turn.camera, turn.rate_change):
            self._camera_objects = False
            return agreement
        if _agree(turn.gyro, turn.wheels, 0.0) and not _agree(turn.wheels, turn.camera, 0.0):
            return 0
        if not (math.isnan(turn.wheels) or _may_be_wheels(turn.camera, turn.wheels)):
            return 0  # no two agree
        self._camera_objects = True
        return -PARAMETERS.contradiction

    def _vote_of_wheels(self, turn: _Turn, agreement: int) -> int:
        if abs(turn.wheels) < PARAMETERS.clear_turn_rad / 2:  # they may be frozen
            return 0
        if _may_be_wheels(turn.gyro, turn.wheels):
            return 0 if self._camera_objects else agreement
        opposed = turn.gyro * math.copysign(1.0, turn.wheels) < -PARAMETERS.clear_turn_rad
        return -1 if opposed or not self.proven else 0

    def _count(self, vote: int, turn: _Turn, reference: float) -> None:
        angles = np.array([turn.roll, turn.pitch, turn.gyro])
        if vote > 0:
            self._lean_sums += np.append(angles, turn.seconds) * turn.gyro
            x, y, squares, _ = self._lean_sums.tolist()
            if math.hypot(x, y) > math.tan(math.radians(PARAMETERS.largest_lean_deg)) * squares:
                # In the first turns, rocking or a ramp may pass for a lean.
                vote = -1 if squares > PARAMETERS.lean_prior_rad2 else 0
        self._credit = min(max(self._credit + vote, -PARAMETERS.proof), PARAMETERS.most_credit)
        if self.trusted and self._credit < PARAMETERS.proof - 1:
            self.trusted, self._credit = False, -PARAMETERS.proof
        elif self._credit >= PARAMETERS.proof and not self.trusted:
            self.trusted = self.proven = True
            self._credit = PARAMETERS.most_credit
        if vote and abs(reference) > PARAMETERS.clear_turn_rad / 2:
            self._recent.append((angles / reference, vote > 0))


def _agree(turn: float, other: float, rate_change: float) -> bool:
    tolerance = PARAMETERS.tolerance_rad + PARAMETERS.tolerance_share * abs(other)
    return abs(turn - other) < tolerance + PARAMETERS.tolerance_s * abs(rate_change)


def _may_be_wheels(turn: float, reported: float) -> bool:
    """Whether wheels that do not slip could report this for that turn."""
    low, high = sorted(ratio * reported for ratio in PARAMETERS.wheel_ratios)
    return low - PARAMETERS.tolerance_rad < turn < high + PARAMETERS.tolerance_rad
