import tomllib

import pytest
from driving import twists
from rigs import Rig

from robot_runtime.simulation.writer import write_scenario

pytestmark = pytest.mark.long


def test_health_names_a_mirrored_image_a_wrong_centre_and_a_time_offset(start, tmp_path):
    legs = [(1, 0.3, way) for way in (0, 0, 0.8, -0.8, -0.8, 0.8, 0.8, -0.8, 0, 0, 0)]
    (folder := tmp_path / "drive").mkdir()
    write_scenario(folder, Rig(4, twists(*legs), delay=0.3).scenario)
    settings = tomllib.loads((folder / "robot.toml").read_text())
    settings["omni"]["centre"][0] += 10
    settings["omni"]["left_is_clockwise"] = False
    daemon = start({**settings, "source": {"recording": str(folder), "speed": 2}})
    assert daemon.end() == 0, daemon.output
    reports = daemon.received["health"]
    assert reports[0]["problems"] == []
    last = next(health for health in reversed(reports) if health["state"] == "degraded")
    for words in ("mirrored", "omni.left_is_clockwise", "omni.centre", "time offset", "omni.delay"):
        assert words in " ".join(reports[-1]["problems"]) and words in daemon.output
    assert last["frames"] > 0 and daemon.output.count("warning: the image is mirrored") == 1
