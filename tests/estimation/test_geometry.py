import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robot_runtime.geometry import se2

poses = st.tuples(st.floats(-50, 50), st.floats(-50, 50), st.floats(-3, 3))


@given(poses, poses)
def test_between_undoes_compose(first, second):
    assert se2.between(first, se2.compose(first, second)) == pytest.approx(second, abs=1e-9)


@given(poses)
def test_logarithm_undoes_exponential(twist):
    assert se2.log(se2.exp(twist)) == pytest.approx(twist, abs=1e-9)


def test_a_quarter_circle_of_unit_radius():
    assert se2.exp((math.pi / 2, 0, math.pi / 2)) == pytest.approx((1, 1, math.pi / 2))


def test_quaternion_of_many_turns():
    expected = (0, 0, -math.sqrt(0.5), math.sqrt(0.5))
    assert se2.quaternion_from_yaw(3.5 * math.pi) == pytest.approx(expected)


@given(poses, poses)
def test_driving_composes_with_the_exponential(pose, twist):
    assert se2.driven(pose, twist) == pytest.approx(se2.compose(pose, se2.exp(twist)), abs=1e-9)
