"""The stretches of time over which each landmark was matched, in bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_STRETCHES = 5000
FEW_LANDMARKS = 400  # so few are all kept, and their stretches are joined instead


class Lifetimes:
    """The stretches of one landmark in `one_in`. A stretch ends after `pause` seconds."""

    def __init__(self) -> None:
        self.ids = np.empty(0, np.int64)
        self.stretches = np.empty((0, 3))  # first, last, and frames matched; by id and then time
        self.one_in, self.pause = 1, 2.0

    def add(self, ids: NDArray[Any], times: NDArray[Any]) -> None:
        kept = self._is_kept(ids)
        fresh = np.column_stack([times[kept], times[kept], np.ones(kept.sum())])
        self._join(np.append(self.ids, ids[kept]), np.vstack([self.stretches, fresh]))
        while len(self.ids) > MOST_STRETCHES:
            if len(np.unique(self.ids)) > FEW_LANDMARKS:
                self.one_in *= 2
            else:
                self.pause *= 2
            kept = self._is_kept(self.ids)
            self._join(self.ids[kept], self.stretches[kept])

    def _is_kept(self, ids: NDArray[Any]) -> NDArray[np.bool_]:
        """By a hash, since a detector's ids may all be even."""
        mixed = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        return np.asarray(mixed < 2**32 // self.one_in)

    def _join(self, ids: NDArray[Any], stretches: NDArray[Any]) -> None:
        if not len(ids):
            self.ids, self.stretches = ids, stretches
            return
        order = np.lexsort((stretches[:, 0], ids))
        ids, (first, last, frames) = ids[order], stretches[order].T
        apart = (ids[1:] != ids[:-1]) | (first[1:] - last[:-1] > self.pause)
        starts = np.flatnonzero(np.append(True, apart))
        self.ids = ids[starts]
        self.stretches = np.column_stack(
            [first[starts], np.maximum.reduceat(last, starts), np.add.reduceat(frames, starts)]
        )
