import math

import numpy as np
import pytest
from corridors import closed, outline_from, world_of
from numerics import numerical_jacobian

from robot_runtime.estimation.compass import local_map
from robot_runtime.estimation.compass.local_map import LocalMap
from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.estimation.compass.scan_matching import match_scan
from robot_runtime.estimation.compass.scan_odometry import local_pose
from robot_runtime.vision.laser.outline import surface_points

ROOM = world_of([closed([-3 - 2j, 5 - 2j, 5 + 3j, -3 + 3j])])
CORRIDOR = world_of([closed([-90 - 1j, 90 - 1j, 90 + 1j, -90 + 1j])])
ROUND_ROOM = world_of([closed(4 * np.exp(1j * np.linspace(0, math.tau, 200, endpoint=False)))])
ORIGIN = (0.0, 0.0, 0.0)


def points_from(world, pose, seed=0):
    return surface_points(outline_from(world, pose, seed))


def map_of(world, seed=1000):
    mapped = LocalMap()
    mapped.add(points_from(world, ORIGIN, seed), ORIGIN)
    return mapped


def matched(world, pose, predicted, seed=0):
    scan = points_from(world, pose, seed)
    return match_scan(map_of(world, seed + 1000), scan, [predicted], np.zeros(3), [])


def test_the_hash_grid_finds_what_a_full_search_does():
    random = np.random.default_rng(0)

    def scattered(count):
        places = random.uniform(-2, 2, (count, 2)) + random.choice([0.0, 25.6], (count, 1))
        angles = random.uniform(0, math.tau, count)
        return np.column_stack([places, np.cos(angles), np.sin(angles)])

    points, starts = local_map._sort_by_bucket(scattered(600))
    for point in scattered(200):
        distances = np.hypot(*(points[:, :2] - point[:2]).T)
        distances[points[:, 2:] @ point[2:] <= PARAMETERS.min_normal_cosine] = math.inf
        expected = distances.argmin() if distances.min() < 0.3 else -1
        assert local_map._nearest(points, starts, tuple(point), 0.3) == expected


def test_the_kernels_agree_with_plain_python(monkeypatch):
    scan = points_from(ROOM, (0.1, 0.05, 0.04))
    compiled = map_of(ROOM).align(scan, ORIGIN)
    for name in ("_merge", "_sort_by_bucket", "_align"):
        monkeypatch.setattr(local_map, name, getattr(local_map, name).py_func)
    assert all(map(np.allclose, compiled, map_of(ROOM).align(scan, ORIGIN)))


def test_the_hessian_is_that_of_the_distances_along_the_normals():
    scan = points_from(ROOM, ORIGIN, seed=1000)[::2].copy()
    points, normals = scan[:, :2] @ [1, 1j], scan[:, 2:] @ [1, 1j]

    def distances(pose):
        return ((complex(*pose[:2]) + points * np.exp(1j * pose[2])) / normals).real

    jacobian = numerical_jacobian(distances, np.zeros(3))
    assert np.allclose(map_of(ROOM).align(scan, ORIGIN).hessian, jacobian.T @ jacobian, atol=1e-4)


def test_the_local_pose_has_the_right_jacobian():
    def pose_of(state):
        return local_pose(state, 3, 1.0, -2.0, 0.7)

    state = np.array([3.0, 1.0, 2.2, 2.5, 0.4, 1.9])
    numerical = numerical_jacobian(lambda at: np.array(pose_of(at)[0]), state)
    assert np.allclose(pose_of(state)[1], numerical, atol=1e-6)


@pytest.mark.parametrize("error", [(0, 0, 0), (0.25, -0.2, 0.1), (0, 0, 0.5), (0.1, 0, -0.5)])
def test_a_pose_is_found_from_poor_wheels_within_its_variance(error):
    pose = np.array([0.4, 0.1, 0.2])
    for seed in range(5):
        constraint = matched(ROOM, pose, tuple(pose + error), seed)
        residual = constraint.jacobian @ (constraint.local_from_robot - pose)
        assert np.allclose(constraint.local_from_robot, pose, atol=0.01)
        assert len(residual) == 3 and (residual**2 < constraint.variances).all()


@pytest.mark.parametrize(("world", "motion"), [(CORRIDOR, (1, 0, 0)), (ROUND_ROOM, (0, 0, 1))])
def test_motion_along_the_walls_is_not_measured(world, motion):
    constraint = matched(world, 0.2 * np.array(motion), ORIGIN)
    assert np.allclose(constraint.jacobian @ constraint.motions.T, np.eye(2))
    assert np.abs(constraint.jacobian @ motion).max() < 0.03 * np.abs(constraint.jacobian).max()


def test_another_room_is_no_match():
    scan = points_from(ROUND_ROOM, ORIGIN)
    assert match_scan(map_of(CORRIDOR), scan, [ORIGIN], np.zeros(3), []) is None


def test_the_map_forgets_what_is_out_of_view():
    mapped, scan = LocalMap(), points_from(ROOM, ORIGIN)
    for keyframe in range(3 * PARAMETERS.map_keyframes):
        mapped.add(scan, (20.0 * keyframe, 0.0, 0.0))
    assert len(mapped) == PARAMETERS.map_keyframes * len(scan)
