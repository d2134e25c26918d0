"""Notices that the wheels have missed a turn, or made one up, where no wall would show it."""

import math
from collections import deque

import numpy as np

from robot_runtime.estimation.compass.difference import GATE, fuse_against, spread_against
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.wheels import ROBOT_SIZE, TURN_SCALE, WheelPredictor

WINDOW = 2.0  # s
PLAIN = math.radians(5.0)  # of disagreement within it: less is left to the walls
DISTRUST = 30.0  # travel after a skid, in which the scans check each step of the wheels
MATCHED, PER_METRE, SKID_ERROR = math.radians(0.5), math.radians(4.0), 0.2  # of a turn from scans
EARLIER = ROBOT_SIZE  # where the state keeps the heading at the last scan
_COPY = np.array([YAW]), np.ones((1, 1)), np.zeros((1, 1))


class SkidWatch:
    """Sums what the heading lacks of the turns between scans. Sound wheels are left alone."""

    def __init__(self, robot: WheelPredictor) -> None:
        self._robot = robot
        self._steps: deque[tuple[float, float, float]] = deque()  # time, the lack, wheels' turn
        self._until = -math.inf  # the travel at which the wheels are trusted again
        self.episodes = 0

    @property
    def _travel(self) -> float:
        return self._robot.odometer + self._robot.turned

    @property
    def trusted(self) -> bool:
        """Whether the wheels have not skidded of late."""
        return self._travel > self._until

    def note(self, lack: float, turn: float, distance: float) -> float:
        """The scans show `lack` more than this step's `turn`. Returns the heading's change."""
        state, time, steps = self._robot.state, self._robot.row[0], self._steps
        while steps and steps[0][0] < time - WINDOW:
            steps.popleft()
        steps.append((time, lack, turn))
        total, turned = sum(step[1] for step in steps), sum(step[2] for step in steps)
        trusted, before = self.trusted, float(state.mean[YAW])
        # A wrong turn scale is no skid.
        allowed = PLAIN + 3 * math.sqrt(state.covariance[TURN_SCALE, TURN_SCALE]) * abs(turned)
        if abs(total) > allowed:
            self._until, self.episodes = self._travel + DISTRUST, self.episodes + 1
            steps.clear()
            if trusted:
                state.mean[YAW] += total
                state.covariance[YAW, YAW] += (SKID_ERROR * total) ** 2
        if not trusted:
            self._fuse(lack, MATCHED**2 + (PER_METRE * distance) ** 2)
        return float(state.mean[YAW]) - before

    def corrected(self, turn: float) -> None:
        """By the walls. A large turn mends an older error than any here."""
        if not self.trusted:
            return
        if abs(turn) > PLAIN / 2:
            self._steps.clear()
        else:
            self._steps.append((self._robot.row[0], -turn, 0.0))

    def mark(self) -> None:
        """This scan is done, and the next will be compared with it."""
        state = self._robot.state
        state.assign(EARLIER, state.mean[YAW : YAW + 1].copy(), *_COPY)

    def _fuse(self, lack: float, variance: float) -> None:
        state = self._robot.state
        if lack**2 > GATE * (spread_against(state, EARLIER) + variance):
            state.covariance[YAW, YAW] += lack**2
        # Over one step, jitter in the stamps would pass for an error in the turn scale.
        fuse_against(state, EARLIER, lack, variance, calibrates=False)
