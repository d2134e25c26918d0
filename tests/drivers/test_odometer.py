import math

import pytest
from drivers.driving import planar
from hypothesis import given
from hypothesis import strategies as st
from robot_drivers.motion import Speeds, arc, between, moved, reported_step, wrapped
from robot_drivers.odometer import Odometer

from robot_runtime.messages import Fault, Odometry

poses = st.tuples(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4), st.floats(-3, 3))


def follow(readings, times=None):
    """The poses and the kinds of fault that readings a tenth of a second apart give."""
    odometer = Odometer(reported_step)
    times = times or [index / 10 for index in range(len(readings))]
    samples = [s for pair in zip(times, readings, strict=True) for s in odometer.update(*pair)]
    faults = [sample.kind for sample in samples if isinstance(sample, Fault)]
    return [sample for sample in samples if isinstance(sample, Odometry)], faults


def along(*distances):
    return [(x, 0.0, 0.0) for x in distances]


def test_a_quarter_circle_is_exact():
    assert arc(math.pi / 2, math.pi / 2) == pytest.approx((1, 1, math.pi / 2))


@given(poses, poses)
def test_between_undoes_moved(start, end):
    assert moved(start, between(start, end)) == pytest.approx(end, abs=1e-9)


@given(st.integers(0, 2**32 - 1), st.integers(-(2**31), 2**31 - 1))
def test_a_wrapping_counter_gives_the_true_change(start, change):
    assert wrapped((start + change) % 2**32 - start, 2**32) == change


@pytest.mark.parametrize(
    ("readings", "end", "faults"),
    [
        (along(5, 5.1, 9, 5.3), 0.3, ["wild_value"]),
        (along(5, 5.1, 9, -70, 5.4), 0.4, ["wild_value"] * 2),
        (along(5, 5.1, 0, 0.1), 0.2, ["wild_value", "reset"]),
        (along(0.4, 0.4, 0, 0), 0.0, ["wild_value", "reset"]),
        (along(0, 0.1, 0.3, 0.6, 1.0, 1.5), 1.5, []),
        ([Speeds(v, 0) for v in (1, 1, 300, 1)], 0.3, ["wild_value"]),
    ],
    ids=["glitch", "two glitches", "reset", "small reset", "hard acceleration", "wild speed"],
)
def test_impossible_steps_are_left_out(readings, end, faults):
    track, found = follow(readings)
    assert (track[-1].x, found) == (pytest.approx(end), faults)


def test_a_short_gap_keeps_its_motion_and_a_long_one_does_not():
    track, faults = follow(along(0, 0.1, 1.1, 2.1, 2.2), [0, 0.1, 1.1, 4.0, 4.1])
    assert [pose.x for pose in track] == pytest.approx([0, 0.1, 1.1, 1.1, 1.2])
    assert faults == ["reset"]


def test_repeated_and_backward_stamps_are_skipped():
    track, faults = follow(along(0, 0.1, 0.15, 0.05, 0.2), [0, 0.1, 0.1, 0.05, 0.2])
    assert (planar(track[-1]), faults) == (pytest.approx((0.2, 0, 0)), ["out_of_order"] * 2)


@given(st.lists(st.tuples(st.integers(-999, 999), st.integers(1, 3)), max_size=20))
def test_no_run_of_glitches_and_resets_moves_a_standing_robot(origins):
    readings = along(0, *(20.0 * origin for origin, count in origins for _ in range(count)))
    track, _ = follow(readings)
    assert {planar(pose) for pose in track} == {(0, 0, 0)}
