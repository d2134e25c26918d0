"""The occupancy grid, drawn from a pipeline's poses and whatever scans arrive."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from robot_runtime.configuration.schema import Configuration
from robot_runtime.geometry.site_frame import IDENTITY, SiteFrame
from robot_runtime.messages import Event, Grid, Pose, Scan
from robot_runtime.pipelines.outputs import KeyframePoses, Refined, Status
from robot_runtime.pipelines.parameters import PARAMETERS

if TYPE_CHECKING:
    from robot_runtime.pipelines.laser.scan_drawing import ScanDrawing


class GridObserver:
    """It changes no pose, and loads no kernel until there is a laser.

    `start` is the grid that was saved with the map that the pipeline starts from. The grid is
    drawn in the site's frame, so that its cells lie along the site's axes.
    """

    def __init__(
        self, configuration: Configuration, start: Grid | None, site_from_map: SiteFrame = IDENTITY
    ) -> None:
        self._site_from_map = site_from_map
        self._configuration = configuration
        self._start = start
        self._drawing: ScanDrawing | None = None
        # Kept so that the first scan has its pose too.
        self._early_poses: deque[Pose] = deque(maxlen=PARAMETERS.grid_queue)
        self._keeps_history = False
        self.needs_poses = True  # of every odometry sample: there are scans, or soon may be
        laser = configuration.laser
        if start or laser != type(laser)() or configuration.pipeline == "wheels":
            self.expect_scans()

    def expect_scans(self) -> None:
        """Compile now, and not when the first one comes."""
        if self._drawing is None and self._configuration.laser.grid:
            from robot_runtime.pipelines.laser.scan_drawing import ScanDrawing

            self.needs_poses = True
            self._drawing = ScanDrawing(self._configuration, self._start, self._site_from_map)
            if self._keeps_history:
                self._drawing.keep_history()
            self._drawing.follow(list(self._early_poses), [])
            self._early_poses.clear()

    def keep_history(self) -> None:
        self._keeps_history = True
        if self._drawing:
            self._drawing.keep_history()

    def set_frame(self, site_from_map: SiteFrame) -> None:
        """Of the poses that come next. All that is drawn moves with the map's origin."""
        if site_from_map is self._site_from_map or site_from_map == self._site_from_map:
            return
        self._site_from_map = site_from_map
        self._early_poses.clear()
        if self._drawing:
            self._drawing.change_frame(site_from_map)

    def add_scan(self, scan: Scan) -> None:
        self.expect_scans()
        if self._drawing:
            self._drawing.take(scan)

    def observe(
        self, poses: list[Pose], events: list[Event], keyframes: Callable[[], KeyframePoses | None]
    ) -> None:
        """What one step of the pipeline gave. Only the keyframes are in the estimator's frame."""
        if self._drawing:
            if (graph := keyframes()) and self._site_from_map != IDENTITY:
                graph = replace(graph, poses=self._site_from_map.planar_poses(graph.poses))
            self._drawing.follow(poses, events, graph)
        else:
            self._early_poses += poses
            self.needs_poses = len(self._early_poses) < PARAMETERS.grid_queue

    def finish(self) -> None:
        if self._drawing:
            self._drawing.finish()
            self._drawing.occupancy.work(PARAMETERS.scans_redrawn_at_end)

    def whole(self) -> Grid | None:
        """The grid, if anything has been drawn."""
        drawing = self._drawing
        return _unless_empty(drawing.occupancy.whole(drawing.time)) if drawing else None

    def complete(self, refined: Refined | None) -> Grid | None:
        """Do all redrawing that is left, however long that takes, and return the grid."""
        if self._drawing:
            self._drawing.occupancy.work()
            if refined is not None:
                return _unless_empty(self._drawing.refined(refined))
        return self.whole()

    def next_piece(self, only_news: bool = False) -> Grid | None:
        """The few tiles whose turn it is to be published."""
        drawing = self._drawing
        return drawing.occupancy.next_piece(drawing.time, only_news) if drawing else None

    def merged(self, status: Status) -> Status:
        """The pipeline's status, with what the grid has not drawn."""
        if not self._drawing:
            return status
        rejected = {**status.rejected, **self._drawing.rejected}
        rejected.pop("scan.unused", None)
        problems = (*status.past_problems, *sorted(self._drawing.problems))
        return replace(status, rejected=dict(sorted(rejected.items())), past_problems=problems)


def _unless_empty(grid: Grid) -> Grid | None:
    return grid if grid.total else None
