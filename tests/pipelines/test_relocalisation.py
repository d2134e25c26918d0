"""Starting on a saved map, carries and wheelspin."""

import copy
import dataclasses
import functools
import itertools

import numpy as np
import pytest
from driving import is_frame, without_ids

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import alignment, read_truth, truth_at
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long


class Floor:
    """A drive, and the map that it gave."""

    def __init__(self, configuration, samples, truth):
        self.configuration, self.samples, self.truth = configuration, list(samples), truth
        self.start = self.samples[0].time
        self.mapped = run_offline(self.pipeline(None), self.samples)

    def pipeline(self, saved, *settings):
        configuration = build_configuration(as_table(self.configuration), settings)
        return build_pipeline(configuration, None, copy.deepcopy(saved))

    def between(self, first, last):
        return [each for each in self.samples if first <= each.time - self.start < last]

    def errors(self, track):
        turn, shift = alignment(self.mapped.track, self.truth)
        covered, true = truth_at(track[:, 0], self.truth)
        return np.hypot(*(track[covered, 1:3] @ turn.T + shift - true[:, :2]).T)

    def found(self, result):
        """The seconds from its first frame, and the errors, of the poses that are not lost."""
        track = result.track[result.covariances[:, 0, 0] < 1e5]
        return track[:, 0] - result.track[0, 0], self.errors(track)


def recorded(folder):
    recording = open_recording(folder)
    return Floor(recording.configuration, recording.samples(), read_truth(recording.truth))


@pytest.fixture(scope="module")
def office(data):
    return recorded(data / "office")


@functools.cache
def simulated(named, floor="office", seed=1):
    scenario = Scenario(seed, "bearings", 150, floor=floor)
    return Floor(scenario.configuration, scenario.samples(named), scenario.truth)


def kinds(result):
    ordinary = "loop_closure", "correction"
    return [event.kind for event in result.events if event.kind not in ordinary]


@pytest.mark.parametrize("start", range(0, 125, 8))
def test_it_finds_itself_anywhere_on_the_office(office, start):
    frozen = f"map.frozen={'true' if start % 16 else 'false'}"
    result = run_offline(
        office.pipeline(office.mapped.saved, frozen), office.between(start, start + 12)
    )
    seconds, errors = office.found(result)
    assert seconds[0] < 10
    assert errors.max() < 0.3
    assert kinds(result) == ["relocalisation"]
    assert result.status.relocalisations == 1


def test_it_stays_lost_on_another_floor_and_keeps_that_map(office, data):
    other = recorded(data / "office-hard").mapped.saved
    pipeline = office.pipeline(other)
    states = {pose.state for sample in office.samples for pose in pipeline.step(sample)}
    assert states == {"lost"}
    assert pipeline.status().relocalisations == 0
    assert np.array_equal(np.sort(pipeline.map().ids), np.sort(other.tables["landmarks.id"]))


def test_it_finds_itself_at_rest_and_through_a_camera_of_the_other_hand():
    scenario = Scenario(0, seconds=14)
    floor = Floor(scenario.configuration, scenario.samples(), scenario.truth)
    frame = next(filter(is_frame, floor.between(9, 10)))
    column, row = scenario.configuration.omni.centre
    settings = f"omni.centre=[{column}, {479 - row}]", "omni.left_is_clockwise=false"
    pipeline, random = floor.pipeline(floor.mapped.saved, *settings), np.random.default_rng(0)
    for time in np.arange(0, 3, 0.1).tolist():
        noisy = (frame.pixels[::-1] + random.normal(0, 1, frame.pixels.shape)).clip(0, 255)
        pipeline.step(Image(time, "omni", noisy.astype(np.uint8)))
        poses = pipeline.step(Odometry(time, 0.0, 0.0, 0.0))
    pose = poses[-1]
    assert pose.state == "tracking"
    assert floor.errors(np.array([[frame.time, *pose.position]])) < 0.1


@pytest.mark.parametrize("named", [True, False])
def test_a_frozen_map_holds_the_pose_and_does_not_change(named):
    floor = simulated(named, "twins")
    saved = floor.mapped.saved
    result = run_offline(floor.pipeline(saved, "map.frozen=true"), floor.between(20, 150), True)
    seconds, errors = floor.found(result)
    assert seconds[0] < (1 if named else 35)
    assert errors.max() < 0.4
    assert floor.errors(result.refined.poses).max() < 0.4  # also from before it was found
    assert all(np.array_equal(result.saved.tables[key], saved.tables[key]) for key in saved.tables)


@pytest.mark.parametrize("start", [10, 16, 80, 86])
def test_of_two_identical_corridors_it_chooses_neither(start):
    floor = simulated(False, "twins")
    result = run_offline(floor.pipeline(floor.mapped.saved), floor.between(start, start + 16))
    assert not len(floor.found(result)[0])


def test_shades_do_not_choose_between_identical_corridors():
    """The second corridor is mapped westward, and its shades then favour the first."""
    scenario = Scenario(5, "omni-lines", 150, floor="twins")
    times = scenario.frame_times
    mapping = itertools.takewhile(lambda each: each.time < 112, scenario.samples())
    saved = run_offline(build_pipeline(scenario.configuration), mapping).saved
    scenario.frame_times = times[(times > 92) & (times < 100)]
    samples = [each for each in scenario.samples() if 92 < each.time < 100]
    result = run_offline(build_pipeline(scenario.configuration, None, saved), samples)
    assert set(result.states) == {"lost"}


@pytest.mark.parametrize("named", [True, False])
def test_a_map_made_while_lost_joins_the_old_one(named):
    floor = simulated(named, "building")
    old = run_offline(floor.pipeline(None), floor.between(100, 150))
    # It starts 50 m before the old map does, and in the end drives through it.
    result = run_offline(floor.pipeline(old.saved), floor.between(20, 150))
    assert kinds(result) == ["relocalisation"]
    assert result.track[-1, 1:] == pytest.approx(old.track[-1, 1:], abs=0.15)
    whole = run_offline(floor.pipeline(None), floor.between(20, 150))
    # Without ids, 7 to 10 % are mapped twice before the two maps meet, whatever the start.
    assert result.status.landmarks == pytest.approx(whole.status.landmarks, rel=0.12)
    assert result.map.positions[:, 0].min() < -45


def test_a_few_landmarks_without_ids_are_found_again(data):
    recording = open_recording(data / "woods")
    samples = (each for each in without_ids(recording.samples()) if each.time < 400)
    floor = Floor(recording.configuration, samples, read_truth(recording.truth))
    seconds, errors = floor.found(
        run_offline(floor.pipeline(floor.mapped.saved), floor.between(200, 290))
    )
    assert seconds[0] < 60
    assert errors.max() < 0.4


def test_a_map_too_small_to_be_found_again_is_not_waited_for():
    floor = simulated(False)
    tiny = run_offline(floor.pipeline(None), floor.between(0, 1.5)).saved
    result = run_offline(floor.pipeline(tiny), floor.between(0, 10))
    assert result.status.rejected["map.too_small"] == 1
    assert floor.found(result)[0][0] == 0
    with pytest.raises(InputError, match="too few landmarks"):
        floor.pipeline(tiny, "map.frozen=true")
    with pytest.raises(InputError, match="its table"):
        floor.pipeline(dataclasses.replace(tiny, tables={}))


def test_a_map_with_ids_says_why_it_cannot_serve_bearings_without():
    floor = simulated(False)
    result = run_offline(floor.pipeline(simulated(True).mapped.saved), floor.between(0, 5))
    assert result.status.rejected["map.ids_differ"] == result.status.frames


MISHAPS = {
    "wheelspin": (lambda samples, at: with_wheelspin(samples, at, at + 2), ["wheel_slip"]),
    "skid": (lambda samples, at: with_wheelspin(samples, at, at + 2, 0.25, 0.5), ["wheel_slip"]),
    "carry": (lambda samples, at: with_carry(samples, at, at + 4.8, False), ["wheel_slip"]),
    "blind carry": (
        lambda samples, at: with_carry(samples, at, at + 4.8, True),
        ["lost", "relocalisation"],
    ),
}


def check_mishap(floor, name, at):
    spoil, expected = MISHAPS[name]
    result = run_offline(floor.pipeline(None), spoil(floor.samples, floor.start + at), True)
    seconds, errors = floor.found(result)
    assert list(dict.fromkeys(kinds(result))) == expected
    assert np.count_nonzero(errors > 0.3) < 8
    assert len(seconds) > len(result.track) - 75
    assert np.count_nonzero(floor.errors(result.refined.poses) > 0.3) < 3
    assert result.status.landmarks == pytest.approx(floor.mapped.status.landmarks, rel=0.1)


@pytest.mark.parametrize("name", MISHAPS)
def test_lines_survive(office, name):
    check_mishap(office, name, 110)


@pytest.mark.parametrize("name", MISHAPS)
@pytest.mark.parametrize("named", [True, False])
def test_bearings_survive(named, name):
    check_mishap(simulated(named), name, 50)


def test_a_view_that_is_blocked_for_a_while_at_rest_loses_nothing():
    floor = simulated(False)
    pipeline, first = floor.pipeline(None), floor.between(0, 30)
    landmarks = run_offline(pipeline, first).status.landmarks
    wheels, frame = (next(s for s in first[::-1] if is_frame(s) == kind) for kind in (False, True))
    states = []
    for step in range(1, 40):
        time, angles = wheels.time + step / 10, frame.angles * (-0.7 if 10 < step < 30 else 1)
        poses = pipeline.step(dataclasses.replace(wheels, time=time))
        poses += pipeline.step(dataclasses.replace(frame, time=time, angles=angles))
        states += [pose.state for pose in poses if not pose.predicted]
    assert (states[5], states[20], states[-1]) == ("tracking", "lost", "tracking")
    assert pipeline.status().landmarks >= landmarks
