import asyncio
import time
import uuid

import pytest
import zmq
import zmq.asyncio

from robot_runtime.telemetry.pacing import MapPacing
from robot_runtime.telemetry.publisher import Publisher, publishing_socket


async def heard_by_newcomer(turns):
    """Another client leaves so many turns of a busy loop after the newcomer has subscribed."""
    with zmq.asyncio.Context() as context, zmq.Context() as theirs:
        socket = publishing_socket(context)
        socket.bind("tcp://127.0.0.1:*")
        publisher = Publisher(socket, MapPacing(50), lambda *_: None)
        welcome = asyncio.create_task(publisher.welcome())
        leaver, newcomer = theirs.socket(zmq.SUB), theirs.socket(zmq.SUB)

        async def turn():
            time.sleep(0.005)  # as while the estimator holds the GIL
            for topic in ("pose", "event"):
                publisher.publish(topic, {})
            await asyncio.sleep(0)

        async def hears(client):
            deadline = time.monotonic() + 10
            while not client.poll(0) and time.monotonic() < deadline:
                await turn()
            return client.poll(0) and client.recv_multipart()[0]

        try:
            for client in (leaver, newcomer):
                client.linger = 0
                client.connect(socket.last_endpoint.decode())
            leaver.subscribe("event")
            assert await hears(leaver)
            for number in range(-3, 4):
                if number == 0:
                    newcomer.subscribe("pose")
                if number == turns:
                    leaver.close()
                await turn()
            return await hears(newcomer)
        finally:
            welcome.cancel()
            for each in (leaver, newcomer, socket):
                each.close(0)


@pytest.mark.parametrize("turns", range(-3, 4))
def test_a_subscription_is_granted_though_another_client_leaves_just_then(turns):
    assert asyncio.run(heard_by_newcomer(turns)) == b"pose"


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_client_with_keys_is_counted_until_it_leaves(transport):
    async def until(condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.01)

    async def watch():
        with zmq.asyncio.Context() as context, zmq.Context() as theirs:
            socket, client = publishing_socket(context), theirs.socket(zmq.SUB)
            client.curve_serverkey, socket.curve_secretkey = zmq.curve_keypair()
            client.curve_publickey, client.curve_secretkey = zmq.curve_keypair()
            socket.curve_server = True
            socket.bind("tcp://127.0.0.1:*" if transport == "tcp" else f"ipc://@{uuid.uuid4()}")
            client.subscribe("preview")
            client.connect(socket.last_endpoint.decode())
            publisher = Publisher(socket, MapPacing(50), lambda *_: None)
            welcome = asyncio.create_task(publisher.welcome())
            try:
                await until(lambda: publisher.subscriptions.wants("preview") == 1)
                publisher.publish("preview", {})
                await until(lambda: client.poll(0))
                client.close(0)
                await until(lambda: publisher.subscriptions.wants("preview") == 0)
            finally:
                welcome.cancel()
                client.close(0)
                socket.close(0)

    asyncio.run(watch())
