"""The sensors of one recording, whatever its format, merged into one stream of samples."""

import contextlib
import dataclasses
import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from robot_runtime.configuration.account import Account
from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Fault, Imu, Odometry, Sample, Velocity
from robot_runtime.recording.clock_steps import Clocked, Correction, corrections
from robot_runtime.recording.tables.stamps import Stamps

_ROWS = {
    "odometry": "wheel samples",
    "image": "frames",
    "bearings": "sets of bearings",
    "scan": "scans",
    "imu": "inertial readings",
}
_AIDS = {"scan": "the scans", "imu": "the inertial readings"}  # a run can do without them


@dataclass(frozen=True, slots=True)
class Stream:
    """One file's or topic's samples. Those of one row share a list."""

    name: str
    source: str  # the name that its faults are counted under
    rows: Callable[[], Iterable[Sequence[Sample]]]
    stamps: Stamps


class Streams:
    """Checks each stream as it is added, so that a mistake shows before any work is done."""

    def __init__(self, account: Account, camera_offset: float = 0.0) -> None:
        self.account = account
        self.damage: list[str] = []
        self._offset = camera_offset
        self._streams: list[Stream] = []
        self._reached = -math.inf

    @property
    def count(self) -> int:
        return len(self._streams)

    def has(self, source: str) -> bool:
        return any(stream.source == source for stream in self._streams)

    def add(self, stream: Stream) -> None:
        if stream.stamps.span is None:
            raise InputError(
                f"{stream.name} has no rows with a value in every column. Record again."
            )
        start, end = self._span(stream)
        for other in self._streams:
            other_start, other_end = self._span(other)
            if other_start > end + 1 or start > other_end + 1:
                problem = (
                    f"{other.name} runs from {other_start:.1f} to {other_end:.1f} s, but "
                    f"{stream.name} from {start:.1f} to {end:.1f} s: their clocks do not overlap"
                )
                if stream.source in _AIDS:
                    self.damage.append(f"{problem}, so {_AIDS[stream.source]} are left out")
                    return
                cure = (
                    _cure(other_start - start, self._offset) if other.source == "odometry" else ""
                )
                raise InputError(f"{problem}. Stamp both in seconds on one clock{cure}.")
        self._streams.append(stream)
        rows = f"{stream.stamps.count} {_ROWS[stream.source]}"
        self.account.read.append(f"{stream.name}: {rows} in {end - start:.1f} s")

    @contextlib.contextmanager
    def optional(self, source: str) -> Iterator[None]:
        """A mistake in a sensor that the run can do without costs only that sensor, and is told."""
        try:
            yield
        except InputError as error:
            self.damage.append(f"{_AIDS[source]} are left out: {error}")

    def samples(self) -> Iterator[Sample]:
        """In order of time, except that a row with a bad stamp keeps its place in its file."""
        # An aid goes before a wheel sample of its own stamp, which might else stand in for it.
        ordered = sorted(self._streams, key=lambda each: each.source not in _AIDS)
        clocks = [
            Clocked(s.stamps, s.source, self._shift(s), s.source not in _AIDS) for s in ordered
        ]
        streams = map(self._keyed, ordered, corrections(clocks))
        for key, sample in heapq.merge(*streams, key=itemgetter(0)):
            self._reached = key
            yield sample

    def progress(self) -> float:
        """How far `samples` has got, from 0 to 1."""
        spans = [self._span(stream) for stream in self._streams] or [(0.0, 0.0)]
        start, end = min(span[0] for span in spans), max(span[1] for span in spans)
        return min(max((self._reached - start) / max(end - start, 1e-9), 0.0), 1.0)

    def _shift(self, stream: Stream) -> float:
        return self._offset if stream.source in ("image", "bearings") else 0.0

    def _span(self, stream: Stream) -> tuple[float, float]:
        assert stream.stamps.span is not None
        start, end = stream.stamps.span
        if step := stream.stamps.step:  # the span may be that of either side of it
            start, end = min(start, step.first), max(end, step.time)
        return start + self._shift(stream), end + self._shift(stream)

    def _keyed(
        self, stream: Stream, correction: Correction | None
    ) -> Iterator[tuple[float, Sample]]:
        """Keys that never fall, to merge by."""
        key, shift, leaps = -math.inf, self._shift(stream), stream.stamps.leaps
        if correction and correction.seconds:
            if (told := _told(stream, correction)) not in self.damage:
                self.damage.append(told)
            if correction.step.seconds < 0:  # they are the rows that the step had overlapped
                leaps = set()
        for index, row in enumerate(stream.rows()):
            if correction and (
                index == correction.step.row
                if correction.own
                else row[0].time > correction.step.time
            ):
                if correction.own:
                    yield key, Fault(math.nan, stream.source, "clock_step")
                shift, correction = shift + correction.seconds, None
            if shift:
                row = [dataclasses.replace(each, time=each.time + shift) for each in row]
            if index in leaps:
                row = [Fault(math.nan, stream.source, "leaping_stamp")]
            elif math.isfinite(time := usable_time(row[0])):
                key = max(key, time)
            elif isinstance(row[0], Bearings):  # its stamp has not been checked, nor any bearing
                row = [Fault(math.nan, stream.source, "not_finite")]
            for sample in row:
                yield key, sample


def usable_time(sample: Sample) -> float:
    """NaN for a sample that holds nothing of use."""
    usable = True
    if isinstance(sample, Imu):
        usable = math.isfinite(sum(sample.rates))
    elif isinstance(sample, Bearings):
        usable = bool(np.isfinite(sample.angles).any())
    elif isinstance(sample, Odometry):
        usable = math.isfinite(sample.x + sample.y + sample.yaw)
    elif isinstance(sample, Velocity):
        usable = math.isfinite(sample.forward + sample.turn)
    return sample.time if usable else math.nan


def _told(stream: Stream, correction: Correction) -> str:
    step, whose = correction.step, "its clock steps" if correction.own else "the other clocks step"
    return (
        f"{stream.name}: {whose} by {step.seconds:+.2f} s at {step.time:.2f}, so its later stamps "
        f"are moved by {correction.seconds:+.2f} s. Stamp all sensors with one monotonic clock"
    )


def _cure(gap: float, offset: float) -> str:
    zone = round(gap / 1800) * 1800
    if 0 < abs(zone) <= 14 * 3600 and abs(gap - zone) < 30:
        return f" or, if they are a time zone apart, set source.camera_offset = {zone + offset:g}"
    return f" or, if they began at one moment, set source.camera_offset = {round(gap + offset, 6)}"
