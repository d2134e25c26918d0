"""What the point pipelines share: frames in order with the wheels, and word of what fails."""

import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import ClassVar, Generic

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import Bearings, Event, Fault, Image, Map, Pose, Sample, Scan
from robot_runtime.pipelines.common.planar_pose import TRACKING_LASTS
from robot_runtime.pipelines.common.timeline import LATEST, Frame, Timeline
from robot_runtime.pipelines.interface import Refined, SavedMap, Seen, Status
from robot_runtime.pipelines.laser.compass_option import compass_for
from robot_runtime.pipelines.watches.setup import SetupWatch

TOLD_AFTER = 3  # frames in a row that fail


class CameraPipeline(ABC, Generic[Frame]):
    """See `Pipeline`. A subclass sees each frame once, when the wheels have passed its stamp."""

    REASONS: ClassVar[Mapping[str, str]]  # each way for a frame to fail, and "silent", in words

    def __init__(self, configuration: Configuration, needs_wheels: bool = True) -> None:
        self._configuration = configuration
        self._rejected: Counter[str] = Counter()
        self._timeline: Timeline[Frame] = Timeline(configuration, self._rejected, needs_wheels)
        self._watch = SetupWatch(configuration, self._timeline.path)
        self._compass = compass_for(configuration, self._timeline.path, self._rejected)
        self._events: list[Event] = []
        self._event_counts: Counter[str] = Counter()
        self._frames = 0
        self._tracked_at = self._advanced_to = -math.inf
        self._failures = 0  # frames since the last that held the pose
        self._outcomes: deque[str | None] = deque(maxlen=TOLD_AFTER)
        self._problem: str | None = None
        self._past_problems: dict[str, None] = {}

    @abstractmethod
    def _frames_from(self, image: Image) -> Iterable[Frame] | None:
        """The frames that this picture completes, or None if it is another camera's."""

    def _overdue(self, now: float) -> Iterable[Frame]:
        """The frames that will not be completed."""
        return ()

    @abstractmethod
    def _use(self, frame: Frame) -> str | None:
        """Move on to the frame and use it. Returns a key of REASONS if it holds no pose."""

    @abstractmethod
    def _advance(self, time: float) -> None:
        """Move on to `time` by the wheels alone, unless that has passed."""

    @abstractmethod
    def _pose(self, time: float, predicted: bool) -> Pose:
        """The pose of the frame just used, or a forecast that changes nothing."""

    def _steer(self) -> None:
        """Correct the heading by the compass. Only a planar pipeline can have one."""
        return

    @abstractmethod
    def _landmark_count(self) -> int: ...

    @abstractmethod
    def _calibration(self) -> dict[str, float]: ...

    @abstractmethod
    def map(self) -> Map: ...

    @abstractmethod
    def seen(self) -> Seen | None: ...

    @abstractmethod
    def snapshot(self) -> SavedMap: ...

    @abstractmethod
    def remember(self) -> None: ...

    @abstractmethod
    def refine(self) -> Refined: ...

    def step(self, sample: Sample) -> list[Pose]:
        timeline = self._timeline
        if isinstance(sample, Fault):
            timeline.count(sample)
            return []
        if isinstance(sample, Scan) and self._compass:
            self._compass.add(sample)
            return []
        if isinstance(sample, Image) and (frames := self._frames_from(sample)) is not None:
            return self._release(frames, sample.time)
        if isinstance(sample, Image | Bearings | Scan):
            timeline.pass_over(sample)
            return []
        if not timeline.path.add(sample):
            return []
        self._watch.hear(sample)
        if self._compass:
            self._compass.follow()
        poses = self._release(self._overdue(sample.time), sample.time)
        if self._advanced_to == -math.inf:
            self._advanced_to = sample.time
        if sample.time - self._advanced_to > LATEST + 1:
            # With no frames the estimate must still follow, since the wheels' path is forgotten.
            self._advance(sample.time - LATEST)
            self._steer()
            self._advanced_to = sample.time - LATEST
            self._tell("silent")
        if not (poses and poses[-1].time == sample.time):
            poses.append(self._pose(sample.time, predicted=True))
        return poses

    def finish(self) -> list[Pose]:
        return self._release(self._overdue(math.inf), math.inf)

    def events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def status(self) -> Status:
        return Status(
            frames=self._frames,
            landmarks=self._landmark_count(),
            loop_closures=self._event_counts["loop_closure"],
            relocalisations=self._event_counts["relocalisation"],
            rejected=dict(sorted(self._rejected.items())),
            calibration=self._calibration(),
            problems=((self._problem,) if self._problem else ()) + self._watch.problems,
            past_problems=(*self._watch.past_problems, *self._past_problems),
        )

    def _announce(self, event: Event) -> None:
        self._events.append(event)
        self._event_counts[event.kind] += 1

    def _holds(self, time: float) -> bool:
        """Whether the camera holds the pose."""
        return time - self._tracked_at <= TRACKING_LASTS and self._failures < 2

    def _has_begun(self) -> bool:
        """Whether the camera has held the pose, or been given up for now."""
        return self._tracked_at > -math.inf or bool(self._past_problems)

    def _release(self, frames: Iterable[Frame], now: float) -> list[Pose]:
        for frame in frames:
            self._timeline.admit(frame, "image")
        poses = []
        for frame in self._timeline.release(now):
            self._note(frame.time, self._use(frame))
            self._steer()
            poses.append(self._pose(frame.time, predicted=False))
        return poses

    def _note(self, time: float, failure: str | None) -> None:
        self._frames, self._advanced_to = self._frames + 1, time
        self._outcomes.append(failure)
        if failure is None:
            self._tracked_at, self._failures, self._problem = time, 0, None
            return
        self._rejected[f"image.{failure}"] += 1
        self._failures += 1
        # The frames that it takes to get going again do not change the reason.
        changed = self._outcomes.count(failure) == TOLD_AFTER
        if self._failures >= TOLD_AFTER and (changed or not self._problem):
            self._tell(failure)

    def _tell(self, reason: str) -> None:
        wheels = self._timeline.path.period > 0
        effect = "falls back to the wheels" if wheels else "is a guess, as there are no wheels"
        self._problem = f"{self.REASONS[reason]}: the pose {effect}"
        self._past_problems[self._problem] = None
