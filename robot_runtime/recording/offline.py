"""Runs a pipeline over samples as fast as it goes."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.messages import Event, Map, Pose, Sample
from robot_runtime.pipelines.interface import Pipeline, Refined, SavedMap, Status
from robot_runtime.recording.scoring import pose_nees, position_error
from robot_runtime.recording.timing import StepTimer

_PLANAR = np.array([0, 1, 5, 6, 7, 11, 30, 31, 35])  # x, y and yaw in a flat 6 by 6


@dataclass(frozen=True)
class Result:
    """One row per frame, and what the pipeline ended with."""

    poses: NDArray[np.float64]  # time, x, y, z, qx, qy, qz, qw
    wheels: NDArray[np.float64]  # time, x, y
    covariances: NDArray[np.float64]  # 3 by 3: x, y, yaw
    map: Map
    status: Status
    step_ms: dict[str, float]
    saved: SavedMap
    events: list[Event]
    refined: Refined | None = None

    @property
    def track(self) -> NDArray[np.float64]:
        """Rows of time, x, y, yaw."""
        yaw = 2 * np.arctan2(self.poses[:, 6], self.poses[:, 7])
        return np.column_stack([self.poses[:, :3], yaw])

    def score(self, truth: NDArray[np.float64]) -> dict[str, Any]:
        nees = float(pose_nees(self.track, self.covariances, truth).mean())
        score = {
            "error_m": round(position_error(self.track, truth), 4),
            "wheels_error_m": round(position_error(self.wheels, truth), 4),
            "nees": round(nees, 3) if math.isfinite(nees) else None,
        }
        if self.refined is not None:
            score["refined_error_m"] = round(position_error(self.refined.poses, truth), 4)
        return score


def run_offline(pipeline: Pipeline, samples: Iterable[Sample], refine: bool = False) -> Result:
    if refine:
        pipeline.remember()
    timer, numbers = StepTimer(), array("d")
    events: list[Event] = []

    def keep(poses: list[Pose]) -> None:
        events.extend(pipeline.events())
        for pose in poses:
            if not pose.predicted:
                numbers.extend((pose.time, *pose.position, *pose.orientation))
                numbers.extend(
                    (*pose.odom_position[:2], *pose.covariance.ravel()[_PLANAR].tolist())
                )

    for sample in samples:
        keep(timer.step(pipeline, sample))
    keep(pipeline.finish())
    rows = np.array(numbers).reshape(-1, 19)
    return Result(
        poses=rows[:, :8],
        wheels=rows[:, [0, 8, 9]],
        covariances=rows[:, 10:].reshape(-1, 3, 3),
        map=pipeline.map(),
        status=pipeline.status(),
        step_ms=timer.summary(),
        saved=pipeline.snapshot(),
        events=events,
        refined=pipeline.refine() if refine else None,
    )
