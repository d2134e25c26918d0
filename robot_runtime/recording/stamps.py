"""Finds the stamps in a file that cannot be right."""

import bisect
import math
from collections.abc import Sequence

STRAYS = 5  # the most rows at either end of a file that are doubted
STRAY_GAP = 60.0  # s between them and the rest, at least


def find_leaps(times: Sequence[float]) -> set[int]:
    """The rows stamped too late, and a few at the start that are stamped far too early.

    Believing one would make every later row look stale. They are those that lie ahead of the
    longest run of stamps that never fall. Rows that lie behind it do no harm, and are left for
    the pipeline to count.
    """
    kept, leaps = _longest_run(times), set()
    for _ in range(2):  # one end, then the other
        for count in range(min(STRAYS, len(kept) // 4), 0, -1):
            gap = abs(times[kept[count]] - times[kept[count - 1]])
            if gap > max(STRAY_GAP, abs(times[kept[-1 - count]] - times[kept[count]])):
                leaps.update(kept[:count])
                break
        kept.reverse()
    if leaps:  # they may have displaced sound rows from the run
        kept = _longest_run([math.nan if row in leaps else t for row, t in enumerate(times)])
    for index in set(range(len(times))).difference(kept):
        place = bisect.bisect(kept, index)
        behind = place > 0 and times[index] <= times[kept[place - 1]]
        if math.isfinite(times[index]) and not behind:
            leaps.add(index)
    return leaps


def _longest_run(times: Sequence[float]) -> list[int]:
    """Patience sorting, from the end: of two rows that disagree, it believes the first."""
    heads: list[int] = []
    following = [-1] * len(times)
    for index in reversed(range(len(times))):
        if math.isfinite(times[index]):
            place = bisect.bisect(heads, -times[index], key=lambda head: -times[head])
            following[index] = heads[place - 1] if place else -1
            heads[place : place + 1] = [index]
    run, index = [], heads[-1] if heads else -1
    while index >= 0:
        run.append(index)
        index = following[index]
    return run
