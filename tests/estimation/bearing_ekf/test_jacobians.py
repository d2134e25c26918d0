"""The measurement model's Jacobians, against numerical ones."""

import numpy as np
import pytest
from numerics import dense, numerical_jacobian

from robot_runtime.estimation.bearing_ekf.bearing_bias import bias_jacobians
from robot_runtime.estimation.bearing_ekf.measurement import linearise, point_from_ray, sensor_pose
from robot_runtime.estimation.bearing_ekf.triangulation import confirmed_triples, intersect

pytestmark = pytest.mark.parametrize("seed", range(5))
MOUNT = np.array([0.3, -0.1])


def test_bearing_and_sensor_pose(seed):
    mean = np.random.default_rng(seed).uniform(-3, 3, 16)
    mean[11], mean[13] = 0.3, 0.0  # the second landmark is at infinity
    layout = (MOUNT, np.array([10, 12, 14]), np.array([8, 8, -1]))
    _, _, indices, jacobian = linearise(mean, *layout)
    expected = numerical_jacobian(lambda at: linearise(at, *layout)[0], mean)
    assert dense(indices, jacobian, 16) == pytest.approx(expected, abs=1e-6)
    expected = numerical_jacobian(lambda at: sensor_pose(at, MOUNT)[0], mean[:3])
    assert sensor_pose(mean, MOUNT)[1] == pytest.approx(expected, abs=1e-6)


def test_the_bias_jacobian_is_what_a_wrong_centre_does_to_a_bearing(seed):
    random = np.random.default_rng(seed)
    bearings, radii = random.uniform(-3, 3, 6), random.uniform(80, 220, 6)

    def seen(error):
        return np.arctan2(radii * np.sin(bearings) + error[1], radii * np.cos(bearings) - error[0])

    expected = numerical_jacobian(seen, np.zeros(2))
    assert bias_jacobians(bearings, 1 / radii, np.zeros((1, 2)))[:, :2] == pytest.approx(
        expected, abs=1e-8
    )
    assert not bias_jacobians(bearings, 0 * radii, np.ones((1, 2))).any()


def test_a_ray_and_its_point_have_one_bearing(seed):
    mean = np.random.default_rng(seed).uniform(0.2, 3, 14)
    mean[12:], sources, jacobian = point_from_ray(mean, 10, 8)
    expected = numerical_jacobian(lambda at: point_from_ray(at, 10, 8)[0], mean)
    assert jacobian == pytest.approx(expected[:, sources], abs=1e-5)
    bearings, inverse_distances, _, _ = linearise(
        mean, MOUNT, np.array([10, 12]), np.array([8, -1])
    )
    assert (bearings[0], inverse_distances[0]) == pytest.approx((bearings[1], inverse_distances[1]))


def bearings_to(point, poses):
    return np.arctan2(point[1] - poses[:, 1], point[0] - poses[:, 0]) - poses[:, 2]


def test_two_rays(seed):
    random = np.random.default_rng(seed)
    poses, point = random.uniform(-1, 1, (2, 3)), random.uniform(2, 3, 2)
    at = np.append(poses, bearings_to(point, poses))
    found, jacobian, *ranges = intersect(at, at[6], at[7])
    assert found == pytest.approx(point)
    assert ranges == pytest.approx(np.hypot(*(point - poses[:, :2]).T))
    expected = numerical_jacobian(lambda v: intersect(v, v[6], v[7])[0], at)
    assert np.hstack([jacobian, jacobian[:, [2, 5]]]) == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_the_third_view_keeps_only_plausible_real_intersections(seed):
    poses = np.array([[0, 0, 0], [0.6, 0.1, 0.2], [1.1, 0.5, 0.3]])
    points = np.random.default_rng(seed).normal([(2, 3), (0, 2.5), (1, -2), (0, 6.5), (0, 3)], 0.05)
    bearings = np.array([bearings_to(point, poses) for point in points]).T
    bearings[:, 4] += np.pi  # these rays meet behind the robot; the fourth's, out of range
    sets = np.column_stack([bearings.ravel(), np.full(15, 1e-6), np.full(15, np.nan)])
    triples = confirmed_triples(poses.ravel(), 1e-8 * np.eye(9), sets, np.array([5, 10, 15]), 5.0)
    assert sorted(triples.tolist()) == [[0, 5, 10], [1, 6, 11], [2, 7, 12]]
