import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from robot_drivers.clocks import ReportClock, SenderClock

CAPTURES = np.arange(100, 160, 0.05)
DELAYS = 0.002 + np.random.default_rng(0).exponential(0.03, len(CAPTURES))


def errors(stamps):
    clock = SenderClock()
    local = [clock.to_local(*pair) for pair in zip(stamps, CAPTURES + DELAYS, strict=True)]
    return np.abs(local - CAPTURES)


@pytest.mark.parametrize("drift", [0, 5e-4, -5e-4])
def test_offset_drift_and_jitter_are_taken_out(drift):
    assert errors(1.8e9 + CAPTURES * (1 + drift))[100:].max() < 0.01 < DELAYS.mean()


@pytest.mark.parametrize(("step", "settled"), [(-10, 0), (2e8, 0), (-0.5, 105)])
def test_a_step_of_the_senders_clock_is_followed(step, settled):
    assert errors(CAPTURES + step * (CAPTURES >= 130))[601 + settled :].max() < 0.1


def test_one_wild_stamp_does_no_lasting_harm():
    stamps = CAPTURES.copy()
    stamps[600] += 1e6
    assert errors(stamps)[600:].max() < 0.1


def test_both_pictures_of_a_pair_keep_one_stamp():
    clock = SenderClock()
    clock.to_local(0.0, 100.0)
    assert clock.to_local(4.9, 104.95) == clock.to_local(4.9, 105.01)


def test_a_backlog_is_spread_a_period_apart():
    clock = ReportClock(0.1)
    assert clock.spread([1.0]) == [1.0]
    assert clock.spread([1.29, 1.295, 1.3]) == pytest.approx([1.1, 1.2, 1.3])
    assert clock.spread([8.99, 9.0]) == pytest.approx([8.9, 9.0])


@given(st.lists(st.lists(st.floats(0, 100), max_size=5).map(sorted), max_size=5))
def test_report_stamps_always_rise(reads):
    clock = ReportClock(0.1)
    stamps = [stamp for read in reads for stamp in clock.spread(read)]
    assert len(stamps) == sum(map(len, reads))
    assert all(before < after for before, after in itertools.pairwise(stamps))
