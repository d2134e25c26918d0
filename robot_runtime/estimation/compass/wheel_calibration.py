"""Learns the wheels' turn scale, drift and slip from the turns that scan matching measures."""

import numpy as np

from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.motion.wheels import (
    DRIFT,
    METRES_PER_RADIAN,
    TURN_SCALE,
    WheelPredictor,
    adapted_slip,
)
from robot_runtime.geometry.se2 import Triple, log

TURN_CALIBRATION = slice(TURN_SCALE, DRIFT + 1)
_INDICES = np.array([[TURN_SCALE, DRIFT]])


class WheelCalibrator:
    """Compares the two turns over each stretch of matched scans. They matter once scans fail."""

    def __init__(self, robot: WheelPredictor) -> None:
        self._robot = robot
        self.restart(0.0)

    def restart(self, yaw: float) -> None:
        """Begin a stretch at this heading in the local map."""
        self._first_yaw = yaw
        self._turn = self._forward = self._effort = 0.0

    def add(self, wheel_step: Triple, yaw: float) -> None:
        """The wheels' step since the last scan, and the matched heading after it."""
        forward, _, turn = log(wheel_step)
        self._turn += turn
        self._forward += forward
        self._effort += abs(forward) + METRES_PER_RADIAN.item(YAW) * abs(turn)
        if self._effort > PARAMETERS.calibration_effort_m:
            self._learn(yaw - self._first_yaw)
            self.restart(yaw)

    def _learn(self, measured_turn: float) -> None:
        state, slip = self._robot.state, self._robot.wheel_slip
        jacobian = np.array([self._turn, self._forward])
        residual = measured_turn - self._turn - jacobian @ state.mean[TURN_CALIBRATION]
        noise = slip.variances[YAW] * self._effort
        covariance = state.covariance[TURN_CALIBRATION, TURN_CALIBRATION]
        chi_square = residual**2 / (jacobian @ covariance @ jacobian + noise)
        # A stretch with a skid in it counts as if it lay on the gate.
        noise *= max(chi_square / PARAMETERS.gate_chi_square, 1.0)
        state.update(_INDICES, jacobian[None], np.array([residual]), np.array([noise]), True)
        slip.variances[YAW] = adapted_slip(
            slip.variances[YAW], slip.configured[YAW], chi_square, PARAMETERS.slip_rate
        )
