import math

import numpy as np
import pytest
from corridors import closed, outline_from, world_of

from robot_runtime.estimation.compass.directions import WallObservation
from robot_runtime.geometry.right_angles import fold
from robot_runtime.simulation.laser import scan_of
from robot_runtime.vision.laser import outline, segments, walls
from robot_runtime.vision.laser.outline import outline_of, surface_points

ROOM = world_of([closed([-3 - 2j, 5 - 2j, 5 + 3j, -3 + 3j])])
ORIGIN = (0.0, 0.0, 0.0)


def observations(traced):
    return [WallObservation(*each) for each in walls.wall_directions(traced)]


def test_a_room_gives_its_direction_with_an_honest_variance():
    chi_squares = []
    for seed, yaw in enumerate(np.linspace(-3, 3, 100)):
        best = observations(outline_from(ROOM, (0, 0, yaw), seed))[0]
        assert best.support > 5 and not best.curved
        chi_squares.append(fold(best.angle + yaw) ** 2 / best.range_variance)
    assert 0.5 < np.mean(chi_squares) < 2


@pytest.mark.parametrize("sense", [1, -1])
def test_normals_face_the_laser_whichever_way_it_sweeps(sense):
    scan = scan_of(ROOM, 0.0, np.zeros(3), np.random.default_rng(0), None)
    angles = sense * scan.first_angle, sense * scan.angle_step
    traced = outline_of(scan.ranges[::sense].copy(), *angles, (0.2, 0.0, 0.0))
    x, y, *normal = surface_points(traced).T
    far_wall = (x > 4.9) & (np.abs(y) < 1.5)
    assert 20 < far_wall.sum() <= 30
    assert np.abs(np.transpose(normal)[far_wall] - (-1, 0)).max() < 0.1
    assert observations(traced)[0].angle == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("radius", [25, -60, 150])
def test_a_bending_corridor_is_curved(radius):
    along = np.exp(1j * np.linspace(-1, 25, 100) / radius)
    sides = [closed(1j * radius - 1j * (radius + side) * along)[:-1] for side in (-1.2, 1.2)]
    assert observations(outline_from(world_of(sides), ORIGIN))[0].curved


def test_the_kernels_agree_with_plain_python(monkeypatch):
    def extract():
        traced = outline_from(ROOM, (0, 0, 0.3))
        return surface_points(traced), walls.wall_directions(traced)

    compiled = extract()
    for module in (outline, segments, walls):
        for name, kernel in list(vars(module).items()):
            if hasattr(kernel, "py_func"):
                monkeypatch.setattr(module, name, kernel.py_func)
    assert all(map(np.allclose, compiled, extract()))


@pytest.mark.parametrize("value", [math.nan, math.inf, 0.0, -1.0, 4.0, 1e300])
@pytest.mark.parametrize("count", [0, 1, 7, 361])
def test_ranges_that_are_all_alike_show_no_building(value, count):
    traced = outline_of(np.full(count, value), -1.57, 0.0087, ORIGIN)
    assert np.isfinite(surface_points(traced)).all()
    assert all(each.support < 3 for each in observations(traced))
