"""The publishing side of telemetry."""

import asyncio
import threading
import time
from collections import Counter
from collections.abc import Callable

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
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)  # plain numbers are faster than enums


def publishing_socket(context: zmq.asyncio.Context) -> zmq.asyncio.Socket:
    """A socket for `Publisher`, still to be bound."""
    socket = context.socket(zmq.XPUB)
    socket.xpub_manual = 1  # see `Subscriptions`
    socket.sndhwm = BACKLOG
    socket.sndbuf = SEND_BUFFER
    return socket


class Publisher:
    """Numbers and sends messages, from any thread. It never waits for a client.

    A pose is sent by the thread that made it, since waking the loop costs more than sending. So a
    lock guards the socket. Construct it on the loop.
    """

    def __init__(
        self, socket: zmq.asyncio.Socket, pacing: MapPacing, on_sent: Callable[[str, bytes], None]
    ) -> None:
        self._owner = socket
        # A future for each message would cost more than sending it.
        self._socket: zmq.Socket[bytes] = zmq.Socket.shadow(socket.underlying)
        self.subscriptions, self.pacing = Subscriptions(self._socket), pacing
        self._on_sent = on_sent
        self._loop, self._lock = asyncio.get_running_loop(), threading.RLock()
        self._readable = asyncio.Event()
        self._sent: Counter[str] = Counter()
        self._latched: dict[str, Body] = {}
        self._wanted: set[str] = set()
        self._awaits_map = False

    def publish(self, topic: str, body: Body) -> None:
        with self._lock:
            if self._owner.closed:  # a thread has outlasted the daemon's end
                return
            numbered = {"version": VERSION, "seq": self._sent[topic], **body}
            packed = pack_pose(numbered) if topic == "pose" else pack(numbered)
            self._socket.send(topic.encode("ascii"), _FIRST_PART)
            self._socket.send(packed, _LAST_PART)
            if self._has_request():  # a send can swallow the signal of a new subscriber
                self._loop.call_soon_threadsafe(self._readable.set)
            self._sent[topic] += 1
            self._on_sent(topic, packed)
            self.pacing.count(topic, len(packed), time.monotonic())
            if topic == "map":
                self._awaits_map = False
            if topic in TOPICS and TOPICS[topic].latched:
                self._latched[topic] = body
                self._wanted.discard(topic)

    def close(self, linger_ms: int) -> None:
        with self._lock:
            self._owner.close(linger_ms)

    async def welcome(self) -> None:
        """Grant subscriptions, and repeat the current message of a latched topic for each."""
        due, signal = self._loop.time(), self._socket.fileno()
        self._loop.add_reader(signal, self._readable.set)
        try:
            while True:
                self._readable.clear()
                if not self._grant():
                    await self._readable.wait()
                    continue
                if self._wanted and due <= self._loop.time():
                    due = max(due + WELCOME_PERIOD, self._loop.time())
                    self._loop.call_at(due, self._repeat_wanted)
                await asyncio.sleep(0)  # or a flood of requests would hold the loop
        finally:
            self._loop.remove_reader(signal)

    def _has_request(self) -> bool:
        return bool(int(self._socket.get(_EVENTS)) & _READABLE)

    def _grant(self) -> bool:
        """Act on one request, if there is any."""
        # Nothing may touch the socket between the receipt and the grant: if libzmq sees another
        # client leave, it forgets whose subscription it has handed over.
        with self._lock:
            if self._owner.closed or not self._has_request():
                return False
            frame = self._socket.recv_multipart(zmq.DONTWAIT, copy=False)[0]
            wanted = self.subscriptions.handle(frame) & self._latched.keys()
            if "map" in wanted and self.pacing.hurry(time.monotonic()):
                wanted.remove("map")
                if not self._awaits_map:
                    self._awaits_map = True
                    self._loop.call_later(MAP_PATIENCE, self._repeat_awaited_map)
            self._wanted |= wanted
            return True

    def _repeat_wanted(self) -> None:
        with self._lock:
            for topic in sorted(self._wanted):
                self.publish(topic, self._latched[topic])

    def _repeat_awaited_map(self) -> None:
        with self._lock:
            if self._awaits_map:
                self.publish("map", self._latched["map"])
