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
LEAST_STEP = 0.9  # s forward; a smaller one cannot be told from a dropout by a file's end


@dataclass(frozen=True, slots=True)
class Step:
    """The one place at which a file's clock may have been set."""

    row: int  # the first after it
    time: float  # the last stamp before it
    seconds: float  # beyond one period
    period: float
    first: float  # the file's first stamp, and its last
    last: float


@dataclass(frozen=True, slots=True)
class Stamps:
    """The verdict on one file's stamps."""

    leaps: set[int]  # the rows whose stamps are far from their neighbours'
    span: tuple[float, float] | None  # None: no row has a stamp
    count: int  # of the rows
    step: Step | None = None


class Survey:
    """Takes stamps one by one. Only if they are out of order does it need them all in memory."""

    def __init__(self) -> None:
        self.count = 0
        self._first: list[tuple[int, float]] = []
        self._last: deque[tuple[int, float]] = deque(maxlen=ENDS)
        self._newest, self._falls = -math.inf, 0
        # The last fall and the two longest gaps: each its size, its row and the stamp before it.
        self._fall, self._gaps = (0.0, 0, 0.0), [(0.0, 0, 0.0)] * 2

    def add(self, time: float) -> None:
        if math.isfinite(time):
            gap = time - self._newest
            if gap < 0:
                self._falls, self._fall = self._falls + 1, (gap, self.count, self._newest)
            elif self._gaps[0][0] < gap < math.inf:
                self._gaps = sorted([self._gaps[1], (gap, self.count, self._newest)])
            self._newest = time
            (self._first if len(self._first) < ENDS else self._last).append((self.count, time))
        self.count += 1

    def verdict(self, again: Callable[[], Iterable[float]]) -> Stamps:
        rows: Sequence[int] = [row for row, _ in (*self._first, *self._last)]
        times = array("d", (time for _, time in (*self._first, *self._last)))
        if self._falls:
            times = array("d", again())
            rows = range(len(times))
        leaps = find_leaps(times)
        sound = (t for place, t in enumerate(times) if place not in leaps and math.isfinite(t))
        first = next(sound, None)
        span = None if first is None else (first, max(first, max(sound, default=first)))
        return Stamps({rows[place] for place in leaps}, span, self.count, self._step())

    def _step(self) -> Step | None:
        """A single fall that no gap undoes, or a gap that is far longer than any other."""
        (second, _, _), longest = self._gaps
        gap, row, time = self._fall if self._falls else longest
        if self._falls > 1 or not ENDS <= row <= self.count - ENDS or not self._last:
            return None
        first, last = self._first[0][1], self._last[-1][1]
        period = (last - first - gap) / (self.count - 2)
        if self._falls:
            undone = abs(longest[0] + gap) < 2 * period - gap / 5
            is_step = gap < -2 * period and not undone
        else:
            is_step = gap - period > max(LEAST_STEP, 3 * second)
        return Step(row, time, gap - period, period, first, last) if is_step else None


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
