"""Runs a pipeline over samples as fast as it goes."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.messages import Event, Grid, Map, Odometry, Pose, Sample, TrackingState, Velocity
from robot_runtime.pipelines.outputs import Refined, SavedMap, Status
from robot_runtime.pipelines.pipeline import Pipeline
from robot_runtime.recording.report.replay_statistics import ReplayStatistics
from robot_runtime.recording.scoring import (
    Floats,
    alignment,
    fitted_unit,
    pose_nees,
    position_error,
    spatial_error,
    track_of,
)
from robot_runtime.recording.timing import StepTimer

_PLANAR = np.array([0, 1, 5, 6, 7, 11, 30, 31, 35])  # x, y and yaw in a flat 6 by 6


@dataclass(frozen=True)
class Result:
    """One row per frame, and what the pipeline ended with."""

    poses: NDArray[np.float64]  # time, x, y, z, qx, qy, qz, qw
    wheels: NDArray[np.float64]  # time, x, y by the wheels alone; empty if there are none
    odom: NDArray[np.float64]  # x, y of the pose that never jumps
    covariances: NDArray[np.float64]  # 3 by 3: x, y, yaw
    states: list[TrackingState]
    map: Map
    status: Status
    step_ms: dict[str, float]
    saved: SavedMap
    events: list[Event]
    refined: Refined | None = None
    grid: Grid | None = None
    statistics: ReplayStatistics | None = None

    @property
    def track(self) -> NDArray[np.float64]:
        """Rows of time, x, y, yaw."""
        return track_of(self.poses)

    def in_metres(self, truth: Floats) -> tuple[Floats, Floats]:
        """The track and its covariances. The truth gives a scale-free one its unit."""
        track, covariances = self.track, self.covariances
        if self.status.scale_free:
            units = np.array([*[fitted_unit(track, truth)] * 2, 1.0])
            track[:, 1:], covariances = track[:, 1:] * units, covariances * np.outer(units, units)
        return track, covariances

    def score(self, truth: NDArray[np.float64]) -> dict[str, Any]:
        # A planar robot's path is aligned in the plane, whatever the truth's height.
        scaled = self.status.scale_free
        error = partial(spatial_error, scaled=scaled) if self.poses[:, 3].any() else position_error
        alignment(self.poses, truth)  # refuses a truth that covers nothing
        nees = float(pose_nees(*self.in_metres(truth), truth).mean())
        score = {"error_m": round(error(self.poses, truth), 4)}
        if len(self.wheels):
            score["wheels_error_m"] = round(position_error(self.wheels, truth), 4)
        if self.refined is not None:
            score["refined_error_m"] = round(error(self.refined.poses, truth), 4)
        return {**score, "nees": round(nees, 3) if math.isfinite(nees) else None}


def run_offline(
    pipeline: Pipeline, samples: Iterable[Sample], refine: bool = False, for_report: bool = False
) -> Result:
    """`for_report` also notes when faults came, and what each frame saw and took."""
    wheel_faults: Counter[str] = Counter()
    statistics = ReplayStatistics(pipeline, wheel_faults) if for_report else None
    pipeline.predicts_rarely = True
    if refine:
        pipeline.keep_history()
    timer, numbers = StepTimer(), array("d")
    path, driven = OdometryBuffer(wheel_faults), array("d")
    events: list[Event] = []
    states: list[TrackingState] = []

    def keep(sample: Sample | None, poses: list[Pose]) -> None:
        events.extend(pipeline.take_events())
        if statistics:
            statistics.note(sample, poses, timer.last_ms)
        for pose in poses:
            if not pose.predicted:
                states.append(pose.state)
                numbers.extend((pose.time, *pose.position, *pose.orientation))
                numbers.extend(
                    (*pose.odom_position[:2], *pose.covariance.ravel()[_PLANAR].tolist())
                )

    for sample in samples:
        if isinstance(sample, Odometry | Velocity) and path.add(sample):
            driven.extend(path.last[:3])
        keep(sample, timer.step(pipeline, sample))
    keep(None, pipeline.finish())
    rows, wheels = np.array(numbers).reshape(-1, 19), np.array(driven).reshape(-1, 3)
    if len(wheels):
        at_frames = [np.interp(rows[:, 0], wheels[:, 0], wheels[:, axis]) for axis in (1, 2)]
        wheels = np.column_stack([rows[:, 0], *at_frames])
    refined = pipeline.refine() if refine else None
    return Result(
        poses=rows[:, :8],
        wheels=wheels,
        odom=rows[:, 8:10],
        covariances=rows[:, 10:].reshape(-1, 3, 3),
        states=states,
        map=pipeline.map(),
        status=pipeline.status(),
        step_ms=timer.summary(),
        saved=pipeline.snapshot(),
        events=events,
        refined=refined,
        grid=pipeline.grid.complete(refined),
        statistics=statistics,
    )
