"""`motion = "stereo"`: any planar pipeline, with stereo odometry in the place of its wheels."""

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import Event, Map, Pose, Sample
from robot_runtime.pipelines.interface import (
    FrameObservations,
    HasPlaces,
    KeyframePoses,
    Pipeline,
    Refined,
    SavedMap,
    Status,
)
from robot_runtime.pipelines.stereo.motion import StereoMotionSource
from robot_runtime.pipelines.stereo.pipeline import StereoPipeline


class StereoMotion:
    """See `Pipeline`."""

    def __init__(self, configuration: Configuration, inner: Pipeline) -> None:
        self._source, self._inner = StereoMotionSource(configuration), inner
        if isinstance(inner, StereoPipeline):
            inner._head = self._source.rig

    def step(self, sample: Sample) -> list[Pose]:
        return [pose for each in self._source.convert(sample) for pose in self._inner.step(each)]

    def finish(self) -> list[Pose]:
        poses = [pose for each in self._source.finish() for pose in self._inner.step(each)]
        return poses + self._inner.finish()

    def map(self) -> Map:
        return self._inner.map()

    def seen(self) -> FrameObservations | None:
        return self._inner.seen()

    def snapshot(self) -> SavedMap:
        return self._inner.snapshot()

    def places(self) -> KeyframePoses | None:
        return self._inner.places() if isinstance(self._inner, HasPlaces) else None

    def remember(self) -> None:
        self._inner.remember()

    def refine(self) -> Refined:
        return self._inner.refine()

    def events(self) -> list[Event]:
        return self._inner.events()

    def status(self) -> Status:
        return self._source.merged(self._inner.status())
