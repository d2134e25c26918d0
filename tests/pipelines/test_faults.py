"""Bad input is counted, and never reaches a pose."""

import dataclasses
import math

import cv2
import numpy as np
import pytest
from driving import drive, is_frame, pipeline_for, samples_from
from hypothesis import given, settings
from hypothesis import strategies as st

from robot_runtime.errors import InputError
from robot_runtime.geometry.se2 import between
from robot_runtime.messages import Bearings, Fault, Image, Odometry
from robot_runtime.simulation.scenario import Scenario


@pytest.fixture(scope="module")
def scenario():
    return Scenario(1, seconds=20)


@pytest.fixture(scope="module")
def samples(scenario):
    return list(scenario.samples())


@pytest.fixture(scope="module")
def clean(scenario, samples):
    return drive(scenario, samples=samples)


def all_poses(pipeline, samples):
    return [pose for sample in samples for pose in pipeline.step(sample)] + pipeline.finish()


def test_bad_stamps_and_strangers_change_no_pose(scenario, samples, clean):
    at = next(i for i, s in enumerate(samples) if is_frame(s) and s.time > 8)
    frame = samples[at]
    bad = [dataclasses.replace(frame, time=time) for time in (frame.time, 2.0, math.nan)]
    bad += [Image(8.5, "left", frame.pixels), Bearings(8.5, np.zeros(1)), Fault(8, "image", "torn")]
    result = drive(scenario, samples=samples[: at + 1] + bad + samples[at + 1 :])
    assert np.array_equal(result.poses, clean.poses)
    kinds = ("repeated_stamp", "backward_stamp", "not_finite", "unused", "torn")
    assert result.status.rejected == {f"image.{kind}": 1 for kind in kinds} | {"bearings.unused": 1}


@pytest.mark.long
@pytest.mark.parametrize(
    ("pixels", "kind"),
    [
        (None, "corrupt"),
        (np.zeros((480, 640, 3), np.uint8), "corrupt"),
        (np.zeros((240, 320), np.uint8), "wrong_size"),
        (np.zeros((480, 640), np.uint8), "dark"),
    ],
)
def test_useless_frames_are_bridged(scenario, samples, clean, pixels, kind):
    spoilt = [
        Image(s.time, "omni", pixels) if is_frame(s) and 8 < s.time < 10 else s for s in samples
    ]
    pipeline = pipeline_for(scenario)
    poses = [pose for pose in all_poses(pipeline, spoilt) if not pose.predicted]
    assert pipeline.status().rejected == {f"image.{kind}": 15}
    assert {pose.state for pose in poses if 9.1 < pose.time < 10} == {"dead_reckoning"}
    assert poses[-1].state == "tracking"
    assert np.abs([pose.position for pose in poses] - clean.poses[:, 1:4]).max() < 0.1


def test_one_corrupt_frame_does_not_end_tracking(scenario, samples):
    spoilt = [
        Image(s.time, "omni", None) if is_frame(s) and 8 < s.time < 8.14 else s for s in samples
    ]
    assert {p.state for p in all_poses(pipeline_for(scenario), spoilt) if p.time > 4} == {
        "tracking"
    }


def test_a_camera_that_repeats_its_last_picture_is_not_believed(scenario, samples, clean):
    stale = next(s.pixels for s in samples if is_frame(s) and s.time > 8)
    spoilt = [
        Image(s.time, "omni", stale) if is_frame(s) and 8 < s.time < 10 else s for s in samples
    ]
    result = drive(scenario, samples=spoilt)
    assert result.status.rejected == {"image.frozen": 14}
    assert np.abs(result.poses - clean.poses).max() < 0.1


def test_a_scaled_picture_is_refused(scenario, samples):
    frame = next(filter(is_frame, samples))
    scaled = Image(frame.time, "omni", cv2.resize(frame.pixels, (800, 600)))
    with pytest.raises(InputError, match=r"800x600.*omni.centre"):
        all_poses(pipeline_for(scenario), [samples[0], scaled])


def test_frames_of_pure_noise_do_no_harm(scenario, samples, clean):
    random = np.random.default_rng(0)
    spoilt = [
        Image(s.time, "omni", random.integers(0, 256, s.pixels.shape, np.uint8))
        if is_frame(s) and 8 < s.time < 10
        else s
        for s in samples
    ]
    assert np.abs(drive(scenario, samples=spoilt).poses - clean.poses).max() < 0.1


def test_an_odometry_reset_is_bridged(scenario, samples, clean):
    origin = tuple(scenario.odometry[400, 1:])
    spoilt = [
        s if is_frame(s) or s.time < 16 else Odometry(s.time, *between(origin, (s.x, s.y, s.yaw)))
        for s in samples
    ]
    result = drive(scenario, samples=spoilt)
    assert result.status.rejected == {"odometry.reset": 1}
    assert np.abs(result.poses - clean.poses).max() < 0.03
    assert np.abs(np.diff(result.odom, axis=0)).max() < 0.12


def test_without_a_camera_the_covariance_grows_until_the_robot_is_lost():
    scenario = Scenario(1, "bearings", seconds=300)
    poses = all_poses(
        pipeline_for(scenario), (s for s in scenario.samples() if s.time < 5 or not is_frame(s))
    )
    variances = [pose.covariance[5, 5] for pose in poses[200::250]]
    assert variances == sorted(set(variances))
    assert (poses[500].state, poses[-1].state) == ("dead_reckoning", "lost")


def test_without_wheels_the_camera_carries_on(scenario, samples, clean):
    result = drive(scenario, samples=[s for s in samples if is_frame(s) or not 9 < s.time < 12])
    assert len(result.poses) == len(clean.poses)
    assert np.abs(result.poses - clean.poses).max() < 0.15


def test_a_filter_that_breaks_down_restarts_and_says_so(scenario, samples, clean):
    pipeline = pipeline_for(scenario)
    poses = all_poses(pipeline, samples[:300])
    ids = set(pipeline.map().ids)
    broken, observe = pipeline.system.filter, pipeline.system.filter.observe

    def overflowing(*frame):
        tracked = observe(*frame)
        broken.state.covariance[:] = np.nan
        return tracked

    broken.observe = overflowing
    poses += all_poses(pipeline, samples[300:])
    assert pipeline.status().rejected == {"filter.reset": 1}
    assert all(np.isfinite(pose.covariance).all() for pose in poses)
    assert math.dist(poses[-1].position, clean.poses[-1, 1:4]) < 0.3
    assert poses[-1].state == "tracking"
    assert ids
    assert not ids & set(pipeline.map().ids)


@pytest.mark.parametrize("shape", [(240, 320), (960, 1280)])
def test_a_first_image_that_is_not_the_configured_cameras(scenario, shape):
    wrong = [Odometry(0, 0, 0, 0), Image(0.1, "omni", np.zeros(shape, np.uint8))]
    with pytest.raises(InputError, match=f"{shape[1]}x{shape[0]}.*omni.centre"):
        all_poses(pipeline_for(scenario), wrong)


@pytest.mark.long
def test_misread_ids_and_angles():
    scenario, random = Scenario(2, "bearings"), np.random.default_rng(0)

    def spoil(sample):
        if is_frame(sample) and len(sample.ids) > 3 and random.random() < 0.15:
            sample.ids[0] = random.integers(40)
            sample.angles[1] = random.choice([np.nan, np.inf, 123.0])
        return sample

    result = drive(scenario, samples=map(spoil, scenario.samples()))
    assert set(result.status.rejected) >= {
        "bearings.not_an_angle", "bearings.outlier", "bearings.repeated_id",
    }  # fmt: skip
    assert result.score(scenario.truth)["error_m"] < 0.15


numbers = st.floats(-3, 3) | st.sampled_from([math.nan, math.inf, 1e300, 0.0])
sets = st.lists(st.tuples(numbers, st.integers(0, 4)), max_size=5)
events = st.tuples(st.floats(-0.1, 0.4) | numbers, st.integers(0, 3), numbers, numbers, sets)


@pytest.mark.long
@settings(max_examples=150)
@given(st.lists(events, max_size=60), st.sampled_from(["default", "paper"]))
def test_any_stream_gives_finite_poses(stream, variant):
    pipeline = pipeline_for(Scenario(0, "bearings", seconds=1), f"filter.variant={variant}")
    samples = samples_from(stream)
    for pose in all_poses(pipeline, samples):
        assert np.isfinite([pose.time, *pose.position, *pose.odom_position]).all()
        assert np.isfinite(pose.covariance).all()
    assert np.isfinite(pipeline.map().covariances).all()
