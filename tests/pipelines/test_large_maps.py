"""Loops, revisits and ageing, on simulated floors that outgrow the filter."""

import numpy as np
import pytest
from driving import drive, pipeline_for

from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import alignment
from robot_runtime.simulation.floors import FLOORS, building
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long


def true_from_map(scenario, track):
    """The truth is taken at the size that the wheels give the map."""
    scale = scenario.wheels.distance_scale
    turn, shift = alignment(track, scenario.truth / [1, scale, scale, 1])
    return lambda positions: (positions @ turn.T + shift) * scale


def errors(scenario, track):
    truth = np.array([scenario.pose_at(time)[:2] for time in track[:, 0]])
    return np.hypot(*(true_from_map(scenario, track)(track[:, 1:3]) - truth).T)


def closures(result):
    return [event for event in result.events if event.kind == "loop_closure"]


@pytest.mark.parametrize("seed", range(4))
def test_twin_corridors_are_told_apart_and_the_true_loop_is_closed(seed):
    scenario = Scenario(seed, "bearings", floor="twins")
    result = drive(scenario, samples=scenario.samples(named=False))
    (closure,) = closures(result)
    assert closure.time > 100
    assert np.hypot(*scenario.pose_at(closure.time)[:2]) < 12
    assert errors(scenario, result.track)[-1] < 0.3
    assert result.status.landmarks < 1.05 * len(scenario.detectable)  # none is mapped twice


def test_a_closure_moves_the_pose_by_its_event_and_leaves_odometry_alone():
    scenario = Scenario(3, "bearings", floor="twins")
    result = drive(scenario, samples=scenario.samples(named=False))
    (closure,) = closures(result)
    row = np.searchsorted(result.track[:, 0], closure.time)
    steps = np.diff(result.track[row - 2 : row + 1, 1:3], axis=0)
    assert np.hypot(*closure.jump[:2]) > 0.05
    assert steps[1] - steps[0] == pytest.approx(closure.jump[:2], abs=0.025)
    assert np.hypot(*np.diff(result.odom.T)).max() < 0.11


@pytest.mark.parametrize("named", [True, False])
def test_a_building_with_several_loops(monkeypatch, named):
    monkeypatch.setitem(FLOORS, "small", lambda random: building(random, blocks=2))
    scenario = Scenario(1, "bearings", floor="small")
    pipeline = pipeline_for(scenario)
    result = run_offline(pipeline, scenario.samples(named), refine=named)
    score, longest_loop = result.score(scenario.truth), 8 * 34
    assert np.sqrt(np.mean(errors(scenario, result.track) ** 2)) < 0.003 * longest_loop
    assert score["nees"] < 3
    assert len(closures(result)) >= 3
    assert result.status.landmarks == pytest.approx(len(scenario.detectable), rel=0.1)
    assert len(pipeline.system.filter.landmarks.records) < 1.5 * PARAMETERS.landmark_budget
    if named:
        assert errors(scenario, result.refined.poses).mean() < errors(scenario, result.track).mean()


def test_more_laps_do_not_grow_the_map():
    scenario = Scenario(0, "bearings", 780, floor="twins")
    pipeline, samples = pipeline_for(scenario), list(scenario.samples(named=False))
    early = run_offline(pipeline, samples[: len(samples) // 2]).saved.tables
    late = run_offline(pipeline, samples[len(samples) // 2 :]).saved.tables
    for key in ("landmarks.id", "keyframes.pose", "edges.ends", "panoramas.keyframe"):
        assert len(late[key]) == pytest.approx(len(early[key]), rel=0.05)


@pytest.mark.parametrize("named", [True, False])
def test_landmarks_that_are_gone_age_out(named):
    first, later = (Scenario(0, "bearings", 640, floor="twins") for _ in range(2))
    gone = (np.abs(first.detectable[:, 0] - 15) < 5) & (first.detectable[:, 1] < 5)
    gone[::2] = False
    later.detectable = np.where(gone[:, None], 1e3, first.detectable)
    pipeline = pipeline_for(first)

    def mapped(samples):
        result = run_offline(pipeline, samples)
        positions = true_from_map(first, result.track)(result.map.positions[:, :2])
        return np.linalg.norm(first.detectable[:, None] - positions, axis=2).min(axis=1) < 0.2

    before = mapped(sample for sample in first.samples(named) if sample.time < 190)
    after = mapped(sample for sample in later.samples(named) if sample.time >= 190)
    assert before[gone].sum() >= 8
    assert not after[gone].any()
    assert after[~gone].sum() >= 0.97 * before[~gone].sum()


def test_asking_for_the_map_changes_nothing():
    scenario = Scenario(1, "bearings", floor="twins")
    pipeline = pipeline_for(scenario)

    def asking(samples):
        for index, sample in enumerate(samples):
            if index % 100 == 0:
                saved = pipeline.snapshot()
                assert len(saved.landmarks.ids) == pipeline.status().landmarks
                assert len(saved.tables["landmarks.id"]) >= 0.9 * len(saved.landmarks.ids)
            yield sample

    asked = run_offline(pipeline, asking(scenario.samples(named=False)))
    assert np.array_equal(asked.poses, drive(scenario, samples=scenario.samples(False)).poses)
