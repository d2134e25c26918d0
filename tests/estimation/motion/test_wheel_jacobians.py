"""The wheel model's Jacobian and noise, against numerical ones."""

import numpy as np
import pytest
from numerics import numerical_jacobian

from robot_runtime.estimation.motion.parameters import PARAMETERS
from robot_runtime.estimation.motion.wheels import ROBOT_SIZE, integrate
from robot_runtime.geometry.se2 import compose, exp

SLIP = PARAMETERS.slip_variances
pytestmark = pytest.mark.parametrize("seed", range(5))


def wheel_rows(twists):
    poses = [(0.0, 0.0, 0.0)]
    for twist in twists:
        poses.append(compose(poses[-1], exp(tuple(twist))))
    return np.column_stack([0.04 * np.arange(len(poses)), poses, np.zeros((len(poses), 2))])


def test_motion(seed):
    random = np.random.default_rng(seed)
    rows = wheel_rows(random.normal([0.03, 0, 0.02], [0.01, 0.002, 0.01], (30, 3)))
    robot = np.append(random.uniform(-3, 3, 3), random.normal(0, 0.05, ROBOT_SIZE - 3))
    expected = numerical_jacobian(lambda at: integrate(at, SLIP, rows, rows[2], 1.01)[0], robot)
    # The chord of one step shortens with its turn, by less than the Jacobian bothers with.
    assert integrate(robot, SLIP, rows, rows[2], 1.01)[1] == pytest.approx(expected, abs=2e-4)


def test_motion_noise_is_that_of_slipping_wheels(seed):
    random, twists = np.random.default_rng(seed), np.tile([0.05, 0.0, 0.04], (20, 1))
    sigmas = np.sqrt(SLIP * (0.05 + np.array([1, 1, 3]) * 0.04))
    ends = [wheel_rows(random.normal(twists, sigmas))[-1, 1:4] for _ in range(1500)]
    rows = wheel_rows(twists)
    noise = integrate(np.zeros(ROBOT_SIZE), SLIP, rows, rows[0], rows[-1, 0])[2]
    assert np.linalg.eigvals(
        np.linalg.solve(noise, np.cov(np.transpose(ends)))
    ).real == pytest.approx(np.ones(3), abs=0.2)
