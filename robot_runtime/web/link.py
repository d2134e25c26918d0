"""The monitor's connection to one robot, and what to say when there is none."""

import contextlib
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from robot_runtime.errors import InputError
from robot_runtime.messages import ON_REQUEST, TOPICS
from robot_runtime.telemetry.client import connect
from robot_runtime.telemetry.codec import unpack
from robot_runtime.telemetry.keys import read_key
from robot_runtime.telemetry.monitor import STALE_SECONDS
from robot_runtime.web.telemetry_cache import TelemetryCache

POLL_MS = 100
BACKLOG = 100  # messages
# libzmq gives up for good on a peer that refuses it, so a silent socket is made anew.
RETRY_SECONDS = 4.0
REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
SIGNS = REFUSALS | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_CONNECTED | zmq.EVENT_CLOSED


@dataclass(frozen=True, slots=True)
class Robot:
    """How to reach one robot's daemon."""

    name: str
    address: str
    key: Path | None = None
    server_key: str | None = None


class Link:
    """One connection. The constructor checks address and keys; `run` listens until stopped."""

    def __init__(self, robot: Robot, tell: Callable[[str], None]) -> None:
        self.robot, self.cache, self._tell = robot, TelemetryCache(), tell
        self._lock = threading.Lock()
        self._requests: Counter[str] = Counter()
        self._sign = 0  # the last of SIGNS
        self._told = ""
        self._open()
        self._public = read_key(robot.key).public if robot.key else None

    @contextlib.contextmanager
    def requesting(self, topics: Iterable[str]) -> Iterator[None]:
        """The robot is asked for topics on request only while some page shows them."""
        counts = Counter(topics)
        with self._lock:
            self._requests += counts
        try:
            yield
        finally:
            with self._lock:
                self._requests -= counts

    def run(self, stopping: threading.Event) -> None:
        received_at = signed_at = time.monotonic()
        while not stopping.is_set():
            self._subscribe()
            if self._socket.poll(POLL_MS):
                self._receive()
                received_at, self._sign, self.cache.trouble = time.monotonic(), 0, None
                self._say("receiving")
                continue
            while self._signs.poll(0):
                self._sign = recv_monitor_message(self._signs)["event"]
                signed_at = time.monotonic()
            # A robot that has only just been reached has had no time to send.
            since = signed_at if self._sign == zmq.EVENT_CONNECTED else received_at
            if time.monotonic() - since > STALE_SECONDS:
                self.cache.trouble = self._trouble()
                self._say(self.cache.trouble)
            if (
                time.monotonic() - max(received_at, self._opened_at)
                > RETRY_SECONDS * self._slowness
            ):
                self._reopen()
        self.close()

    @property
    def _slowness(self) -> int:
        """A peer that has answered may be sending a large map over a slow link."""
        return 5 if self._sign in (0, zmq.EVENT_CONNECTED) else 1

    def close(self) -> None:
        self._socket.disable_monitor()
        self._signs.close(0)
        self._socket.close()

    def _open(self) -> None:
        signs = []

        def prepare(socket: zmq.Socket[bytes]) -> None:
            socket.rcvhwm = BACKLOG
            signs.append(socket.get_monitor_socket(SIGNS, f"inproc://signs-{uuid.uuid4()}"))

        robot = self.robot
        self._socket = connect(zmq.SUB, robot.address, robot.key, robot.server_key, prepare)
        self._signs, self._opened_at = signs[0], time.monotonic()
        self._subscribed: set[str] = set()

    def _reopen(self) -> None:
        socket, signs = self._socket, self._signs
        try:
            self._open()
        except InputError:  # the key file has gone since: keep the socket that has the key
            self._opened_at = time.monotonic()
        else:
            socket.disable_monitor()
            signs.close(0)
            socket.close()

    def _subscribe(self) -> None:
        with self._lock:
            wanted = {*TOPICS, *self._requests}
        for topic in sorted(wanted - self._subscribed):
            self._socket.subscribe(topic)
        for topic in self._subscribed - wanted:
            self._socket.unsubscribe(topic)
        self._subscribed = wanted

    def _receive(self) -> None:
        try:
            name, packed = self._socket.recv_multipart()
            if (topic := name.decode("ascii")) in TOPICS or topic in ON_REQUEST:
                self.cache.take(topic, unpack(packed))
        except ValueError:
            self.cache.unreadable += 1

    def _say(self, news: str) -> None:
        if news != self._told:
            self._told = news
            self._tell(f"{self.robot.name}: {news}")

    def _trouble(self) -> str:
        address = self.robot.address
        if self._sign == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return f"The daemon refuses your key. Add {self._public} to its access.clients."
        if self._sign & REFUSALS and self._public:
            return (
                f"{address} answers, but not to these keys. Check that --server-key is the public "
                "half of its access.key, or give none if it has none."
            )
        if self._sign & REFUSALS:
            return (
                f"{address} answers, and hangs up. If the daemon has keys, give --key and "
                "--server-key; otherwise check that this is its telemetry.bind."
            )
        if self._sign == zmq.EVENT_CONNECTED:
            return f"{address} is connected but silent. Check the daemon, and its telemetry.bind."
        return (
            f"Cannot reach {address}. Check the network, that the daemon is running there, and "
            "that its telemetry.bind is this address. Still trying."
        )
