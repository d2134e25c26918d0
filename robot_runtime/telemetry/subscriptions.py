"""Who subscribes to what.

ZeroMQ would give every topic to a client that subscribes to "". Here the daemon grants each
subscription itself, so that a topic on request reaches only those who name it.
"""

import contextlib
import os
import socket as sockets
from collections import Counter
from collections.abc import Set

import zmq

from robot_runtime.messages import ON_REQUEST, TOPICS

SUBSCRIBE, CANCEL = b"\x01", b"\x00"
SILENCE_MS = 10_000  # Linux would go on sending to a laptop that has left the Wi-Fi for 15 minutes

Connection = tuple[int, int]  # descriptor and inode: descriptors are reused


class Subscriptions:
    """Follows the subscriptions of an XPUB socket in manual mode. Any thread may ask `wants`."""

    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self._socket = socket
        self._prefixes: dict[Connection, set[bytes]] = {}
        # Too high if a client subscribes twice, since it leaves only once.
        self._at_most: Counter[bytes] = Counter()
        self._requests: dict[str, int] = {}

    def wants(self, topic: str) -> int:
        """How many clients have asked for a topic on request."""
        return self._requests.get(topic, 0)

    def handle(self, frame: zmq.Frame) -> set[str]:
        """Act on what the socket has just received. Returns the topics that it subscribes to."""
        action, prefix = frame.bytes[:1], frame.bytes[1:]
        topics, connection = _topics({prefix}), _connection(frame)
        if not topics or action not in (SUBSCRIBE, CANCEL):
            return set()
        prefixes = self._prefixes.setdefault(connection, set()) if connection else set()
        if action == SUBSCRIBE:
            self._at_most[prefix] += 1
            prefixes.add(prefix)
            for topic in topics:
                self._socket.setsockopt(zmq.SUBSCRIBE, topic.encode())
            if connection and topics & ON_REQUEST.keys():
                _limit_silence(connection[0])
        else:
            self._at_most[prefix] = max(self._at_most[prefix] - 1, 0)
            prefixes.discard(prefix)
            for topic in topics - _topics(prefixes):
                self._socket.setsockopt(zmq.UNSUBSCRIBE, topic.encode())
        self._recount()
        return topics if action == SUBSCRIBE else set()

    def _recount(self) -> None:
        # libzmq cancels for a client that has gone, but does not say which one it was.
        self._prefixes = {key: own for key, own in self._prefixes.items() if _open(key[0]) == key}
        named = Counter(prefix for own in self._prefixes.values() for prefix in own) & self._at_most
        self._requests = {topic: named[topic.encode()] for topic in ON_REQUEST}


def _topics(prefixes: Set[bytes]) -> set[str]:
    ordinary = {name for name in TOPICS if name.encode().startswith(tuple(prefixes))}
    return ordinary | {name for name in ON_REQUEST if name.encode() in prefixes}


def _connection(frame: zmq.Frame) -> Connection | None:
    try:
        return _open(int(frame.get(zmq.SRCFD)))
    except zmq.ZMQError:
        return None


def _open(descriptor: int) -> Connection | None:
    try:
        return descriptor, os.fstat(descriptor).st_ino
    except OSError:
        return None


def _limit_silence(descriptor: int) -> None:
    with (
        contextlib.suppress(OSError, AttributeError),  # not TCP, or not Linux
        sockets.fromfd(descriptor, sockets.AF_INET, sockets.SOCK_STREAM) as link,
    ):
        link.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_USER_TIMEOUT, SILENCE_MS)
