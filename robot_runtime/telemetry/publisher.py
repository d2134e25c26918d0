"""The publishing side of telemetry."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable

import zmq
import zmq.asyncio

from robot_runtime.messages import TOPICS
from robot_runtime.telemetry.codec import VERSION, Body, pack, pack_pose
from robot_runtime.telemetry.pacing import MapPacing
from robot_runtime.telemetry.subscriptions import Subscriptions

BACKLOG = 300  # messages held for one slow client; it loses those that follow
SEND_BUFFER = 32_768  # bytes; left to itself the kernel would hold minutes of stale poses
WELCOME_PERIOD = 0.1  # seconds; clients that join together share one repeat
MAP_PATIENCE = 0.3  # seconds that a newcomer waits for a fresh map before it gets the last one
_FIRST_PART, _LAST_PART = int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.DONTWAIT)


def publishing_socket(context: zmq.asyncio.Context) -> zmq.asyncio.Socket:
    """A socket for `Publisher`, still to be bound."""
    socket = context.socket(zmq.XPUB)
    socket.xpub_manual = 1  # see `Subscriptions`
    socket.sndhwm = BACKLOG
    socket.sndbuf = SEND_BUFFER
    return socket


class Publisher:
    """Numbers and sends messages. It never waits for a client."""

    def __init__(
        self, socket: zmq.asyncio.Socket, pacing: MapPacing, on_sent: Callable[[str, bytes], None]
    ) -> None:
        self.subscriptions, self.pacing = Subscriptions(socket), pacing
        self._socket = socket
        # A future for each message would cost more than sending it.
        self._sender: zmq.Socket[bytes] = zmq.Socket.shadow(socket.underlying)
        self._on_sent = on_sent
        self._sent: Counter[str] = Counter()
        self._latched: dict[str, Body] = {}
        self._wanted: set[str] = set()
        self._awaited: asyncio.TimerHandle | None = None

    def publish(self, topic: str, body: Body) -> None:
        if self._socket.closed:  # it was queued on the loop as the daemon ended
            return
        numbered = {"version": VERSION, "seq": self._sent[topic], **body}
        packed = pack_pose(numbered) if topic == "pose" else pack(numbered)
        self._sender.send(topic.encode("ascii"), _FIRST_PART)
        self._sender.send(packed, _LAST_PART)
        self._socket.get(zmq.EVENTS)  # a send can swallow the signal of a new subscriber
        self._sent[topic] += 1
        self._on_sent(topic, packed)
        self.pacing.count(topic, len(packed), time.monotonic())
        if topic == "map" and self._awaited:
            self._awaited.cancel()
            self._awaited = None
        if topic in TOPICS and TOPICS[topic].latched:
            self._latched[topic] = body
            self._wanted.discard(topic)

    async def welcome(self) -> None:
        """Grant subscriptions, and repeat the current message of a latched topic for each."""
        loop = asyncio.get_running_loop()
        due = loop.time()
        while True:
            if not await self._socket.poll():
                continue
            # Nothing may touch the socket between this and the grant, so it must not wait: if
            # libzmq sees another client leave, it forgets whose subscription it has handed over.
            frame = (await self._socket.recv_multipart(zmq.DONTWAIT, copy=False))[0]
            wanted = self.subscriptions.handle(frame) & self._latched.keys()
            if "map" in wanted and self.pacing.hurry(time.monotonic()):
                wanted.remove("map")
                if not self._awaited:
                    self._awaited = loop.call_later(MAP_PATIENCE, self._repeat, ["map"])
            self._wanted |= wanted
            if self._wanted and due <= loop.time():
                due = max(due + WELCOME_PERIOD, loop.time())
                loop.call_at(due, self._repeat, self._wanted)
            await asyncio.sleep(0)  # a ready socket never yields, and poses must get their turn

    def _repeat(self, topics: Iterable[str]) -> None:
        for topic in sorted(topics):
            self.publish(topic, self._latched[topic])
