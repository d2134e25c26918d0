"""Finds the stamps in a file that cannot be right."""

import bisect
import math
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

STRAYS = 5  # the most rows at either end of a file that are doubted
STRAY_GAP = 60.0  # s between them and the rest, at least
ENDS = 12  # rows at each end that decide the verdict on a file that is in order


@dataclass(frozen=True, slots=True)
class Stamps:
    """The verdict on one file's stamps."""

    leaps: set[int]  # the rows whose stamps are far from their neighbours'
    span: tuple[float, float] | None  # None: no row has a stamp
    count: int  # of the rows


class Survey:
    """Takes stamps one by one. Only if they are out of order does it need them all in memory."""

    def __init__(self) -> None:
        self.count = 0
        self._first: list[tuple[int, float]] = []
        self._last: deque[tuple[int, float]] = deque(maxlen=ENDS)
        self._newest, self._in_order = -math.inf, True

    def add(self, time: float) -> None:
        if math.isfinite(time):
            self._in_order, self._newest = self._in_order and time >= self._newest, time
            (self._first if len(self._first) < ENDS else self._last).append((self.count, time))
        self.count += 1

    def verdict(self, again: Callable[[], Iterable[float]]) -> Stamps:
        rows: Sequence[int] = [row for row, _ in (*self._first, *self._last)]
        times = array("d", (time for _, time in (*self._first, *self._last)))
        if not self._in_order:
            times = array("d", again())
            rows = range(len(times))
        leaps = find_leaps(times)
        sound = (t for place, t in enumerate(times) if place not in leaps and math.isfinite(t))
        first = next(sound, None)
        span = None if first is None else (first, max(first, max(sound, default=first)))
        return Stamps({rows[place] for place in leaps}, span, self.count)


def survey(times: Callable[[], Iterable[float]]) -> Stamps:
    taken = Survey()
    for time in times():
        taken.add(time)
    return taken.verdict(times)


def find_leaps(times: Sequence[float]) -> set[int]:
    """The rows stamped too late, and a few at the start that are stamped far too early.

    Believing one would make every later row look stale. They are those that lie ahead of the
    longest run of stamps that never fall. Rows that lie behind it do no harm, and are left for
    the pipeline to count.
    """
    kept, leaps = _longest_run(times), set[int]()
    for _ in range(2):  # one end, then the other
        for count in range(min(STRAYS, len(kept) // 4), 0, -1):
            gap = abs(times[kept[count]] - times[kept[count - 1]])
            if gap > max(STRAY_GAP, abs(times[kept[-1 - count]] - times[kept[count]])):
                leaps.update(kept[:count])
                break
        kept.reverse()
    if leaps:  # they may have displaced sound rows from the run
        kept = _longest_run(
            array("d", (math.nan if n in leaps else t for n, t in enumerate(times)))
        )
    place = 0  # of the next row that is kept
    for index in range(len(times)):
        if place < len(kept) and kept[place] == index:
            place += 1
            continue
        behind = place > 0 and times[index] <= times[kept[place - 1]]
        if math.isfinite(times[index]) and not behind:
            leaps.add(index)
    return leaps


def _longest_run(times: Sequence[float]) -> "array[int]":
    """Patience sorting, from the end: of two rows that disagree, it believes the first."""
    heads, following = array("i"), array("i", [-1]) * len(times)
    for index in reversed(range(len(times))):
        if math.isfinite(times[index]):
            place = bisect.bisect(heads, -times[index], key=lambda head: -times[head])
            following[index] = heads[place - 1] if place else -1
            heads[place : place + 1] = array("i", [index])
    run, index = array("i"), heads[-1] if heads else -1
    while index >= 0:
        run.append(index)
        index = following[index]
    return run
