"""The parts of the inertial unit's model, each by itself."""

import math
from collections import Counter

import numpy as np
import pytest
from numerics import numerical_jacobian
from scipy.spatial.transform import Rotation

from robot_runtime.configuration.imu import ImuSettings
from robot_runtime.estimation.motion.inertial.attitude import AttitudeFilter, attitude_transition
from robot_runtime.estimation.motion.inertial.gyro import Gyro
from robot_runtime.estimation.motion.inertial.levelling import Leveller
from robot_runtime.estimation.motion.inertial.readings import ImuReadings, Reading
from robot_runtime.estimation.motion.model import YAW, MotionModel
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.series import Series
from robot_runtime.geometry.directions import degrees_of, rotation_between
from robot_runtime.geometry.se3 import mounting, planar_from_pose, pose_from_planar
from robot_runtime.messages import Imu

UP = np.array([0.0, 0.0, 1.0])


@pytest.mark.parametrize("degrees", [(10, -20, 130), (180, 0, 90), (0, 90, 40), (30, -90, 0)])
def test_angles_give_their_rotation_back(degrees):
    rotation = mounting((0, 0, 0), degrees)[:3, :3]
    assert mounting((0, 0, 0), degrees_of(rotation))[:3, :3] == pytest.approx(rotation)
    assert rotation_between(rotation[2], UP) @ rotation[2] == pytest.approx(UP)


def test_bad_samples_are_counted_and_leave_the_sums_unmeasured():
    rejected, random = Counter(), np.random.default_rng(0)
    readings = ImuReadings(ImuSettings(), rejected)
    for index in [*range(100), 99, 50, *range(150, 300)]:
        rate = {200: 9.0, 250: math.nan}.get(index, random.normal(0.5, 0.002))
        readings.add(Imu(index / 100, (0.0, 0.0, rate)))
    kinds = {"repeated_stamp": 1, "backward_stamp": 1, "gap": 1, "not_finite": 1}
    assert rejected == {f"imu.{kind}": n for kind, n in (kinds | {"impossible_rate": 2}).items()}
    unmeasured = [readings.between(start, start + 0.7).unmeasured_s for start in (0, 0.9, 1.6, 2.2)]
    assert unmeasured == pytest.approx([0, 0.51, 0.02, 0])
    assert readings.between(2.2, 3.0).turn == pytest.approx(0.4, abs=1e-3)
    assert readings.between(2.2, 3.1) is None


@pytest.mark.parametrize("wild", [-500.0, 5.0, 1e9])
def test_one_wild_stamp_does_not_shut_out_the_rest(wild):
    readings = ImuReadings(ImuSettings(), Counter())
    for time in [0.0, 0.01, wild, *np.arange(0.02, 1, 0.01)]:
        readings.add(Imu(time, (0.0, 0.0, 0.5)))
    assert readings.between(0.1, 0.9).turn == pytest.approx(0.4)


def test_the_attitude_filters_jacobian():
    def after(state):
        attitude = AttitudeFilter(Series(4))
        attitude._mean = state.tolist()
        for step in range(1, 151):
            attitude.add_reading(Reading(step / 1e3, 1e-3, (0, 0, 0.8), (0, 0, 9.81)), 0.0, True)
        return np.array(attitude._mean)

    expected = numerical_jacobian(after, np.zeros(6))
    assert attitude_transition(0.15, 0.12, True) == pytest.approx(expected, abs=4e-3)


def test_braking_and_cornering_on_a_slope_are_not_taken_for_tilt():
    nees = []
    for seed in range(5):
        random, wheels = np.random.default_rng(seed), Series(4)
        attitude, bias = AttitudeFilter(wheels), random.normal(0, 0.01, 3) * (1, 1, 0)
        for time in np.arange(0, 15, 0.02).tolist():
            speed, acceleration, heading = 1 + math.sin(time), math.cos(time), 0.5 * time
            up = np.array([0.15 * math.cos(heading), -0.15 * math.sin(heading), 0.9887])
            force = 9.81 * up + (acceleration, 0.5 * speed, 0) + random.normal(0, 0.2, 3)
            rates = bias + np.array([0, 0, 0.5]) + random.normal(0, 0.007, 3)
            wheels.accumulate(time, (0.01, 0.02 * speed, 0.02 * speed, 0.0))
            reading = Reading(time, 0.02 * bool(time), tuple(rates), tuple(force))
            attitude.add_reading(reading, 0.0, True)
        assert attitude.knows_gravity(time)
        assert attitude.biases == pytest.approx(bias[:2], abs=2e-3)
        nees += list((attitude.up_at(time) - up)[:2] ** 2 / attitude.variance)
    assert 0.2 < np.mean(nees) < 3


def tilt_errors(slope=0.0, lean=0.0, offset=0.0, drift=0.0):
    """In degrees, of a robot that drives in circles: as estimated, and as levelled."""
    leveller, errors = Leveller(), []

    def about_x(degrees):
        return Rotation.from_euler("x", degrees, degrees=True).as_matrix()

    for time in np.arange(0, 60, 0.2):
        true = Rotation.from_euler("z", 0.3 * time).as_matrix()
        estimated = about_x(drift * time + lean) @ true @ about_x(-lean)
        leveller.measure(time, estimated, UP @ about_x(slope) @ true @ about_x(offset), 0.003**2)
        rotations = estimated, leveller.levelled(estimated)[0]
        errors.append([np.linalg.norm(rotation[2] - true[2]) for rotation in rotations])
    return np.degrees(errors[100:]).max(axis=0)


@pytest.mark.parametrize("change", [{"slope": 8.0}, {"offset": 0.4}, {"offset": 4.0}])
def test_a_good_camera_is_not_given_the_errors_of_the_floor_or_the_unit(change):
    assert tilt_errors(**change)[1] < 0.1


@pytest.mark.parametrize("change", [{"lean": 2.0}, {"drift": 0.1}, {"drift": 0.1, "slope": 8.0}])
def test_a_cameras_lean_and_drift_are_taken_out(change):
    estimated, levelled = tilt_errors(**change)
    assert estimated > 3.9
    assert levelled < 1.0


def test_a_lean_is_told_from_an_equal_offset_of_the_unit():
    assert tilt_errors(lean=1.0, offset=1.0)[1] < 0.3


def test_without_wheels_a_trusted_gyro_turns_the_constant_velocity():
    odometry, random = OdometryBuffer(Counter()), np.random.default_rng(0)
    odometry.gyro = gyro = Gyro(ImuSettings(), odometry, 1.0, True, Counter())
    model = MotionModel(odometry, 1.0)
    for step in range(700):
        time = step / 100
        gyro.add(Imu(time, tuple(random.normal((0, 0, math.cos(time)), 0.002))))
        if step % 10 == 0:
            odometry.coast(time)
            if time <= 4:
                gyro.add_frame(time, pose_from_planar((0.0, 0.0, math.sin(time))), 0, True)
                model.velocity.measure(time, None)
            gyro.learn(time)
    increment = model.between(4.0, 6.5)
    turn = planar_from_pose(increment.pose)[2]
    assert turn == pytest.approx(math.sin(6.5) - math.sin(4), abs=0.01)
    assert increment.covariance[YAW, YAW] < 0.04**2
    assert odometry.wheel_turn(4.0, 6.5) is None
