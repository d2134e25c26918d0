"""The whole run, smoothed."""

import math
from dataclasses import replace

import numpy as np
import pytest
from driving import is_frame, pipeline_for, samples_from, twists
from hypothesis import given, settings
from hypothesis import strategies as st

from robot_runtime.estimation.bearing_smoother import fixed_lag, measurements
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.geometry.se2 import between, compose
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long


def refined(scenario, samples=None, pipeline=None):
    samples = scenario.samples() if samples is None else samples
    return run_offline(pipeline or pipeline_for(scenario), samples, refine=True)


def in_wheel_metres(scenario):
    """The truth at the wheels' scale, which no estimator can see."""
    return scenario.truth / [1, *[scenario.wheels.distance_scale] * 2, 1]


def position_errors(scenario, poses):
    """With nothing fitted."""
    truth = in_wheel_metres(scenario)
    true = [np.interp(poses[:, 0], truth[:, 0], truth[:, axis]) for axis in (1, 2)]
    return np.hypot(poses[:, 1] - true[0], poses[:, 2] - true[1])


@pytest.fixture(scope="module")
def lap():
    scenario = Scenario(3, "bearings")
    pipeline = pipeline_for(scenario)
    return scenario, pipeline, refined(scenario, scenario.samples(named=False), pipeline)


def test_it_beats_the_live_run_and_changes_no_live_pose(lap):
    scenario, _, result = lap
    plain = run_offline(pipeline_for(scenario), scenario.samples(named=False))
    assert np.array_equal(plain.poses, result.poses)
    assert np.array_equal(result.refined.poses[:, 0], result.poses[:, 0])
    live, smooth = (
        position_error(poses, in_wheel_metres(scenario))
        for poses in (result.poses, result.refined.poses)
    )
    assert smooth < min(0.7 * live, 0.02)


def test_the_landmarks_covariances_are_honest():
    scenario = Scenario(1, "bearings")
    pipeline = pipeline_for(scenario)
    refined(scenario, pipeline=pipeline)
    ids, points, covariances = pipeline.system.smoother.refine().landmarks
    errors = (points - scenario.detectable[ids] / scenario.wheels.distance_scale)[:, :, None]
    assert len(ids) > 30
    assert 0.1 < np.mean(errors * np.linalg.solve(covariances, errors)) < 3


def test_a_start_that_drifts_and_jumps_back_leads_to_the_same_path(lap):
    _, pipeline, result = lap
    start, count = result.track[:, 1:], 4 * len(result.track) // 5
    start[:count] += np.linspace(0, 1, count)[:, None] * [1.0, -0.7, 0.1]
    track = pipeline.system.smoother.refine(start).track
    size = np.linalg.norm(track[:, 1:3]) / np.linalg.norm(result.refined.poses[:, 1:3])
    assert size == pytest.approx(1, abs=0.005)  # within the wheels' noise, it follows the start
    assert track[:, 1:3] / size == pytest.approx(result.refined.poses[:, 1:3], abs=0.01)


def test_frames_between_the_keyframes_follow_the_wheels(lap, monkeypatch):
    scenario, pipeline, result = lap
    fewer = replace(PARAMETERS, max_keyframes=len(result.poses) // 5)
    monkeypatch.setattr(measurements, "PARAMETERS", fewer)
    poses = pipeline.refine().poses
    assert 0 < np.abs(poses - result.refined.poses)[:, :3].max() < 0.15
    assert position_error(poses, in_wheel_metres(scenario)) < 0.03


def test_slipping_wheels_do_not_shrink_the_map():
    scales = []
    for seed in range(4):
        scenario = Scenario(seed, "bearings", twists=twists((0.5, 0, 0), (40, 0.1, 0)))
        slips = np.random.default_rng(seed).normal(0, 0.004, len(scenario.odometry))
        scenario.odometry[:, 2] += slips.cumsum()
        poses = refined(scenario, pipeline=pipeline_for(scenario, "wheels.noise=3")).refined.poses
        scales.append(poses[-1, 1] / in_wheel_metres(scenario)[-1, 1])
    assert np.mean(scales) == pytest.approx(1, abs=0.015)


def test_misread_ids_are_mostly_weighed_down():
    errors = []
    for seed in range(8):
        scenario, random = Scenario(seed, "bearings", seconds=30), np.random.default_rng(0)
        samples = list(scenario.samples())
        for sample in filter(is_frame, samples):
            sample.ids[0] = random.integers(40) if random.random() < 0.3 else sample.ids[0]
        poses = refined(scenario, samples).refined.poses
        errors.append(position_error(poses, in_wheel_metres(scenario)))
    assert np.median(errors) < 0.1
    assert sorted(errors)[-2] < 0.3  # a misread among the first sightings can spoil one map


def test_wheels_that_spin_under_a_still_view():
    scenario = Scenario(1, "bearings", twists=twists((0.5, 0, 0), (5, 0.6, 0), (10, 0, 0)))
    scenario.odometry[:, 1] += 0.5 * (scenario.odometry[:, 0] - 6.5).clip(0)
    assert (
        position_errors(scenario, refined(scenario).refined.poses).max() < 0.15
    )  # the wheels claim 4.5


def test_wheels_that_spin_on_the_move_do_not_stretch_the_map():
    scenario = Scenario(1, "bearings", seconds=40)
    times, yaws = scenario.odometry[:, 0], scenario.odometry[:, 3]
    spin = 0.02 * (np.abs(times - 9) < 1) * np.array([np.cos(yaws), np.sin(yaws)])
    scenario.odometry[:, 1:3] += spin.T.cumsum(axis=0)
    assert position_error(refined(scenario).refined.poses, in_wheel_metres(scenario)) < 0.03


def test_a_carry():
    scenario = Scenario(1, "bearings", seconds=80)
    lifted, put_down = 1600, 1750
    wheels = [tuple(row) for row in scenario.odometry[:, 1:].tolist()]
    for index in range(lifted, len(wheels)):
        since = between(wheels[put_down], wheels[max(index, put_down)])
        scenario.odometry[index, 1:] = compose(wheels[lifted], since)
    start, end = scenario.odometry[[lifted, put_down], 0]
    samples = [s for s in scenario.samples() if not (is_frame(s) and start < s.time < end + 0.1)]
    result = refined(scenario, samples)
    assert position_errors(scenario, result.poses).max() > 2
    assert (
        np.median(position_errors(scenario, result.refined.poses)[result.poses[:, 0] > end]) < 0.1
    )


def test_on_a_loaded_map_even_the_frames_before_it_was_found_are_placed(lap):
    scenario, _, mapped = lap
    later = [sample for sample in scenario.samples(named=False) if 20 < sample.time < 45]
    result = refined(scenario, later, build_pipeline(scenario.configuration, None, mapped.saved))
    assert position_errors(scenario, result.poses)[0] > 2
    assert position_errors(scenario, result.refined.poses).max() < 0.15


def test_a_filter_that_breaks_down():
    scenario = Scenario(0, "bearings", seconds=20)
    pipeline = pipeline_for(scenario)

    def spoilt():
        for sample in scenario.samples():
            if sample.time == scenario.frame_times[70]:
                pipeline.system.filter.state.covariance[:] = np.nan
            yield sample

    result = refined(scenario, spoilt(), pipeline)
    assert result.status.rejected["filter.reset"] == 1
    assert position_errors(scenario, result.refined.poses).max() < 0.15


numbers = st.floats(-3, 3) | st.sampled_from([math.nan, 1e300, 0.0])
sets = st.lists(st.tuples(numbers, st.integers(0, 4)), max_size=5)
events = st.tuples(st.floats(-0.1, 0.4) | numbers, st.integers(0, 3), numbers, numbers, sets)


@settings(max_examples=100)
@given(st.lists(events, max_size=60))
def test_any_stream_is_relinearised_and_refined_to_finite_poses(stream):
    samples = samples_from(stream)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fixed_lag, "PARAMETERS", replace(PARAMETERS, min_nonlinear_frames=1))
        result = refined(Scenario(0, "bearings", seconds=1), samples)
    assert result.refined.poses.shape == result.poses.shape
    assert np.isfinite([result.poses, result.refined.poses]).all()
    assert np.isfinite(result.refined.positions).all()
