import tomllib

import pytest
from service.harness import numbers, replayed

from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.writer import write_recording

pytestmark = pytest.mark.long


def test_without_wheels_it_says_that_it_is_scale_free_and_its_log_replays_exactly(start, tmp_path):
    drive = tmp_path / "drive"
    write_recording(drive, 1, "omni-sam", 6, extras=Extras(wheels=False))
    settings = tomllib.loads((drive / "robot.toml").read_text())
    daemon = start({**settings, "source": {"recording": str(drive), "speed": 2}})
    assert daemon.end() == 0, daemon.output
    health = daemon.received["health"][-1]
    assert len(daemon.frames) == health["frames"] > 30
    assert health["scale_free"]
    assert {(pose["state"], pose["scale_free"]) for pose in daemon.poses} == {("tracking", True)}
    assert len(daemon.received["map"][-1]["landmarks"]) == health["landmarks"] > 0
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])
