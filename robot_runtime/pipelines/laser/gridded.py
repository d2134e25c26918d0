"""Any pipeline, with an occupancy grid drawn from its poses and whatever scans arrive."""

from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import Event, Grid, Map, Pose, Sample, Scan
from robot_runtime.pipelines.interface import (
    FrameObservations,
    HasPlaces,
    Pipeline,
    Refined,
    SavedMap,
    Status,
)

if TYPE_CHECKING:
    from robot_runtime.pipelines.laser.scan_drawing import ScanDrawing

HELD = 256  # poses that wait for late scans, and scans that wait for poses
REDRAWN_AT_END = 2000  # scans; a daemon that is told to stop has little time


class Gridded:
    """See `Pipeline`. No pose changes, and without a laser no kernel is loaded.

    `start` is the grid that was saved with the map that `inner` starts from.
    """

    def __init__(
        self, configuration: Configuration, inner: Pipeline, start: Grid | None = None
    ) -> None:
        self._configuration, self._inner, self._start = configuration, inner, start
        self._places = inner.places if isinstance(inner, HasPlaces) else lambda: None
        self._drawing: ScanDrawing | None = None
        self._events: list[Event] = []
        self._early: deque[Pose] = deque(maxlen=HELD)  # so that the first scan has its pose too
        self._remembers = False
        laser = configuration.laser
        if start or laser != type(laser)() or configuration.pipeline == "wheels":
            self.expect_scans()

    def expect_scans(self) -> None:
        """Compile now, and not when the first one comes."""
        if self._drawing is None and self._configuration.laser.grid:
            from robot_runtime.pipelines.laser.scan_drawing import ScanDrawing

            self._drawing = ScanDrawing(self._configuration, self._start)
            if self._remembers:
                self._drawing.remember()
            self._drawing.follow(list(self._early), [])
            self._early.clear()

    def step(self, sample: Sample) -> list[Pose]:
        if isinstance(sample, Scan):
            self.expect_scans()
            if self._drawing:
                self._drawing.take(sample)
        return self._follow(self._inner.step(sample))

    def finish(self) -> list[Pose]:
        poses = self._follow(self._inner.finish())
        if self._drawing:
            self._drawing.finish()
            self._drawing.occupancy.work(REDRAWN_AT_END)
        return poses

    def grid(self) -> Grid | None:
        """All of it, if anything has been drawn. Asking changes nothing."""
        drawing = self._drawing
        return _unless_empty(drawing.occupancy.whole(drawing.time)) if drawing else None

    def final_grid(self, refined: Refined | None) -> Grid | None:
        """The same with no redrawing left to do, however long that takes."""
        if self._drawing:
            self._drawing.occupancy.work()
            if refined is not None:
                return _unless_empty(self._drawing.refined(refined))
        return self.grid()

    def piece(self, only_news: bool = False) -> Grid | None:
        """The few tiles whose turn it is to be published."""
        drawing = self._drawing
        return drawing.occupancy.piece(drawing.time, only_news) if drawing else None

    def map(self) -> Map:
        return self._inner.map()

    def seen(self) -> FrameObservations | None:
        return self._inner.seen()

    def snapshot(self) -> SavedMap:
        return self._inner.snapshot()

    def remember(self) -> None:
        self._remembers = True
        self._inner.remember()
        if self._drawing:
            self._drawing.remember()

    def refine(self) -> Refined:
        return self._inner.refine()

    def events(self) -> list[Event]:
        events, self._events = self._events + self._inner.events(), []
        return events

    def status(self) -> Status:
        status = self._inner.status()
        if not self._drawing:
            return status
        rejected = {**status.rejected, **self._drawing.rejected}
        rejected.pop("scan.unused", None)
        problems = (*status.past_problems, *sorted(self._drawing.problems))
        return replace(status, rejected=dict(sorted(rejected.items())), past_problems=problems)

    def _follow(self, poses: list[Pose]) -> list[Pose]:
        if self._drawing:
            events = self._inner.events()
            self._events += events
            self._drawing.follow(poses, events, self._places())
        else:
            self._early += poses
        return poses


def _unless_empty(grid: Grid) -> Grid | None:
    return grid if grid.total else None
