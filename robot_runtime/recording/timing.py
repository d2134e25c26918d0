"""Step times, measured from outside the pipeline."""

import math
import time
from typing import TYPE_CHECKING

import numpy as np

from robot_runtime.messages import Bearings, Image, Pose, Sample

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline

SHORTEST_MS = 1e-3
BIN_RATIO = 1.005  # a histogram keeps memory flat however long the run is
BINS = 4000


class StepTimer:
    """Times each frame from decoded input to pose."""

    def __init__(self) -> None:
        self._counts = np.zeros(BINS, np.int64)
        self.last_ms = 0.0  # for each frame of the last step that had any
        self._longest_ms = 0.0
        self._unbilled_ms = 0.0  # spent on frames that still wait for odometry

    def step(self, pipeline: "Pipeline", sample: Sample) -> list[Pose]:
        start = time.perf_counter()
        poses = pipeline.step(sample)
        spent_ms = (time.perf_counter() - start) * 1e3
        if poses and (frames := sum(not pose.predicted for pose in poses)):
            each_ms = max((spent_ms + self._unbilled_ms) / frames, SHORTEST_MS)
            self._counts[min(round(math.log(each_ms / SHORTEST_MS, BIN_RATIO)), BINS - 1)] += frames
            self._longest_ms = max(self._longest_ms, each_ms)
            self.last_ms, self._unbilled_ms = each_ms, 0.0
        elif isinstance(sample, (Image, Bearings)):
            self._unbilled_ms += spent_ms
        return poses

    def summary(self) -> dict[str, float]:
        """`p50`, `p99` and `max`, in milliseconds."""
        total = np.cumsum(self._counts)

        def percentile(fraction: float) -> float:
            index = int(np.searchsorted(total, fraction * total[-1]))
            return round(min(SHORTEST_MS * BIN_RATIO**index, self._longest_ms), 4)

        return {"p50": percentile(0.5), "p99": percentile(0.99), "max": round(self._longest_ms, 4)}
