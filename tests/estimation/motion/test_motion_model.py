"""The motion model's three sources, and the algebra of its increments."""

from collections import Counter

import numpy as np
import pytest

from robot_runtime.estimation.motion.model import DELAY, TURN_SCALE, MotionModel
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.pose_buffer import PoseBuffer
from robot_runtime.estimation.motion.wheels import WheelSlip
from robot_runtime.geometry.se3 import inverse, local, mounting, retract
from robot_runtime.messages import Velocity

CALIBRATION = np.array([0.05, 0.01, -0.02, 0.0])


def wheels(turn_rate=lambda time: 0.3 * time):
    odometry = OdometryBuffer(Counter())
    for time in np.arange(0, 3, 0.01):
        odometry.add(Velocity(time, 0.8, turn_rate(time)))
    return odometry


def test_the_jacobian_in_the_calibration_and_the_delay():
    model = MotionModel(wheels(), 1.0)
    increment = model.between(1.0, 2.0)
    for term in range(4):
        step = 1e-4 * np.eye(4)[term]
        changed = model.between(1.0 - step[DELAY], 2.0 - step[DELAY], step)
        numerical = local(increment.pose, changed.pose) / 1e-4
        assert np.allclose(
            increment.jacobian[:, term], numerical, atol=0.03 if term == DELAY else 1e-3
        )


def test_two_increments_compose_to_the_whole():
    model = MotionModel(wheels(), 1.0)
    whole = model.between(0.5, 1.5, CALIBRATION)
    parts = model.between(0.5, 1.0, CALIBRATION).then(model.between(1.0, 1.5, CALIBRATION))
    planar = np.ix_([0, 1, 5], [0, 1, 5])
    assert np.allclose(parts.pose, whole.pose) and np.allclose(parts.jacobian, whole.jacobian)
    # Vibration is added at the end of each, so the parts' has a little lever arm.
    assert np.allclose(parts.covariance[planar], whole.covariance[planar], rtol=0.1)
    assert parts.source == "wheels"


def test_a_mounted_sensors_increment_has_the_right_jacobian():
    model, mount = MotionModel(wheels(), 1.0), mounting((0.3, 0.1, 0.7), (0.0, 20.0, 90.0))
    increment = model.between(1.0, 2.0).of_sensor(mount)
    changed = model.between(1.0, 2.0, 1e-5 * np.eye(4)[TURN_SCALE]).of_sensor(mount)
    numerical = local(increment.pose, changed.pose) / 1e-5
    assert np.allclose(increment.jacobian[:, TURN_SCALE], numerical, atol=1e-3)


def test_a_turn_that_is_mostly_noise_teaches_nothing():
    straight = MotionModel(wheels(lambda time: 0.01), 1.0).between(1.0, 2.0)
    turning = MotionModel(wheels(), 1.0).between(1.0, 2.0)
    assert not straight.for_learning().jacobian[:, [TURN_SCALE, DELAY]].any()
    assert np.array_equal(turning.for_learning().jacobian, turning.jacobian)


def test_visual_odometry_gives_all_six_degrees_and_the_wheels_fill_its_gaps():
    visual, climb = PoseBuffer(), np.array([0.8, 0.0, 0.2, 0.0, -0.1, 0.0])
    for time in np.arange(0, 3, 0.25):
        visual.add(time, retract(np.eye(4), time * climb), measured=time != 2.0)
    model = MotionModel(wheels(), 1.0, visual)
    increment = model.between(0.6, 1.6)
    expected = inverse(retract(np.eye(4), 0.6 * climb)) @ retract(np.eye(4), 1.6 * climb)
    assert increment.source == "visual" and np.allclose(increment.pose, expected)
    assert [model.between(*span).source for span in ((1.6, 1.9), (2.0, 2.4))] == [
        "wheels",
        "visual",
    ]


def test_without_odometry_the_velocity_lasts_a_while_and_grows_less_certain():
    odometry = OdometryBuffer(Counter())
    odometry.coast(0.0)
    odometry.coast(10.0)
    model = MotionModel(odometry, 1.0)
    model.velocity.measure(0.0, None)
    model.velocity.measure(0.1, retract(np.eye(4), np.array([0.8, 0, 0, 0, 0, 0])))
    soon, late = model.between(0.1, 0.2), model.between(9.0, 9.1)
    assert not soon.metric and soon.pose[0, 3] == pytest.approx(0.8, rel=0.03)
    assert late.pose[0, 3] < 0.05 and late.covariance[0, 0] > 10 * soon.covariance[0, 0]


def test_the_slip_is_learnt_from_innovations():
    slip, random = WheelSlip(1.0), np.random.default_rng(0)
    true = slip.configured * (4.0, 1.0, 0.2)
    for _ in range(2000):
        slip.learn(random.normal(size=3) ** 2 * true / slip.variances, 0.01)
    assert np.allclose(slip.variances / true, 1.0, atol=0.3)
