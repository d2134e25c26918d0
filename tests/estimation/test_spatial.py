import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numerics import random_covariance
from scipy.spatial.transform import Rotation

from robot_runtime.geometry import arrays, cholesky, se3, sim3
from robot_runtime.recording.scoring import spatial_error

changes = st.lists(st.floats(-1.8, 1.8), min_size=6, max_size=6).map(np.array)


@given(changes)
def test_rotations_agree_with_scipy(change):
    turn, pose = Rotation.from_rotvec(change[3:]), se3.retract(np.eye(4), change)
    assert pose[:3, :3] == pytest.approx(turn.as_matrix(), abs=1e-12)
    assert se3.quaternion_of(pose) == pytest.approx(turn.as_quat(True), abs=1e-12)
    assert se3.local(np.eye(4), pose) == pytest.approx(change, abs=1e-9)
    assert se3.pose_from_parts(*se3.parts_of(pose)) == pytest.approx(pose, abs=1e-12)
    assert se3.inverse(pose) @ pose == pytest.approx(np.eye(4), abs=1e-12)


@given(changes, changes)
def test_the_adjoint_carries_a_change_to_a_tied_frame(mount, change):
    a_from_b = se3.retract(np.eye(4), mount)
    after = se3.retract(a_from_b, 1e-7 * change) @ se3.inverse(a_from_b)
    carried = se3.local(np.eye(4), after) / 1e-7
    assert carried == pytest.approx(se3.adjoint(a_from_b) @ change, abs=1e-5)


def test_a_positive_pitch_looks_down_and_a_positive_yaw_left():
    assert se3.mounting((0, 0, 0), (0, 90, 0))[:3, 0] == pytest.approx([0, 0, -1])
    assert se3.mounting((0, 0, 0), (30, 0, 90))[:3, 0] == pytest.approx([0, 1, 0])


def test_small_systems_agree_with_lapack():
    random = np.random.default_rng(0)
    matrix, vector = random_covariance(random, 6), random.normal(size=6)
    factor, solved = matrix.copy(), vector.copy()
    assert cholesky.factorise(factor) and not cholesky.factorise(-matrix)
    cholesky.solve_factorised(factor, solved)
    assert solved == pytest.approx(np.linalg.solve(matrix, vector))
    assert cholesky.whiten(factor, vector.copy()) == pytest.approx(vector @ solved)


def test_the_error_in_space_ignores_a_rigid_motion_but_not_a_scale():
    time = np.linspace(0, 6, 61)
    points = np.column_stack([np.cos(time), np.sin(time), time / 3])
    truth = np.column_stack([time, points[:, :2], 0 * time, points[:, 2]])
    turned = Rotation.from_rotvec([0.3, 0.2, 1.0]).apply(points) + 5
    spread = np.sqrt(points.var(axis=0).sum())
    assert spatial_error(np.column_stack([time, turned]), truth) < 1e-9
    assert spatial_error(np.column_stack([time, 2 * turned]), truth) == pytest.approx(spread)
    assert spatial_error(np.column_stack([time, 2 * turned]), truth, scaled=True) < 1e-9


@given(changes, st.floats(-1, 1))
def test_a_product_of_uncertain_poses_carries_the_first_covariance(change, growth):
    spread = random_covariance(np.random.default_rng(0), 7)
    pose = sim3.from_tangents(np.append(change, growth))
    product = sim3.UncertainPose(np.eye(4), spread) @ sim3.with_covariance(pose)
    carry = sim3.adjoints(np.linalg.inv(pose))
    assert np.allclose(product.covariance, carry @ spread @ carry.T)


@pytest.mark.parametrize("count", [1, 6, 7])
def test_the_quick_forms_agree_with_numpy(count):
    first, second = np.random.default_rng(0).normal(size=(2, count, 3))
    assert np.array_equal(arrays.crosses(first, second), np.cross(first, second))
    assert np.array_equal(arrays.crosses(first, second[0]), np.cross(first, second[0]))
    assert arrays.median(first[:, 0]) == np.median(first[:, 0])
    assert arrays.ranks_within(np.array([4, 2, 4, 4, 2])).tolist() == [0, 0, 1, 2, 1]
