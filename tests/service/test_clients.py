import contextlib

import msgpack
import pytest
import zmq

from robot_runtime.telemetry import Client

pytestmark = pytest.mark.long


def test_a_stalled_client_sees_a_gap_and_catches_up_while_fifty_others_are_served(start):
    daemon = start({"devices": {"robot": {"driver": "scripted", "rate": 500}}}).ready()
    with zmq.Context() as context, contextlib.ExitStack() as stack:
        stalled = stack.enter_context(context.socket(zmq.SUB))
        stalled.rcvhwm, stalled.rcvbuf, stalled.rcvtimeo = 10, 4096, 60_000
        stalled.subscribe("pose")
        stalled.connect(daemon.address)
        numbers = [msgpack.unpackb(stalled.recv_multipart()[1])["seq"]]
        crowd = [stack.enter_context(Client(daemon.address)) for _ in range(50)]
        for client in crowd:
            topics = set()
            while len(topics) < 3:
                topics.add(client.receive(60)[0])
        current = daemon.more(1500)[-1]["seq"]  # as many as 30 s bring at 50 Hz
        while numbers[-1] < current:
            numbers.append(msgpack.unpackb(stalled.recv_multipart()[1])["seq"])
    assert len(numbers) < 600 < numbers[-1] - numbers[0]  # so the daemon held no more than that
    assert not daemon.client.missed
