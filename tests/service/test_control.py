import math
import os
import signal
import subprocess
import sys
from itertools import pairwise

import msgpack
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from service.harness import free_address, numbers, replayed
from support import assert_refused, run_command

from robot_runtime.configuration.loader import build_configuration, load_configuration
from robot_runtime.errors import InputError
from robot_runtime.service.access import Access, control_address
from robot_runtime.service.control import request
from robot_runtime.telemetry import Client
from robot_runtime.telemetry.keys import create_key


@pytest.mark.long
def test_reset_begins_a_new_map_and_run_and_the_odometry_pose_goes_on(start):
    daemon = start().ready()
    daemon.wait(lambda: daemon.poses and daemon.poses[-1]["position"][0] > 1.2)
    kept = daemon.ctl("keep")["recording"]["run"]
    assert daemon.ctl("reset")["recording"]["run"] != kept
    daemon.more(60)
    assert daemon.end(signal.SIGTERM) == 0
    assert [(run / "keep").exists() for run in daemon.runs] == [True, False]
    (before, damage), (after, more_damage) = map(replayed, daemon.runs)
    assert before + after == numbers(daemon.poses) and not damage + more_damage
    assert math.hypot(*before[-1][1:3]) > 1.2 and math.hypot(*after[0][1:3]) < 0.01
    for first, second in pairwise(daemon.poses):
        elapsed = abs(second["time"] - first["time"]) + 0.01
        assert math.dist(first["odom_position"], second["odom_position"]) < elapsed
    # The scripted robot circles (0, 2), which a wrongly turned continuation would leave.
    assert math.dist(daemon.poses[-1]["odom_position"], (0, 2, 0)) == pytest.approx(2, abs=0.1)


@pytest.mark.long
def test_recording_stops_and_starts_and_the_gap_is_reported(start):
    daemon = start().ready()
    daemon.more(20)
    assert daemon.ctl("stop-recording")["recording"]["state"] == "stopped"
    unrecorded = daemon.more(20)[10:]
    assert daemon.ctl("start-recording")["recording"]["state"] == "recording"
    daemon.more(20)
    assert daemon.end(signal.SIGTERM) == 0
    poses, damage = replayed(daemon.runs[0])
    assert not {pose[0] for pose in poses} & {pose["time"] for pose in unrecorded[:5]}
    assert poses[-1][0] == daemon.poses[-1]["time"]
    assert len(damage) == 1 and "are missing" in damage[0]
    assert_refused(run_command("ctl", "status", daemon.config), "no daemon answers")


@pytest.mark.long
def test_malformed_and_oversized_messages_are_refused_without_harm(start):
    address = free_address()
    daemon = start({"control": {"bind": address}}).ready()
    values = st.none() | st.integers(2, 99) | st.text("abc") | st.lists(st.just("reset"))
    maps = st.dictionaries(st.sampled_from(["command", "version"]), values).map(msgpack.packb)
    newer = st.just(msgpack.packb({"command": "reset", "version": 2}))
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(address)

        @given(st.booleans(), st.lists(st.binary() | maps | newer, min_size=1, max_size=3))
        def is_refused(delimited, frames):
            socket.send_multipart([b""] * delimited + frames)
            assert msgpack.unpackb(socket.recv_multipart()[-1])["ok"] is False

        is_refused()
        huge = msgpack.packb({"command": "reset", "padding": bytes(1_000_000)})
        for kind, target, frames in (
            (zmq.DEALER, address, [b"", huge]),
            (zmq.XSUB, daemon.address, [huge]),
        ):
            with (
                context.socket(kind) as sender,
                sender.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events,
            ):
                sender.linger = 0
                sender.connect(target)
                sender.send_multipart(frames)
                assert events.poll(60_000)
                sender.disable_monitor()
    assert request(address, "status")["ok"]
    daemon.more(10)
    assert len(daemon.runs) == 1 and not daemon.client.missed


@pytest.mark.long
def test_curve_lets_in_only_listed_keys_on_both_sockets(start, tmp_path):
    robot, friend, _ = (create_key(tmp_path / name) for name in ("robot", "friend", "stranger"))
    access = {"key": str(tmp_path / "robot"), "clients": [friend.public]}
    address = free_address()
    daemon = start(
        {"access": access, "control": {"bind": address}},
        key=tmp_path / "friend",
        server_key=robot.public,
    ).ready()
    keys = ("--server-key", robot.public, "--key")
    with (
        Client(daemon.address) as plain,
        Client(daemon.address, key=tmp_path / "stranger", server_key=robot.public) as stranger,
    ):
        daemon.health(lambda health: health["refused_clients"])
        refused = run_command("ctl", "stop-recording", daemon.config, *keys, tmp_path / "stranger")
        assert_refused(refused, "no daemon answers")
        daemon.more(10)
        assert plain.receive(0) is None and stranger.receive(0) is None
    assert daemon.ctl("status", *keys, tmp_path / "friend")["recording"]["state"] == "recording"
    assert robot.secret not in daemon.output


@pytest.mark.parametrize("section", ["telemetry", "control"])
def test_a_bind_beyond_loopback_needs_keys_or_an_opt_out_that_is_logged(section):
    """Only the rule is tried: no test opens a port to the network."""
    table = {section: {"bind": "tcp://*:5555"}}
    with pytest.raises(InputError, match=rf"{section}\.bind.*keygen.*access\.insecure"):
        Access(build_configuration(table))
    (warning,) = Access(build_configuration(table, ["access.insecure=true"])).warnings
    assert "open to all" in warning and section in warning
    for half in (["access.key=x"], ["access.key=x", "access.insecure=true"]):
        with pytest.raises(InputError, match="access: key and"):
            build_configuration(table, half)


@pytest.mark.long
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_the_default_control_socket_shuts_out_other_users(start):
    daemon = start().ready()
    script = (
        "import os, sys, zmq, msgpack; socket = zmq.Context().socket(zmq.REQ); socket.linger = 0\n"
        "events = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)\n"
        "os.setgid(int(sys.argv[2])); os.setuid(54321)\n"
        "socket.connect(sys.argv[1]); socket.send(msgpack.packb({'command': 'status'}))\n"
        "print(socket in zmq.select([socket, events], [], [], 60)[0], flush=True); os._exit(0)"
    )
    command = [sys.executable, "-c", script, control_address(load_configuration(daemon.config))]
    assert subprocess.check_output([*command, str(os.getegid())]) == b"True\n"
    assert subprocess.check_output([*command, "54321"]) == b"False\n"
