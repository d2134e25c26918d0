"""The thread that writes the log, so that nothing else ever waits for the disk."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from robot_runtime.configuration.service import LogSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image, Sample
from robot_runtime.recording.log import format as log_format
from robot_runtime.recording.log.retention import MEGABYTE, log_directory
from robot_runtime.recording.log.writer import LogWriter
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body, pack

FLUSH_SECONDS = 0.2
RETRY_SECONDS = 1.0
BEHIND_SECONDS = 1.5
LARGEST_BACKLOG = 48 * MEGABYTE
HURRIED_BACKLOG = 4 * MEGABYTE  # more does not wait for the next flush
SMALL_ENTRY = 500  # bytes, roughly, that any waiting entry costs
MAP_BYTES = 100_000  # a `map` message larger than this is logged at only this many a second

# When it was queued in nanoseconds, its size, a function and its arguments. A command has no size.
_Job = tuple[int, int, Callable[..., None], tuple[Any, ...]]


def check_directory(settings: LogSettings) -> None:
    """Refuse what can never work. Other failures may pass, and only pause the recording."""
    directory = log_directory(settings)
    for path in (directory, *directory.parents):
        if os.path.isfile(path):  # noqa: PTH113 (pathlib raises where it may not look)
            raise InputError(f"log.directory: {path} is a file. Name a folder.")


class Recorder:
    """Records one run. Every method returns at once, from any thread."""

    def __init__(self, writer: LogWriter, enabled: bool = True) -> None:
        self.enabled = enabled
        self._writer = writer
        self._jobs: deque[_Job | None] = deque()  # None ends the thread
        self._hurry = threading.Event()
        self._lock = threading.Lock()
        self._backlog = 0  # bytes
        self._overflowed = False
        self._error: str | None = None
        self._retry_at = 0.0
        self._busy_since = math.inf  # when the current job was queued
        self._map_due = 0.0
        self._inputs = 0
        self._skipped = False
        self.worker = Worker("recorder", self._work)

    def add_input(self, sample: Sample) -> None:
        """Call for every sample that the pipeline takes, in that order, recording or not."""
        size = 0
        if isinstance(sample, Image) and sample.pixels is not None:
            size = sample.pixels.nbytes + len(sample.encoded or b"")
        self._offer(size, self._write_input, self._inputs, sample)
        self._inputs += 1

    def add_output(self, topic: str, packed: bytes) -> None:
        if topic not in log_format.CHANNELS:
            return
        if topic == "map" and len(packed) > MAP_BYTES:  # or it would push the inputs out of the log
            if time.monotonic() < self._map_due:
                return
            self._map_due = time.monotonic() + len(packed) / MAP_BYTES
        self._offer(len(packed), self._writer.write, topic, packed)

    def enable(self, enabled: bool) -> None:
        self.enabled = enabled
        if not enabled:
            self._command(self._writer.end_segment)

    def keep(self) -> Future[None]:
        result: Future[None] = Future()
        result.set_running_or_notify_cancel()

        def job() -> None:
            try:
                self._writer.keep()
                result.set_result(None)
            except OSError as error:
                result.set_exception(error)

        self._command(job)
        return result

    def close(self, complete: bool) -> None:
        """End the thread after what waits. `complete` says that the pipeline was finished."""
        if complete:
            self.add_output(log_format.END, pack({"seq": self._inputs}))
        self._jobs.append(None)
        self._hurry.set()

    def discard(self) -> None:
        """Record no more, and delete the run."""
        self.enabled = False
        self._command(self._writer.discard)

    def crowded(self) -> bool:
        return self._backlog > LARGEST_BACKLOG / 2

    def status(self) -> Body:
        if not self.enabled:
            state, detail = "stopped", None
        elif self._error:
            state, detail = "paused", self._error
        elif self._overflowed:
            state, detail = "paused", "the disk is too slow. Use a faster one, or log.images = jpeg"
        elif time.monotonic() - self._busy_since > BEHIND_SECONDS:
            state, detail = "behind", "the disk is slow, and messages wait in memory"
        else:
            state, detail = "recording", None
        run, free = self._writer.run, self._writer.free
        return {
            "state": state,
            "detail": detail,
            "run": None if run is None else str(run),
            "free_mb": None if free is None else free // MEGABYTE,
            "exact": not (self._writer.trimmed or self._skipped),
        }

    def _command(self, work: Callable[[], None]) -> None:
        self._jobs.append((time.monotonic_ns(), 0, work, ()))
        self._hurry.set()

    def _offer(self, size: int, write: Callable[..., None], *message: object) -> None:
        size += SMALL_ENTRY
        with self._lock:
            # One long gap, until all has drained, serves a reader better than many short ones.
            limit = 0 if self._overflowed else LARGEST_BACKLOG
            self._overflowed = self._backlog > limit
            if self._overflowed or not self.enabled:
                self._skipped = True
                return
            self._backlog += size
            self._jobs.append((time.monotonic_ns(), size, write, message))
        if self._backlog > HURRIED_BACKLOG:
            self._hurry.set()

    def _write_input(self, number: int, sample: Sample, time_ns: int) -> None:
        topic, body = log_format.sample_body(sample)
        self._writer.write(topic, pack({"seq": number, **body}), time_ns)

    def _work(self) -> None:
        flush_due = time.monotonic() + FLUSH_SECONDS
        try:
            while True:
                if not self._jobs:
                    # Woken by each frame, this thread would compress it just while the estimator
                    # works on it, and often on the same core.
                    self._hurry.wait(flush_due - time.monotonic())
                    self._hurry.clear()
                for _ in range(len(self._jobs)):
                    if (job := self._jobs.popleft()) is None:
                        return
                    self._run(*job)
                    if time.monotonic() > flush_due + FLUSH_SECONDS:  # in a long backlog
                        break
                if time.monotonic() >= flush_due:
                    self._run(time.monotonic_ns(), 0, self._writer.flush, ())
                    flush_due = time.monotonic() + FLUSH_SECONDS
        finally:
            self._writer.close()

    def _run(
        self, time_ns: int, size: int, work: Callable[..., None], message: tuple[Any, ...]
    ) -> None:
        self._busy_since = time_ns / 1e9
        try:
            if not size:
                work()
            elif time.monotonic() < self._retry_at:
                self._skipped = True
            else:
                work(*message, time_ns)
                self._error = None
        except Exception as error:  # a fault in the log must not stop the poses
            self._error, self._skipped = _explain(error), True
            self._retry_at = time.monotonic() + RETRY_SECONDS
        self._busy_since = math.inf
        with self._lock:
            self._backlog -= size


def _explain(error: Exception) -> str:
    if not isinstance(error, OSError):
        return f"a message cannot be logged: {error!r}"
    if error.strerror is None:
        return str(error)
    return f"cannot write the log: {error.strerror}. Check log.directory and its disk"
