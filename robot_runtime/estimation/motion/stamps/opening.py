"""The first samples of a stream, held until they show whether it comes in bunches.

The map begins at the first pose, so an error in the first stamps would stay in it for good.
"""

from typing import Generic, TypeVar

from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS

Item = TypeVar("Item")


class Opening(Generic[Item]):
    """One sample if the stream is sound, and else two bunches: the second tells the period."""

    def __init__(self) -> None:
        self.bunches: list[list[Item]] = []
        self._starts: list[float] = []
        self._last = 0.0

    @property
    def period(self) -> float:
        """0 unless there are two bunches."""
        if len(self.bunches) < 2:
            return 0.0
        return (self._starts[1] - self._starts[0]) / len(self.bunches[1])

    def add(self, stamp: float, item: Item) -> None:
        if not self.bunches or stamp - self._last > PARAMETERS.instant_gap_s:
            self.bunches.append([])
            self._starts.append(stamp)
        self.bunches[-1].append(item)
        self._last = stamp

    def is_over(self, now: float) -> bool:
        if not self.bunches:
            return False
        if abs(now - self._last) > PARAMETERS.longest_silence_s:
            return True
        if now - self._last <= PARAMETERS.instant_gap_s:
            return self._last - self._starts[-1] > PARAMETERS.longest_reading_s
        return len(self.bunches) > 1 or len(self.bunches[0]) == 1
