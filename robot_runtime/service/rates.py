"""How often a device's streams arrive, and whether that is often enough."""

import math
import threading
import time
from collections import deque

SILENT_SECONDS = 1.5  # health must tell within two
RATE_SECONDS = 2.0
# A stream is slow under the first share of its expected rate, until it is over the second again.
SLOW_SHARES = (1 / 3, 0.4)
SLOW_SECONDS = 3.0  # the rate's window: a gap too short to be silence cannot make it slow


class Rates:
    """How often each stream has arrived of late."""

    def __init__(self, streams: frozenset[str] = frozenset()) -> None:
        self._lock = threading.Lock()
        self._arrivals = {stream: deque[float](maxlen=256) for stream in sorted(streams)}

    def count(self, stream: str) -> None:
        with self._lock:
            if stream not in self._arrivals:
                self._arrivals[stream] = deque(maxlen=256)
            self._arrivals[stream].append(time.monotonic())

    def ages(self) -> dict[str, float]:
        with self._lock:
            now = time.monotonic()
            return {name: now - at[-1] if at else math.inf for name, at in self._arrivals.items()}

    def hertz(self) -> dict[str, float]:
        rates = {}
        with self._lock:
            now = time.monotonic()
            for name, arrivals in self._arrivals.items():
                recent = [at for at in arrivals if now - at < RATE_SECONDS]
                span = recent[-1] - recent[0] if recent else 0.0
                rates[name] = round((len(recent) - 1) / span, 1) if span > 0 else 0.0
        return rates


class Shortfall:
    """Finds the streams that keep arriving, but with far fewer usable samples than they should."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._arrivals: dict[str, deque[tuple[float, bool]]] = {}
        self._unbroken_since: dict[str, float] = {}
        self._slow: list[str] = []

    def count(self, stream: str, is_usable: bool) -> None:
        with self._lock:
            now, arrivals = time.monotonic(), self._arrivals.setdefault(stream, deque())
            if not arrivals or now - arrivals[-1][0] > SILENT_SECONDS:
                self._unbroken_since[stream] = now
            arrivals.append((now, is_usable))
            while arrivals[0][0] < now - SLOW_SECONDS:
                arrivals.popleft()

    def streams(self, expected: float) -> list[str]:
        """`expected` is in Hz. With 0, a stream should have as many usable samples as arrive."""
        with self._lock:
            now, before, self._slow = time.monotonic(), self._slow, []
            for name, arrivals in self._arrivals.items():
                if now - self._unbroken_since[name] >= SLOW_SECONDS:
                    recent = [is_usable for at, is_usable in arrivals if now - at <= SLOW_SECONDS]
                    due = expected * SLOW_SECONDS or len(recent)
                    if sum(recent) < SLOW_SHARES[name in before] * due:
                        self._slow.append(name)
            return self._slow
