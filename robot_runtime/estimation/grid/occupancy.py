"""The grid that is published, and the one that is redrawn behind it after the past has changed."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.grid.loop_correction import Drift
from robot_runtime.estimation.grid.parameters import PARAMETERS
from robot_runtime.estimation.grid.resampling import resampled
from robot_runtime.estimation.grid.scan_store import UNANCHORED, KeyframeAnchor, ScanStore
from robot_runtime.estimation.grid.tiles import PackedScan, Tiles
from robot_runtime.geometry.se2 import Triple, compose
from robot_runtime.geometry.site_frame import SiteFrame
from robot_runtime.messages import Grid

PIECE = 16  # tiles in one message
REPEATED = PIECE // 4  # of those, at least, go to the tiles that were sent longest ago


class Occupancy:
    """`start` is an earlier run's grid, which lies under every drawing and never moves."""

    def __init__(self, cell: float, robot_from_laser: Triple, start: Grid | None) -> None:
        self.store = ScanStore()
        self._cell, self._robot_from_laser, self._start = cell, robot_from_laser, start
        self._published = Tiles(cell, start)
        self._draft: Tiles | None = None
        self._undrawn: Iterator[tuple[Triple, PackedScan]] = iter(())  # in the draft
        self._stale = False  # scans have moved since the last draft was begun
        self._edition: float | None = None
        self._pieces = 0
        self._sent = np.zeros(0, np.int64)  # by tile, the last piece that held it

    def add(
        self, time: float, pose: Triple, drift: Drift, scan: PackedScan,
        anchor: KeyframeAnchor = UNANCHORED,
    ) -> None:  # fmt: skip
        self.store.add(time, pose, drift, scan, anchor)
        self._draw(self._published, pose, scan)
        if self._draft is not None:
            self._draw(self._draft, pose, scan)

    def correct(self, before: Triple, jump: Triple, drift: Drift, remaining: Drift | None) -> None:
        """See `ScanStore.correct`."""
        self._note(self.store.correct(before, jump, drift, remaining))

    def follow_keyframes(self, keyframe_poses: Matrix) -> Triple | None:
        """See `ScanStore.follow_keyframes`."""
        changes, new_from_old = self.store.follow_keyframes(keyframe_poses)
        self._note(changes)
        return new_from_old

    def change_frame(self, new_from_old: SiteFrame) -> None:
        """A resampled grid is published until the scans have been drawn in the new frame."""
        self.store.change_frame(new_from_old)
        self._start = self._start and resampled(self._start, new_from_old)
        self._publish(Tiles(self._cell, resampled(self.whole(0.0), new_from_old)))
        self._stale = True

    def forget_after(self, time: float) -> None:
        self.store.forget_after(time)
        self._stale = True

    def work(self, most: float = math.inf) -> None:
        """Redraw up to so many scans.

        A draft is always finished, or a run of closures could keep every one from being published.
        """
        while most > 0 and (self._stale or self._draft is not None):
            most -= 1
            if self._draft is None:
                rows = self.store.by_time()
                self._draft, self._stale = Tiles(self._cell, self._start), False
                self._undrawn = zip(rows["pose"], rows["scan"], strict=True)
            elif (posed_scan := next(self._undrawn, None)) is not None:
                self._draw(self._draft, *posed_scan)
            else:
                self._publish(self._draft)

    def whole(self, time: float) -> Grid:
        return self._published.copy(time, time if self._edition is None else self._edition)

    def next_piece(self, time: float, only_news: bool = False) -> Grid | None:
        """Take the tiles that are next to be published: changed ones, and the others in turn."""
        tiles = self._published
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

    def drawn_from(self, time: float, posed_scans: Iterable[tuple[Triple, PackedScan]]) -> Grid:
        """Another grid altogether, from the caller's poses."""
        tiles = Tiles(self._cell, self._start)
        for pose, scan in posed_scans:
            self._draw(tiles, pose, scan)
        return tiles.copy(time, time)

    def _publish(self, tiles: Tiles) -> None:
        """As a new edition, which ends any draft."""
        self._published, self._draft = tiles, None
        self._undrawn = iter(())
        self._edition, self._sent = None, self._sent[:0]

    def _draw(self, tiles: Tiles, map_from_robot: Triple, scan: PackedScan) -> None:
        tiles.draw(compose(map_from_robot, self._robot_from_laser), scan)

    def _note(self, changes: Matrix) -> None:
        """Redraw if any wall has moved by a quarter of a cell."""
        shifts = np.abs(changes) * (1, 1, PARAMETERS.wall_distance_m)
        self._stale |= bool((shifts > self._cell / 4).any())
