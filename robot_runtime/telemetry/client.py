"""The Python client."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self

import zmq

from robot_runtime.configuration.addresses import checked_address, checked_key
from robot_runtime.errors import InputError
from robot_runtime.messages import TOPICS
from robot_runtime.telemetry.codec import Body, unpack
from robot_runtime.telemetry.keys import read_key

LARGEST_MESSAGE = 16_000_000  # bytes
KEEPALIVE_SECONDS = 2  # without it, a robot that lost power would look connected for ever


class Client:
    """Subscribes to one daemon, and reconnects by itself. Use it from one thread.

    For a daemon with CURVE, `key` is this client's key file and `server_key` is the daemon's
    public key.
    """

    def __init__(
        self,
        address: str = "tcp://127.0.0.1:5555",
        topics: Iterable[str] = tuple(TOPICS),
        *,
        key: Path | str | None = None,
        server_key: str | None = None,
    ) -> None:
        self.missed: Counter[str] = Counter()
        """Per topic, the messages that gaps in `seq` show to be lost."""
        self._topics = {topics} if isinstance(topics, str) else set(topics)
        self._last: dict[str, int] = {}
        self._socket = connect(zmq.SUB, address, key, server_key)
        for topic in self._topics:
            self._socket.subscribe(topic)

    def receive(self, timeout: float | None = None) -> tuple[str, Body] | None:
        """The next topic and message, or None if `timeout` seconds pass first."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            remaining = min(max(deadline - time.monotonic(), 0.0), 60.0)
            if self._socket.poll(math.ceil(remaining * 1000)):
                message = self._accept(self._socket.recv_multipart())
                if message is not None:
                    return message
            elif time.monotonic() >= deadline:
                return None

    def latest(self, timeout: float | None = None) -> dict[str, Body]:
        """Skip what has queued up: the newest message of each topic that has one waiting."""
        newest = {}
        message = self.receive(timeout)
        while message is not None:
            newest[message[0]] = message[1]
            message = self.receive(0)
        return newest

    def close(self) -> None:
        self._socket.close()

    def __iter__(self) -> Iterator[tuple[str, Body]]:
        while message := self.receive():
            yield message

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _accept(self, frames: list[bytes]) -> tuple[str, Body] | None:
        try:
            name, packed = frames
            topic, body = name.decode("ascii"), unpack(packed)
        except ValueError:
            return None
        number = body.get("seq")
        # ZeroMQ matches by prefix, so "map" also brings any later topic that starts with it.
        if topic not in self._topics or not isinstance(number, int):
            return None
        if number > self._last.get(topic, number) + 1:
            self.missed[topic] += number - self._last[topic] - 1
        self._last[topic] = number
        return topic, body


def connect(
    kind: int,
    address: str,
    key: Path | str | None,
    server_key: str | None,
    prepare: Callable[[zmq.Socket[bytes]], None] = lambda _: None,
) -> zmq.Socket[bytes]:
    """A socket to a daemon, with CURVE if keys are given. `prepare` comes before it connects."""
    if (key is None) != (server_key is None):
        raise InputError("CURVE needs both your key file and the server's public key: give both.")
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    try:
        socket.linger = 0
        socket.ipv6 = "[" in address
        socket.maxmsgsize = LARGEST_MESSAGE
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = KEEPALIVE_SECONDS
        socket.tcp_keepalive_cnt = 3
        if key is not None:
            pair = read_key(Path(key))
            socket.curve_publickey = pair.public.encode()
            socket.curve_secretkey = pair.secret.encode()
            socket.curve_serverkey = checked_key(server_key).encode()
        address = checked_address(address)
        prepare(socket)
        socket.connect(address)
    except (ValueError, zmq.ZMQError, InputError) as error:
        socket.close()
        raise InputError(f"cannot connect: {str(error).rstrip('.')}.") from error
    return socket
