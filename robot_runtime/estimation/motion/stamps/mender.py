"""The first stage of a pipeline: every stream's stamps rebuilt where need be, and back in order.

While a stream comes in bunches, the samples that depend on it wait here for its next bunch. So the
later stages see what a link without delays would have given them. Sound streams pass untouched.
"""

import itertools
import math
from collections import Counter, deque

from robot_runtime.configuration.stereo import PAIRED_WITHIN
from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS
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
        self._last = ""  # the stream of the last sample
        self._newest = math.inf  # and its stamp
        self._silence = -math.inf, -math.inf  # the stamps around the last silence of all streams
        # When each stream's newest bunch began, so that equal stamps keep their order.
        self._turns, self._counter = dict[str, int](), itertools.count()
        self._busy = False  # some stream is rebuilt, or some sample is held

    @property
    def sigma(self) -> float:
        """Of a pose's stamp. The inertial unit's stamps do not date a pose."""
        return max([0.0] + [each.sigma for name, each in self.streams.items() if name != "imu"])

    def add(self, sample: Sample) -> list[Sample]:
        """The samples that the pipeline takes now."""
        name, now = _stream(sample), sample.time
        if isinstance(sample, (Fault, PoseHint)) or not math.isfinite(now):
            return self._pass(name, sample)
        if (own := self.streams.get(name)) is None:
            source = "image" if isinstance(sample, Image) else name
            own = self.streams[name] = Rebuilder(source, self._rejected)
        if self._newest == now and {self._last, name} == {"odometry", "scan"}:
            self.streams["odometry"].cadence.shared_at = now
        may_hold = own.is_new and self._may_hold_opening(name, now)
        paused = isinstance(sample, Velocity) and self._has_paused(own, now)
        if now - self._newest > PARAMETERS.least_clock_step_s:
            self._silence = self._newest, now
        self._last, self._newest = name, now
        if not own.holds_samples:
            self._turns[name] = next(self._counter)
        ready = own.add(sample, may_hold)
        if not (self._busy or own.is_active or paused):
            return ready
        if paused:  # the speeds before it cannot be held across it
            self._rejected["odometry.clock_step"] += 1
            ready.insert(0, Fault(now, "odometry", "reset"))
        for other, stream in self.streams.items():
            self._queue(other, ready if stream is own else stream.close(now))
        return self._release(now)

    def finish(self) -> list[Sample]:
        """All that still waits, at the end of the input."""
        for name, stream in self.streams.items():
            self._queue(name, stream.close(math.inf))
        return self._release(math.inf)

    def _may_hold_opening(self, name: str, now: float) -> bool:
        """Only where that delays no frame's pose: the wheels', or a frame's that leads them."""
        if name == "odometry":
            return any(other not in MOTION_SOURCES for other in self.streams)
        return name != "imu" and "odometry" in self.streams and now > self._newest

    def _has_paused(self, wheels: Rebuilder, now: float) -> bool:
        """Whether steady wheels have been silent for long, and every other sensor with them."""
        gap = now - wheels.clock.time
        if gap < PARAMETERS.least_clock_step_s or gap < PARAMETERS.stepped * wheels.verdict.period:
            return False
        if not wheels.verdict.steady or wheels.held or len(self.streams) < 2:
            return False
        start, end = self._silence
        silence = max(now - self._newest, end - start if start >= wheels.clock.time else 0.0)
        return silence > gap - PARAMETERS.least_clock_step_s / 2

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
            stream.is_active for stream in self.streams.values()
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
    if isinstance(sample, (Odometry, Velocity)):
        return "odometry"
    if isinstance(sample, Image):
        return sample.camera
    return sample.source if isinstance(sample, Fault) else type(sample).__name__.lower()
