import contextlib
import signal
import subprocess
import sys
import time

import cv2
import msgpack
import numpy as np
import pytest
import zmq
from mcap.reader import make_reader

from robot_runtime.telemetry import Client

pytestmark = pytest.mark.long

WATCHER = """
import sys, time, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.connect(sys.argv[1])
socket.subscribe("preview")
socket.subscribe("preview")
time.sleep(600)
"""


@pytest.fixture
def plain():
    """Makes clients of nothing but pyzmq."""
    with zmq.Context() as context, contextlib.ExitStack() as stack:

        def connect(address, *prefixes):
            socket = stack.enter_context(context.socket(zmq.SUB))
            socket.rcvtimeo, socket.linger, socket.rcvhwm = 60_000, 0, 0
            for prefix in prefixes:
                socket.subscribe(prefix)
            socket.connect(address)
            return socket

        yield connect


def waiting(socket):
    messages = []
    while socket.poll(0):
        messages.append(socket.recv_multipart())
    return messages


def previews(daemon, subscribers):
    return daemon.health(lambda health: health["previews"]["subscribers"] == subscribers)


def test_previews_are_made_only_for_those_who_name_them_and_only_while_they_do(start, atrv, plain):
    _, _, settings, environment = atrv
    daemon = start(settings, environment=environment).ready()
    released = [plain(daemon.address, prefix) for prefix in ("", "p")]
    for socket in released:
        socket.recv_multipart()
    daemon.more(10, frames=True)
    assert daemon.health()["previews"] == {"subscribers": 0, "encoded": 0}

    named = plain(daemon.address, "preview")
    first = msgpack.unpackb(named.recv_multipart()[1])
    assert cv2.imdecode(np.frombuffer(first["jpeg"], np.uint8), 0).shape == (360, 480)
    assert len(first["jpeg"]) < 20_000 and first["size"] == [640, 480]
    assert np.shape(first["marks"]) == (len(first["outcomes"]), 4)
    later = [msgpack.unpackb(named.recv_multipart()[1]) for _ in range(4)]
    assert later[-1]["time"] - first["time"] > 0.5

    with subprocess.Popen([sys.executable, "-c", WATCHER, daemon.address]) as watcher:
        try:
            previews(daemon, 2)
            named.unsubscribe("preview")
            before = previews(daemon, 1)["previews"]["encoded"]
            daemon.health(lambda health: health["previews"]["encoded"] > before)
        finally:
            watcher.kill()
    previews(daemon, 0)
    encoded = daemon.health()["previews"]["encoded"]
    daemon.more(20, frames=True)
    assert daemon.health()["previews"]["encoded"] == encoded

    assert daemon.end(signal.SIGTERM) == 0
    heard = [{topic for topic, _ in waiting(socket)} for socket in released]
    assert heard == [{b"pose", b"map", b"health"}, {b"pose"}]
    topics = set()
    for segment in daemon.runs[0].glob("*.mcap"):
        with segment.open("rb") as file:
            topics |= {channel.topic for _, channel, _ in make_reader(file).iter_messages()}
    assert "pose" in topics and "preview" not in topics


def test_sightings_point_at_their_landmarks(start):
    daemon = start().ready()
    daemon.wait(lambda: any(len(each["landmarks"]) == 12 for each in daemon.received["map"]))
    with Client(daemon.address, ["sightings"]) as client:
        seen = client.receive(60)[1]
    places = {row["id"]: row["position"] for row in daemon.received["map"][-1]["landmarks"]}
    heading = 2 * np.arctan2(*seen["orientation"][2:])
    assert seen["counts"][0] == seen["outcomes"].count(0) > 6
    for name, ray, outcome in zip(seen["ids"], seen["rays"], seen["outcomes"], strict=True):
        if outcome == 0:
            towards = np.subtract(places[name], seen["position"])[:2] @ [1, 1j]
            assert abs(np.angle(towards / complex(*ray[:2]) * np.exp(-1j * heading))) < 0.1


def test_a_large_map_waits_its_turn_but_not_for_a_newcomer_and_changes_fill_in(start, plain):
    daemon = start(faulty=True).ready()
    daemon.switch("large_map")
    large = daemon.wait(lambda: [m for m in daemon.received["map"] if len(m["landmarks"]) > 99])[0]
    assert large["period"] > 60
    daemon.switch("large_map", on=False)
    with Client(daemon.address, ["changes"]) as client:
        assert len(client.receive(60)[1]["removed"]) >= 20_000 - 12
    daemon.wait(lambda: time.monotonic() > large["arrival"] + 1.5)
    assert daemon.received["map"][-1] is large
    newcomer = plain(daemon.address, "map")
    while len((body := msgpack.unpackb(newcomer.recv_multipart()[1]))["landmarks"]) > 12:
        pass  # on a busy machine, the last one may come before the fresh one
    assert body["period"] == 1


def test_cancelling_one_subscription_leaves_another_that_covers_it(start, plain):
    daemon = start().ready()
    socket = plain(daemon.address, "", "pose")
    socket.recv_multipart()
    socket.unsubscribe("pose")
    last = daemon.more(25)[-1]["seq"]
    while True:
        topic, packed = socket.recv_multipart()
        if topic == b"pose" and msgpack.unpackb(packed)["seq"] >= last:
            break
