"""The wheels' recent path, cleaned: it never jumps, and it can be read at any stamp."""

import math
from collections import Counter

import numpy as np

from robot_runtime.compiled import Matrix, kernel
from robot_runtime.geometry.se2 import (
    Triple,
    between,
    compose,
    exp,
    log,
    wrap,
)
from robot_runtime.messages import Odometry, Velocity

# A row is time, x, y, unwrapped yaw, and the seconds so far in which the motion was a guess.
Row = tuple[float, float, float, float, float]

FASTEST = 30.0  # m/s: more is not a ground robot's speed
FASTEST_TURN = 12.0  # rad/s
LEAP = 10.0  # s: a stamp this far ahead is believed only when the next one agrees
COAST = 0.5  # s for which the last speed is a better guess than rest
HELD = 2.0  # s after which a held velocity is in doubt
REMEMBERED = 6.0  # s
LONGEST_STALL = 4.0  # s for which a repeated pose may be a stale reading and not a stop
BRISK_SPEED, BRISK_TURN = 1.0, 1.5  # m/s and rad/s that any robot may reach during a stall
NEAR_ORIGIN = 0.1  # metres and radians from zero, where restarted odometry is first heard


@kernel
def row_at(rows: Matrix, time: float) -> Row:
    """Interpolated along an arc. Before the first row it rests; after the last it carries on."""
    index = min(np.searchsorted(rows[:, 0], time), rows.shape[0] - 1)
    if index == 0:
        return time, rows[0, 1], rows[0, 2], rows[0, 3], rows[0, 4]
    a, b = rows[index - 1], rows[index]
    share = min((time - a[0]) / (b[0] - a[0]), 4.0)
    start = (a[1], a[2], a[3])
    twist = log(between(start, (b[1], b[2], b[3])))
    x, y, yaw = compose(start, exp((share * twist[0], share * twist[1], share * twist[2])))
    return time, x, y, yaw, a[4] + min(share, 1.0) * (b[4] - a[4])


class OdometryBuffer:
    """Takes odometry as it comes, and counts in `rejected` what it skips or bridges.

    `turn_scale` and `delay` are as configured. The path's turns are already scaled; the delay is
    for those who look up a frame's stamp in it. What is learnt comes on top of both.
    """

    def __init__(self, rejected: Counter[str], turn_scale: float = 1.0, delay: float = 0.0) -> None:
        self._rejected, self.turn_scale, self.delay = rejected, turn_scale, delay
        self._rows, self._count = np.empty((1024, 5)), 0
        self.last: Row = (-math.inf, 0.0, 0.0, 0.0, 0.0)
        self.period = 0.0  # the usual time between samples
        self.coasting = False  # the last row is a guess
        self.aided = True  # another sensor follows the robot while the wheels are silent or stale
        self._measured = self.last  # the row of the last accepted sample
        self._stamp = -math.inf  # of the last accepted sample
        self._leapt_to = math.inf
        self._missed = 0.0  # s of driving that the samples rejected since then stand for
        self._reported: Triple | None = None  # in the wheels' own frame
        self._rate: Triple = (0.0, 0.0, 0.0)
        self._holding = False  # the rate is a Velocity sample's, not a guess
        self._stalled = 0.0  # s of a repeated pose, whose motion may yet be reported
        self._speed_before_stall = 0.0

    @property
    def rows(self) -> Matrix:
        return self._rows[: self._count]

    def add(self, sample: Odometry | Velocity) -> bool:
        """Whether the path grew."""
        if isinstance(sample, Velocity):
            values: Triple = (sample.forward, 0.0, self.turn_scale * sample.turn)
        else:
            values = (sample.x, sample.y, sample.yaw)
        if problem := self._problem(sample, values):
            self._rejected[f"odometry.{problem}"] += 1
            self._missed += self.period
            return False
        elapsed, grows = sample.time - self._stamp, sample.time > self.last[0]
        if isinstance(sample, Velocity):
            self.coast(sample.time)
            self._rate = values
        elif self._reported is None or (self.coasting and (self.aided or not grows)):
            # The filter has used the guess and the camera has corrected it: go on from there.
            self._bridge(sample.time)
        else:
            self._follow(sample.time, between(self._reported, values), values)
        if elapsed < LEAP:
            self.period += (elapsed - self.period) * (0.1 if self.period else 1.0)
        self._holding = isinstance(sample, Velocity)
        self._reported = None if self._holding else values
        self._stamp, self.coasting, self._missed = sample.time, False, 0.0
        self._measured = self.last
        return grows

    def interrupt(self) -> None:
        """The next pose will not tell how far the robot has moved since the last."""
        self._reported = None

    def coast(self, time: float) -> None:
        """Extend the path to `time` with no news from the wheels."""
        if time <= self.last[0]:
            return
        self.coasting = True
        if not self._count:
            self._append(time, (0.0, 0.0, 0.0), 0.0)
            return
        start = self.last[0]
        if self._holding:
            moving = time - start
            doubt = max(time - max(start, self._stamp + HELD), 0.0) if any(self._rate) else 0.0
        else:
            moving, doubt = max(min(time, self._stamp + COAST) - start, 0.0), time - start
        # Rows stay under a radian apart, so that the arc between two is never ambiguous.
        pieces = min(1 + int(abs(self._rate[2]) * moving), 1000)
        forward, sideways, turn = (rate * moving / pieces for rate in self._rate)
        for left in reversed(range(pieces)):
            step = exp((forward, sideways, wrap(turn)))
            self._append(time - (time - start) * left / pieces, step, doubt / pieces)

    def _bridge(self, time: float) -> None:
        """Reach a sample that does not tell the motion since the last."""
        if time - self.last[0] > max(COAST, 2 * self.period):
            self._rate = (0.0, 0.0, 0.0)  # coasting it all at once would be a jump
        hidden = self._missed - (time - self._stamp)  # by a clock that stepped back
        if hidden > 0 and self._count:
            self.last = (*self.last[:4], self.last[4] + hidden * max(hidden, 1.0))
        self.coast(time)

    def _problem(self, sample: Odometry | Velocity, values: Triple) -> str | None:
        if not math.isfinite(sample.time + sum(values)):
            return "not_finite"
        if sample.time <= self._stamp:
            return "repeated_stamp" if sample.time == self._stamp else "backward_stamp"
        if isinstance(sample, Velocity):
            if abs(sample.forward) > FASTEST or abs(sample.turn) > FASTEST_TURN:
                return "impossible_speed"
        elif self._count and sample.time > self.last[0] + LEAP:
            agreed, self._leapt_to = 0 < sample.time - self._leapt_to < LEAP, sample.time
            if not agreed:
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
            span += self._stalled
            if self.aided:  # the other sensor has seen this motion, and must be free to undo it
                guessed = min(math.hypot(*step), span)
        if reported == self._reported:
            if not self._stalled:
                self._speed_before_stall = math.hypot(*self._rate[:2])
            self._stalled = min(self._stalled + elapsed, LONGEST_STALL)
        else:  # the backlog may come in a few samples
            self._stalled = self._stalled / 2 if self._stalled > span / 2 else 0.0
        forward, sideways, turn = log(step)
        if self.turn_scale != 1:
            turn *= self.turn_scale
            step = exp((forward, sideways, turn))
        self._rate = (forward / span, sideways / span, turn / span)
        if self.coasting:  # the guessed part of the step is in the path already
            step = between(self.last[1:4], compose(self._measured[1:4], step))
        self._append(time, step, guessed)

    def _is_jump(self, step: Triple, reported: Triple, span: float) -> bool:
        """Whether the robot cannot have made this step in `span` seconds."""
        speed, turn_rate = math.hypot(*self._rate[:2]), abs(self._rate[2]) / self.turn_scale
        distance, turn = math.hypot(*step[:2]), abs(step[2])
        too_far = distance > 0.1 + min(2 * speed + 2 + 3 * span, FASTEST) * span
        too_sharp = turn > 0.1 + min(2 * turn_rate + 3 + 5 * span, FASTEST_TURN) * span
        # A restart near the origin is a small jump, but it lands where a restart does.
        at_origin = (
            math.hypot(*reported[:2]) <= speed * span and abs(reported[2]) <= turn_rate * span
        )
        abrupt = distance > 0.01 + 3 * speed * span or turn > 0.01 + 3 * turn_rate * span
        return too_far or too_sharp or (at_origin and abrupt)

    def _ends_stall(self, step: Triple, reported: Triple, span: float) -> bool:
        """Whether a jump is the motion of the seconds in which the reported pose stood still."""
        if not self._stalled or max(map(abs, reported)) < NEAR_ORIGIN:
            return False
        seconds = self._stalled + span
        farthest = (self._speed_before_stall + BRISK_SPEED) * seconds
        return math.hypot(*step[:2]) < farthest and abs(step[2]) < BRISK_TURN * seconds

    def _reset(self, time: float, step: Triple, span: float) -> None:
        self._rejected["odometry.reset"] += 1
        self._bridge(time)
        if math.hypot(*step[:2]) < FASTEST * span:  # it may just be fast: the next step will tell
            self._rate = (self._rate[0] + (step[0] / span - self._rate[0]) / 8, *self._rate[1:])

    def _append(self, time: float, step: Triple, doubt: float) -> None:
        if time <= self.last[0]:
            return
        if self._count == len(self._rows):
            first = max(int(np.searchsorted(self.rows[:, 0], self.last[0] - REMEMBERED)) - 1, 0)
            kept = self.rows[first:]
            self._rows, self._count = np.empty((2 * len(kept) + 1024, 5)), len(kept)
            self._rows[: len(kept)] = kept
        self.last = (time, *compose(self.last[1:4], step), self.last[4] + doubt)
        self._rows[self._count] = self.last
        self._count += 1
