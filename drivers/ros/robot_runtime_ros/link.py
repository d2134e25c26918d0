"""The ZeroMQ sockets to the daemon. None of them waits for it, and each reconnects by itself."""

from __future__ import annotations

import contextlib
import hashlib
import re
import time
from pathlib import Path
from typing import Any, Dict, Iterator, Mapping

import msgpack
import zmq

from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.settings import Settings, SettingsError

Body = Dict[str, Any]
Socket = Any  # the pyzmq of Noetic and Humble has no generic sockets

_CONTROL_VERSION = 1
_KEY = rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"  # in Z85


def control_address(settings: Settings) -> str:
    """By default as the daemon derives it from its `telemetry.bind`."""
    if settings.control:
        return settings.control
    digest = hashlib.sha256(settings.telemetry.encode()).hexdigest()
    return f"ipc://@robot-runtime-{digest[:16]}"


class Link:
    """Opens the sockets, and closes them all."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._secret = _secret_in(Path(settings.key).expanduser()) if settings.key else None
        if settings.key and not re.fullmatch(_KEY, settings.server_key.encode()):
            raise SettingsError(
                "server_key is no key. Give the daemon's public key, as keygen prints it."
            )
        self._context: Any = zmq.Context()

    def bridge(self, backlog: int) -> Socket:
        """XPUB is a PUB that can tell whether the bridge listens, and when its queue is full."""
        # With IMMEDIATE, what was queued for a daemon that has died does not reach the next.
        options = {zmq.SNDHWM: backlog, zmq.IMMEDIATE: 1, zmq.XPUB_NODROP: 1}
        return self._connect(zmq.XPUB, "bridge", self._settings.bridge, options)

    def telemetry(self) -> Socket:
        return self._connect(zmq.SUB, "telemetry", self._settings.telemetry, self._curve())

    def control(self) -> Socket:
        # The daemon guards its default socket by user and group, not with keys.
        options = self._curve() if self._settings.control else {}
        return self._connect(zmq.REQ, "control", control_address(self._settings), options)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _curve(self) -> dict[Any, Any]:
        if self._secret is None:
            return {}
        return {
            zmq.CURVE_SECRETKEY: self._secret,
            zmq.CURVE_PUBLICKEY: zmq.curve_public(self._secret),
            zmq.CURVE_SERVERKEY: self._settings.server_key.encode(),
        }

    def _connect(self, kind: int, name: str, address: str, options: Mapping[Any, Any]) -> Socket:
        socket = self._context.socket(kind)
        socket.linger, socket.ipv6 = 0, "[" in address
        for option, value in options.items():
            socket.setsockopt(option, value)
        try:
            socket.connect(address)
        except zmq.ZMQError:
            socket.close()
            raise SettingsError(
                f"the parameter {name} is {address!r}. Set it to tcp://ADDRESS:PORT or ipc://PATH."
            ) from None
        return socket


class BridgeSender:
    """Pictures have a short queue of their own, so that they never crowd out the odometry."""

    def __init__(self, link: Link) -> None:
        self._samples = link.bridge(PARAMETERS.sample_backlog)
        self._pictures = link.bridge(PARAMETERS.picture_backlog)
        self._listening = {self._samples: False, self._pictures: False}

    def is_listening(self) -> bool:
        for socket in self._listening:
            while socket.poll(0):
                self._listening[socket] = socket.recv().startswith(b"\x01")
        return all(self._listening.values())

    def send(self, topic: str, fields: Body, *content: bytes) -> bool:
        """Whether it was queued."""
        socket = self._pictures if topic == "image" else self._samples
        if not (self._listening[socket] or self.is_listening()):
            return False
        try:
            frames = [topic.encode(), msgpack.packb(fields, use_bin_type=True), *content]
            socket.send_multipart(frames, zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return False
        return True


def received(socket: Socket, seconds: float) -> Iterator[tuple[str, Body]]:
    """The telemetry that comes within so many seconds. What is no map comes as an empty one."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0 and socket.poll(1 + int(left * 1000)):
        frames = socket.recv_multipart()
        yield frames[0].decode("latin-1"), _unpacked(frames[-1])


def request(link: Link, command: str, arguments: Body) -> Body | None:
    """The reply, or None. A request that found no daemon ends with its socket."""
    with link.control() as socket:
        body = {"version": _CONTROL_VERSION, "command": command, **arguments}
        socket.send(msgpack.packb(body, use_bin_type=True))
        return _unpacked(socket.recv()) if socket.poll(int(PARAMETERS.hint_s * 1000)) else None


def _unpacked(packed: bytes) -> Body:
    with contextlib.suppress(ValueError, TypeError, msgpack.UnpackException):
        body = msgpack.unpackb(packed, raw=False)
        if isinstance(body, dict):
            return body
    return {}


def _secret_in(path: Path) -> bytes:
    """Python 3.8 cannot read TOML, but a key has no quotation mark to escape."""
    try:
        found = re.search(rb"""(?m)^\s*secret\s*=\s*["'](%s)["']""" % _KEY, path.read_bytes())
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}. Check key.") from None
    if not found:
        raise SettingsError(f"{path} is not a key file. Make one with robot-runtime keygen.")
    return found[1]
