"""The last few seconds of odometry, cleaned: it never jumps, and can be read at any stamp."""

import math
from collections import Counter
from typing import Protocol

import numpy as np

from robot_runtime.compiled import Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.motion.parameters import PARAMETERS
from robot_runtime.estimation.motion.series import RateWindow, Series
from robot_runtime.geometry.se2 import (
    Triple,
    between,
    compose,
    driven,
    exp,
    log,
    wrap,
)
from robot_runtime.messages import Odometry, Velocity

# A row is a stamp, a pose with unwrapped yaw, the seconds so far in which motion was guessed, and
# the variance so far of the turns that a gyro gave. Where that does not grow, the wheels gave them.
Row = tuple[float, float, float, float, float, float]
TIME, X, Y, YAW, GUESSED, GYRO_VARIANCE = range(6)
BEFORE_START: Row = (-math.inf, 0.0, 0.0, 0.0, 0.0, 0.0)


class TurnSensor(Protocol):
    """A gyro, as the motion model uses it. Times are on the wheels' clock."""

    def steer(self, start: float, end: float) -> tuple[float, float] | None:
        """The turn of the wheels' newest step and its variance, or None to leave it to them."""

    def heading_slip(self) -> float | None:
        """The wheels' heading variance per metre, once it is learnt against the gyro."""

    def turn(self, start: float, end: float) -> tuple[float, float] | None:
        """The turn and its variance, if the gyro is trusted and has measured all of it."""

    def tilted(self, start_from_end: Matrix, start: float, end: float) -> Matrix:
        """This motion, with the roll and pitch that were measured."""


@inlined
def pose_in(row: Row | Vector) -> Triple:
    return row[X], row[Y], row[YAW]


@borrowing
def first_row_from(rows: Matrix, time: float) -> int:
    """The index of the first row at or after `time`. numba's own search is slow to compile."""
    low, high = 0, rows.shape[0]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle, TIME] < time else (low, middle)
    return low


@kernel
def row_at(rows: Matrix, time: float) -> Row:
    """Interpolated along an arc. It rests before the first row, and extrapolates after the last."""
    index = min(first_row_from(rows, time), rows.shape[0] - 1)
    if index == 0:
        return time, rows[0, X], rows[0, Y], rows[0, YAW], rows[0, GUESSED], rows[0, GYRO_VARIANCE]
    before, after = rows[index - 1], rows[index]
    share = min((time - before[TIME]) / (after[TIME] - before[TIME]), 4.0)
    forward, sideways, turn = log(between(pose_in(before), pose_in(after)))
    x, y, yaw = driven(pose_in(before), (share * forward, share * sideways, share * turn))
    guessed = before[GUESSED] + min(share, 1.0) * (after[GUESSED] - before[GUESSED])
    variance = before[GYRO_VARIANCE] + share * (after[GYRO_VARIANCE] - before[GYRO_VARIANCE])
    return time, x, y, yaw, guessed, variance


@borrowing
def yaw_at(rows: Matrix, time: float) -> float:
    """Cheaper than `row_at`. It needs two rows, and extrapolates beyond either end."""
    after = min(max(first_row_from(rows, time), 1), rows.shape[0] - 1)
    before = after - 1
    share = (time - rows[before, TIME]) / (rows[after, TIME] - rows[before, TIME])
    return float(rows[before, YAW] + share * (rows[after, YAW] - rows[before, YAW]))


class OdometryBuffer:
    """Takes odometry as it comes, and counts in `rejected` what it skips or bridges.

    `turn_scale` and `delay` are as configured. The buffer's turns are already scaled. The delay
    is for those who look up a frame's stamp in it. Learnt values come on top of both.
    With a `gyro` the rows have its turns, and only `wheels` has the wheels' own.
    """

    def __init__(self, rejected: Counter[str], turn_scale: float = 1.0, delay: float = 0.0) -> None:
        self._rejected = rejected
        self.turn_scale = turn_scale
        self.delay = delay
        self._rows, self._count = np.empty((1024, len(BEFORE_START))), 0
        self.last = BEFORE_START
        self.gyro: TurnSensor | None = None
        self.wheels = Series(4)  # sums of the turn, the way forward, the distance and guessed time
        self.travel = 0.0  # metres plus radians so far
        self.period = 0.0  # the usual time between samples
        self.coasting = False  # the last row is a guess
        self.aided = True  # another sensor follows the robot while the wheels are silent or stale
        self._by_wheels: Triple = (0.0, 0.0, 0.0)  # the last row's pose, had there been no gyro
        self._measured = (-math.inf, self._by_wheels)  # the same at the last accepted sample
        self._stamp = -math.inf  # of the last accepted sample
        self._leapt: Odometry | None = None  # far ahead, and held until another stamp confirms it
        self._missed = 0.0  # s of driving that the samples rejected since then stand for
        self._reported: Triple | None = None  # in the wheels' own frame
        self._rate: Triple = (0.0, 0.0, 0.0)
        self._recent = RateWindow()
        self._holding = False  # the rate is a Velocity sample's, not a guess
        self._stalled = 0.0  # s of a repeated pose, whose motion may yet be reported
        self._speed_before_stall = 0.0

    @property
    def rows(self) -> Matrix:
        return self._rows[: self._count]

    @property
    def time(self) -> float:
        """The stamp of the last row."""
        return self.last[TIME]

    @property
    def measuring(self) -> bool:
        """Whether samples are arriving."""
        return self.period > 0 and not self.coasting

    def pose_at(self, time: float) -> Triple:
        """odom_from_robot."""
        return pose_in(self.last if time == self.last[TIME] else row_at(self.rows, time))

    def wheel_turn(self, start: float, end: float) -> float | None:
        """The wheels' own turn, with no gyro and nothing learnt. None if any of it is a guess."""
        turn, _, _, guessed = self.wheels.change(start, end)
        return turn if self.wheels.covers(start, end) and not guessed else None

    def add(self, sample: Odometry | Velocity) -> bool:
        """Whether the buffer grew."""
        if isinstance(sample, Velocity):
            values: Triple = (sample.forward, 0.0, self.turn_scale * sample.turn)
        else:
            values = (sample.x, sample.y, sample.yaw)
        if problem := self._problem(sample, values):
            self._rejected[f"odometry.{problem}"] += 1
            self._missed += self.period
            return False
        return self._accept(sample, values)

    def _accept(self, sample: Odometry | Velocity, values: Triple) -> bool:
        self._leapt = None
        elapsed, grows = sample.time - self._stamp, sample.time > self.last[TIME]
        if isinstance(sample, Velocity):
            self.coast(sample.time)
            self._rate = values
        elif self._reported is None or (self.coasting and (self.aided or not grows)):
            # The filter has used the guess and the camera has corrected it: go on from there.
            self._bridge(sample.time)
        else:
            self._follow(sample.time, between(self._reported, values), values)
        if elapsed < PARAMETERS.stamp_leap_s:
            self.period += (elapsed - self.period) * (0.1 if self.period else 1.0)
        self._holding = isinstance(sample, Velocity)
        self._reported = None if self._holding else values
        self._stamp = sample.time
        self.coasting = False
        self._missed = 0.0
        self._measured = (self.last[TIME], self._by_wheels)
        return grows

    def interrupt(self) -> None:
        """The next sample will not tell how far the robot has moved since the last."""
        self._reported, self._holding = None, False

    def coast(self, time: float) -> None:
        """Extend the buffer to `time` with no news from the wheels."""
        leapt = self._leapt
        if leapt and abs(time - leapt.time) < PARAMETERS.coast_s:  # another sensor's stamp agrees
            self._accept(leapt, (leapt.x, leapt.y, leapt.yaw))
        if time <= self.last[TIME]:
            return
        self.coasting = True
        if not self._count:
            self._append(time, (0.0, 0.0, 0.0), 0.0)
            return
        start = self.last[TIME]
        if self._holding:
            moving = time - start
            stale_from = max(start, self._stamp + PARAMETERS.held_velocity_s)
            guessed = max(time - stale_from, 0.0) if any(self._rate) else 0.0
        else:
            moving = max(min(time, self._stamp + PARAMETERS.coast_s) - start, 0.0)
            guessed = time - start
        # Rows stay under a radian apart, so that the arc between two is never ambiguous.
        pieces = min(1 + int(abs(self._rate[2]) * moving), 1000)
        (speed, slide, turn_rate), seconds = self._rate, moving / pieces
        twist = speed * seconds, slide * seconds, wrap(turn_rate * seconds)
        for left in range(pieces - 1, -1, -1):
            self._append(time - (time - start) * left / pieces, twist, guessed / pieces)

    def _bridge(self, time: float) -> None:
        """Reach a sample that does not tell the motion since the last."""
        if time - self.last[TIME] > max(PARAMETERS.coast_s, 2 * self.period):
            self._rate = (0.0, 0.0, 0.0)  # coasting it all at once would be a jump
            self._recent.clear()
        hidden = self._missed - (time - self._stamp)  # by a clock that stepped back
        if hidden > 0 and self._count:
            guessed = self.last[GUESSED] + hidden * max(hidden, 1.0)
            self.last = (self.time, *pose_in(self.last), guessed, self.last[GYRO_VARIANCE])
        self.coast(time)

    def _problem(self, sample: Odometry | Velocity, values: Triple) -> str | None:
        if not math.isfinite(sample.time + sum(values)):
            return "not_finite"
        if sample.time <= self._stamp:
            return "repeated_stamp" if sample.time == self._stamp else "backward_stamp"
        if isinstance(sample, Velocity):
            if (
                abs(sample.forward) > PARAMETERS.max_speed_m_s
                or abs(sample.turn) > PARAMETERS.max_turn_rate_rad_s
            ):
                return "impossible_speed"
        elif self._count and sample.time > self.last[TIME] + PARAMETERS.stamp_leap_s:
            earlier, self._leapt = self._leapt, sample
            if not (earlier and 0 < sample.time - earlier.time < PARAMETERS.longest_period_s):
                return "leaping_stamp"
        return None

    def _follow(self, time: float, step: Triple, reported: Triple) -> None:
        step, elapsed = (step[0], step[1], wrap(step[2])), time - self._measured[0]
        # Stamps from a serial line bunch up, so a short interval proves nothing.
        span, guessed = max(elapsed, self.period), 0.0
        if self._is_jump(step, reported, span):
            if not self._ends_stall(step, reported, span):
                self._reset(time, step, span)
                return
            self._rejected["odometry.stall"] += 1
            elapsed = span = span + self._stalled
            if self.aided:  # the other sensor has seen this motion, and must be free to undo it
                guessed = min(math.hypot(*step), span)
        if reported == self._reported:
            if not self._stalled:
                self._speed_before_stall = math.hypot(*self._rate[:2])
            self._stalled = min(self._stalled + elapsed, PARAMETERS.longest_stall_s)
        else:  # the backlog may come in a few samples
            self._stalled = self._stalled / 2 if self._stalled > span / 2 else 0.0
        forward, sideways, turn = log(step)
        twist = forward, sideways, turn * self.turn_scale
        speed, slide, turn_rate = self._recent.rates_after(twist, elapsed)
        self._rate = (speed, slide, turn_rate)
        if self.coasting:  # the guessed part of the step is in the buffer already
            twist = log(between(self._by_wheels, compose(self._measured[1], exp(twist))))
        self._append(time, twist, guessed)

    def _is_jump(self, step: Triple, reported: Triple, span: float) -> bool:
        """Whether the robot cannot have made this step in `span` seconds."""
        speed, turn_rate = math.hypot(*self._rate[:2]), abs(self._rate[2]) / self.turn_scale
        distance, turn = math.hypot(*step[:2]), abs(step[2])
        too_far = distance > 0.1 + min(2 * speed + 2 + 3 * span, PARAMETERS.max_speed_m_s) * span
        too_sharp = (
            turn > 0.1 + min(2 * turn_rate + 3 + 5 * span, PARAMETERS.max_turn_rate_rad_s) * span
        )
        # A restart near the origin is a small jump, but it lands where a restart does.
        at_origin = (
            math.hypot(*reported[:2]) <= speed * span and abs(reported[2]) <= turn_rate * span
        )
        abrupt = distance > 0.01 + 3 * speed * span or turn > 0.01 + 3 * turn_rate * span
        return too_far or too_sharp or (at_origin and abrupt)

    def _ends_stall(self, step: Triple, reported: Triple, span: float) -> bool:
        """Whether a jump is the motion of the seconds in which the reported pose stood still."""
        if not self._stalled or max(map(abs, reported)) < PARAMETERS.near_origin:
            return False
        seconds = self._stalled + span
        farthest = (self._speed_before_stall + PARAMETERS.stall_speed_m_s) * seconds
        return (
            math.hypot(*step[:2]) < farthest
            and abs(step[2]) < PARAMETERS.stall_turn_rate_rad_s * seconds
        )

    def _reset(self, time: float, step: Triple, span: float) -> None:
        self._rejected["odometry.reset"] += 1
        self._bridge(time)
        # The robot may just be fast, which the next step will show.
        if math.hypot(*step[:2]) < PARAMETERS.max_speed_m_s * span:
            self._rate = (self._rate[0] + (step[0] / span - self._rate[0]) / 8, *self._rate[1:])

    def _append(self, time: float, twist: Triple, guessed: float) -> None:
        if time <= self.last[TIME]:
            return
        if self._count == len(self._rows):
            first = max(
                int(np.searchsorted(self.rows[:, TIME], self.last[TIME] - PARAMETERS.buffer_s)) - 1,
                0,
            )
            kept = self.rows[first:]
            self._rows, self._count = np.empty((2 * len(kept) + 1024, kept.shape[1])), len(kept)
            self._rows[: len(kept)] = kept
        last, variance = self.last, 0.0
        forward, sideways, turn = twist
        distance = math.hypot(forward, sideways)
        is_on_wheels = self._by_wheels == (pose := pose_in(last))
        self._by_wheels = driven(self._by_wheels, twist)
        self.wheels.accumulate(time, (turn, forward, distance, guessed))
        if self.gyro and (steered := self.gyro.steer(last[TIME], time)):
            turn, variance = steered
            is_on_wheels = False
        x, y, yaw = self._by_wheels if is_on_wheels else driven(pose, (forward, sideways, turn))
        self.last = (time, x, y, yaw, last[GUESSED] + guessed, last[GYRO_VARIANCE] + variance)
        self.travel += distance + abs(turn)
        self._rows[self._count] = self.last
        self._count += 1
