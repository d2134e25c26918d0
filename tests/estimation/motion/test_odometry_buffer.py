import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, row_at
from robot_runtime.messages import Odometry, Velocity


def follow(samples):
    rejected = Counter()
    path = OdometryBuffer(rejected)
    for sample in samples:
        path.add(sample)
    return path, rejected


def straight(count, speed=0.5, first=0, origin=0.0):
    return [
        Odometry(0.04 * i, speed * 0.04 * i - origin, 0, 0) for i in range(first, first + count)
    ]


def test_interpolation_follows_the_arc_through_the_yaw_wrap():
    angles = np.arange(0, 5, 0.5)
    path, rejected = follow(
        Odometry(a, math.sin(a), 1 - math.cos(a), math.remainder(a, math.tau)) for a in angles
    )
    assert not rejected
    assert row_at(path.rows, 3.2)[1:4] == pytest.approx((math.sin(3.2), 1 - math.cos(3.2), 3.2))


def test_a_velocity_is_held_until_the_next_however_far_it_turns():
    path, _ = follow([Velocity(0, 1, 1), Velocity(8, 0, 0), Velocity(9, 5, 5)])
    assert row_at(path.rows, 4)[1:4] == pytest.approx((math.sin(4), 1 - math.cos(4), 4))
    assert path.last[1:4] == pytest.approx((math.sin(8), 1 - math.cos(8), 8))


@pytest.mark.parametrize(
    ("bad", "kind"),
    [
        (Odometry(1.97, math.nan, 0, 0), "not_finite"),
        (Odometry(math.inf, 0, 0, 0), "not_finite"),
        (Odometry(0.04 * 49, 7, 0, 0), "repeated_stamp"),
        (Odometry(0.5, 7, 0, 0), "backward_stamp"),
        (Odometry(1e6, 1, 0, 0), "leaping_stamp"),
        (Velocity(1.97, 1e9, 0), "impossible_speed"),
    ],
)
def test_a_bad_sample_is_counted_and_leaves_no_trace(bad, kind):
    path, rejected = follow([*straight(50), bad, *straight(50, first=50)])
    assert rejected == {f"odometry.{kind}": 1}
    assert np.array_equal(path.rows, follow(straight(100))[0].rows)


@pytest.mark.parametrize("before", [8, 500])
def test_a_reset_is_bridged_near_the_origin_and_far_from_it(before):
    path, rejected = follow(straight(before) + straight(50, first=before, origin=0.02 * before))
    assert rejected == {"odometry.reset": 1}
    assert path.last[1] == pytest.approx(0.02 * (before + 49))
    assert path.last[4] == pytest.approx(0.04)


def arc(count):
    """At 0.5 m/s and 0.9 rad/s, five samples a second, away from the origin."""
    angles = 0.18 * np.arange(count)
    return [
        Odometry(a / 0.9, 3 + math.sin(a) / 1.8, -math.cos(a) / 1.8, math.remainder(a, math.tau))
        for a in angles.tolist()
    ]


@pytest.mark.parametrize("shown", [[9] * 8, [9] * 14, [9] * 14 + [16]])
def test_a_pose_that_freezes_and_catches_up_loses_no_motion(shown):
    samples = arc(40)
    stalled = list(samples)
    for index, stale in enumerate(shown, 10):
        stalled[index] = replace(samples[stale], time=samples[index].time)
    path, rejected = follow(stalled)
    assert set(rejected) == {"odometry.stall"}
    assert path.last[1:4] == pytest.approx(follow(samples)[0].last[1:4])


def test_with_no_other_sensor_the_motion_of_a_silence_replaces_its_guess():
    samples = arc(40)
    path, rejected = follow(samples[:10])
    path.aided = False
    path.coast(samples[18].time)
    for sample in samples[20:]:
        path.add(sample)
    assert not rejected
    assert path.last[1:4] == pytest.approx(follow(samples)[0].last[1:4])


@pytest.mark.parametrize("pose", [(0.0, 0.0, 0.0), (0.004, 0.0, 0.01), (40.0, 3.0, 1.0)])
def test_a_reset_during_a_stop_is_no_stall(pose):
    standing = [Odometry(0.04 * i, 0.98, 0, 0) for i in range(50, 500)]
    path, rejected = follow([*straight(50), *standing, Odometry(20.0, *pose)])
    assert rejected == {"odometry.reset": 1}
    assert path.last[1:4] == pytest.approx((0.98, 0, 0))


def test_a_robot_that_is_already_fast_is_soon_believed():
    path, rejected = follow(straight(100, speed=8.0))
    assert rejected["odometry.reset"] < 10
    assert path.last[1] - row_at(path.rows, 1.96)[1] == pytest.approx(16)


def test_a_reported_gap_is_unknown_motion():
    path, _ = follow(straight(10, speed=0))
    path.interrupt()
    path.add(Odometry(3.36, 0, 0, 0))
    assert path.last[4] == pytest.approx(3)


def test_wheels_that_come_back_after_a_long_silence_do_not_jump():
    path, _ = follow(straight(10))
    path.interrupt()
    path.add(Odometry(5, 0, 0, 0))
    assert path.last[1] == pytest.approx(0.18)


def test_motion_that_a_stepped_clock_hides_is_unknown():
    late = [Odometry(s.time - 4, s.x, 0, 0) for s in straight(150, first=200)]
    path, rejected = follow(straight(200) + late)
    assert rejected["odometry.reset"] == 1
    assert path.last[4] > 3.9


def test_samples_that_are_all_far_apart_lose_no_motion():
    path, _ = follow(Odometry(30.0 * i, 1.0 * i, 0, 0) for i in range(9))
    assert path.last[1] == pytest.approx(8)


def test_memory_is_bounded():
    assert len(follow(straight(20_000))[0].rows) < 2000


anything = st.floats() | st.floats(-5, 5)


@given(st.lists(st.builds(Odometry, *[anything] * 4) | st.builds(Velocity, *[anything] * 3)))
def test_the_path_stays_finite_and_in_order(samples):
    rows = follow(samples)[0].rows
    assert np.isfinite(rows).all()
    assert (np.diff(rows[:, 0]) > 0).all()


def test_no_rate_comes_from_the_gap_between_two_bunched_samples():
    times = [0.12 * (index // 3) + 0.001 * (index % 3) for index in range(60)]
    path, rejected = follow([Odometry(t, 0.02 * i, 0.0, 0.0) for i, t in enumerate(times)])
    path.coast(times[-1] + 0.2)
    assert not rejected
    assert path.last[1] - 0.02 * 59 == pytest.approx(0.5 * 0.2, rel=0.1)
