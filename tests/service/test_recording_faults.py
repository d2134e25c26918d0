import resource
import signal
import subprocess
import time
from datetime import datetime
from pathlib import Path

import msgpack
import numpy as np
import pytest
from mcap.reader import make_reader
from service.harness import numbers, replayed
from support import run_command

from robot_runtime.recording.log.format import segments_of

pytestmark = pytest.mark.long


def heap_megabytes(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) / 1000


def recording(daemon, state):
    return daemon.health(lambda health: health["recording"]["state"] == state)


def test_after_sigkill_all_but_the_last_second_replays(start, tmp_path):
    daemon = start().ready()
    daemon.more(30, frames=True)
    daemon.health(lambda health: health["recording"]["state"] == "recording")
    daemon.end(signal.SIGKILL)
    poses, damage = replayed(daemon.runs[0])
    published = numbers(daemon.poses)
    old = [pose for pose in published if pose[0] < published[-1][0] - 1.0]
    assert len(old) > 50 and poses[: len(old)] == old
    assert "truncated" in damage[0]
    result = run_command("replay", daemon.runs[0], "--out", tmp_path / "out")
    assert result.returncode == 0 and "truncated" in result.stderr + result.stdout


def test_a_full_disk_pauses_the_recording_and_not_the_poses(start):
    daemon = start().ready()
    daemon.more(40)
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))  # writes now fail
    assert "recording is paused: cannot write" in recording(daemon, "paused")["problems"][0]
    daemon.more(80)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
    assert recording(daemon, "recording")["recording"]["exact"] is False
    daemon.more(20)
    assert daemon.end(signal.SIGTERM) == 0 and not daemon.client.missed
    poses, damage = replayed(daemon.runs[0])
    assert poses[-1][0] == daemon.poses[-1]["time"] and "are missing" in damage[-1]
    assert len(segments_of(daemon.runs[0])) == 2


def test_below_the_floor_nothing_is_written_and_health_gives_the_cure(start):
    daemon = start({"log": {"min_free_mb": 1e12}}).ready()
    assert "log.min_free_mb" in recording(daemon, "paused")["recording"]["detail"]
    daemon.more(20)
    assert daemon.end(signal.SIGTERM) == 0 and not daemon.runs


def test_a_stalled_disk_pauses_the_recording_and_holds_up_neither_poses_nor_exit(start, atrv):
    *_, settings, shim = atrv
    daemon = start(settings, faulty=True, environment=shim).ready()
    daemon.more(10, frames=True)
    usual = heap_megabytes(daemon)
    daemon.switch("slow_disk")
    recording(daemon, "behind")
    assert "too slow" in recording(daemon, "paused")["recording"]["detail"]
    daemon.more(10, frames=True)
    assert heap_megabytes(daemon) > usual + 25
    daemon.switch("slow_disk", on=False)
    recording(daemon, "recording")
    daemon.wait(lambda: heap_megabytes(daemon) < usual + 8)
    daemon.more(10, frames=True)
    daemon.switch("slow_disk")
    recording(daemon, "behind")
    assert daemon.end(signal.SIGTERM) == 0 and "too slow to close" in daemon.output


def test_steps_of_the_wall_clock_change_neither_poses_nor_order(start, gcc, tmp_path):
    library, step = tmp_path / "clock.so", tmp_path / "step"
    source = Path(__file__).with_name("stepped_clock.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, source], check=True)
    daemon = start(environment={"LD_PRELOAD": str(library), "CLOCK_STEP": str(step)}).ready()
    began = time.monotonic()
    for seconds in (-10, 6 * 365 * 86400):
        daemon.more(20)
        step.write_text(str(seconds))
        daemon.more(20)
    daemon.ctl("reset")
    daemon.more(20)
    step.write_text("0")
    daemon.ctl("reset")
    daemon.more(20)
    assert daemon.end(signal.SIGTERM) == 0
    assert not any(health["rejected"] for health in daemon.received["health"])
    poses, times, years = [], [], []
    for run in daemon.runs:
        poses += replayed(run)[0]
        with segments_of(run)[0].open("rb") as file:
            messages = [each for *_, each in make_reader(file).iter_messages(log_time_order=False)]
        times += [message.log_time / 1e9 for message in messages]
        years.append(datetime.fromisoformat(msgpack.unpackb(messages[0].data)["wall_clock"]).year)
    assert poses == numbers(daemon.poses)
    assert np.diff(times).min() >= 0 and began < times[-1] < time.monotonic()
    assert years[1] - years[2] >= 5  # the daemon did see the step
