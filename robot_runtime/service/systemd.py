"""The notify protocol, and log lines for the journal."""

import contextlib
import logging
import os
import socket
import sys
import time

from robot_runtime.telemetry.text import printable

EXTEND_SECONDS = 1.0
GRACE_MICROSECONDS = 60_000_000
PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}  # anything worse is 3


class Notifier:
    """Tells systemd how the daemon is doing. Does nothing outside a unit."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        # A quarter of the limit, so that one late ping is not fatal.
        self._period = int(microseconds) / 4e6 if ours and microseconds.isdecimal() else 0.0
        self._pinged = self._extended = 0.0

    def send(self, message: str) -> None:
        if self._address:
            with (
                contextlib.suppress(OSError),
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel,
            ):
                channel.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def status(self, text: str) -> None:
        self.send(f"STATUS={printable(text)[:1000]}")

    def still_starting(self) -> None:
        if time.monotonic() - self._extended >= EXTEND_SECONDS:
            self._extended = time.monotonic()
            self.send(f"EXTEND_TIMEOUT_USEC={GRACE_MICROSECONDS}")

    def ping(self, progress: float) -> None:
        """Feed the watchdog, if the estimator has made progress since it was last fed."""
        now = time.monotonic()
        if self._period and progress > self._pinged and now - self._pinged >= self._period:
            self._pinged = now
            self.send("WATCHDOG=1")


class _Formatter(logging.Formatter):
    """Log lines for a terminal, or for the journal."""

    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._journal:  # it keeps the time itself, and reads a priority off each line
            prefix = f"<{PRIORITIES.get(record.levelno, 3)}>"
        else:
            prefix = f"{self.formatTime(record, '%H:%M:%S')} {record.levelname.lower()}: "
        return "\n".join(prefix + printable(line) for line in lines)


def start_logging() -> None:
    """Log to standard output, which leaves standard error to the one message of a refusal."""
    try:
        stream = os.fstat(sys.stdout.fileno())
        journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    except (OSError, AttributeError):
        journal = False
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Formatter(journal))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("robot_runtime").setLevel(logging.INFO)
