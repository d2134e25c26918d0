"""The step that all SLAM pipelines share: frames in order with the wheels, and poses between."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import Generic

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import (
    Bearings,
    Event,
    Fault,
    Image,
    Odometry,
    Pose,
    Sample,
    Scan,
    Velocity,
)
from robot_runtime.pipelines.common.timeline import LATEST, Frame, Timeline
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics
from robot_runtime.pipelines.laser.compass_option import compass_for


class FramedPipeline(ABC, Generic[Frame]):
    """See `Pipeline`. A subclass sees each frame once, when the wheels have passed its stamp."""

    def __init__(
        self, configuration: Configuration, rejected: Counter[str], needs_wheels: bool = True
    ) -> None:
        self._configuration, self._rejected = configuration, rejected
        self._timeline: Timeline[Frame] = Timeline(configuration, rejected, needs_wheels)
        self._watch = SetupDiagnostics(configuration, self._timeline.path)
        self._compass = compass_for(configuration, self._timeline.path, rejected)
        self._events: list[Event] = []
        self._frames = 0
        self._tracked_at = -math.inf

    @abstractmethod
    def _frames_in(self, sample: Image | Bearings) -> Iterable[Frame] | None:
        """The frames that this completes, or None if it is another sensor's."""

    def _overdue(self, now: float) -> Iterable[Frame]:
        """The frames that will not be completed."""
        return ()

    @abstractmethod
    def _take(self, frame: Frame) -> None:
        """Move on to the frame and use it."""

    @abstractmethod
    def _behind(self, now: float) -> float:
        """The seconds since the estimate last moved on."""

    @abstractmethod
    def _follow_wheels(self, time: float) -> None:
        """Move on to `time` with no frame."""

    @abstractmethod
    def _pose(self, time: float, predicted: bool) -> Pose:
        """The pose of the frame just used, or a forecast that changes nothing."""

    def step(self, sample: Sample) -> list[Pose]:
        if isinstance(sample, (Odometry, Velocity)):
            return self._roll(sample)
        if isinstance(sample, Fault):
            self._timeline.count(sample)
        elif isinstance(sample, Scan) and self._compass:
            self._compass.add(sample)
        elif isinstance(sample, Scan) or (frames := self._frames_in(sample)) is None:
            self._timeline.pass_over(sample)
        elif all([*map(self._admit, frames), math.isfinite(sample.time)]):
            return self._release((), sample.time)  # a stamp that is refused is no word of the time
        return []

    def finish(self) -> list[Pose]:
        return self._release(self._overdue(math.inf), math.inf)

    def events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _roll(self, sample: Odometry | Velocity) -> list[Pose]:
        if not self._timeline.path.add(sample):
            return []
        self._watch.observe_wheels(sample)
        if self._compass:
            self._compass.follow()
        poses = self._release(self._overdue(sample.time), sample.time)
        if self._behind(sample.time) > LATEST + 1:
            # The wheels' path is forgotten, and each forecast would cost more than the last.
            self._follow_wheels(sample.time - LATEST)
        if not (poses and poses[-1].time == sample.time):
            poses.append(self._pose(sample.time, predicted=True))
        return poses

    def _admit(self, frame: Frame) -> bool:
        return self._timeline.admit(frame, "bearings" if isinstance(frame, Bearings) else "image")

    def _release(self, frames: Iterable[Frame], now: float) -> list[Pose]:
        for frame in frames:
            self._admit(frame)
        poses = []
        for frame in self._timeline.release(now):
            self._take(frame)
            self._frames += 1
            poses.append(self._pose(frame.time, predicted=False))
        return poses
