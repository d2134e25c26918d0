"""Writes one run as a series of MCAP segments, beside the map that it started from."""

import contextlib
import hashlib
import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.service import LogSettings
from robot_runtime.recording.log import format as log_format
from robot_runtime.recording.log.retention import MEGABYTE, RunFolder, log_directory, make_room
from robot_runtime.recording.log.segment import Segment
from robot_runtime.telemetry.codec import Body, pack

SEGMENT_SECONDS = 60.0
LARGEST_SEGMENT = 64 * MEGABYTE


class LogWriter:
    """Any method may wait for the disk, and all but `close` may raise OSError.

    After an error, the next write opens a new segment.
    """

    def __init__(
        self,
        limits: LogSettings,
        settings: dict[str, Any],
        mask: NDArray[np.uint8] | None,
        starting_map: bytes | None = None,
    ) -> None:
        self.free: int | None = None  # bytes on the disk, when last seen
        self.trimmed = False  # whether retention has taken this run's start
        self._limits = limits
        self._segment_bytes = int(min(LARGEST_SEGMENT, limits.max_size_mb * MEGABYTE / 8))
        self._start = {
            "format": log_format.FORMAT,
            "software": version("robot-runtime"),
            "settings": settings,
            "mask": log_format.picture_body(mask),
            "map_sha256": hashlib.sha256(starting_map).digest() if starting_map else None,
        }
        self._starting_map = starting_map or b""
        self._folder: RunFolder | None = None
        self._segment: Segment | None = None
        self._segments = 0

    @property
    def run(self) -> Path | None:
        return self._folder.path if self._folder else None

    def write(self, topic: str, packed: bytes, time_ns: int) -> None:
        segment = self._segment
        if segment and (
            segment.size() + len(packed) > self._segment_bytes
            or time.monotonic() - segment.opened > SEGMENT_SECONDS
        ):
            self.end_segment()
        if self._segment is None:
            self._begin_segment(len(packed), time_ns)
        assert self._segment is not None
        try:  # a context manager would cost more than the write
            self._segment.write(topic, packed, time_ns)
        except OSError:
            self._abandon_segment()
            raise

    def flush(self) -> None:
        """Put everything where it survives a kill and, soon after, a power cut."""
        if self._segment is None:
            return
        with self._abandoning_on_error():
            self._segment.flush()
            # Fails too once someone has deleted the folder that is being written.
            disk = os.statvfs(self._segment.path)
        self.free = disk.f_bavail * disk.f_frsize
        if self.free < self._limits.min_free_mb * MEGABYTE:
            self.end_segment()  # the next one has to find room first

    def end_segment(self) -> None:
        if self._segment is not None:
            with self._abandoning_on_error():
                self._segment.finish()
            self._segment = None

    def keep(self) -> None:
        """Shield this run from retention."""
        (self._ensure_folder() / log_format.KEEP).touch()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # the reader reports a segment that has no end
            self.end_segment()
        self._release_folder()

    def discard(self) -> None:
        """Delete what this run has written."""
        self.end_segment()
        if run := self.run:
            for path in (*log_format.segments_of(run), run / log_format.STARTING_MAP):
                path.unlink(missing_ok=True)

    def _release_folder(self) -> None:
        if self._folder is not None:
            self._folder.release()
            self._folder = None

    def _ensure_folder(self) -> Path:
        if self._folder is not None and not self._folder.path.is_dir():
            self._release_folder()
        if self._folder is None:
            self._folder = RunFolder(log_directory(self._limits))
        return self._folder.path

    def _begin_segment(self, first_size: int, time_ns: int) -> None:
        run = self._ensure_folder()
        start: Body = {**self._start, "wall_clock": datetime.now(UTC).isoformat()}
        packed = pack(start)
        # A tenth more leaves room for the index that closes a segment.
        needed = int(1.1 * max(self._segment_bytes, first_size + len(packed)))
        map_copy = run / log_format.STARTING_MAP
        unwritten = b"" if map_copy.exists() else self._starting_map
        room = make_room(run, self._limits, needed + len(unwritten))
        self.free, self.trimmed = room.free, self.trimmed or room.trimmed
        if room.shortage:
            raise OSError(room.shortage)
        if unwritten:  # before any segment, so that a run that has one has its whole map
            _write_whole(map_copy, unwritten)
        self._segment = Segment(run / f"{self._segments:06d}.mcap")
        self._segments += 1
        with self._abandoning_on_error():
            self._segment.begin(packed, time_ns)

    @contextlib.contextmanager
    def _abandoning_on_error(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            self._abandon_segment()
            raise

    def _abandon_segment(self) -> None:
        if self._segment is not None:
            self._segment.abandon()
            self._segment = None


def _write_whole(path: Path, content: bytes) -> None:
    try:
        with path.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        path.unlink(missing_ok=True)
        raise
