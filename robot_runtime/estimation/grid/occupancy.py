"""The grid that is shown, and the one that is redrawn behind it after the past has changed."""

import math
from collections.abc import Iterator

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.grid.album import LOOSE, Album, Tie
from robot_runtime.estimation.grid.tiles import Sweep, Tiles
from robot_runtime.geometry.se2 import Triple, compose
from robot_runtime.messages import Grid

PIECE = 16  # tiles in one message
REPEATED = 4  # of those, at least, go to the tiles that were sent longest ago
LEVER = 5.0  # m to a typical wall, to weigh a turn against a shift


class Occupancy:
    """`start` is an earlier run's grid, which lies under every drawing and is never bent."""

    def __init__(self, cell: float, robot_from_laser: Triple, start: Grid | None) -> None:
        self.album = Album()
        self._cell, self._robot_from_laser, self._start = cell, robot_from_laser, start
        self._shown = Tiles(cell, start)
        self._draft: Tiles | None = None
        self._pages: Iterator[tuple[Triple, Sweep]] = iter(())  # that the draft still lacks
        self._stale = False
        self._edition: float | None = None
        self._pieces = 0
        self._sent = np.zeros(0, np.int64)  # by tile, the last piece that held it

    def add(
        self, time: float, pose: Triple, doubt: tuple[float, float], sweep: Sweep, tie: Tie = LOOSE
    ) -> None:
        self.album.add(time, pose, doubt, sweep, tie)
        map_from_laser = compose(pose, self._robot_from_laser)
        self._shown.draw(map_from_laser, sweep)
        if self._draft is not None:
            self._draft.draw(map_from_laser, sweep)

    def correct(
        self, before: Triple, jump: Triple, doubt: tuple[float, float],
        remaining: tuple[float, float] | None,
    ) -> None:  # fmt: skip
        """See `Album.correct`."""
        self._note(self.album.correct(before, jump, doubt, remaining))

    def follow_places(self, places: Matrix) -> Triple | None:
        """See `Album.follow_places`."""
        changes, carried = self.album.follow_places(places)
        self._note(changes)
        return carried

    def forget_after(self, time: float) -> None:
        self.album.forget_after(time)
        self._stale = True

    def work(self, most: float = math.inf) -> None:
        """Redraw up to so many scans. A draft is always finished, or a run of closures could
        keep every one from being shown."""
        while most > 0 and (self._stale or self._draft is not None):
            most -= 1
            if self._draft is None:
                self._draft, self._stale = Tiles(self._cell, self._start), False
                self._pages = zip(*self.album.pages(), strict=True)
            elif (page := next(self._pages, None)) is not None:
                self._draft.draw(compose(page[0], self._robot_from_laser), page[1])
            else:
                self._shown, self._draft, self._pages = self._draft, None, iter(())
                self._edition, self._sent = None, self._sent[:0]

    def whole(self, time: float) -> Grid:
        return self._shown.copy(time, time if self._edition is None else self._edition)

    def piece(self, time: float, only_news: bool = False) -> Grid | None:
        """The tiles that are next to be published: changed ones, and the others in turn."""
        tiles = self._shown
        changed = tiles.changed[: tiles.count]
        if not (changed.any() if only_news else tiles.count):
            return None
        self._sent = np.pad(self._sent, (0, tiles.count - len(self._sent)))
        oldest = np.argsort(self._sent, kind="stable")
        news = oldest[changed[oldest] != 0][: PIECE if only_news else PIECE - REPEATED]
        others = oldest[:PIECE][np.isin(oldest[:PIECE], news, invert=True)]
        slots = np.concatenate([news, others])[:PIECE]
        self._pieces += 1
        self._sent[slots], changed[slots] = self._pieces, 0
        if self._edition is None:
            self._edition = time
        return tiles.copy(time, self._edition, slots)

    def drawn_from(self, time: float, pages: Iterator[tuple[Triple, Sweep]]) -> Grid:
        """Another grid altogether, from the caller's poses."""
        tiles = Tiles(self._cell, self._start)
        for pose, sweep in pages:
            tiles.draw(compose(pose, self._robot_from_laser), sweep)
        return tiles.copy(time, time)

    def _note(self, changes: Matrix) -> None:
        self._stale |= bool((np.abs(changes) * (1, 1, LEVER) > self._cell / 4).any())
