"""The transform from map to odom, judged by SciPy and by a listener that interpolates like tf2."""

import numpy as np
import pytest
from robot_runtime_ros.rigid import Rigid, compose, interpolate, inverse
from robot_runtime_ros.transforms import MapToOdom
from scipy.spatial.transform import Rotation, Slerp

MS = 10**6
LEVEL = (0.0, 0.0, 0.0, 1.0)


def random_poses(count, seed):
    numbers = np.random.default_rng(seed).normal(size=(count, 7))
    return [Rigid(tuple(row[:3]), tuple(row[3:] / np.linalg.norm(row[3:]))) for row in numbers]


def matrix(pose):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = Rotation.from_quat(pose.orientation).as_matrix(), pose.position
    return result


def at(x):
    return Rigid((x, 0.0, 0.0), LEVEL)


@pytest.mark.parametrize("seed", range(5))
def test_the_transform_leads_from_the_odometry_at_the_pose_s_stamp_to_the_pose(seed):
    before, after, map_from_base = random_poses(3, seed)
    np.testing.assert_allclose(matrix(compose(before, inverse(before))), np.eye(4), atol=1e-12)
    turn = Slerp([0, 1], Rotation.from_quat([before.orientation, after.orientation]))(0.25)
    place = 0.75 * np.array(before.position) + 0.25 * np.array(after.position)
    odom_from_base = matrix(Rigid(place, turn.as_quat()))
    chain = MapToOdom(0.5)
    chain.add_odometry(100 * MS, before)
    assert chain.add_pose(110 * MS, map_from_base) == []  # it waits
    ahead, exact = chain.add_odometry(140 * MS, after)
    assert (round(ahead.stamp / MS), exact.stamp) == (610, 110 * MS)
    for each in (ahead, exact):
        found = matrix(each.transform) @ odom_from_base
        np.testing.assert_allclose(found, matrix(map_from_base), atol=1e-12)


def test_a_robot_at_rest_is_interpolated():
    assert interpolate(at(1.0), at(1.0), 0.5) == at(1.0)


def test_a_listener_sees_each_jump_at_once_and_never_a_stamp_twice():
    chain, heard = MapToOdom(0.48), []
    for stamp in range(0, 3000 * MS, 40 * MS):
        correction = (stamp >= 1000 * MS) + 2.0 * (stamp >= 1200 * MS)
        chain.add_odometry(stamp, at(0.0))
        heard += chain.add_pose(stamp, at(correction))
        stamps, places = zip(*sorted((each[0], each[1].position[0]) for each in heard), strict=True)
        future = stamp + MS * np.arange(0.0, 480.0, 0.1)
        assert stamps[-1] > future[-1] and len(set(stamps)) == len(stamps)
        np.testing.assert_allclose(np.interp(future, stamps, places), correction)


def test_nothing_is_composed_across_a_step_back_in_time_or_before_the_odometry():
    chain = MapToOdom(0.5)
    chain.add_odometry(9000 * MS, at(5.0))
    assert len(chain.add_pose(9000 * MS, at(5.0))) == 2
    chain.add_odometry(100 * MS, at(0.0))
    assert chain.add_pose(90 * MS, at(5.0)) == []
    assert [each.transform for each in chain.add_pose(100 * MS, at(5.0))] == [at(5.0)] * 2
