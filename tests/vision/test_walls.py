import math

import numpy as np
import pytest
from corridors import closed, world_of

from robot_runtime.estimation.compass.directions import folded
from robot_runtime.simulation.laser import POSITION, scan_of
from robot_runtime.vision.laser import scan_turn
from robot_runtime.vision.laser.scan_turn import unreported_turn
from robot_runtime.vision.laser.walls import wall_directions

ROOM = world_of([closed([-3 - 2j, 5 - 2j, 5 + 3j, -3 + 3j])])


def scan(world, yaw=0.0, x=0.0, seed=0):
    """From a laser at (x, 0)."""
    place = x - POSITION[0] * np.exp(1j * yaw)
    pose = np.array([place.real, place.imag, yaw])
    return scan_of(world, 0.0, pose, np.random.default_rng(seed), None)


def directions(each):
    return wall_directions(each.ranges, each.first_angle, each.angle_step)


def test_a_room_gives_its_direction_with_an_honest_variance():
    misfits = []
    for seed, yaw in enumerate(np.linspace(-3, 3, 100)):
        angle, variance, support, share, curved = directions(scan(ROOM, yaw, seed=seed))[0]
        assert support > 5 and share > 0.9 and not curved
        misfits.append(folded(angle + yaw) ** 2 / variance)
    assert 0.5 < np.mean(misfits) < 2


def test_a_laser_that_sweeps_clockwise_gives_the_same():
    each = scan(ROOM, 0.3)
    backwards = wall_directions(each.ranges[::-1].copy(), -each.first_angle, -each.angle_step)
    assert backwards[0, 0] == pytest.approx(-0.3, abs=2e-3)


@pytest.mark.parametrize("radius", [25, -60, 150])
def test_a_bending_corridor_is_curved(radius):
    along = np.exp(1j * np.linspace(-1, 25, 100) / radius)
    sides = [closed(1j * radius - 1j * (radius + side) * along)[:-1] for side in (-1.2, 1.2)]
    assert directions(scan(world_of(sides)))[0, 4] == 1


def test_the_kernels_agree_with_plain_python():
    first, second = scan(ROOM, 0.3), scan(ROOM, 0.4, 0.1)
    beams = first.first_angle, first.angle_step
    assert np.allclose(wall_directions.py_func(first.ranges, *beams), directions(first))
    arguments = first.ranges, second.ranges, *beams, 0.1, 0.0, 0.05
    assert np.allclose(scan_turn._fit.py_func(*arguments), scan_turn._fit(*arguments))


@pytest.mark.parametrize("reported", [0.15, 0.0, -0.15])
def test_a_turn_is_found_even_if_the_wheels_tell_the_wrong_way(reported):
    first, second = scan(ROOM), scan(ROOM, 0.2, 0.15, seed=1)
    beams = first.first_angle, first.angle_step
    lack = unreported_turn(first.ranges, second.ranges, *beams, (reported, 0.0, 0.05))
    assert lack == pytest.approx(0.15, abs=0.01)


@pytest.mark.parametrize("value", [math.nan, math.inf, 0.0, -1.0, 4.0, 1e300])
@pytest.mark.parametrize("count", [0, 1, 7, 361])
def test_ranges_that_are_all_alike_tell_no_turn_and_no_building(value, count):
    ranges = np.full(count, value)
    assert unreported_turn(ranges, ranges, -1.57, 0.0087, (0.0, 0.0, 0.0)) is None
    assert (wall_directions(ranges, -1.57, 0.0087)[:, 2] < 3).all()
