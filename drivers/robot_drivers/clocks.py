"""Capture times on `time.monotonic`, from whatever a device says about time."""

import math
import time
from collections import deque
from collections.abc import Sequence

# A stamp that seems more than so many seconds old on arrival is on another clock.
_OLDEST_MESSAGE = 2.0
_OLDEST_FRAME = 8.0
_WINDOW = 5.0  # seconds over which the quickest delivery is remembered
_TICK = 1e-4  # seconds: keeps stamps in order without moving them noticeably


def from_monotonic(stamp: float, oldest: float = _OLDEST_FRAME) -> float | None:
    """The stamp itself, or None if it cannot be a recent time on this computer's clock."""
    return stamp if 0 <= time.monotonic() - stamp < oldest else None


def from_wall_clock(stamp: float, oldest: float = _OLDEST_FRAME) -> float | None:
    """A recent wall-clock time on the monotonic clock, or None if it cannot be one."""
    age = time.clock_gettime(time.CLOCK_REALTIME) - stamp
    return time.monotonic() - age if 0 <= age < oldest else None


class SenderClock:
    """Follows another program's clock through drift and steps.

    No message arrives before it was sent, so the smallest recent difference between arrival and
    stamp is the best guess at the offset. It errs by the quickest delivery time.
    """

    def __init__(self, same_computer: bool = False) -> None:
        """On the `same_computer`, stamps on its monotonic or wall clock need no guess."""
        self._same_computer = same_computer
        self._offsets: deque[tuple[float, float]] = deque()  # arrival and offset, both rising
        self._stamp = self._local = -math.inf

    def to_local(self, stamp: float, arrival: float) -> float:
        """The sender's `stamp` on our clock: never after `arrival`, and the same if repeated."""
        if stamp != self._stamp:
            guess = stamp + self._offset(stamp, arrival)
            known = self._same_computer and (
                from_monotonic(stamp, _OLDEST_MESSAGE) or from_wall_clock(stamp, _OLDEST_MESSAGE)
            )
            self._stamp, self._local = stamp, min(known or guess, arrival)
        return self._local

    def _offset(self, stamp: float, arrival: float) -> float:
        if stamp < self._stamp - _OLDEST_MESSAGE:
            self._offsets.clear()
        while self._offsets and self._offsets[-1][1] >= arrival - stamp:
            self._offsets.pop()
        self._offsets.append((arrival, arrival - stamp))
        while self._offsets[0][0] < arrival - _WINDOW:
            self._offsets.popleft()
        return self._offsets[0][1]


class ReportClock:
    """Dates periodic reports that carry no usable time.

    After the host has stalled, several arrive in one read, though they left a period apart.
    """

    def __init__(self, period: float) -> None:
        self._period = period
        self._previous = -math.inf

    def spread(self, stamps: Sequence[float]) -> list[float]:
        """Rising capture times for one read's reports, given the latest each could have."""
        if not stamps:
            return []
        spacing = min(self._period, (stamps[-1] - self._previous) / len(stamps))
        spread = []
        for later, stamp in zip(reversed(range(len(stamps))), stamps, strict=True):
            self._previous = max(min(stamp, stamps[-1] - later * spacing), self._previous + _TICK)
            spread.append(self._previous)
        return spread
