"""When each thing that a pipeline counts as rejected happened, and when a sensor fell silent."""

import math
from collections import defaultdict
from dataclasses import dataclass

from robot_runtime.messages import Bearings, Image, Imu, Odometry, Sample, Scan, Velocity

TOGETHER = 0.5  # s; faults of one kind that are closer than this form one run
MOST_RUNS, MOST_ROUTINE_RUNS = 1000, 100  # of one kind; beyond that, nearer runs are joined
SHORTEST_GAP, GAP_PERIODS = 0.5, 4  # a silence is a gap if it is over both
LATE_START = 2.0  # s after the first sensor; devices take a while to open
GAP = "gap"
# What the estimators throw out on any drive. All else is a fault.
ROUTINE_SOURCES = ("feature", "point", "points", "loop", "smoother")
ROUTINE_KINDS: tuple[str, ...] = ("outlier", "unused", "beyond_range", "starting", "redundant")
ROUTINE_KINDS += (
    "no_walls",
    "curved_walls",
    "other_direction",
    "no_match",
)  # the compass finds none


@dataclass(slots=True)
class FaultRun:
    """Faults of one kind that came close together."""

    kind: str
    first: float
    last: float
    count: int


def is_routine(kind: str) -> bool:
    source, _, name = kind.partition(".")
    return source in ROUTINE_SOURCES or name in ROUTINE_KINDS


class Faults:
    """The runs of each kind of fault. Every fault is counted; only the runs grow coarser."""

    def __init__(self) -> None:
        self._runs: defaultdict[str, list[FaultRun]] = defaultdict(list)
        self._together: defaultdict[str, float] = defaultdict(lambda: TOGETHER)
        self._streams: dict[str, tuple[float, float]] = {}  # the last stamp, and the usual period
        self._began = math.inf

    def add(self, kind: str, first: float, last: float, count: int) -> None:
        """With no time yet, give minus infinity."""
        self._join(FaultRun(kind, first, last, count))
        while len(self._runs[kind]) > (MOST_ROUTINE_RUNS if is_routine(kind) else MOST_RUNS):
            self._together[kind] *= 2
            for run in self._runs.pop(kind):
                self._join(run)

    def observe(self, sample: Sample) -> bool:
        """Note a sample with a believed stamp. Returns whether its stream's time advances."""
        if (stream := _stream(sample)) is None:
            return False
        self._began = min(self._began, sample.time)
        if stream not in self._streams and sample.time - self._began > LATE_START:
            self.add(f"{stream}.{GAP}", self._began, sample.time, 1)
        last, period = self._streams.get(stream, (sample.time, math.inf))
        if (silence := sample.time - last) > 0:
            self._check(stream, sample.time)
            # The period follows a lasting change of rate, but hardly a single gap.
            period = (
                silence if math.isinf(period) else 0.9 * period + 0.1 * min(silence, 3 * period)
            )
        self._streams[stream] = max(sample.time, last), period
        return silence > 0

    def finish(self) -> None:
        """A sensor that ends before the others has a gap too."""
        for stream in self._streams:
            self._check(stream, max(last for last, _ in self._streams.values()))

    def runs(self) -> list[FaultRun]:
        every = (run for runs in self._runs.values() for run in runs)
        return sorted(every, key=lambda run: (run.first, run.kind))

    def _check(self, stream: str, now: float) -> None:
        last, period = self._streams[stream]
        # One sample tells no period.
        longest = LATE_START if math.isinf(period) else max(SHORTEST_GAP, GAP_PERIODS * period)
        if now - last > longest:
            self.add(f"{stream}.{GAP}", last, now, 1)

    def _join(self, run: FaultRun) -> None:
        runs = self._runs[run.kind]
        if runs and (run.first <= runs[-1].last + self._together[run.kind]):
            runs[-1].first, runs[-1].last = (
                min(runs[-1].first, run.first),
                max(runs[-1].last, run.last),
            )
            runs[-1].count += run.count
        else:
            runs.append(run)


def _stream(sample: Sample) -> str | None:
    if isinstance(sample, Odometry | Velocity):
        return "odometry"
    if isinstance(sample, Imu):
        return "imu"
    if isinstance(sample, Image):
        return "image" if sample.camera == "omni" else f"{sample.camera} image"
    return (
        "bearings" if isinstance(sample, Bearings) else "scan" if isinstance(sample, Scan) else None
    )
