import numpy as np
import pytest
from service.harness import numbers, replayed
from support import run_command

from robot_runtime.configuration.loader import as_table, load_configuration

pytestmark = pytest.mark.long


def test_the_daemon_finds_itself_on_a_replays_map_and_its_log_replays_exactly(start, tmp_path):
    folder, out = tmp_path / "drive", tmp_path / "floor"
    made = run_command("simulate", folder, "--pipeline", "stereo-particles", "--seconds", 3)
    assert made.returncode == 0, made.stderr
    assert run_command("replay", folder, "--out", out, "--refine").returncode == 0
    stereo = as_table(load_configuration(folder / "robot.toml", []))["stereo"]
    daemon = start(
        {
            "pipeline": "stereo-particles",
            "stereo": {key: value for key, value in stereo.items() if value is not None},
            "source": {"recording": str(folder), "speed": 0.5},
            "map": {"load": str(out / "map.msgpack")},
        }
    )
    assert daemon.end() == 0, daemon.output
    assert (daemon.poses[0]["state"], daemon.poses[-1]["state"]) == ("lost", "tracking")
    assert [event["kind"] for event in daemon.received["event"]] == ["relocalisation"]
    last = np.loadtxt(out / "refined.tum")[-1, 1:4]
    assert np.allclose(daemon.frames[-1]["position"], last, atol=0.03)
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])
