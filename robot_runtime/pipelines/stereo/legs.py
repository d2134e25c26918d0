"""Legs for `omni-points` from a stereo head, which need not fire with the mirror camera."""

import math
from collections import Counter, deque

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.gaussian_sum_ekf.legs import (
    ROUGHNESS,
    SHAKE,
    TILTING,
    EkfIncrement,
    plain_increment,
)
from robot_runtime.estimation.motion import model
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.stereo.expectation import Expectation
from robot_runtime.geometry.se3 import inverse, local, normalised
from robot_runtime.messages import Image
from robot_runtime.pipelines.common.camera_pipeline import TOLD_AFTER
from robot_runtime.pipelines.common.pictures import Repeats
from robot_runtime.pipelines.common.timeline import LATEST
from robot_runtime.pipelines.stereo.pairs import PairSynchroniser, StereoPair, StereoRig
from robot_runtime.pipelines.stereo.pipeline import REASONS
from robot_runtime.pipelines.stereo.visual_odometry import StereoVisualOdometry
from robot_runtime.vision.stereo.tracks import StereoFrame

TOGETHER = 0.005  # s between a pair and a mirror frame that count as one instant
SILENT_AFTER = 0.7  # s
PATIENCE = 0.1  # s for which a mirror picture waits for the pair that goes with it
# Variance per metre, for what no step's own covariance holds: the head's calibration and mounting.
UNMODELLED = np.array([0.01, 0.01, 0.01, 0.005, 0.005, 0.005]) ** 2
TURN_DOUBT = 0.1  # of a turn by the wheels, whose scale nothing here has learnt


class StereoLegs:
    """As `WheelLegs`. Beyond the last pair, and where a pair fails, the wheels fill in."""

    def __init__(
        self, configuration: Configuration, path: OdometryBuffer, rejected: Counter[str]
    ) -> None:
        self._path, self._rejected = path, rejected
        self._expectation = Expectation(path, configuration.wheels.noise)
        self._pairing, self._head = PairSynchroniser(rejected), StereoRig(configuration.stereo)
        self._odometer = StereoVisualOdometry(self._head.camera, rejected)
        self._pairs: deque[StereoPair] = deque()
        self._held: deque[Image] = deque()
        self._newest = self._stamp = -math.inf  # of the pairs taken, and of the last frame
        self._repeats = Repeats()
        self._leg, self._odom = plain_increment(np.eye(4)), np.eye(4)  # up to the last pair
        self._lag = configuration.omni.delay - configuration.stereo.delay  # of the mirror's stamps
        self._failures = 0
        self.problems: tuple[str, ...] = ()
        self.past_problems: dict[str, None] = {}

    def take(self, image: Image) -> list[Image]:
        """Any camera's picture. Returns the mirror's that need wait no longer."""
        if image.camera != "omni":
            self._queue(self._pairing.add(image))
        elif math.isfinite(image.time):
            self._held.append(image)
        else:
            return [image]
        return self.due(image.time)

    def due(self, now: float) -> list[Image]:
        self._queue(self._pairing.expire(now))
        held, frames = self._held, []
        while held and (
            not now - PATIENCE <= held[0].time <= now + LATEST
            or held[0].time <= self._newest + TOGETHER
        ):
            frames.append(held.popleft())
        return frames

    def advance(self, stamp: float, head: Vector) -> EkfIncrement:
        stamp -= self._lag
        while self._pairs and self._pairs[0].time <= stamp + TOGETHER:
            self._use(self._pairs.popleft())
        if stamp - self._expectation.time > SILENT_AFTER:
            first = self._expectation.time == -math.inf
            self._follow(stamp, self._guess(stamp), "starting" if first else "silent")
        self._stamp = stamp
        return self._leg.then(self._guess(stamp))

    def beyond(self, time: float, head: Vector) -> EkfIncrement:
        later, earlier = self._guess(time), self._guess(self._stamp)
        added = np.maximum((later.noise - earlier.noise).diagonal(), 0.0)
        return plain_increment(inverse(earlier.step) @ later.step, np.diag(added))

    def restart(self, stamp: float, head: Vector) -> None:
        guess = self._guess(stamp - self._lag)
        self._leg = plain_increment(inverse(guess.step), guess.noise)

    def odom(self, time: float) -> Matrix:
        return self._odom @ self._guess(time).step

    def _queue(self, pairs: list[StereoPair]) -> None:
        for pair in pairs:
            if pair.time <= self._newest:
                self._rejected["stereo.backward_stamp"] += 1
                continue
            self._pairs.append(pair)
            self._newest = pair.time
            while pair.time - self._pairs[0].time > LATEST:  # no mirror picture has asked for it
                self._use(self._pairs.popleft())

    def _use(self, pair: StereoPair) -> None:
        if pair.time < self._expectation.time or not len(self._path.rows):
            self._rejected["stereo.late"] += 1
            return
        view, guess = self._head.view(pair), self._guess(pair.time)
        if not isinstance(view, str) and self._repeats.is_frozen(view.samples, None, moving=True):
            view = "frozen"
        sigmas = np.sqrt(guess.noise.diagonal() + SHAKE)
        frame = None if isinstance(view, str) else StereoFrame(view)
        step, failure = self._odometer.measure(
            frame, model.Increment(guess.step, np.diag(sigmas**2))
        )
        failure = view if isinstance(view, str) else failure
        if failure is None:
            size = math.hypot(*local(np.eye(4), step.pose))
            guess = plain_increment(step.pose, step.covariance + np.diag(UNMODELLED * size))
        self._follow(pair.time, guess, failure)

    def _follow(self, time: float, leg: EkfIncrement, failure: str | None) -> None:
        self._leg, self._odom = self._leg.then(leg), normalised(self._odom @ leg.step)
        self._expectation.reach(time, None if failure else leg.step)
        self._failures, self.problems = self._failures + 1 if failure else 0, ()
        if failure and failure != "starting":
            self._rejected[f"stereo.{failure}"] += 1
            if self._failures >= TOLD_AFTER:
                self.problems = (
                    f"{REASONS[failure]}: the motion falls back to the wheels, if any",
                )
                self.past_problems[self.problems[0]] = None

    def _guess(self, time: float) -> EkfIncrement:
        """From the last pair on."""
        if not (time > self._expectation.time and len(self._path.rows)):
            return plain_increment(np.eye(4))
        expected = self._expectation.until(time)
        change, variances = local(np.eye(4), expected.step), expected.sigmas**2
        variances[TILTING] += ROUGHNESS * math.hypot(*change)
        variances[5] += (TURN_DOUBT * change[5]) ** 2
        return plain_increment(expected.step, np.diag(variances))
