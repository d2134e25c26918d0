"""A serial port that yields whole packets, each with the time its first byte was sent."""

import select
import termios
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

import serial

from robot_drivers.cures import SERIAL_PORT

_BITS_PER_BYTE = 10  # 8N1: a start bit, eight data bits and a stop bit
_MOST_BYTES = 4096  # all that the kernel holds for a terminal


class Found(NamedTuple):
    """What a parser found in the stream."""

    payload: bytes | None  # None: one stretch of damage
    age: int  # bytes from its first to the newest that was fed, both counted


class Parser(Protocol):
    """Cuts a stream into packets, wherever the reads happen to split it."""

    def feed(self, chunk: bytes) -> list[Found]:
        """Take the next bytes, and return what they complete."""


class SerialLine:
    """Raw 8N1 without flow control. Every failure is an `OSError` that names the cure."""

    def __init__(self, path: str, new_parser: Callable[[], Parser]) -> None:
        self._path = path
        self._new_parser = new_parser
        self._parser = new_parser()
        self._port = serial.Serial(timeout=0, write_timeout=0.5, exclusive=True)
        self._port.port = path

    def open(self, baud: int) -> None:
        """Open the port, or change the rate of an open one. Unread bytes are discarded."""
        self._parser = self._new_parser()
        try:
            self._port.baudrate = baud
            if not self._port.is_open:
                self._port.open()
            self._port.reset_input_buffer()
        except (OSError, termios.error, ValueError) as error:
            raise SERIAL_PORT.cannot_open(self._path, getattr(error, "errno", None)) from error

    def send(self, packet: bytes) -> None:
        """Write one packet."""
        try:
            self._port.write(packet)
        except OSError as error:
            raise SERIAL_PORT.lost(self._path) from error

    def receive(self, timeout: float) -> list[tuple[float, bytes | None]]:
        """Wait for packets or damage. The list is empty only once the time is up."""
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            try:
                select.select([self._port], [], [], left)
                chunk = self._port.read(_MOST_BYTES)
            except OSError as error:
                raise SERIAL_PORT.lost(self._path) from error
            arrival = time.monotonic()
            if found := self._parser.feed(chunk):
                byte_time = _BITS_PER_BYTE / self._port.baudrate
                return [(arrival - age * byte_time, payload) for payload, age in found]
        return []

    def close(self) -> None:
        """Release the port, if it is open."""
        self._port.close()
