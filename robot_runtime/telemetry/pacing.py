"""Spaces large maps out, within what poses and health leave of the bandwidth."""

import math
from collections import deque

from robot_runtime.messages import TOPICS

SHORTEST = TOPICS["map"].period or 0.0
SMALL_MAP = 20_000  # bytes, or about 220 landmarks: such a map is never held back
EXACT_LANDMARKS = SMALL_MAP // 144  # so many are a small map even with all their digits
WINDOW = 10.0  # seconds over which the limit holds, with a map at either end
MARGIN = 0.97  # rates jitter
FRAMING = 20  # bytes that ZeroMQ and the topic add to a message
USUAL_RATE = 30_000.0  # bytes a second of poses and health, until they have been measured
LEAST_SHARE = 0.04  # of the limit, which maps get however little is left
MEASURED_OVER = 5  # seconds


class MapPacing:
    """Decides when a map is due. The publisher counts bytes, and the estimator sends maps."""

    def __init__(self, kilobytes_a_second: float) -> None:
        self._limit = 1000 * kilobytes_a_second * MARGIN
        self._rate = USUAL_RATE
        self._bytes = 0
        self._totals: deque[tuple[float, int]] = deque(maxlen=MEASURED_OVER + 1)
        self._sent_at = self._due = -math.inf

    def count(self, topic: str, size: int, now: float) -> None:
        if topic not in ("pose", "health"):
            return
        if topic == "pose" and (not self._totals or now >= self._totals[-1][0] + 1):
            if self._totals and now > self._totals[-1][0] + MEASURED_OVER:
                self._totals.clear()  # a pause tells nothing of the rate to come
            self._totals.append((now, self._bytes))
            if len(self._totals) > 1:
                then, before = self._totals[0]
                self._rate = (self._bytes - before) / (now - then)
        self._bytes += size + FRAMING

    def is_due(self, now: float) -> bool:
        return now >= self._due

    def hurry(self, now: float) -> bool:
        """For a new subscriber: make a map due, unless the last is as good as new."""
        if outdated := now - self._sent_at > SHORTEST:
            self._due = -math.inf
        return outdated

    def restart(self) -> None:
        self._due = -math.inf

    def spend(self, size: int, now: float) -> float:
        """Note that a map of this size goes out. Returns the seconds until the next."""
        period = self.period(size)
        self._sent_at, self._due = now, now + period
        return period

    def period(self, size: int) -> float:
        if size <= SMALL_MAP:
            return SHORTEST
        left = max(self._limit - self._rate, LEAST_SHARE * self._limit)
        if self._rate > self._limit / MARGIN:  # no pause between maps could keep the limit
            left = self._rate / 2
        # A window holds one map more than it holds periods.
        return max(round(size / max(left - size / WINDOW, left / 2), 1), SHORTEST)
