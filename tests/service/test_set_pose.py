"""`ctl set-pose`, through the real daemon."""

import math
import signal

import pytest
from service.harness import free_address, numbers, replayed
from support import assert_refused, run_command

from robot_runtime.service.control import request

pytestmark = pytest.mark.long
POSE = {"x": 1, "y": 2.0, "yaw": 0}


def test_hints_are_taken_or_refused_and_the_log_replays_exactly(start):
    address = free_address()
    daemon = start({"control": {"bind": address}}).ready()
    daemon.wait(lambda: daemon.poses and daemon.poses[-1]["state"] == "tracking")
    for change in (
        {"x": None},
        {"y": "2"},
        {"yaw": 90},
        {"x": math.nan},
        {"yaw_sigma": 0},
        {"z": 0},
    ):
        assert request(address, "set-pose", arguments=POSE | change)["ok"] is False
    assert daemon.ctl("status")["hint"] is None

    result = run_command("ctl", "set-pose", "-120.5", "-3e1", "-90deg", daemon.config)
    assert result.returncode == 0, result.stderr
    hint = daemon.health(lambda health: health["hint"] and health["hint"]["state"] == "origin")
    assert hint["hint"]["pose"] == pytest.approx([-120.5, -30, -math.pi / 2])
    placed = daemon.wait(lambda: [each for each in daemon.poses if each["position"][0] < -100])[0]
    assert math.dist(placed["position"], (-120.5, -30, 0)) < 0.3
    daemon.wait(lambda: math.dist(daemon.poses[-1]["position"], placed["position"]) > 1.3)

    assert request(address, "set-pose", arguments=POSE | {"position_sigma": None})["ok"]
    health = daemon.health(lambda health: health["hint"]["state"] == "rejected")
    assert any("pose hint 1.00 2.00 0.00 is rejected" in each for each in health["problems"])
    assert daemon.end(signal.SIGTERM) == 0
    kinds = [event["kind"] for event in daemon.received["event"]]
    assert [kind for kind in kinds if kind != "loop_closure"] == ["origin_set", "hint_rejected"]
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])
    assert all(math.dist(each["odom_position"], (0, 2, 0)) < 2.5 for each in daemon.poses)


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("set-pose 1 2", "X Y YAW"),
        ("set-pose 1 2 90", "90deg"),
        ("set-pose 1 2 3 --position-sigma -1", "above zero"),
        ("status --adress x", "--adress is neither"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_sent(words, cure):
    assert_refused(run_command("ctl", *words.split(), "--address", free_address()), cure)
