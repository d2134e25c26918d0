"""The publishing side of telemetry."""

import asyncio
from collections import Counter
from collections.abc import Callable

import zmq
import zmq.asyncio

from robot_runtime.messages import TOPICS
from robot_runtime.telemetry.codec import VERSION, Body, pack

BACKLOG = 300  # messages held for one slow client; it loses those that follow
SEND_BUFFER = 32_768  # bytes; left to itself the kernel would hold minutes of stale poses
WELCOME_PERIOD = 0.1  # seconds; clients that join together share one repeat
SUBSCRIBE = b"\x01"


def publishing_socket(context: zmq.asyncio.Context) -> zmq.asyncio.Socket:
    """A socket for `Publisher`, still to be bound."""
    socket = context.socket(zmq.XPUB)
    socket.xpub_verbose = 1  # report every subscriber, not only a topic's first
    socket.sndhwm = BACKLOG
    socket.sndbuf = SEND_BUFFER
    return socket


class Publisher:
    """Numbers and sends messages. It never waits for a client."""

    def __init__(self, socket: zmq.asyncio.Socket, on_sent: Callable[[str, bytes], None]) -> None:
        self._socket = socket
        self._on_sent = on_sent
        self._sent: Counter[str] = Counter()
        self._latched: dict[str, Body] = {}
        self._wanted: set[str] = set()

    def publish(self, topic: str, body: Body) -> None:
        if self._socket.closed:  # it was queued on the loop as the daemon ended
            return
        packed = pack({"version": VERSION, "seq": self._sent[topic], **body})
        self._socket.send_multipart([topic.encode("ascii"), packed], zmq.DONTWAIT)
        self._sent[topic] += 1
        self._on_sent(topic, packed)
        if TOPICS[topic].latched:
            self._latched[topic] = body
            self._wanted.discard(topic)

    async def welcome(self) -> None:
        """Repeat the current message of a latched topic whenever someone subscribes to it."""
        loop = asyncio.get_running_loop()
        due = loop.time()
        while True:
            event = (await self._socket.recv_multipart())[0]
            if event.startswith(SUBSCRIBE):
                self._wanted |= {
                    name for name in self._latched if name.encode().startswith(event[1:])
                }
                if self._wanted and due <= loop.time():
                    due = max(due + WELCOME_PERIOD, loop.time())
                    loop.call_at(due, self._repeat)
            await asyncio.sleep(0)  # a ready socket never yields, and poses must get their turn

    def _repeat(self) -> None:
        for topic in sorted(self._wanted):
            self.publish(topic, self._latched[topic])
