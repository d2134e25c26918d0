"""The fixed-lag smoother, which relinearises the live filter."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
from driving import is_frame, pipeline_for, twists

from robot_runtime.estimation.bearing_ekf.observations import DESCRIPTOR_SIZE, BearingObservations
from robot_runtime.estimation.bearing_smoother import fixed_lag, gauge
from robot_runtime.estimation.bearing_smoother.checkpoint import Checkpoint
from robot_runtime.estimation.bearing_smoother.history import POSE, STAMP, BearingHistory
from robot_runtime.estimation.bearing_smoother.increments import CALIBRATION
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.bearing_smoother.reinitialisation import reinitialise
from robot_runtime.estimation.bearing_smoother.window import SolvedWindow
from robot_runtime.messages import Odometry
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.scenario import Scenario


def tune(monkeypatch, module, **changes):
    monkeypatch.setattr(module, "PARAMETERS", replace(PARAMETERS, **changes))


@pytest.fixture
def no_relinearisation(monkeypatch):
    tune(monkeypatch, fixed_lag, min_nonlinear_frames=math.inf)


def sparse(seed, seconds):
    """Few landmarks, so that the filter holds nothing else."""
    scenario = Scenario(seed, "bearings", seconds=seconds)
    scenario.detectable = scenario.detectable[::3]
    return scenario


def driven(scenario, samples=None):
    pipeline = pipeline_for(scenario)
    run_offline(pipeline, scenario.samples() if samples is None else samples)
    return pipeline


def relinearise(pipeline, checkpoint):
    estimator = pipeline.system.filter
    window = SolvedWindow(estimator, pipeline.system.smoother.history, checkpoint)
    reinitialise(estimator, window.marginalise(estimator.landmarks.records["id"]))


def estimates(pipeline):
    """The pose, the wheels' terms and the landmarks that have a depth, with their covariances."""
    estimator = pipeline.system.filter
    points, covariances = estimator.landmarks.estimates(
        np.flatnonzero(estimator.landmarks.records["hits"] > 30)
    )
    robot = [0, 1, 2, 4, 5, 6]
    variances = np.append(estimator.state.covariance[robot, robot], covariances.diagonal(0, 1, 2))
    return np.append(estimator.state.mean[robot], points), variances


def test_a_window_without_observations_gives_the_filter_back(no_relinearisation):
    scenario = Scenario(0, "bearings", seconds=12)
    pipeline = driven(scenario)
    estimator, history = pipeline.system.filter, pipeline.system.smoother.history
    assert 0 < np.count_nonzero(estimator.landmarks.anchors >= 0) < len(estimator.landmarks.anchors)
    checkpoint = Checkpoint.of(estimator, history.totals())
    before = estimates(pipeline)
    history.add_frame(history.frames.rows[-1, STAMP], checkpoint.pose, None)
    relinearise(pipeline, checkpoint)
    for old, new in zip(before, estimates(pipeline), strict=True):
        assert new == pytest.approx(old, rel=0.01, abs=1e-9)
    again = Checkpoint.of(estimator, history.totals())
    directions = 3 + CALIBRATION + 2 * np.flatnonzero(estimator.landmarks.anchors >= 0)
    chosen = np.ix_(*[[0, 1, 2, *directions]] * 2)  # also how they are correlated
    assert again.covariance[chosen] == pytest.approx(
        checkpoint.covariance[chosen], rel=0.1, abs=2e-5
    )


@pytest.mark.long
@pytest.mark.parametrize("first", [0, -2])
def test_no_observation_counts_twice(no_relinearisation, monkeypatch, first):
    """Where the filter is good, a window from any checkpoint finds the same, however often."""
    tune(monkeypatch, gauge, max_held_sigmas=1e-9)
    monkeypatch.setattr("robot_runtime.estimation.bearing_ekf.update.learn_slip", lambda *_: None)
    pipeline = driven(sparse(1, 30))
    mean, variances = estimates(pipeline)
    for _ in range(4):
        relinearise(pipeline, pipeline.system.smoother.checkpoints[first])
    new_mean, new_variances = estimates(pipeline)
    assert 0 < np.median((new_mean - mean) ** 2 / variances) < 0.5
    assert np.median(new_variances / variances) == pytest.approx(1, abs=0.25)


def test_a_spoilt_filter_is_mended(no_relinearisation):
    scenario = Scenario(1, "bearings", seconds=20)
    pipeline = driven(scenario)
    good, state = estimates(pipeline)[0], pipeline.system.filter.state
    state.mean[pipeline.system.filter.landmarks.slots + 1] *= 1.3
    state.mean[:3] += 0.2
    state.covariance *= 1e-3
    relinearise(pipeline, pipeline.system.smoother.checkpoints[0])
    mean, variances = estimates(pipeline)
    assert np.abs(mean - good).max() < 0.15
    assert np.mean((mean - good) ** 2 / variances) < 1


def test_the_map_is_held_as_far_as_is_plausible():
    best = np.column_stack([np.arange(10.0), np.arange(10.0) ** 2 / 9, np.linspace(0, 1, 10)])
    middle, shift = best.mean(axis=0), np.array([0.3, -0.2, 0.1])
    earlier = gauge.moved_rigidly(best, middle, middle + shift)
    assert gauge.held_back(best, earlier, np.eye(3)) == pytest.approx(shift)
    held = gauge.held_back(best, earlier, 0.05**2 * np.eye(3))
    assert not gauge.held_back(best, earlier, np.diag([1, 1, 1e-12])).round(6).any()
    assert held == pytest.approx(0.05 * PARAMETERS.max_held_sigmas * shift / np.linalg.norm(shift))


@pytest.mark.long
def test_what_is_held_back_is_in_the_covariance(no_relinearisation, monkeypatch):
    pipeline = driven(Scenario(1, "bearings", seconds=20))
    saved, states = copy.deepcopy((pipeline.system.filter, pipeline.system.smoother.history)), []
    checkpoint = pipeline.system.smoother.checkpoints[0]
    for plausible in (1e-9, 1e9):
        tune(monkeypatch, gauge, max_held_sigmas=plausible)
        estimator, history = copy.deepcopy(saved)
        history.frames.rows[1:, POSE.start + 1] += 0.03
        window = SolvedWindow(estimator, history, checkpoint)
        found = window.marginalise(estimator.landmarks.records["id"])
        states.append((found.pose, found.pose_jacobian @ found.covariance @ found.pose_jacobian.T))
    offset = states[1][0] - states[0][0]
    assert offset[1] > 0.02
    assert states[1][1] - states[0][1] == pytest.approx(np.outer(offset, offset), abs=1e-4)


def test_a_landmark_that_is_moved_is_not_dragged_back():
    scenario = Scenario(0, "bearings", seconds=14)
    samples = list(scenario.samples())
    name = np.bincount(np.concatenate([s.ids for s in samples if is_frame(s)])).argmax()
    for sample in filter(is_frame, samples):
        sample.angles[sample.ids == name] += 0.3 * (sample.time > 7)
    pipeline = driven(scenario, samples)
    records = pipeline.system.filter.landmarks.records
    assert pipeline.status().rejected["smoother.refuted"] >= 1
    assert pipeline.status().rejected["bearings.outlier"] < 35
    assert name in records["id"]


@pytest.mark.long
def test_a_robot_that_slows_down_in_turns_is_told_from_one_that_does_not():
    weave = twists(*[(2, 0.4, 0), (1, 0.4, 0.5), (2, 0.4, -0.5), (1, 0.4, 0.5)] * 4)
    for slowing in (0.0, 1.2):
        scenario = Scenario(0, "bearings", twists=weave * [0.8, 1])
        steps = np.diff(scenario.odometry[:, 1:3], axis=0)
        steps *= np.exp(slowing * np.abs(weave[:, 1:]) / 0.04)
        scenario.odometry[1:, 1:3] = steps.cumsum(axis=0)
        pipeline = driven(scenario)
        assert pipeline.system.filter.robot.slows == (slowing > 0)
        learnt = pipeline.status().calibration["slowing_s_per_rad"]
        assert learnt == pytest.approx(slowing, abs=0.05 + slowing / 4)


@pytest.mark.long
def test_the_history_is_bounded_with_frames_and_without(monkeypatch):
    tune(monkeypatch, fixed_lag, max_window_frames=60, max_window_odometry_rows=500)
    scenario = sparse(0, 30)
    pipeline = driven(scenario)
    history = pipeline.system.smoother.history
    assert pipeline.system.smoother.relinearisations > 5
    assert 40 < len(history.frames) <= 61 < history.count
    assert len(history.observations) < history.observations.added / 3
    time, *pose = scenario.odometry[-1].tolist()
    run_offline(pipeline, (Odometry(time + n / 25, *pose) for n in range(1, 3000)))
    assert len(history.frames) == 0
    assert len(history.odometry) < 100


def test_ids_of_any_size_follow_their_merges():
    history, ids = BearingHistory(), np.array([2**62 + 1, 2**62 + 2, -5])
    ones = np.ones(3)
    observations = BearingObservations(ones, ones, np.zeros((3, DESCRIPTOR_SIZE)), ones, ids)
    history.add_frame(0.0, np.zeros(3), observations)
    history.merge(2**62 + 1, 7)
    history.merge(7, -5)
    assert history.observations_from(0)[1].tolist() == [-5, 2**62 + 2, -5]
