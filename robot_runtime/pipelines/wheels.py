"""`wheels`: dead reckoning, with no map.

With the laser's compass, scan matching corrects the motion and the walls' directions the heading.
"""

import math
from collections import deque
from typing import ClassVar, NamedTuple

import numpy as np

from robot_runtime.errors import InputError
from robot_runtime.estimation.core.ekf import Gaussian
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.motion.wheels import WheelPredictor
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Image, Map, Scan
from robot_runtime.pipelines.estimate import Estimate, planar_estimate
from robot_runtime.pipelines.outputs import Refined
from robot_runtime.pipelines.parameters import PARAMETERS
from robot_runtime.pipelines.system import NO_EVIDENCE, Context, FrameResult, FrontEnd, System

STATE_CELLS = 6  # pairs of numbers in the EKF's state: as many as the predictor allocates
NO_REFINING = "--refine needs landmarks, and the wheels pipeline has none: remove --refine."


class Tick(NamedTuple):
    """An odometry sample that stands in for a scan."""

    time: float


WheelFrame = Scan | Tick


def build(context: Context) -> "DeadReckoning":
    return DeadReckoning(context)


class ScanFrontEnd(FrontEnd[WheelFrame, WheelFrame]):
    """Each scan is a frame. While none arrive, odometry samples are."""

    source: ClassVar = "scan"

    def __init__(self, context: Context) -> None:
        self._rejected = context.rejected
        self._ticks: deque[Tick] = deque()  # that wait in case a scan is on its way
        self._last_frame_at = -math.inf
        # None: scans are expected, and the wait for the first has not begun.
        self._last_scan_at = None if context.configuration.laser.used else -math.inf

    def frames(self, sample: Image | Bearings | Scan) -> list[WheelFrame] | None:
        if not isinstance(sample, Scan):
            return None
        last_scan_at = -math.inf if self._last_scan_at is None else self._last_scan_at
        if not last_scan_at < sample.time < math.inf:
            return [sample]  # for the synchroniser to count
        self._last_scan_at = sample.time
        if sample.time <= self._last_frame_at:  # a tick has stood in for it
            self._rejected["scan.late"] += 1
            return []
        self._ticks.clear()
        self._last_frame_at = sample.time
        return [sample]

    def overdue(self, now: float) -> list[WheelFrame]:
        due: list[WheelFrame] = []
        while self._ticks and self._ticks[0].time < now - PARAMETERS.scan_wait_s:
            due.append(self._ticks.popleft())
            self._last_frame_at = due[-1].time
        if self._last_scan_at is None:
            self._last_scan_at = now
        newest = self._ticks[-1].time if self._ticks else self._last_frame_at
        silent = now - self._last_scan_at > PARAMETERS.scan_silence_s
        if silent and now - newest > PARAMETERS.least_frame_period_s:
            self._ticks.append(Tick(now))
        return due

    def process(self, frame: WheelFrame, odom: Triple | None) -> WheelFrame:
        return frame


class DeadReckoning(System[WheelFrame, WheelFrame]):
    """With a compass, the pose is that of the compass's own filter."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._compass = compass = context.compass
        self.front_end = ScanFrontEnd(context)
        context.odometry.aided = compass is not None
        context.tracking.start_without_camera()
        if compass:
            self._predictor = compass.robot
        else:
            noise = context.configuration.wheels.noise
            self._predictor = WheelPredictor(Gaussian(STATE_CELLS), context.odometry, noise)
        self._predictor.learn_calibration()

    @property
    def time(self) -> float:
        return self._predictor.time

    def advance(self, time: float) -> None:
        self._predictor.advance(time)

    def update(self, stamp: float, frame: WheelFrame) -> FrameResult:
        if isinstance(frame, Tick):
            self._predictor.advance(stamp)
        elif self._compass:
            self._compass.use(frame)
        else:
            self._predictor.advance(stamp - self._context.configuration.laser.delay)
        return NO_EVIDENCE

    def estimate(self, time: float) -> Estimate:
        pose, covariance = self._predictor.forecast(time)
        scale_sigma = self._context.configuration.wheels.distance_sigma
        return planar_estimate(pose, covariance, self._context.odometry.pose_at(time), scale_sigma)

    def map(self) -> Map:
        no_ids = np.zeros(0, np.int64)
        return Map(max(self.time, 0.0), no_ids, np.zeros((0, 3)), np.zeros((0, 3, 3)))

    def landmark_count(self) -> int:
        return 0

    def tables(self) -> dict[str, Rows]:
        return {}

    def calibration(self) -> dict[str, float]:
        learnt = self._predictor.calibration()
        return {name: learnt[name] for name in ("turn_scale", "drift_deg_per_m")}

    def last_observations(self) -> None:
        return None

    def keep_history(self) -> None:
        raise InputError(NO_REFINING)

    def refine(self) -> Refined:
        raise InputError(NO_REFINING)
