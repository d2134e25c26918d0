"""The queue in front of the estimator."""

import contextlib
import math
import queue
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass

from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.stereo import PAIRED_WITHIN
from robot_runtime.messages import Bearings, Image, Imu, Odometry, Sample, Scan, Velocity

LARGEST_BACKLOG = 48_000_000  # bytes of frames, however long the estimator is stuck
SMALLEST_FRAME = 4000  # bytes that a set of bearings, or a scan, is counted as
MOST_IN_A_ROW = 4  # frames dropped at the end of a ramp, so that the camera is never left out


def stream_of(sample: Sample) -> str | None:
    """The name under which a driver `provides` this sample. A fault or a hint has none."""
    if isinstance(sample, Imu):  # the most frequent
        return "imu"
    if isinstance(sample, Image):
        return sample.camera
    if isinstance(sample, Bearings):
        return "bearings"
    if isinstance(sample, Scan):
        return "scan"
    return "odometry" if isinstance(sample, (Odometry, Velocity)) else None


@dataclass(slots=True, eq=False)
class _Queued:
    """A sample that waits in the inbox."""

    sample: Sample
    arrived: float
    size: int  # 0 for what is never dropped


class Inbox:
    """Keeps the order of arrival. When behind, it drops the oldest frames and nothing else.

    A frame is dropped if it has waited `patience` seconds and its camera has sent a newer one.
    For `strict_for` seconds after that there is no patience: an old frame delays the newest.

    With a `ramp`, such frames are thinned evenly instead. The number dropped after each one that is
    kept grows with the wait over so many seconds, and settles where the estimator keeps up.
    """

    def __init__(self, patience: float, strict_for: float = 0.0, ramp: float = 0.0) -> None:
        self.dropped = 0
        self._patience, self._strict_for, self._ramp = patience, strict_for, ramp
        self._owed: Counter[str | None] = Counter()  # drops, for each stream
        self._lock = threading.Lock()
        self._wake_ups: queue.SimpleQueue[None] = queue.SimpleQueue()  # cheaper than a Condition
        self._is_awaited = False
        self._entries: deque[_Queued] = deque()
        self._frames: deque[_Queued] = deque()
        self._waiting: Counter[str | None] = Counter()
        self._bytes = 0
        self._behind_until = 0.0
        self._last_stereo = (math.nan, False)  # its stamp, and whether it was dropped

    def put(self, *samples: Sample) -> None:
        """Inertial readings give no pose, so they wait for whatever wakes the estimator next."""
        now, is_urgent = time.monotonic(), False
        with self._lock:
            for sample in samples:
                if type(sample) is Imu:
                    self._entries.append(_Queued(sample, now, 0))
                else:
                    self._append(_Queued(sample, now, _size(sample)))
                    is_urgent = True
            if is_urgent and self._is_awaited:
                self._is_awaited = False
                self._wake_ups.put(None)

    def take(self, timeout: float) -> Sample | None:
        """The oldest sample that is not dropped. Waits up to `timeout` seconds for one."""
        with self._lock:
            sample = self._next()
            self._is_awaited = sample is None
        if sample is not None:
            return sample
        with contextlib.suppress(queue.Empty):
            self._wake_ups.get(timeout=timeout)
        with self._lock:
            self._is_awaited = False
            return self._next()

    def _append(self, entry: _Queued) -> None:
        self._entries.append(entry)
        if entry.size:
            self._frames.append(entry)
            self._waiting[stream_of(entry.sample)] += 1
            self._bytes += entry.size
        while self._bytes > LARGEST_BACKLOG and len(self._frames) > 1:
            self._entries.remove(oldest := self._release_oldest_frame())
            self._drops(oldest.sample, True)
            self.dropped += 1

    def _next(self) -> Sample | None:
        while self._entries:
            entry = self._entries.popleft()
            if not entry.size:
                return entry.sample
            self._release_oldest_frame()
            stream, now = stream_of(entry.sample), time.monotonic()
            is_spare = self._waiting[stream] > 0 and self._is_late(stream, entry.arrived, now)
            if not self._drops(entry.sample, is_spare):
                return entry.sample
            self.dropped += 1
            self._behind_until = now + self._strict_for
        return None

    def _is_late(self, stream: str | None, arrived: float, now: float) -> bool:
        overdue = now - arrived - self._patience
        if not self._ramp:
            return overdue > 0 or now < self._behind_until
        if self._owed[stream]:
            self._owed[stream] -= 1
            return True
        self._owed[stream] = math.ceil(min(max(overdue / self._ramp, 0), 1) * MOST_IN_A_ROW)
        return False

    def __len__(self) -> int:
        return len(self._entries)

    def _drops(self, frame: Sample, wanted: bool) -> bool:
        """The two pictures of a stereo pair share one fate, as neither is of use alone."""
        if stream_of(frame) not in EYES:
            return wanted
        if not abs(frame.time - self._last_stereo[0]) <= PAIRED_WITHIN:
            self._last_stereo = frame.time, wanted
        return self._last_stereo[1]

    def _release_oldest_frame(self) -> _Queued:
        entry = self._frames.popleft()
        self._waiting[stream_of(entry.sample)] -= 1
        self._bytes -= entry.size
        return entry


def _size(sample: Sample) -> int:
    if isinstance(sample, Image) and sample.pixels is not None:
        return max(sample.pixels.nbytes, SMALLEST_FRAME)
    return SMALLEST_FRAME if isinstance(sample, (Bearings, Scan)) else 0
