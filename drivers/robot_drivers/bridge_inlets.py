"""The two ways into the bridge. Neither sends any data back."""

import errno
import socket as sockets
import time
from pathlib import Path
from typing import NamedTuple

import zmq

from robot_drivers import bridge_protocol as protocol
from robot_drivers.clocks import ReportClock
from robot_drivers.serial_line import SerialLine

_WAIT = 0.4  # seconds
# Messages held for each sender, and taken in one read. With the frame limit, this bounds memory.
_QUEUE = 16
# Lines have no set period. Those that waited in the port are spread over at most this each.
_LONGEST_LINE_PERIOD = 0.1
_PERIODIC = (b"odometry", b"imu")


class Arrival(NamedTuple):
    """One message, or the remains of one."""

    time: float
    topic: bytes
    message: protocol.Message | None
    fault: str = "bad_packet"  # why there is no message


class SocketInlet:
    """A bound SUB socket. Its PUB peers never block, whatever happens to the runtime."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._socket: zmq.Socket[bytes] | None = None
        self._departures: zmq.Socket[bytes]

    def open(self) -> None:
        """Bind the address."""
        path = Path(self._address.removeprefix("ipc://"))
        # ZeroMQ deletes whatever is in the way of an ipc address.
        if self._address.startswith("ipc://") and path.exists():
            _require_abandoned(path)
        self._socket = socket = zmq.Context().socket(zmq.SUB)
        socket.linger = 0
        socket.rcvhwm = _QUEUE
        socket.maxmsgsize = protocol.LARGEST_FRAME
        socket.subscribe(b"")
        # ZeroMQ drops the sender of an oversized frame, and this is all that it tells of that.
        self._departures = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        try:
            socket.bind(self._address)
        except zmq.ZMQError as error:
            raise OSError(
                f"cannot bind {self._address}: {zmq.strerror(error.errno or 0)}. "
                "Stop the program that holds it, or choose another address for bind."
            ) from error

    def receive(self) -> list[Arrival]:
        """Wait for messages."""
        assert self._socket is not None
        arrivals: list[Arrival] = []
        while len(arrivals) < _QUEUE and self._socket.poll(0 if arrivals else round(_WAIT * 1000)):
            frames = [self._socket.recv()]
            arrived = time.monotonic()
            while self._socket.rcvmore:
                frames.append(self._socket.recv())
                del frames[protocol.MOST_FRAMES + 1 :]  # one too many is enough to refuse it
            try:
                message = protocol.decode_frames(frames)
            except ValueError:
                message = None
            arrivals.append(Arrival(arrived, frames[0], message))
        while self._departures.poll(0):
            self._departures.recv_multipart()
            arrivals.append(Arrival(time.monotonic(), b"", None, "disconnected"))
        return arrivals

    def close(self) -> None:
        """Release the address. Ending the context waits for that, so a new bind succeeds."""
        if self._socket is not None:
            self._socket.disable_monitor()  # or an event would wait for a reader that has gone
            self._socket.context.destroy()
            self._socket = None


def _require_abandoned(path: Path) -> None:
    if not path.is_socket():
        raise OSError(f"{path} exists and is not a socket. Choose another path for bind.")
    with sockets.socket(sockets.AF_UNIX, sockets.SOCK_DGRAM) as probe:
        # A live socket of ZeroMQ's refuses the wrong type, and so its owner notices nothing.
        if probe.connect_ex(str(path)) in (0, errno.EPROTOTYPE):
            raise OSError(f"{path} is in use. Stop that program, or choose another path for bind.")


class SerialInlet:
    """Lines of text on a serial port."""

    def __init__(self, port: str, baud: int) -> None:
        self._line = SerialLine(port, protocol.LineParser)
        self._baud = baud
        self._clocks = {topic: ReportClock(_LONGEST_LINE_PERIOD) for topic in _PERIODIC}

    def open(self) -> None:
        """Open the port."""
        self._line.open(self._baud)

    def receive(self) -> list[Arrival]:
        """Wait for lines."""
        arrivals = []
        for sent, line in self._line.receive(_WAIT):
            try:
                message = None if line is None else protocol.decode_line(line)
            except ValueError:
                message = None
            arrivals.append(Arrival(sent, (line or b"").partition(b" ")[0], message))
        for periodic, clock in self._clocks.items():
            undated = [
                index
                for index, (_, topic, message, _) in enumerate(arrivals)
                if topic == periodic and message is not None and message.time is None
            ]
            stamps = clock.spread([arrivals[index].time for index in undated])
            for index, stamp in zip(undated, stamps, strict=True):
                arrivals[index] = arrivals[index]._replace(time=stamp)
        return arrivals

    def close(self) -> None:
        """Release the port."""
        self._line.close()
