"""The direction of travel from two views, with no map and no wheels."""

import math

import numpy as np
import pytest

from robot_runtime.geometry.se2 import wrap
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.vision.mirror.egomotion import solve_egomotion


def views(seed, direction, distance, rotation, outliers=0.0):
    random = np.random.default_rng(seed)
    level = random.uniform(1.5, 5, 100) * np.exp(1j * random.uniform(0, math.tau, 100))
    points = np.column_stack([level.real, level.imag, random.uniform(-0.7, 1.5, 100)])
    travel = distance * np.array([math.cos(direction), math.sin(direction), 0.02])
    later = (points - travel) @ rotation_from_vector(np.array(rotation))
    moving = random.random(100) < outliers
    later[moving] += random.normal(0, 0.2, (moving.sum(), 3))
    rays = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in (points, later)]
    return rays[0], rays[1] + random.normal(0, 0.001, (100, 3))


@pytest.mark.parametrize("degrees", [0, 10, 90, 180, -135])
def test_the_direction_is_found_among_outliers_while_the_robot_turns_and_sways(degrees):
    direction = math.radians(degrees)
    motion = solve_egomotion(*views(degrees % 7, direction, 0.3, (0.015, -0.01, 0.3), 0.25))
    assert abs(wrap(motion.direction - direction)) < math.radians(1.5)
    assert motion.turn == pytest.approx(0.3, abs=0.005)


def test_a_turn_on_the_spot_has_no_direction():
    motion = solve_egomotion(*views(1, 0.0, 0.0, (0.0, 0.0, -0.4), 0.25))
    assert motion.direction is None
    assert motion.turn == pytest.approx(-0.4, abs=0.002)


def test_rays_that_fit_no_motion_give_none():
    assert solve_egomotion(*views(2, 0.0, 0.3, (0.0, 0.0, 0.0), 1.0)) is None
    assert solve_egomotion(np.zeros((0, 3)), np.zeros((0, 3))) is None
