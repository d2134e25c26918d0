"""Changes of the frame that a filter's state, or its error, is counted in."""

import numpy as np
import pytest
from numerics import numerical_jacobian, random_covariance

from robot_runtime.estimation.bearing_ekf import state_transforms
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR, linearise, point_from_ray
from robot_runtime.estimation.bearing_ekf.positions import landmark_positions
from robot_runtime.estimation.core.ekf import HEADING, OTHER, POINT, RAY, Gaussian
from robot_runtime.geometry.se2 import between, compose

SLOTS, ANCHORS = np.array([12, 16]), np.array([NO_ANCHOR, 14])
CLONE = np.array([18, 19, 20])


def some_state():
    """A robot, a point, a ray with its anchor, and a cloned pose."""
    random, state = np.random.default_rng(0), Gaussian(11)
    for kind in (POINT, *[OTHER] * 5, POINT, POINT, RAY, POINT, HEADING):
        state.allocate(kind)
    state.mean[:] = random.normal(size=22)
    state.covariance[:22, :22] = random_covariance(random, 22)
    state.mean[17] = 0.4
    return state


def bearings_with_covariance(state):
    predicted, _, indices, jacobian = linearise(state.mean, np.zeros(2), SLOTS, ANCHORS)
    full = np.zeros((2, 22))
    np.add.at(full, (np.arange(2)[:, None], indices), jacobian)
    return np.append(predicted, full @ state.covariance[:22, :22] @ full.T)


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state_transforms.transform_state(state, (3.0, -2.0, 1.1)),
        lambda state: state_transforms.make_relative(state, CLONE),
        lambda state: state_transforms.add_pose_uncertainty(state, np.diag([1.0, 2.0, 0.5])),
        lambda state: state_transforms.add_scale_uncertainty(state, 0.1),
    ],
)
def test_no_bearing_sees_a_change_of_frame(change):
    state = some_state()
    before, covariance = bearings_with_covariance(state), state.covariance.copy()
    change(state)
    assert bearings_with_covariance(state) == pytest.approx(before, abs=1e-9)
    assert not np.allclose(state.covariance, covariance)


def test_a_relative_pose_has_the_error_of_its_step_from_the_base():
    state = some_state()
    base = tuple(state.mean[CLONE])

    def from_the_base(mean):
        return np.array(compose(base, between(tuple(mean[CLONE]), tuple(mean[:3]))))

    jacobian = numerical_jacobian(from_the_base, state.mean)
    expected = jacobian @ state.covariance[:22, :22] @ jacobian.T
    state_transforms.make_relative(state, CLONE)
    assert state.covariance[:3, :3] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("from_robot", [False, True])
def test_a_landmarks_covariance_matches_numerical_propagation(from_robot):
    state = some_state()
    robot = tuple(state.mean[:3])

    def point(mean):
        position = point_from_ray(mean, 16, 14)[0]
        seen = compose(robot, between(tuple(mean[:3]), (*position, 0.0)))[:2]
        return np.array(seen) if from_robot else position

    jacobian = numerical_jacobian(point, state.mean)
    positions, covariances = landmark_positions(
        state.mean, state.covariance, SLOTS, ANCHORS, from_robot
    )
    assert positions == pytest.approx(np.array([state.mean[12:14], point(state.mean)]))
    expected = jacobian @ state.covariance[:22, :22] @ jacobian.T
    assert covariances[1] == pytest.approx(expected.ravel(), abs=1e-7)
