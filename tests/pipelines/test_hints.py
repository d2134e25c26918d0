"""Pose hints on a saved map, in every pipeline that has one."""

import copy
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from driving import changed, drive, in_order
from maps import with_twin
from pipelines.test_stored_maps import NAMES, opened
from pipelines.test_stored_maps import drive as stored_drive

from robot_runtime.messages import PoseHint
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.fault_injection import with_carry
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long
WITH_PICTURES = [name for name in NAMES if name != "bearings"]
RVIZ = 0.5, 0.26  # the deviations that it sends


def kinds(result):
    return [event.kind for event in result.events if event.kind != "loop_closure"]


def hint(time, pose, east=0.0, north=0.0, turn=0.0):
    x, y, yaw = pose
    return PoseHint(time, x + east, y + north, math.remainder(yaw + turn, math.tau), *RVIZ)


@cache
def twins():
    scenario = Scenario(0, "bearings", 150, floor="twins")
    samples = list(scenario.samples(named=False))
    return scenario, samples, drive(scenario, samples=samples)


def mapped_at(time):
    track = twins()[2].track
    return track[np.searchsorted(track[:, 0], time), 1:].tolist()


def in_the_twins(start, seconds, hints, *settings):
    """The result, and its distance from the mapping run's pose at each frame."""
    scenario, samples, mapped = twins()
    configuration = changed(scenario.configuration, *settings)
    pipeline = build_pipeline(configuration, None, copy.deepcopy(mapped.saved))
    driven = [each for each in samples if start <= each.time < start + seconds]
    result = run_offline(pipeline, in_order(hints + driven))
    return result, np.array([math.dist(row[1:3], mapped_at(row[0])[:2]) for row in result.track])


@pytest.mark.parametrize(("start", "frozen"), [(10, "true"), (80, "false")])
def test_a_hint_two_metres_off_tells_the_twin_corridors_apart(start, frozen):
    towards_twin = 2.0 if mapped_at(start)[1] < 5 else -2.0
    hints = [hint(start, mapped_at(start), north=towards_twin, turn=0.3)]
    result, errors = in_the_twins(start, 12, hints, f"map.frozen={frozen}")
    assert kinds(result) == ["relocalisation", "hint_confirmed"]
    assert errors[np.array(result.states) != "lost"].max() < 0.5
    assert result.status.hint.state == "confirmed" and not result.status.problems


def test_the_initial_pose_is_a_hint_on_a_saved_map():
    result, errors = in_the_twins(10, 12, [], f"map.initial_pose={mapped_at(10)}")
    assert kinds(result) == ["relocalisation", "hint_confirmed"]
    assert result.states[0] == "lost" and errors[-1] < 0.5


@pytest.mark.parametrize("error", [{"east": 100.0}, {"east": -9.0}, {"turn": math.pi}])
def test_a_wrong_hint_is_told_and_the_robot_finds_itself_at_the_corridors_end(error):
    result, errors = in_the_twins(28, 28, [hint(28, mapped_at(28), **error)])
    assert kinds(result) == ["hint_rejected", "relocalisation"]
    assert errors[np.array(result.states) != "lost"].max() < 0.5
    assert "is rejected" in result.status.problems[0]
    assert result.status.hint.state == "rejected"


def test_a_second_hint_takes_the_robot_out_of_the_wrong_twin():
    hints = [hint(10, mapped_at(10), north=10.0), hint(20, mapped_at(20), east=1.0)]
    result, errors = in_the_twins(10, 16, hints)
    assert kinds(result) == ["relocalisation", "hint_confirmed"] * 2
    assert errors[np.searchsorted(result.track[:, 0], 20)] > 9 and errors[-1] < 0.5
    assert np.hypot(*np.diff(result.odom.T)).max() < 0.11


def test_a_hint_while_tracking_moves_nothing_unless_it_is_verified():
    first = [hint(10, mapped_at(10))]
    later = [hint(19, mapped_at(19), east=1.5), hint(20, mapped_at(20), east=12.0)]
    result, errors = in_the_twins(10, 17, first + later)
    assert kinds(result) == ["relocalisation", "hint_confirmed", "hint_confirmed", "hint_rejected"]
    after = result.track[:, 0] > 19
    assert set(np.array(result.states)[after]) == {"tracking"} and errors[after].max() < 0.5


def test_the_last_sound_hint_counts():
    wrong, right = hint(10, mapped_at(10), north=10.0), hint(10.5, mapped_at(10.5))
    bad = [replace(right, time=11.0, x=math.nan), replace(right, time=11.0, yaw_sigma=0.0)]
    result, errors = in_the_twins(10, 12, [wrong, right, *bad])
    assert kinds(result) == ["relocalisation", "hint_confirmed"] and errors[-1] < 0.5
    assert result.status.rejected["pose_hint.bad_value"] == 2
    assert "ignored" in result.status.past_problems[-1]


def test_a_hint_to_a_robot_that_is_lost_on_its_new_map_does_not_move_the_origin():
    scenario = Scenario(1, "bearings", 66)
    carried = with_carry(scenario.samples(named=False), 50, 54.8, blind=True)
    result = drive(scenario, samples=in_order([*carried, hint(55.3, scenario.pose_at(55.3))]))
    assert kinds(result) == ["lost", "relocalisation", "hint_confirmed"]
    assert math.dist(result.track[-1, 1:3], scenario.pose_at(result.track[-1, 0])[:2]) < 0.5


def shuttling(name, seconds):
    """Two seconds of a stored map's drive, forwards and backwards by turns."""
    stretch = [each for each in stored_drive(name)[1] if 1.5 <= each.time < 3.5]
    for leg in range(round(seconds / 2)):
        for each in stretch[:: -1 if leg % 2 else 1]:
            elapsed = 3.4999 - each.time if leg % 2 else each.time - 1.5
            yield replace(each, time=2 * leg + elapsed)


@pytest.mark.parametrize("name", ["omni-lines", "omni-sam", "stereo-klt"])
def test_a_wrong_hint_holds_each_kind_of_search_back_only_until_it_is_rejected(name):
    result = run_offline(opened(name)[1], [hint(0, (40.0, 0.0, 0.0)), *shuttling(name, 10)])
    assert kinds(result) == ["hint_rejected", "relocalisation"]
    assert math.dist(result.track[-1, 1:3], stored_drive(name)[0].pose_at(3.5)[:2]) < 0.3


@pytest.mark.parametrize("name", WITH_PICTURES)
def test_every_pipeline_takes_the_hinted_twin_when_lost_and_when_tracking(name):
    scenario = stored_drive(name)[0]
    configuration = changed(scenario.configuration, f"pipeline={name}")
    pipeline = build_pipeline(configuration, None, with_twin(opened(name)[0], north=10.0))
    start = scenario.pose_at(1.5)  # where it is again after four seconds
    hints = [hint(0, start, north=8.5), hint(4, start, north=1.5)]
    result = run_offline(pipeline, in_order([*hints, *shuttling(name, 8)]), refine=True)
    assert kinds(result) == ["relocalisation", "hint_confirmed"] * 2
    before = result.track[np.searchsorted(result.track[:, 0], 4) - 1]
    assert before[1:3] == pytest.approx(start[:2] + np.array([0, 10]), abs=0.3)
    assert result.track[-1, 1:3] == pytest.approx(start[:2], abs=0.3)
    assert np.array_equal(result.refined.poses, result.poses) and "hint" in result.refined.warning
    assert np.hypot(*np.diff(result.odom.T)).max() < 0.15
