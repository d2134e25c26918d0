"""`motion = "stereo"`: any planar pipeline, with stereo odometry in the place of its wheels."""

import math
from collections import Counter
from dataclasses import replace

from robot_runtime.configuration.schema import EYES, Configuration
from robot_runtime.geometry.se3 import planar_from_pose, pose_from_parts
from robot_runtime.messages import Bearings, Event, Fault, Image, Map, Odometry, Pose, Sample, Scan
from robot_runtime.pipelines.interface import (
    FrameObservations,
    HasPlaces,
    KeyframePoses,
    Pipeline,
    Refined,
    SavedMap,
    Status,
)
from robot_runtime.pipelines.stereo.pipeline import StereoPipeline
from robot_runtime.pipelines.stereo_odometry import OdometryPipeline

SILENT_AFTER = 0.4  # s without a pair, after which the wheels' own samples are passed on


class StereoMotion:
    """See `Pipeline`."""

    def __init__(self, configuration: Configuration, inner: Pipeline) -> None:
        self._odometry, self._inner = OdometryPipeline(configuration, maps=False), inner
        self._shares_eyes = isinstance(inner, StereoPipeline)
        if isinstance(inner, StereoPipeline):
            inner.share(self._odometry)
        self._pair_at = self._passed_at = self._wheels_at = -math.inf
        self._guessing = False

    def step(self, sample: Sample) -> list[Pose]:
        eye = isinstance(sample, Image) and sample.camera in EYES
        if isinstance(sample, Fault) and sample.source != "odometry":
            return self._inner.step(sample)
        if isinstance(sample, Image | Bearings | Scan) and not eye:
            return self._inner.step(sample)
        poses = self._inner.step(sample) if eye and self._shares_eyes else []
        return poses + self._pass_on(self._odometry.step(sample))

    def finish(self) -> list[Pose]:
        return self._pass_on(self._odometry.finish()) + self._inner.finish()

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
        inner, own = self._inner.status(), self._odometry.status()
        if self._shares_eyes:  # both would count, and tell of, the same pictures
            wheels = {
                key: count for key, count in own.rejected.items() if key.startswith("odometry")
            }
            own = replace(own, rejected=wheels)
            inner = replace(inner, problems=(), past_problems=())
        return replace(
            inner,
            rejected=dict(sorted((Counter(inner.rejected) + Counter(own.rejected)).items())),
            problems=own.problems + inner.problems,
            past_problems=own.past_problems + inner.past_problems,
        )

    def _pass_on(self, reckoned: list[Pose]) -> list[Pose]:
        """A pose that is a mere guess is held back, so that the filter knows it has no wheels."""
        poses = []
        for pose in reckoned:
            if pose.predicted:
                self._wheels_at, wanted = pose.time, pose.time - self._pair_at > SILENT_AFTER
            else:
                self._pair_at = pose.time
                wheels = pose.time - self._wheels_at < SILENT_AFTER
                wanted = wheels or self._odometry.measured or self._passed_at == -math.inf
                if not (wanted or self._guessing):  # the next pose would hold this guess
                    self._inner.step(Fault(pose.time, "odometry", "reset"))
                self._guessing = not wanted
            if wanted and pose.time > self._passed_at:
                self._passed_at = pose.time
                odom = planar_from_pose(pose_from_parts(pose.odom_position, pose.odom_orientation))
                poses += self._inner.step(Odometry(pose.time, *odom))
        return poses
