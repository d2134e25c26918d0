import io
import json
import os
import select
import signal
import subprocess

import pytest
import zmq
from rich.console import Console
from support import COMMAND, assert_refused, run_command

from robot_runtime.telemetry import Client
from robot_runtime.telemetry.codec import pack
from robot_runtime.telemetry.monitor import TerminalPage

POSE = {
    "seq": 0,
    "time": 12.5,
    "position": [1.25, -2.5, 0.0],
    "orientation": [0.0, 0.0, 0.5**0.5, 0.5**0.5],
    "covariance": [0.04] * 36,
    "state": "tracking",
}


@pytest.fixture
def robot():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.bind("tcp://127.0.0.1:*")
        yield socket


def test_the_client_passes_over_rubbish_and_longer_topics_and_counts_gaps(robot):
    with Client(robot.last_endpoint.decode(), ["map"]) as client:
        robot.recv()
        assert client.receive(0.01) is None
        for frames in (
            [b"map", pack({"seq": 5})],
            [b"map"],
            [b"map", b"\xc1"],
            [b"map", pack({"seq": "six"})],
            [b"map\xff", pack({"seq": 6})],
            [b"map_delta", pack({"seq": 6})],
            [b"map", pack({"seq": 9})],
            [b"map", pack({"seq": 0})],  # the daemon has restarted
        ):
            robot.send_multipart(frames)
        assert [client.receive(60)[1]["seq"] for _ in range(3)] == [5, 9, 0]
        assert client.missed == {"map": 3}


def page(view, now):
    console = Console(file=io.StringIO(), width=200)
    console.print(view.page(now))
    return console.file.getvalue()


def test_the_monitor_keeps_text_as_text_and_shows_what_is_stale_or_unreadable():
    view = TerminalPage("[red]robot")
    view.update({"pose": {**POSE, "state": "[/bold] :fire: \x1b[2J\x9b"}, "map": {"seq": 0}}, 100.0)
    fresh = page(view, 100.5)
    assert r"[/bold] :fire: \x1b[2J\x9b" in fresh and "[red]robot" in fresh
    assert "1.250 ± 0.200 m" in fresh and "90.00" in fresh
    assert "cannot read" in fresh and "STALE" not in fresh
    assert "STALE: nothing for 9 s" in page(view, 109.0)


def test_the_monitor_shows_the_map_file_and_the_last_event_however_old():
    view = TerminalPage("robot")
    health = {"state": "ok", "problems": [], "devices": {}, "frames": 1, "dropped_frames": 0}
    health |= {"step_ms": {}, "rejected": {}, "recording": {"state": "stopped", "run": None}}
    event = {"time": 2.0, "kind": "loop_closure", "jump": [3, 4, 0], "turn": 0.0}
    view.update({"health": health, "event": event}, 100.0)
    assert "cannot read" not in page(view, 100.0)
    kept = {"state": "kept", "detail": None, "loaded": None, "file": "/floor", "saved_ago": 7.0}
    view.update({"health": {**health, "map": kept}}, 200.0)
    shown = page(view, 200.0)
    assert "kept /floor, saved 7 s ago" in shown and "STALE" not in shown
    assert "loop closure at time 2.00: the pose moved 5.00 m" in shown


@pytest.mark.long
@pytest.mark.parametrize("output", ["terminal", "pipe", "json"])
def test_the_monitor_shows_a_pose_and_ends_quietly_when_interrupted(robot, output):
    ours, theirs = os.openpty() if output == "terminal" else os.pipe()
    command = [COMMAND, "monitor", robot.last_endpoint.decode()] + ["--json"] * (output == "json")
    with subprocess.Popen(
        command, stdout=theirs, stderr=subprocess.PIPE, env={**os.environ, "TERM": "xterm"}
    ) as process:
        try:
            while robot.recv() != b"\x01pose":
                pass
            robot.send_multipart([b"pose", pack(POSE)])
            shown = b""
            while b"-2.5" not in shown or (output == "json" and not shown.endswith(b"\n")):
                assert select.select([ours], [], [], 60)[0], shown
                shown += os.read(ours, 65536)
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (0, b"")
        finally:
            process.kill()
    os.close(ours)
    os.close(theirs)
    if output == "json":
        assert json.loads(shown) == {**POSE, "topic": "pose"}


@pytest.mark.long
def test_json_tells_of_a_silent_robot_and_goes_on_waiting(robot):
    command = [COMMAND, "monitor", robot.last_endpoint.decode(), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert select.select([process.stderr], [], [], 60)[0]
            assert b"--server-key" in process.stderr.readline()
            while robot.recv() != b"\x01pose":
                pass
            robot.send_multipart([b"pose", pack(POSE)])
            assert json.loads(process.stdout.readline())["seq"] == 0
        finally:
            process.kill()


@pytest.mark.long
def test_the_monitor_refuses_a_bad_address_or_half_of_the_keys():
    assert_refused(run_command("monitor", "5555"), "tcp://HOST:PORT")
    assert_refused(run_command("monitor", "tcp://127.0.0.1:1", "--server-key", "x"), "both")
