"""The thread that writes the map, so that nothing else waits for the encoding or the disk."""

import logging
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from queue import SimpleQueue

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Grid
from robot_runtime.pipelines.outputs import SavedMap
from robot_runtime.recording.maps.grid_file import GridStore
from robot_runtime.recording.maps.map_store import MapStore
from robot_runtime.recording.maps.starting_map import StartingMap
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body

RETRY_SECONDS = 5.0
BEHIND_SECONDS = 2.0
SHRUNK = 0.5  # a map with less than this share of the landmarks does not continue the last

logger = logging.getLogger(__name__)


class MapSaver:
    """Saves maps in the background. Only the constructor, which claims the file, can block."""

    def __init__(
        self,
        configuration: Configuration,
        path: Path | None,
        start: StartingMap | None,
        is_damaged: bool = False,
    ) -> None:
        """`is_damaged`: the file does not load, and is to be moved out of the way."""
        self._settings = configuration.map
        self._loaded = start.path if start else None
        self._store: MapStore | None = None
        self._grids = GridStore(path) if path else None
        self._continues = start is not None and path == start.path  # the map in the kept file
        self.replaced: Path | None = None  # the kept file, if the map does not come from it
        self.problems: list[str] = []  # for `health`, until the operator begins a new map
        self._landmarks = start.landmarks if start else 0  # of the map that the next one continues
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._requests: SimpleQueue[Future[bool]] = SimpleQueue()
        self._due = time.monotonic() + self._settings.save_period
        self._saving = False
        self._busy_since = math.inf
        self._error: str | None = None
        self._saves = 0
        self._last: tuple[float, int] | None = None  # when it was saved, and how many landmarks
        if path and not self._settings.frozen:
            self._store = store = MapStore(path, configuration.pipeline)
            store.adopt(start.content if start else None)
            if self._grids and self._continues and configuration.laser.grid:
                _adopt(self._grids, configuration.laser.cell)
            if path != self._loaded and not is_damaged:
                store.check()
                self.replaced = path
            try:
                store.claim()
                if is_damaged:
                    self._note_damage(store.set_damaged_aside())
            except OSError as error:  # the fault may pass, and must not stop the poses
                self._error = _explain(error, path)
        self.worker = Worker("map saver", self._work)

    @property
    def enabled(self) -> bool:
        return self._store is not None

    def wanted(self) -> bool:
        """Whether the estimator should `submit` its map now. Snapshots never pile up."""
        asked = not self._requests.empty() or time.monotonic() >= self._due
        return self.enabled and asked and not self._saving

    def submit(self, saved: SavedMap, grid: Grid | None = None) -> None:
        """From the estimator's thread."""
        requests = [self._requests.get() for _ in range(self._requests.qsize())]
        self._saving = True
        self._jobs.put(partial(self._save, saved, grid, requests))

    def request(self) -> Future[bool]:
        """Save the next snapshot. Gives whether there was a map, or raises InputError."""
        result: Future[bool] = Future()
        result.set_running_or_notify_cancel()
        self._requests.put(result)
        return result

    def begin_anew(self) -> None:
        """Between two pipelines: later snapshots are of another map."""
        self._loaded = self.replaced = None
        self.problems = []
        if self._store:
            self._jobs.put(partial(self._set_aside, self._store))

    def close(self) -> None:
        """End the thread after what waits."""
        self._jobs.put(None)

    def status(self) -> Body:
        now, last = time.monotonic(), self._last
        if not self._store:
            state, detail = "frozen" if self._settings.frozen else "off", None
        elif now - self._busy_since > BEHIND_SECONDS:
            state, detail = "behind", f"the disk is slow to take {self._store.path}"
        elif self._error:
            state, detail = "unsaved", self._error
        else:
            state, detail = "kept", None
        return {
            "state": state,
            "detail": detail,
            "loaded": str(self._loaded) if self._loaded else None,
            "file": str(self._store.path) if self._store else None,
            "saves": self._saves,
            "saved_ago": round(now - last[0], 1) if last else None,
            "saved_landmarks": last[1] if last else None,
        }

    def _work(self) -> None:
        try:
            while job := self._jobs.get():
                self._busy_since = time.monotonic()
                job()
                del job  # and with it the snapshot
                self._busy_since = math.inf
        finally:
            if self._store:
                self._store.release()

    def _save(self, saved: SavedMap, grid: Grid | None, requests: list[Future[bool]]) -> None:
        assert self._store
        count, period, failure = len(saved.landmarks.ids), self._settings.save_period, None
        if count:  # an empty map is worth less than whatever the file holds
            if count < SHRUNK * self._landmarks:  # as when a filter has broken down
                self._store.adopt(None)
            try:
                self._note_aside(self._store.save(saved))
                self._landmarks = count
                self._saves, self._last = self._saves + 1, (time.monotonic(), count)
            except Exception as error:  # a fault in the file must not stop the poses
                failure, period = _explain(error, self._store.path), min(period, RETRY_SECONDS)
            self._error = failure
        # Beside a map of another run, the grid would be taken for that one's.
        drawn = grid is not None and (count > 0 or not os.path.lexists(self._store.path))
        if (count or drawn) and not failure:
            self._error = failure = self._save_grid(grid)
        self._due, self._saving = time.monotonic() + period, False
        for request in requests:
            if failure:
                request.set_exception(InputError(failure))
            else:
                request.set_result(count > 0 or drawn)

    def _save_grid(self, grid: Grid | None) -> str | None:
        """Returns what went wrong."""
        assert self._store and self._grids
        try:
            self._store.claim()
            if not self._continues:
                self._note_aside(self._grids.withdraw(keep=True), "grid")
                self._continues = True
            if grid:
                self._note_aside(self._grids.save(grid), "grid")
        except Exception as error:  # a fault in the file must not stop the poses
            return _explain(error, self._grids.picture)
        return None

    def _set_aside(self, store: MapStore) -> None:
        store.adopt(None)
        self._last, self._continues = None, False
        load = self._settings.load
        # The next start needs the file that `map.load` names, so that stays until it is replaced.
        if not load or os.path.realpath(load) != os.path.realpath(store.path):
            try:
                self._note_aside(store.set_aside())
            except (OSError, InputError) as error:
                self._error = _explain(error, store.path)

    def _note_damage(self, aside: Path) -> None:
        text = f"the saved map was damaged, and is set aside as {aside}"
        if self._loaded:
            logger.warning("%s", text)
        else:
            self.problems = [
                f"{text}. This run began a new map, with a new origin: keep that, or stop the "
                "service and restore a copy"
            ]

    def _note_aside(self, aside: Path | None, what: str = "map") -> None:
        if aside:
            logger.info("the earlier %s is set aside as %s", what, aside)


def _adopt(grids: GridStore, cell: float) -> None:
    if not grids.adopt(cell) and grids.picture.exists():
        logger.warning("%s is damaged, edited or has other cells: a new grid begins", grids.picture)


def _explain(error: Exception, path: Path) -> str:
    if isinstance(error, InputError):
        return str(error).rstrip(".")
    if isinstance(error, OSError):
        hint = "Check its folder and disk, or set map.save or map.frozen"
        return f"cannot write {path}: {error.strerror}. {hint}"
    return f"the map cannot be encoded: {error!r}"
