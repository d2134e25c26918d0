"""What the point pipelines share: counts of their events, and word of what fails."""

import math
from abc import abstractmethod
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import ClassVar

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import Bearings, Event, Image, Map
from robot_runtime.pipelines.common.framed import FramedPipeline
from robot_runtime.pipelines.common.planar_pose import TRACKING_LASTS
from robot_runtime.pipelines.common.timeline import Frame
from robot_runtime.pipelines.interface import FrameObservations, Refined, SavedMap, Status

TOLD_AFTER = 3  # frames in a row that fail


class CameraPipeline(FramedPipeline[Frame]):
    """Tells why, when the camera does not hold the pose."""

    REASONS: ClassVar[Mapping[str, str]]  # each way for a frame to fail, and "silent", in words

    def __init__(self, configuration: Configuration, needs_wheels: bool = True) -> None:
        super().__init__(configuration, Counter(), needs_wheels)
        self._event_counts: Counter[str] = Counter()
        self._advanced_to = -math.inf
        self._failures = 0  # frames since the last that held the pose
        self._outcomes: deque[str | None] = deque(maxlen=TOLD_AFTER)
        self._problem: str | None = None
        self._past_problems: dict[str, None] = {}

    @abstractmethod
    def _frames_from(self, image: Image) -> Iterable[Frame] | None:
        """The frames that this picture completes, or None if it is another camera's."""

    @abstractmethod
    def _use(self, frame: Frame) -> str | None:
        """Move on to the frame and use it. Returns a key of REASONS if it holds no pose."""

    @abstractmethod
    def _advance(self, time: float) -> None:
        """Move on to `time` by the wheels alone, unless that has passed."""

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
    def seen(self) -> FrameObservations | None: ...

    @abstractmethod
    def snapshot(self) -> SavedMap: ...

    @abstractmethod
    def remember(self) -> None: ...

    @abstractmethod
    def refine(self) -> Refined: ...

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

    def _frames_in(self, sample: Image | Bearings) -> Iterable[Frame] | None:
        return self._frames_from(sample) if isinstance(sample, Image) else None

    def _behind(self, now: float) -> float:
        if self._advanced_to == -math.inf:
            self._advanced_to = now
        return now - self._advanced_to

    def _follow_wheels(self, time: float) -> None:
        self._advance(time)
        self._steer()
        self._advanced_to = time
        self._tell("silent")

    def _take(self, frame: Frame) -> None:
        self._note(frame.time, self._use(frame))
        self._steer()

    def _note(self, time: float, failure: str | None) -> None:
        self._advanced_to = time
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
