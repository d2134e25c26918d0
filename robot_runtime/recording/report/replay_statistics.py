"""Watches a replay between its steps, and keeps what the report shows, in bounded memory."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.messages import Fault, Pose, Sample
from robot_runtime.pipelines.outputs import MATCHED
from robot_runtime.recording.report.faults import Faults
from robot_runtime.recording.report.lifetimes import Lifetimes

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline

MOST_BINS = 1200
BATCH = 128  # frames; numpy's cost for each call is then shared
RESIDUAL_STEP_DEG, RESIDUAL_BINS = 0.002, 10_000
NEAR_STAMP = (-2.5, 60.0)  # s from the run's time, within which a sample's own stamp is believed
SOON = 0.25  # s
# Columns of `bins`. Each is a sum over the bin's frames, but the last is their maximum.
FRAMES, TIME, SEEN, MATCHES, NEWS, REJECTS, SQUARES, RESIDUALS, STEP, LONGEST_STEP = range(10)


class ReplayStatistics:
    """What the report shows of a replay. Gathering it changes no pose.

    `wheel_faults` are those of any `OdometryBuffer` that is given each sample first.
    """

    def __init__(self, pipeline: "Pipeline", wheel_faults: Counter[str]) -> None:
        self.faults, self.lifetimes = Faults(), Lifetimes()
        self.problems: dict[str, float] = {}  # and when each was first raised
        self.bins = np.empty((0, 10))
        self.residuals = np.zeros(RESIDUAL_BINS, np.int64)  # by size
        self.failure: str | None = None  # what ended the notes early
        self._pipeline = pipeline
        self._wheel_faults, self._wheels_counted = wheel_faults, 0
        self._time = self._counted_at = -math.inf
        self._counts: dict[str, int] = {}
        self._frames_a_bin = 1
        self._frames: list[tuple[float, float, bool]] = []  # stamp, step time, whether seen
        self._observations: list[tuple[int, NDArray[Any], NDArray[Any], NDArray[Any]]] = []

    def note(self, sample: Sample | None, poses: list[Pose], step_ms: float) -> None:
        """After each step, and with no `sample` after the pipeline has finished."""
        if self.failure:
            return
        try:
            self._note(sample, poses, step_ms)
        except Exception as error:  # a fault in the report must not stop the replay
            self.failure = repr(error)

    def _note(self, sample: Sample | None, poses: list[Pose], step_ms: float) -> None:
        stamp = sample.time if sample else math.nan
        believed = NEAR_STAMP[0] <= stamp - self._time <= NEAR_STAMP[1]
        # Without wheels, or after a long pause, only a pose shows that time has really moved on.
        believed = believed or any(pose.time == stamp for pose in poses)
        advances = bool(sample and believed and self.faults.observe(sample))
        frames = [pose.time for pose in poses if not pose.predicted]
        # A pipeline's status is costly, so an ordinary sample waits for the next frame's.
        ordinary = advances and stamp > self._time - SOON and stamp < self._counted_at + SOON
        if frames or not ordinary or self._wheel_faults.total() != self._wheels_counted:
            first = math.isinf(self._time) and math.isfinite(stamp)
            self._counted_at = stamp if believed or first else self._time
            self._wheels_counted = self._wheel_faults.total()
            self._count(self._counted_at, frames, isinstance(sample, Fault))
        if poses:
            self._time = poses[-1].time
        if frames:
            self._note_frames(frames, step_ms)
        if sample is None:
            self.faults.finish()
            self._flush()

    def _count(self, stamp: float, frames: list[float], is_fault: bool) -> None:
        status = self._pipeline.status()
        if status.rejected != self._counts:
            for kind, count in status.rejected.items():
                if (more := count - self._counts.get(kind, 0)) > 0:
                    # A frame is judged when the wheels pass it, in the step of a later sample.
                    own = is_fault or not frames or kind.startswith("odometry.")
                    self.faults.add(
                        kind, *((stamp, stamp) if own else (frames[0], frames[-1])), more
                    )
            self._counts = status.rejected
        for problem in status.past_problems:
            self.problems.setdefault(problem, stamp)

    def _note_frames(self, frames: list[float], step_ms: float) -> None:
        self._frames += [(time, step_ms, False) for time in frames]
        if seen := self._pipeline.last_observations():
            self._frames[-1] = frames[-1], step_ms, True
            copies = seen.outcomes.copy(), seen.ids.copy(), seen.residuals.copy()
            self._observations.append((len(self._frames) - 1, *copies))
        if len(self._frames) >= BATCH:
            self._flush()

    def _flush(self) -> None:
        if not self._frames:
            return
        rows = np.zeros((len(self._frames), 10))
        rows[:, FRAMES], rows[:, [TIME, STEP, SEEN]] = 1, self._frames
        rows[:, LONGEST_STEP] = rows[:, STEP]
        if self._observations:
            owners, *columns = zip(*self._observations, strict=True)
            outcomes, ids, residuals = map(np.concatenate, columns)
            frame = np.repeat(owners, [len(each) for each in columns[0]])
            np.add.at(rows, (frame, MATCHES + outcomes.astype(np.int64)), 1)
            measured = np.isfinite(residuals)
            sizes = np.degrees(np.abs(residuals[measured]))
            rows[:, SQUARES] = np.bincount(frame[measured], sizes**2, len(rows))
            rows[:, RESIDUALS] = np.bincount(frame[measured], minlength=len(rows))
            places = np.minimum(sizes / RESIDUAL_STEP_DEG, RESIDUAL_BINS - 1).astype(np.int64)
            self.residuals += np.bincount(places, minlength=RESIDUAL_BINS)
            matched = (outcomes == MATCHED) & (ids != -1)
            self.lifetimes.add(ids[matched].astype(np.int64), rows[frame[matched], TIME])
        self._frames, self._observations = [], []
        self._bin(np.vstack([self.bins, rows]))

    def _bin(self, rows: NDArray[np.float64]) -> None:
        before = np.cumsum(rows[:, FRAMES]) - rows[:, FRAMES]
        while before[-1] // self._frames_a_bin >= MOST_BINS:
            self._frames_a_bin *= 2
        starts = np.flatnonzero(np.diff(before // self._frames_a_bin, prepend=-1))
        self.bins = np.add.reduceat(rows, starts)
        self.bins[:, LONGEST_STEP] = np.maximum.reduceat(rows[:, LONGEST_STEP], starts)
