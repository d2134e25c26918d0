"""How the inbox sheds frames, on a simulated clock."""

from types import SimpleNamespace

import numpy as np
import pytest

from robot_runtime.messages import Image, Imu, Odometry
from robot_runtime.service import inbox as inbox_module
from robot_runtime.service.sources import inbox_for

RATE, FRAMES = 30, 1200
PERIOD = 0.1  # seconds, as of a control group's quota
TICK = 0.001
PIXELS = np.zeros((8, 8), np.uint8)


def kept_frames(monkeypatch, is_live, frame_seconds, share, cameras=("omni",)):
    """Each camera's frame numbers that a process takes, which runs for `share` of each period."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(inbox_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    inbox, kept = inbox_for(is_live), {camera: [] for camera in cameras}
    sent = wheels = work = 0
    while sent < FRAMES or len(inbox):
        clock.now += TICK
        if clock.now % PERIOD >= share * PERIOD:
            continue
        while sent < min(clock.now * RATE, FRAMES):
            pictures = [Image(sent, camera, PIXELS) for camera in cameras]
            inbox.put(Imu(sent, (0.0, 0.0, 0.0)), *pictures, Odometry(sent, 0.0, 0.0, 0.0))
            sent += 1
        work = max(work - TICK, 0)
        while work < TICK and len(inbox):
            if isinstance(sample := inbox.take(0), Image):
                kept[sample.camera].append(sample.time)
                work += frame_seconds / len(cameras)
            wheels += isinstance(sample, Odometry)
    assert wheels == FRAMES and inbox.dropped == sum(FRAMES - len(it) for it in kept.values())
    return kept


@pytest.mark.parametrize("load", [1.2, 2.0, 3.5])
@pytest.mark.parametrize("share", [0.2, 1.0], ids=["throttled", "slow"])
@pytest.mark.parametrize("is_live", [True, False], ids=["live", "played"])
def test_an_overloaded_estimator_gets_evenly_spaced_frames(monkeypatch, is_live, share, load):
    kept = np.array(kept_frames(monkeypatch, is_live, load * share / RATE, share)["omni"])
    strides = np.diff(kept[(kept > FRAMES / 2) & (kept < FRAMES - 10)])
    # A live process that is stopped gets its frames in bursts, and takes the newest of each.
    bursts = is_live and share < 1
    assert np.abs(strides - np.median(strides)).max() <= (PERIOD * RATE if bursts else 1)
    assert bursts or strides.std() < 0.55  # two neighbouring strides in any mixture give 0.5
    assert strides.mean() <= max(1.1 * load, PERIOD * RATE * bursts)


@pytest.mark.parametrize("is_live", [True, False], ids=["live", "played"])
def test_a_throttled_estimator_that_keeps_up_loses_no_frame(monkeypatch, is_live):
    assert len(kept_frames(monkeypatch, is_live, 0.003, 0.2)["omni"]) == FRAMES


def test_both_eyes_are_thinned_alike(monkeypatch):
    kept = kept_frames(monkeypatch, False, 2 / RATE, 1.0, ("left", "right"))
    assert kept["left"] == kept["right"] and len(kept["left"]) < 0.6 * FRAMES
    assert np.diff(kept["left"]).max() <= 3
