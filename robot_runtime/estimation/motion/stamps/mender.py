"""The first stage of a pipeline: every stream's stamps rebuilt where need be, and back in order.

While a stream comes in bunches, the samples that depend on it wait here for its next bunch. So the
later stages see what a link without delays would have given them. Sound streams pass untouched.
"""

import itertools
import math
from collections import Counter, deque

from robot_runtime.configuration.stereo import PAIRED_WITHIN
from robot_runtime.estimation.motion.stamps.rebuilder import MOTION_SOURCES, Rebuilder
from robot_runtime.messages import Fault, Image, Odometry, PoseHint, Sample, Velocity

# The streams that each stream waits for. Any other waits for both sources of motion.
_AWAITED: dict[str, tuple[str, ...]] = {
    "imu": (),
    "odometry": ("imu",),
    "left": (*MOTION_SOURCES, "right"),
    "right": (*MOTION_SOURCES, "left"),
}


class StampMender:
    """Takes samples in order of arrival. It has no clock: their stamps tell it the time."""

    def __init__(self, rejected: Counter[str]) -> None:
        self.streams: dict[str, Rebuilder] = {}
        self._rejected = rejected
        self._waiting: dict[str, deque[Sample]] = {}
        self._last = "", math.nan  # the stream and the stamp of the last sample
        # When each stream's newest bunch began, so that equal stamps keep their order.
        self._turns, self._counter = dict[str, int](), itertools.count()
        self._busy = False  # some stream is rebuilt, or some sample is held

    @property
    def sigma(self) -> float:
        """Of a pose's stamp. The inertial unit's stamps do not date a pose."""
        if not self._busy:
            return 0.0
        return max(stream.sigma * (name != "imu") for name, stream in self.streams.items())

    def add(self, sample: Sample) -> list[Sample]:
        """The samples that the pipeline takes now."""
        name, now = _stream(sample), sample.time
        if isinstance(sample, Fault | PoseHint) or not math.isfinite(now):
            return self._pass(name, sample)
        if (own := self.streams.get(name)) is None:
            source = "image" if isinstance(sample, Image) else name
            own = self.streams[name] = Rebuilder(source, self._rejected)
        if self._last[1] == now and {self._last[0], name} == {"odometry", "scan"}:
            self.streams["odometry"].cadence.shared_at = now
        self._last = name, now
        if not own.held:
            self._turns[name] = next(self._counter)
        ready = own.add(sample)
        if not (self._busy or own.held or own.verdict.flaw):
            return ready
        for other, stream in self.streams.items():
            self._queue(other, ready if stream is own else stream.close(now))
        return self._release(now)

    def finish(self) -> list[Sample]:
        """All that still waits, at the end of the input."""
        for name, stream in self.streams.items():
            self._queue(name, stream.close(math.inf))
        return self._release(math.inf)

    def _pass(self, name: str, sample: Sample) -> list[Sample]:
        """Only a reset must keep its place: it tells of the step between two samples."""
        stream = self.streams.get(name)
        if not (self._busy and stream and isinstance(sample, Fault) and sample.kind == "reset"):
            return [sample]
        self._queue(name, [*stream.close(math.inf), sample])
        return self._release(sample.time)

    def _queue(self, name: str, samples: list[Sample]) -> None:
        if samples:
            self._waiting.setdefault(name, deque()).extend(samples)

    def _release(self, now: float) -> list[Sample]:
        released = []
        while heads := [
            (queue[0].time, self._turns.get(name, 0), name)
            for name, queue in self._waiting.items()
            if queue and not self._must_wait(name, queue[0], now)
        ]:
            released.append(self._waiting[min(heads)[2]].popleft())
        self._busy = any(self._waiting.values()) or any(
            stream.held or stream.verdict.flaw for stream in self.streams.values()
        )
        return released

    def _must_wait(self, name: str, sample: Sample, now: float) -> bool:
        if isinstance(sample, Fault):
            return False
        for other in _AWAITED.get(name, MOTION_SOURCES):
            stream = self.streams.get(other)
            if stream is None or not stream.is_expected(now):
                continue
            queue = self._waiting.get(other)
            is_eye = other not in MOTION_SOURCES
            # What that stream has queued before this sample may itself wait for a third.
            behind = bool(queue and not is_eye and queue[0].time < sample.time)
            if behind or stream.clock.time < sample.time - is_eye * PAIRED_WITHIN:
                return True
        return False


def _stream(sample: Sample) -> str:
    if isinstance(sample, Odometry | Velocity):
        return "odometry"
    if isinstance(sample, Image):
        return sample.camera
    return sample.source if isinstance(sample, Fault) else type(sample).__name__.lower()
