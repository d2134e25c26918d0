"""The `wheels` pipeline: dead reckoning, with the laser's compass if that is on."""

import math
from collections import Counter, deque

import numpy as np

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.estimation.core.ekf import Gaussian
from robot_runtime.estimation.motion.wheels import WheelPredictor
from robot_runtime.messages import Bearings, Event, Fault, Image, Map, Pose, Sample, Scan
from robot_runtime.pipelines.common.planar_pose import LOST_SIGMA, planar_pose
from robot_runtime.pipelines.common.timeline import Timeline
from robot_runtime.pipelines.interface import FrameObservations, Refined, SavedMap, Status
from robot_runtime.pipelines.laser.compass_option import compass_for

CELLS = 6
SCANS_MISSED = 1.5  # s without a scan, after which wheel samples are the frames
SCANS_LAG = 0.5  # s for which such a frame waits, in case a scan is on its way
FRAME_PERIOD = 0.095  # s: the least between two such frames
NO_REFINING = "--refine needs landmarks, and the wheels pipeline has none: remove --refine."


class WheelsPipeline:
    """See `Pipeline`. Each scan is a frame. Its map is empty."""

    def __init__(self, configuration: Configuration) -> None:
        self._configuration = configuration
        self._rejected: Counter[str] = Counter()
        self._timeline: Timeline[Scan] = Timeline(configuration, self._rejected)
        path, noise = self._timeline.path, configuration.wheels.noise
        self._compass = compass_for(configuration, path, self._rejected)
        path.aided = self._compass is not None
        self._robot = (
            self._compass.robot if self._compass else WheelPredictor(Gaussian(CELLS), path, noise)
        )
        self._robot.learn_calibration()
        self._frames, self._framed_at = 0, -math.inf
        self._stand_ins: deque[float] = deque()  # stamps of wheel samples
        # None: scans are expected, and the wait for the first has not begun.
        self._scanned_at = None if configuration.laser.used else -math.inf

    def step(self, sample: Sample) -> list[Pose]:
        if isinstance(sample, Fault):
            self._timeline.count(sample)
            return []
        if isinstance(sample, Image | Bearings):
            self._timeline.pass_over(sample)
            return []
        if isinstance(sample, Scan):
            return self._release(sample.time) if self._admit(sample) else []
        if not self._timeline.path.add(sample):
            return []
        time = sample.time
        if self._scanned_at is None:
            self._scanned_at = time
        poses = self._release(time)
        newest = self._stand_ins[-1] if self._stand_ins else self._framed_at
        if time - self._scanned_at > SCANS_MISSED and time - newest > FRAME_PERIOD:
            self._stand_ins.append(time)
        if not (poses and poses[-1].time == time):
            poses.append(self._pose(time, predicted=True))
        return poses

    def finish(self) -> list[Pose]:
        return self._release(math.inf)

    def map(self) -> Map:
        time = self._framed_at if self._frames else 0.0
        return Map(time, np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3, 3)))

    def seen(self) -> FrameObservations | None:
        return None

    def snapshot(self) -> SavedMap:
        return SavedMap(self._configuration.pipeline, self.map(), {})

    def remember(self) -> None:
        raise InputError(NO_REFINING)

    def refine(self) -> Refined:
        raise InputError(NO_REFINING)

    def events(self) -> list[Event]:
        return []

    def status(self) -> Status:
        learnt = self._robot.calibration()
        return Status(
            frames=self._frames,
            landmarks=0,
            loop_closures=0,
            relocalisations=0,
            rejected=dict(sorted(self._rejected.items())),
            calibration={name: learnt[name] for name in ("turn_scale", "drift_deg_per_m")},
        )

    def _admit(self, scan: Scan) -> bool:
        if self._scanned_at is not None and self._scanned_at < scan.time <= self._framed_at:
            self._scanned_at = scan.time  # the wheels have stood in for it, and will stop now
            self._rejected["scan.late"] += 1
            return False
        if admitted := self._timeline.admit(scan, "scan"):
            self._scanned_at = scan.time
            self._stand_ins.clear()
        return admitted

    def _release(self, now: float) -> list[Pose]:
        poses = []
        for scan in self._timeline.release(now):
            if self._compass:
                self._compass.use(scan)
            else:
                self._robot.advance(scan.time - self._configuration.laser.delay)
            poses.append(self._frame(scan.time))
        while self._stand_ins and self._stand_ins[0] < now - SCANS_LAG:
            time = self._stand_ins.popleft()
            self._robot.advance(time)
            poses.append(self._frame(time))
        return poses

    def _frame(self, time: float) -> Pose:
        self._frames, self._framed_at = self._frames + 1, time
        return self._pose(time, predicted=False)

    def _pose(self, time: float, predicted: bool) -> Pose:
        pose, covariance = self._robot.forecast(time)
        return planar_pose(
            time, pose, covariance, self._configuration.wheels.distance_sigma**2,
            "lost" if covariance[2, 2] > LOST_SIGMA**2 else "dead_reckoning",
            self._timeline.wheels_at(time), predicted,
        )  # fmt: skip
