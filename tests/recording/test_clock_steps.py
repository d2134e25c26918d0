"""A stream whose clock was set during a recording is brought back to the others'."""

import numpy as np
import pytest

from robot_runtime.messages import Bearings, Fault, Imu, Odometry
from robot_runtime.recording.source import open_recording

START = 1_700_000_000
FILES = {
    Odometry: ("odometry.csv", "time,x,y,yaw", np.arange(0, 20, 0.04)),
    Bearings: ("bearings.csv", "time,bearing", np.arange(0.05, 20, 0.125)),
    Imu: ("imu.csv", "time,wx,wy,wz", np.arange(0.01, 20, 0.02)),
}


def opened(folder, changes):
    (folder / "robot.toml").write_text('pipeline = "bearings"')
    for kind, (name, head, times) in FILES.items():
        stamps = START + changes.get(kind, lambda same: same)(times)
        rows = (f"{stamp:.4f}{',0' * head.count(',')}\n" for stamp in stamps)
        (folder / name).write_text(f"{head}\n{''.join(rows)}")
    recording = open_recording(folder)
    return list(recording.samples()), recording.damage


def stamps(samples, kind):
    return np.array([sample.time - START for sample in samples if isinstance(sample, kind)])


def stepped(seconds):
    return lambda times: times + seconds * (times > 8)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("seconds", [1.5, -0.7, 3600, -3600])
def test_one_streams_step_is_taken_out_and_told(tmp_path, kind, seconds):
    samples, damage = opened(tmp_path, {kind: stepped(seconds)})
    for each, (_, _, times) in FILES.items():
        assert stamps(samples, each) == pytest.approx(times, abs=1e-3)
    assert [sample.kind for sample in samples if isinstance(sample, Fault)] == ["clock_step"]
    assert len(damage) == 1 and f"steps by {seconds:+.2f} s" in damage[0]


def test_an_aid_follows_a_step_of_all_the_other_clocks(tmp_path):
    samples, damage = opened(tmp_path, dict.fromkeys((Odometry, Bearings), stepped(5)))
    assert stamps(samples, Odometry) == pytest.approx(stepped(5)(FILES[Odometry][2]), abs=1e-3)
    assert stamps(samples, Imu)[-500:] == pytest.approx(FILES[Imu][2][-500:] + 5, abs=1e-3)
    assert len(damage) == 1 and "the other clocks step" in damage[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda times: times[(times < 8) | (times > 11)],
        lambda times: times[times < 15],
        lambda times: np.where(np.arange(len(times)) == 80, times - 4, times),
    ],
)
def test_a_dropout_an_early_end_or_one_stray_stamp_is_no_step(tmp_path, change):
    samples, damage = opened(tmp_path, {Bearings: change})
    assert stamps(samples, Bearings) == pytest.approx(change(FILES[Bearings][2]), abs=1e-3)
    assert not damage
