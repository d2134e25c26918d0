"""What the wheel model lets a filter learn."""

from collections import Counter

import numpy as np
import pytest

from robot_runtime.estimation.core.ekf import YAW, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import ROBOT_SIZE, TURN_SCALE, WheelPredictor
from robot_runtime.geometry.se2 import compose, exp
from robot_runtime.messages import Odometry


@pytest.mark.parametrize(("turn_rate", "expected"), [(0.0, 0.0), (0.6, -0.1)])
def test_turns_teach_the_turn_scale_and_a_straight_drive_does_not(turn_rate, expected):
    random, odometry, state = np.random.default_rng(0), OdometryBuffer(Counter()), Gaussian(6)
    robot, reported, heading = WheelPredictor(state, odometry, 0.25), (0.0, 0.0, 0.0), 0.0
    robot.learn_calibration()
    for step in range(3000):
        turn = 0.04 * turn_rate * np.sin(step / 50)
        heading += turn
        reported = compose(reported, exp((0.02, 0.0, turn / 0.9 + random.normal(0, 0.003))))
        odometry.add(Odometry(0.04 * step, *reported))
        if step % 3 == 0:
            robot.advance(0.04 * step)
            cross = state.covariance[YAW, :ROBOT_SIZE].copy()
            gain = cross / (cross[YAW] + 0.005**2)
            state.mean[:ROBOT_SIZE] += gain * (random.normal(heading, 0.005) - state.mean[YAW])
            state.covariance[:ROBOT_SIZE, :ROBOT_SIZE] -= np.outer(gain, cross)
    assert state.mean[TURN_SCALE] == pytest.approx(expected, abs=0.02)
