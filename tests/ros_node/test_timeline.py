"""ROS time to the daemon's clock and back, through steps, pauses, stalls and any rate."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from robot_runtime_ros.timeline import Timeline

EPOCH, BOOT, PERIOD = 1_700_000_000 * 10**9, 5000.0, 0.04
TAKEN = np.arange(0, 40, PERIOD)  # seconds of ROS time


def nanoseconds(seconds):
    return [EPOCH + round(each * 1e9) for each in seconds]


def delivered(times, seed=0):
    """Arrivals, in order, 2 ms late or more."""
    delays = 0.002 + np.random.default_rng(seed).exponential(0.005, len(times))
    return BOOT + np.maximum.accumulate(times + delays) + 1e-5 * np.arange(len(times)) % 1e-3


def led(timeline, seconds, latest):
    """The local times. Each is checked for what the daemon and a listener rely on."""
    times = []
    for stamp, limit in zip(nanoseconds(seconds), np.maximum.accumulate(latest), strict=True):
        times.append(timeline.lead(stamp, limit))
        assert times[-1] <= limit + 1e-4 and timeline.to_ros(times[-1]) == stamp
    assert (np.diff(times) > 0).all()
    return np.array(times)


@pytest.mark.parametrize("step", [0.0, 0.5, -0.5, 3600.0, -3600.0])
def test_wall_clock_stamps_give_the_exact_capture_time_through_a_step(step):
    times = led(Timeline(False), TAKEN + step * (TAKEN > 20), BOOT + TAKEN)
    np.testing.assert_allclose(times, BOOT + TAKEN, rtol=0, atol=1e-6)


@pytest.mark.parametrize("rate", [1.0, 1.001, 0.999])
def test_another_computer_s_clock_is_followed_through_drift_and_jitter(rate):
    times = led(Timeline(False), TAKEN * rate, delivered(TAKEN))
    assert np.abs(times - BOOT - TAKEN)[50:].max() < 0.008


def test_another_clock_is_caught_up_with_after_a_pause():
    real = TAKEN + 10 * (TAKEN > 20)
    times = led(Timeline(False), TAKEN, delivered(real))
    assert np.abs(times - BOOT - real)[TAKEN > 22].max() < 0.01


@pytest.mark.parametrize("simulated", [False, True])
def test_what_queued_up_during_a_stall_keeps_its_intervals(simulated):
    real = np.where((TAKEN > 20) & (TAKEN < 23), 23 + (TAKEN - 20) / 100, TAKEN)
    times = led(Timeline(simulated), TAKEN, delivered(real))
    assert np.ptp((times - TAKEN)[50:]) < 0.02


@pytest.mark.parametrize(
    "real", [TAKEN, TAKEN * 10, TAKEN + 60 * (TAKEN > 20)], ids=["even", "slow", "paused"]
)
def test_simulated_time_keeps_every_interval(real):
    times = led(Timeline(True), TAKEN, delivered(real))
    np.testing.assert_allclose(np.diff(times), PERIOD, atol=1e-6)


@pytest.mark.parametrize("speed", [2, 4])
def test_a_fast_simulation_is_compressed_evenly(speed):
    timeline = Timeline(True)
    times = led(timeline, TAKEN, delivered(TAKEN / speed))
    np.testing.assert_allclose(np.diff(times)[-300:], PERIOD / speed, rtol=0.06)
    assert timeline.slope == pytest.approx(1 / speed, rel=0.06)


def test_a_simulation_that_starts_again_goes_on_in_the_daemon_and_forgets_older_poses():
    timeline = Timeline(True)
    times = led(timeline, TAKEN % 20, delivered(TAKEN))
    assert timeline.steps_back == 1 and timeline.to_ros(times[400]) is None
    np.testing.assert_allclose(np.diff(times[501:]), PERIOD, atol=1e-6)


def test_other_topics_keep_their_place_between_the_leading_stamps():
    timeline = Timeline(True)
    times = led(timeline, TAKEN, delivered(TAKEN / 4))
    late, early, foreign = nanoseconds([TAKEN[-3] + PERIOD / 4, TAKEN[-1] + 0.01, 100])
    time = timeline.follow(late, BOOT + 10.1)
    assert time == pytest.approx(0.75 * times[-3] + 0.25 * times[-2], abs=1e-8)
    assert timeline.to_ros(time) == late
    assert timeline.follow(early, BOOT + 10.1) > times[-1]
    assert timeline.follow(foreign, BOOT + 10.1) is None
    assert timeline.follow(1, BOOT + 10.1) is None


def test_a_stamp_out_of_order_is_refused_and_memory_is_bounded():
    timeline = Timeline(False)
    times = led(timeline, TAKEN, BOOT + TAKEN)
    assert [timeline.lead(stamp, BOOT + 40) for stamp in nanoseconds(TAKEN[-2:])] == [None, None]
    assert timeline.to_ros(times[0]) is None


@given(
    st.booleans(),
    st.lists(
        st.tuples(st.booleans(), st.floats(-3, 3) | st.floats(-1e6, 1e6), st.floats(1e-4, 3)),
        max_size=80,
    ),
)
def test_whatever_comes_the_leading_times_rise_and_are_never_in_the_future(simulated, moves):
    timeline, stamp, now, before = Timeline(simulated), EPOCH, BOOT, 0.0
    for leads, step, wait in moves:
        stamp, now = stamp + round(step * 1e9), now + wait
        time = (timeline.lead if leads else timeline.follow)(stamp, now)
        assert timeline.slope > 0 and (time is None or time <= now)
        if leads and time is not None:
            assert time > before
            before = time
