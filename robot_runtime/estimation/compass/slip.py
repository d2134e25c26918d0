"""Learns from the walls how much the wheels' heading slips."""

import math

from robot_runtime.estimation.compass.directions import Direction
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, WheelPredictor

# In metres of effort: the stretches that are compared, what the first guess counts for, and memory.
SHORTEST, LONGEST, PRIOR, MEMORY = 1.0, 8.0, 0.5, 20.0
SKID = 16.0  # χ² beyond which a stretch says no more of how the wheels usually slip


class SlipLearner:
    """Compares the turn that the walls show over each stretch with that of the wheels."""

    def __init__(self, robot: WheelPredictor) -> None:
        self._robot, self._configured = robot, float(robot.slip[YAW])
        self._squares, self._effort = PRIOR * self._configured, PRIOR
        self._direction: Direction | None = None
        self._began = self._residual = self._variance = 0.0

    def note(self, direction: Direction, residual: float, variance: float) -> None:
        """The walls put the heading this far from the filter's."""
        robot = self._robot
        effort = robot.odometer + METRES_PER_RADIAN[YAW] * robot.turned - self._began
        if direction is self._direction and effort < LONGEST:
            if effort < SHORTEST:
                return
            square = (residual - self._residual) ** 2 - variance - self._variance
            kept = math.exp(-effort / MEMORY)
            self._squares *= kept
            self._squares += min(max(square, 0.0), SKID * robot.slip[YAW] * effort)
            self._effort = kept * self._effort + effort
            ratio = self._squares / self._effort / self._configured
            robot.slip[YAW] = self._configured * min(
                max(ratio, MOTION.least_slip_ratio), MOTION.most_slip_ratio
            )
        self._direction, self._residual, self._variance = direction, residual, variance
        self._began += effort

    def corrected(self, turn: float) -> None:
        """The filter's heading has been changed by this much."""
        self._residual -= turn
