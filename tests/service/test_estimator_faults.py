import signal
import statistics

import numpy as np
import pytest
from service.harness import numbers, replayed

from robot_runtime.messages import Image, Odometry
from robot_runtime.recording.log.reader import LogReader
from robot_runtime.service.inbox import LARGEST_BACKLOG, Inbox


@pytest.mark.long
@pytest.mark.parametrize("images", ["lossless", "jpeg"])
def test_a_slow_estimator_drops_frames_stays_fresh_and_replays_exactly(start, atrv, images):
    wheels, _, settings, shim = atrv
    daemon = start({**settings, "log": {"images": images}}, faulty=True, environment=shim).ready()
    wheels.drive(0.2, 0.0)
    daemon.switch("slow")
    ages = [pose["arrival"] - pose["time"] for pose in daemon.more(25, frames=True)]
    assert daemon.end(signal.SIGTERM) == 0
    assert statistics.median(ages) < 0.5  # with no drops it would be a second, and rising
    health = daemon.received["health"][-1]
    assert health["dropped_frames"] > 10 and "frames are dropped" in health["problems"][-1]
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])
    samples = list(LogReader(daemon.runs[0]).samples())
    strides = np.diff([each.x for each in samples if isinstance(each, Odometry)])
    assert 0.009 < strides.max() < 0.011  # one report's worth: none was dropped
    starts = {each.encoded and each.encoded[:2] for each in samples if isinstance(each, Image)}
    assert starts == {b"\xff\xd8" if images == "jpeg" else None}


def test_the_inbox_of_a_stuck_estimator_keeps_all_odometry_and_the_newest_frames():
    inbox, pixels = Inbox(patience=1e9), np.zeros((1000, 1000), np.uint8)
    for number in range(100):
        inbox.put(Odometry(number, 0, 0, 0))
        inbox.put(Image(number + 0.5, "omni", pixels))
    times = [sample.time for sample in iter(lambda: inbox.take(0), None)]
    assert inbox.dropped == 100 - LARGEST_BACKLOG // pixels.nbytes
    assert times == sorted([*range(100), *np.arange(inbox.dropped, 100) + 0.5])


@pytest.mark.long
@pytest.mark.parametrize("fault", ["stuck", "not_finite"])
def test_the_watchdog_starves_while_the_estimator_is_unwell(start, fault):
    daemon = start(faulty=True).ready()

    def pings():
        return daemon.notices.count("WATCHDOG=1")

    daemon.wait(lambda: pings() > 2)
    daemon.switch(fault)
    assert daemon.health(lambda health: health["estimator"] == fault)["state"] == "degraded"
    daemon.health()
    before = pings()
    daemon.health()
    daemon.health()
    assert pings() == before
    daemon.switch(fault, on=False)
    daemon.wait(lambda: pings() > before + 2)
    assert np.isfinite(numbers(daemon.poses)).all()

    daemon.switch("recovered")
    daemon.health(lambda health: any("recovered" in each for each in health["problems"]))
    daemon.switch(fault)
    daemon.health(lambda health: health["estimator"] == fault)
    assert daemon.end(signal.SIGTERM) == 0


@pytest.mark.long
def test_a_crash_in_the_pipeline_exits_for_a_restart_and_closes_the_log(start):
    daemon = start(faulty=True).ready()
    daemon.more(10)
    daemon.switch("crash")
    assert daemon.end() == 1 and "a bug in the pipeline" in daemon.output
    poses, damage = replayed(daemon.runs[0])
    assert len(poses) > len(daemon.poses) and poses[: len(daemon.poses)] == numbers(daemon.poses)
    assert len(damage) == 1 and "before the run's end" in damage[0]
