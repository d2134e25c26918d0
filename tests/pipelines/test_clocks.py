"""Under wrong stamps the pose is right or says that it is not, and the cause is named."""

import numpy as np
import pytest
from driving import drive, pipeline_for
from stamp_mishaps import in_bunches, in_irregular_bunches, late, restamped, rounded
from verdicts import Run

from robot_runtime.geometry.se2 import between
from robot_runtime.messages import Bearings, Imu, Odometry, Velocity
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def scenario():
    scenario = Scenario(4, "bearings", seconds=70, extras=Extras(imu=True))
    scenario.delay = 0.0
    return scenario


@pytest.fixture(scope="module")
def samples(scenario):
    return [sample for sample in scenario.samples() if not isinstance(sample, Imu)]


def named(result, words):
    return any(words in problem for problem in result.status.past_problems)


@pytest.mark.parametrize(
    ("kinds", "link", "words"),
    [
        (Odometry, in_bunches(0.1), "the wheels' samples come in bunches"),
        (Odometry, in_irregular_bunches(0.1, 0.6), "the wheels' samples come in bunches"),
        (Imu, in_bunches(0.3), "the inertial readings come in bunches"),
        (Bearings, in_bunches(0.43), "the sets of bearings come in bunches"),
        (Odometry, rounded(0.1), "coarse time stamps"),
    ],
)
def test_rebuilt_stamps_give_the_clean_runs_accuracy(scenario, samples, kinds, link, words):
    samples = list(scenario.samples()) if kinds is Imu else samples
    clean = drive(scenario, samples=samples)
    result = drive(scenario, samples=restamped(samples, kinds, link))
    ours, best = result.score(scenario.truth), clean.score(scenario.truth)
    assert ours["error_m"] < best["error_m"] + 0.01 and ours["nees"] < 1.5 * best["nees"] + 0.1
    assert len(result.poses) == len(clean.poses) and not clean.status.past_problems
    assert [words in problem for problem in result.status.problems] == [True]


def test_published_stamps_never_run_backward(scenario, samples):
    pipeline = pipeline_for(scenario)
    arrived = restamped(samples, Odometry, in_irregular_bunches(0.1, 0.6))
    poses = [pose for sample in arrived for pose in pipeline.step(sample)] + pipeline.finish()
    for predicted in (False, True):
        assert (np.diff([pose.time for pose in poses if pose.predicted == predicted]) > 0).all()


@pytest.mark.parametrize("period", [0.2, 0.5])
def test_bunches_from_a_moving_start_leave_the_map_where_it_belongs(scenario, samples, period):
    truth = scenario.truth[scenario.truth[:, 0] > 19.99].copy()
    truth[:, 1:] = [between(tuple(truth[0, 1:]), tuple(row)) for row in truth[:, 1:]]
    arrived = restamped([s for s in samples if s.time > 19.99], Odometry, in_bunches(period))
    assert Run(pipeline_for(scenario), arrived, truth).misleading == 0


def test_speeds_are_not_held_across_a_step_of_the_clock(scenario, samples):
    path, truth, step = scenario.odometry, scenario.truth.copy(), late(3.0, since=35)
    rates = np.diff(path, axis=0) / np.diff(path[:, :1], axis=0)
    speeds = map(
        Velocity, path[:, 0].tolist(), np.hypot(*rates.T[1:3]).tolist(), rates[:, 3].tolist()
    )
    frames = [sample for sample in samples if isinstance(sample, Bearings)]
    truth[:, 0] = step(truth[:, 0])
    arrived = restamped(sorted([*speeds, *frames], key=lambda s: s.time), object, step)
    run = Run(pipeline_for(scenario), arrived, truth)
    assert run.first_told("a step in their time stamps") < 40 and run.misleading < 0.05


def test_the_problem_ends_when_the_link_mends(scenario, samples):
    arrived = restamped(samples, Odometry, lambda t: np.where(t < 20, in_bunches(0.2)(t), t))
    result = drive(scenario, samples=arrived)
    assert named(result, "bunches") and not result.status.problems


@pytest.mark.parametrize(
    ("kinds", "clock", "delay_ms"),
    [
        (Odometry, late(0.3), -300),
        (Bearings, late(0.2, since=25), 200),
        (Bearings, lambda times: 1.005 * times, None),
    ],
)
def test_a_delay_that_is_long_changes_or_drifts(scenario, samples, kinds, clock, delay_ms):
    run = Run(pipeline_for(scenario), restamped(samples, kinds, clock), scenario.truth)
    assert run.first_told("time offset") < 70 and run.misleading < 0.05
    if delay_ms:
        assert run.pipeline.status().calibration["delay_ms"] == pytest.approx(delay_ms, abs=40)


@pytest.mark.parametrize(("seconds", "words"), [(5.0, "a step"), (-2.0, "out of order")])
def test_a_step_of_every_clock_is_named(scenario, samples, seconds, words):
    stepped = [restamped([each], object, late(seconds, since=10))[0] for each in samples[:800]]
    result = drive(scenario, samples=stepped)
    assert named(result, words) and (np.diff(result.poses[:, 0]) > 0).all()
