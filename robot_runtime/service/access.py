"""Binds the daemon's sockets, and decides who may use them."""

import errno
import hashlib
import os
import socket as sockets
import sys
from pathlib import Path

import zmq
import zmq.asyncio
from zmq.utils import z85

from robot_runtime.configuration.addresses import is_local
from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.telemetry.keys import read_key

LARGEST_REQUEST = 4096  # bytes; a peer that sends more is disconnected
GATE = "inproc://zeromq.zap.01"  # where libzmq asks whether to let a peer in
SOCKETS = Path("/run/robot-runtime")  # the folder that the service shares with its clients
HINTS = {
    errno.EADDRINUSE: "Stop the program that uses it, or choose another address",
    errno.EADDRNOTAVAIL: "Use one of this machine's own addresses",
    errno.ENODEV: "Use one of this machine's own addresses, in numbers",
    errno.ENOENT: "Create its folder",
}


def control_address(configuration: Configuration) -> str:
    """By default derived from the telemetry's address, so that daemons never share one."""
    if configuration.control.bind:
        return configuration.control.bind
    bind = configuration.telemetry.bind
    if path := socket_file(bind):
        bind = f"ipc://{path.absolute()}"
    name = f"robot-runtime-{hashlib.sha256(bind.encode()).hexdigest()[:16]}"
    # Linux's abstract sockets need no folder, and vanish with their process.
    return f"ipc://@{name}" if sys.platform == "linux" else f"ipc:///tmp/{name}"


class Access:
    """The rules of [access]. Making one refuses a configuration that breaks them."""

    def __init__(self, configuration: Configuration) -> None:
        settings = configuration.access
        self._configuration = configuration
        self.refused = 0
        self.warnings: list[str] = []
        self._key = read_key(Path(settings.key)) if settings.key else None
        self._clients = {z85.decode(key.encode()) for key in settings.clients}
        self._files: list[Path] = []
        self._gate: zmq.asyncio.Socket | None = None
        if settings.key and Path(settings.key).stat().st_mode & 0o007:
            self.warnings.append(f"every user can read the secret key: chmod o= {settings.key}")
        binds = {"telemetry": configuration.telemetry.bind, "control": configuration.control.bind}
        for section, address in binds.items():
            if address is None or is_local(address) or self._key:
                continue
            if not settings.insecure:
                raise InputError(
                    f"{section}.bind is {address}, which other machines can reach. Set access.key "
                    "and access.clients for CURVE (see robot-runtime keygen), or opt out with "
                    "access.insecure = true."
                )
            self.warnings.append(
                f"access.insecure is set: {section} on {address} is open to all, unencrypted"
            )

    def bind_both(self, telemetry: zmq.asyncio.Socket, control: zmq.asyncio.Socket) -> None:
        configuration = self._configuration
        self._bind(telemetry, configuration.telemetry.bind, "telemetry.bind")
        setting = configuration.control.bind and "control.bind"
        self._bind(control, control_address(configuration), setting)

    def _bind(self, socket: zmq.asyncio.Socket, address: str, setting: str | None) -> None:
        """With no `setting`, this is the default control socket, guarded by user and group."""
        socket.linger = 0
        socket.maxmsgsize = LARGEST_REQUEST
        socket.ipv6 = address.startswith("tcp://[")
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
        if setting is None:
            for user in {0, os.geteuid()}:
                socket.setsockopt(zmq.IPC_FILTER_UID, user)
            socket.setsockopt(zmq.IPC_FILTER_GID, os.getegid())
        elif self._key:
            if self._gate is None:  # CURVE without a gate would let in any key
                self._gate = socket.context.socket(zmq.REP)
                self._gate.bind(GATE)
            socket.curve_secretkey = self._key.secret.encode()
            socket.curve_server = True
        path = socket_file(address)
        try:
            if path is not None and _is_taken(path):
                raise zmq.ZMQError(errno.EADDRINUSE)
            socket.bind(address)
        except (zmq.ZMQError, OSError) as error:
            number = error.errno or errno.ENAMETOOLONG
            hint = HINTS.get(number, "Choose another address")
            if path and path.parent == SOCKETS and number in (errno.ENOENT, errno.EACCES):
                hint = "That folder is the service's: run install-service first, and this as root"
            raise InputError(
                f"{setting or 'control.bind'}: cannot bind {address}: {os.strerror(number)}. "
                f"{hint}."
            ) from error
        if path is not None:
            self._files.append(path)

    async def guard(self) -> None:
        """Answer libzmq's question about each CURVE client (ZeroMQ RFC 27)."""
        while self._gate is not None:
            version, request, _, _, _, mechanism, *credentials = await self._gate.recv_multipart()
            allowed = mechanism == b"CURVE" and credentials[0] in self._clients
            self.refused += not allowed
            await self._gate.send_multipart(
                [version, request, b"200" if allowed else b"400", b"", b"", b""]
            )

    def remove_socket_files(self) -> None:
        for path in self._files:
            path.unlink(missing_ok=True)


def socket_file(address: str) -> Path | None:
    named = address.startswith("ipc://") and not address.startswith("ipc://@")
    return Path(address.removeprefix("ipc://")) if named else None


def _is_taken(path: Path) -> bool:
    """libzmq deletes whatever is at the path: a live daemon's socket, or the user's file."""
    if not path.is_socket():
        return path.exists()
    with sockets.socket(sockets.AF_UNIX) as probe:
        probe.settimeout(1.0)
        return probe.connect_ex(str(path)) != errno.ECONNREFUSED
