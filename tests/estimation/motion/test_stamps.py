"""Stamps that are not capture times are rebuilt, and all others are left alone."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stamp_mishaps import in_bunches, in_irregular_bunches, restamped, rounded, with_jitter

from robot_runtime.estimation.motion.stamps.mender import StampMender
from robot_runtime.messages import Bearings, Fault, Image, Imu, Odometry, Velocity
from robot_runtime.recording.source import open_recording

SETTLED = 3.0  # s


def poses(times):
    return [Odometry(t, 0.5 * t + 0.2 * math.sin(t), 0.0, 0.3 * math.sin(t)) for t in times]


def pictures(times, camera="omni"):
    return [Image(t, camera, np.full((2, 2), n % 256, np.uint8)) for n, t in enumerate(times)]


def every(period, start=0.013, seconds=20.0):
    return np.arange(start, seconds, period).tolist()


def in_order(*streams):
    return sorted((sample for stream in streams for sample in stream), key=lambda s: s.time)


STREAMS = {
    "poses": poses(every(0.04)),
    "speeds": [Velocity(t, 0.5, math.sin(t)) for t in every(0.04)],
    "imu": [Imu(t, (0.0, 0.0, math.sin(t))) for t in every(0.01)],
    "pictures": pictures(every(1 / 15)),
    "bearings": [Bearings(t, np.array([0.01 * t]), np.array([3])) for t in every(0.1)],
}


def mended(samples):
    counts = Counter()
    mender = StampMender(counts)
    return [each for sample in samples for each in mender.add(sample)] + mender.finish(), counts


def errors(true, arrived):
    """Once settled, and without the last bunch, which the end cuts short."""
    output, counts = mended(arrived)
    assert len(output) == len(true) and counts.total() > 0.7 * len(true)
    stamps = np.array([[a.time, b.time] for a, b in zip(true, output, strict=True)])
    stamps = stamps[(stamps[:, 0] > SETTLED) & (stamps[:, 0] < 19)]
    assert (np.diff(stamps[:, 1]) > 0).all()
    return stamps[:, 1] - stamps[:, 0]


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize(
    "link", [in_bunches(0.23), in_bunches(0.5), in_irregular_bunches(0.15, 0.5), rounded(0.25)]
)
def test_a_steady_sensors_stamps_are_rebuilt_to_a_fraction_of_its_period(name, link):
    true = STREAMS[name]
    period = max(true[1].time - true[0].time, 0.02)
    missed = errors(true, restamped(true, object, link))
    assert missed.std() < 0.2 * period and abs(missed.mean()) < 0.5 * period


@pytest.mark.parametrize("link", [in_bunches(0.05), in_bunches(0.1), with_jitter(0.03)])
def test_so_are_those_of_wheels_that_are_only_a_little_uneven(link):
    assert errors(STREAMS["poses"], restamped(STREAMS["poses"], object, link)).std() < 0.003


@pytest.mark.parametrize(("name", "most"), [("poses", 0.01), ("speeds", 0.025)])
def test_lost_samples_do_not_add_up(name, most):
    kept = np.random.default_rng(0).random(len(STREAMS[name])) > 0.05
    true = [s for s, keep in zip(STREAMS[name], kept, strict=True) if keep and not 8 < s.time < 11]
    assert errors(true, restamped(true, object, in_bunches(0.2))).std() < most


def test_the_backlog_of_one_stall_is_spread_out_and_nothing_else_changes():
    true = STREAMS["poses"]
    stalled = restamped(true, object, lambda t: np.where((t > 5) & (t < 5.4), 5.4 + t / 1e4, t))
    output, counts = mended(stalled)
    assert counts == {"odometry.bunched_stamp": 10}
    assert [s.time for s in output] == pytest.approx([s.time for s in true], abs=0.002)


def test_frames_wait_for_the_bunch_that_brackets_them_and_eyes_for_each_other():
    frames = every(0.1, start=0.05)
    true = in_order(STREAMS["poses"], pictures(frames, "left"), pictures(frames, "right"))
    arrived = restamped(restamped(true, Odometry, in_bunches(0.5)), Image, in_bunches(0.43))
    output = [sample for sample in mended(arrived)[0] if SETTLED < sample.time < 19]
    eyes = [sample for sample in output if isinstance(sample, Image)]
    assert all(
        a.camera != b.camera and a.time == b.time
        for a, b in zip(eyes[::2], eyes[1::2], strict=True)
    )
    mender, newest = StampMender(Counter()), -math.inf
    for sample in arrived:
        released = mender.add(sample)
        newest = max([newest, *(each.time for each in released if isinstance(each, Odometry))])
        assert all(each.time <= newest for each in released if each.time > SETTLED)


def test_frames_do_not_wait_for_wheels_that_have_died():
    wheels = restamped(poses(every(0.04, seconds=5)), object, in_bunches(0.2))
    mender = StampMender(Counter())
    for sample in in_order(wheels, STREAMS["pictures"]):
        assert mender.add(sample) == [sample] or sample.time < 5.7


def test_a_reset_keeps_its_place_in_a_bunch():
    arrived = restamped(STREAMS["poses"], object, in_bunches(0.2))
    arrived.insert(202, reset := Fault(arrived[202].time, "odometry", "reset"))
    assert mended(arrived)[0].index(reset) == 202


RANDOM = np.random.default_rng(3)
IRREGULAR = np.cumsum(RANDOM.exponential(0.04, 500)).tolist()
CHANGES = np.cumsum(RANDOM.choice([0.02, 0.02, 0.02, 0.7], 200)).tolist()
SOUND = {
    "poses on a timer that jitters": poses(with_jitter(0.03)(np.array(every(0.04))).tolist()),
    "poses at random times": [Odometry(t, 0.5 * t, 0.0, 0.0) for t in IRREGULAR],
    "speeds when they change": [Velocity(t, t % 1, 0.0) for t in CHANGES],
    "a third of the frames lost": [s for s in STREAMS["pictures"] if RANDOM.random() > 0.3],
    "every frame twice": [s for each in STREAMS["pictures"] for s in (each, each)],
    "each set in two parts": [
        Bearings(t + n / 1e3, np.array([n / 2]), np.array([n])) for t in every(0.2) for n in (0, 1)
    ],
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sensor_that_really_is_irregular_is_left_alone(name):
    assert mended(SOUND[name]) == (SOUND[name], {})


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "count"), [("mrclam-6/robot4", None), ("carmen/aces.clf.bz2", 3000)]
)
def test_real_irregular_streams_pass_untouched(data, name, count):
    samples = list(itertools.islice(open_recording(data / name).samples(), count))
    assert mended(samples) == (samples, {})


gaps = st.sampled_from([0.0, 1e-4, 0.04, 0.1, 0.5, 2.0, -0.05, -3.0, 1e9, math.nan])


@settings(max_examples=150, deadline=None)
@given(st.lists(st.tuples(gaps, st.integers(0, 3), st.floats()), max_size=80))
def test_any_stream_comes_out_whole(stream):
    samples, clock = [], 0.0
    for gap, kind, value in stream:
        time, clock = clock + gap, clock + (gap if abs(gap) < 10 else 0.0)
        choices = (
            Odometry(time, value, 0.0, value), Velocity(time, value, 0.0),
            Imu(time, (0.0, 0.0, value)), Bearings(time, np.array([value])),
        )  # fmt: skip
        samples.append(choices[kind])
    output = mended(samples)[0]
    assert len(output) == len(samples)
    assert sum(math.isfinite(s.time) for s in output) == sum(math.isfinite(s.time) for s in samples)


def test_a_stream_that_was_sound_for_long_is_rebuilt_soon_after_it_begins_to_bunch():
    times = every(0.02, seconds=45.0)
    arrivals = [t if t < 30 else math.ceil(t / 0.2) * 0.2 + 1e-4 * (t % 0.2) for t in times]
    mender = StampMender(Counter())
    for sample, arrival in zip(poses(times), arrivals, strict=True):
        mender.add(Odometry(arrival, sample.x, sample.y, sample.yaw))
        if mender.streams["odometry"].cadence.verdict.flaw:
            break
    assert 30 < arrival < 32
