"""The pose is right, or the runtime says that it is not."""

import dataclasses
import math
import re

import cv2
import numpy as np
import pytest
from driving import changed, recorded
from sparse_rooms import SparseRoom, carry, wheelspin
from verdicts import Run

from robot_runtime.geometry.se2 import between, compose
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.scoring import truth_at


def in_room(seed, **room):
    room = SparseRoom(seed, **{"seconds": 60} | room)
    return Run(build_pipeline(room.configuration), room.samples, room.truth)


def test_a_sound_drive_among_few_landmarks_raises_no_alarm():
    run = in_room(11, count=6, seconds=40)
    assert run.states(5) == {"tracking"}
    assert not run.told and not run.kinds()


def test_learnt_values_are_unknown_until_the_drive_reveals_them():
    room = SparseRoom(11, seconds=20)
    pipeline = build_pipeline(room.configuration)
    Run(pipeline, [sample for sample in room.samples if sample.time < 4], room.truth)
    assert set(pipeline.status().calibration.values()) == {None}
    Run(pipeline, [sample for sample in room.samples if sample.time >= 4], room.truth)
    assert pipeline.status().calibration["turn_scale"] == pytest.approx(1, abs=0.1)


def test_one_landmark_is_not_tracking():
    run = in_room(11, count=1, seconds=30)
    assert "tracking" not in run.states(0)
    assert run.pipeline.status().verdict == "unverified"
    assert run.misleading == 0


@pytest.mark.long
@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize(
    "mishap", [carry(40, 1.0, 0.5, 0.0), wheelspin(40, 8, 0.5)], ids=["carry", "wheelspin"]
)
def test_a_mishap_among_few_landmarks_is_noticed(mishap, ids):
    run = in_room(12, count=6, ids=ids, mishap=mishap, seconds=80)
    assert {"lost", "wheel_slip"} & set(run.kinds(39.9, 50)) or 40 < run.first_told("slip") < 50
    assert run.misleading < 0.05


@pytest.mark.parametrize("ids", [True, False])
def test_reversed_wheels_are_named_among_few_landmarks(ids):
    run = in_room(11, ids=ids, mishap=lambda _, twist: (twist, twist * [-1, 1, 1]), seconds=25)
    assert run.first_told("sign of the odometry's distance") < 10
    assert run.states(10) == {"lost"}
    if ids:  # without them few bearings match, and the proof takes metres
        assert run.misleading < 0.05


def test_a_jump_has_an_event():
    run = in_room(11, count=6, mishap=carry(20, 0.25, 0.25, 0.0), seconds=25)
    steps = np.hypot(*np.diff([pose.position[:2] for pose in run.frames], axis=0).T)
    jumps = run.times[1:][steps > 0.16]
    assert len(jumps)
    assert set(jumps) <= {event.time for event in run.events}


class Office:
    """The first part of the recording, whose times are given from its start."""

    def __init__(self):
        self.configuration, samples, truth = recorded("office")
        self._start = samples[0].time
        self._samples = [sample for sample in samples if sample.time < self._start + 45]
        times = np.arange(self._start, self._start + 46, 0.04)
        covered, poses = truth_at(times, truth)
        poses[:, 2] = np.unwrap(poses[:, 2])
        self._truth = np.column_stack([times[covered] - self._start, poses])

    def run(self, *overrides, paint=None, step=None, seconds=30, saved=None):
        """`paint(pixels, time)` changes a picture, and `step(step, time)` the wheels' motion."""
        samples, last, pose = [], None, (0.0, 0.0, 0.0)
        for sample in self._samples:
            time = sample.time - self._start
            if isinstance(sample, Odometry) and step:
                now = sample.x, sample.y, sample.yaw
                pose, last = compose(pose, step(between(last or now, now), time)), now
                sample = Odometry(time, *pose)
            if isinstance(sample, Image) and paint and time < seconds:
                sample = Image(time, "omni", paint(sample.pixels, time))
            if time < seconds:
                samples.append(dataclasses.replace(sample, time=time))
        pipeline = build_pipeline(changed(self.configuration, *overrides), saved=saved)
        return Run(pipeline, samples, self._truth)

    def twisted(self, degrees, at):
        rotation = cv2.getRotationMatrix2D(self.configuration.omni.centre, degrees, 1)
        return lambda pixels, time: (
            cv2.warpAffine(pixels, rotation, pixels.shape[::-1]) if time > at else pixels
        )


@pytest.fixture(scope="module")
def office(data):
    return Office()


def forward_to_set(run):
    return float(re.search(r"omni.forward_deg = (-?\d+)", run.pipeline.status().problems[-1])[1])


def scaled(factor, start=0, end=math.inf):
    return lambda step, time: (step[0] * (factor if start <= time < end else 1), *step[1:])


@pytest.mark.long
@pytest.mark.parametrize("wrong", [90, -30])
def test_a_wrong_forward_is_named_with_its_value_within_three_metres(office, wrong):
    right = office.configuration.omni.forward_deg
    run = office.run(f"omni.forward_deg={right + wrong}", seconds=12)
    assert forward_to_set(run) == pytest.approx(right, abs=2)
    assert run.first_told("omni.forward_deg") < 7 and run.states(5) == {"lost"}
    assert run.misleading < 0.05


@pytest.mark.long
@pytest.mark.parametrize(
    ("mishap", "overrides", "words"),
    [
        (scaled(-1), (), "sign of the odometry's distance"),
        (lambda *_: (0.0, 0.0, 0.0), (), "the odometry is stuck"),
        (None, ("omni.left_is_clockwise=false",), "left_is_clockwise = true"),
    ],
    ids=["reversed", "stuck", "mirrored"],
)
def test_a_contradiction_is_named_alone_and_is_not_tracking(office, mishap, overrides, words):
    run = office.run(*overrides, step=mishap, seconds=40)
    (problem,) = run.pipeline.status().problems
    assert words in problem
    assert run.states(run.first_told(words) + 1) == {"lost"}
    assert run.misleading < 0.05


@pytest.mark.long
def test_a_knock_is_told_and_learnt_again(office):
    run = office.run(paint=office.twisted(10, at=20))
    assert run.kinds(20, 25).count("sensor_moved") == 1
    assert forward_to_set(run) == pytest.approx(office.configuration.omni.forward_deg - 10, abs=1)
    assert abs(run.errors[-1, 2]) < math.radians(1)
    assert run.covariances[-1, 2, 2] < math.radians(1.5) ** 2
    assert run.states(25) == {"tracking"}
    assert run.misleading == 0


@pytest.mark.long
def test_a_skid_is_not_taken_for_a_knock(office):
    run = office.run(step=lambda step, time: (*step[:2], step[2] - 0.17 * (20 <= time < 20.04)))
    assert run.kinds(19) in (["wheel_slip"], ["correction"])
    assert not run.told
    assert run.covariances[-1, 2, 2] < math.radians(1) ** 2


@pytest.mark.long
@pytest.mark.parametrize("dark", [False, True])
def test_the_covariance_covers_a_slip_that_stretches_the_map(office, dark):
    def paint(pixels, time):
        return pixels // 32 if dark and 15 < time < 23 else pixels

    run = office.run(paint=paint, step=scaled(1.25, 15, 23 if dark else 45), seconds=45)
    assert np.hypot(*run.errors[-1, :2]) > 0.5
    assert run.first_told("dark" if dark else "they slip") < 21
    assert run.misleading == 0


@pytest.mark.long
def test_the_saved_map_is_the_one_from_before_a_contradiction(office):
    before = office.run(seconds=15).pipeline.snapshot().landmarks
    run = office.run(step=lambda step, time: (*step[:2], step[2] * (1 if time < 15 else -1)),
                     seconds=45)  # fmt: skip
    assert run.pipeline.status().verdict == "failed"
    saved = run.pipeline.snapshot().landmarks
    assert set(before.ids) & set(saved.ids)
    assert saved.time < run.first_told("mirrored")
