import numpy as np
import pytest
from service.harness import numbers, replayed
from support import assert_refused, run_command

pytestmark = pytest.mark.long


def test_the_daemon_runs_the_compass_and_its_log_replays_exactly(start, tmp_path):
    folder = tmp_path / "drive"
    made = run_command("simulate", folder, "--pipeline", "wheels", "--seconds", 4)
    assert made.returncode == 0, made.stderr
    daemon = start(
        {
            "pipeline": "wheels",
            "laser": {"compass": True},
            "source": {"recording": str(folder), "speed": 2},
            "map": {"save": str(tmp_path / "floor.msgpack")},
        }
    )
    assert daemon.end() == 0, daemon.output
    assert len(daemon.frames) == 20
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])


def test_a_folder_with_nothing_but_odometry_replays(tmp_path):
    rows = "".join(f"{step / 20},{step / 40},0,0\n" for step in range(61))
    (tmp_path / "odometry.csv").write_text("time,x,y,yaw\n" + rows)
    command = "replay", tmp_path, "--out", tmp_path / "out", "--set", "pipeline=wheels"
    assert run_command(*command).returncode == 0
    track = np.loadtxt(tmp_path / "out" / "trajectory.tum")
    assert np.allclose(track[:, :2], np.arange(31)[:, None] * [0.1, 0.05], atol=0.02)
    assert_refused(run_command(*command, "--refine"), "remove --refine")
    assert_refused(run_command(*command, "--set", "map.load=floor.msgpack"), "no landmarks")
