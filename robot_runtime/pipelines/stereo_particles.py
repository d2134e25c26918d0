"""`stereo-particles`: FastSLAM on stereo SIFT landmarks, after Gil, Reinoso and others.

One frame:
1. Move the particles by the wheels.
2. Match the features to landmarks by their descriptor classes, once for all particles. A robot
   that is lost searches the whole map first, and maps nothing until it is found.
3. Resample, draw each particle's pose, weigh it and update its landmarks' EKFs. Features that
   have lasted become landmarks.
4. Calibrate the wheels against the camera.
5. Beyond the paper: sum the drift in a pose graph, and close loops there.
"""

from typing import TYPE_CHECKING

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.fastslam.filter import FastSlamFilter, FastSlamUpdate
from robot_runtime.estimation.fastslam.keyframes import load_map
from robot_runtime.estimation.fastslam.localisation import FastSlamLocaliser
from robot_runtime.estimation.fastslam.loop_closing import FastSlamLoopCloser
from robot_runtime.estimation.fastslam.mapping import FastSlamMap
from robot_runtime.estimation.fastslam.place_recognition import SiftPlaceRecogniser
from robot_runtime.estimation.fastslam.wheels import CalibratedWheels
from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.estimation.slam.pose_hint import HintCheck
from robot_runtime.estimation.stereo.history import StereoRunHistory
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS, StereoObservations
from robot_runtime.estimation.stereo.parameters import PARAMETERS as STEREO
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se3 import planar_from_pose, pose_from_planar
from robot_runtime.messages import Map
from robot_runtime.pipelines.estimate import Estimate, planar_estimate
from robot_runtime.pipelines.outputs import FrameObservations, Refined
from robot_runtime.pipelines.stereo.pairs import StereoPair
from robot_runtime.pipelines.stereo.sift_front_end import SiftFrontEnd
from robot_runtime.pipelines.system import (
    NO_EVIDENCE,
    TRACKED,
    Context,
    FrameResult,
    System,
    failed,
)
from robot_runtime.vision.stereo.sift import SiftFeatures

if TYPE_CHECKING:
    from robot_runtime.pipelines.laser.compass import LaserCompass


def build(context: Context) -> "StereoParticles":
    return StereoParticles(context, SiftFrontEnd(context))


class StereoParticles(System[StereoPair, SiftFeatures]):
    """While the robot is off its map it follows the wheels, and adds nothing to the map."""

    front_end: SiftFrontEnd

    def __init__(self, context: Context, front_end: SiftFrontEnd) -> None:
        self._context = context
        self.front_end = front_end
        camera, odometry, tracking = front_end.camera, context.odometry, context.tracking
        settings, frozen = context.configuration.particles, context.configuration.map.frozen
        random = np.random.default_rng(settings.seed)
        self._graph, landmarks = load_map(context.saved_tables)
        self._wheels = CalibratedWheels(odometry, context.configuration.wheels.noise)
        self._filter = FastSlamFilter(camera, settings, landmarks, frozen, random)
        self._map = FastSlamMap(self._filter, self._graph, frozen)

        def recogniser(hint: HintCheck | None = None) -> SiftPlaceRecogniser:
            shared, tilt = self._filter.landmarks, self._filter.tilt
            return SiftPlaceRecogniser(camera, shared, tilt, random, hint)

        self._localiser = FastSlamLocaliser(
            self._filter, self._graph, recogniser(tracking.hint), odometry, tracking
        )
        self._loops = FastSlamLoopCloser(self._filter, self._graph, recogniser(), tracking, frozen)
        self._update: FastSlamUpdate | None = None  # of the last frame
        self._history: StereoRunHistory | None = None

    def update(self, stamp: float, features: SiftFeatures) -> FrameResult:
        self.advance(stamp)
        observations = self._filter.begin_frame(
            features.measurements, features.variances, features.descriptors
        )
        association = self._localiser.relocalise_and_associate(stamp, observations)
        if association is None:
            return NO_EVIDENCE if self._context.tracking.off_map else failed("untracked")
        self._update = update = self._filter.update(observations, association, self._graph.current)
        self._localiser.note_update(stamp, update)
        self._calibrate_wheels(stamp, update)
        self._map.update_keyframes(update)
        self._loops.step(stamp, observations)
        defines_map = self._filter.landmarks.frame_count == 1
        return TRACKED if update.fit or defines_map else failed("untracked")

    def _calibrate_wheels(self, stamp: float, update: FastSlamUpdate) -> None:
        fit, previous_pose = update.fit, update.previous_pose
        if fit and not fit.slipped and previous_pose is not None:
            self._wheels.learn(stamp, previous_pose, fit.pose, fit.pose_covariance)
        self._context.diagnostics.check_delay(stamp, *self._wheels.delay)

    @property
    def time(self) -> float:
        return self._wheels.time

    def advance(self, time: float) -> None:
        self._filter.predict(*self._wheels.advance(time))
        self._update = None

    def skip(self, stamp: float) -> None:
        self.advance(stamp)
        if self.front_end.escorted:  # which explains a view that has changed at once
            self._context.tracking.clear_suspicion()

    def remount(self, stamp: float, twist: float) -> None:
        step = planar_from_pose(self.front_end.camera.remount(twist))
        self._filter.predict(np.array(step), np.zeros((3, 3)))
        self._wheels.widen_crab(twist)

    def correct_heading(self, compass: "LaserCompass") -> None:
        if (spacing := self._loops.heading_spacing()) is None:
            return
        if correction := compass.correction(self._wheels.row, self._loops.heading(), spacing):
            self._loops.correct_heading(correction)

    def heading_variance(self) -> float:
        return self._loops.heading().variance

    def finish_frame(self, stamp: float) -> None:
        if self._history is None:
            return
        observations = NO_OBSERVATIONS
        if update := self._update:
            used = update.observations
            observations = StereoObservations(update.ids, used.measurements, used.variances)
        pose = pose_from_planar(tuple(self._forecast(stamp)[0]))
        odom = pose_from_planar(self._context.odometry.pose_at(stamp))
        self._history.record(stamp, pose, odom, self._context.tracking.off_map, observations)

    def estimate(self, time: float) -> Estimate:
        odom = self._context.odometry.pose_at(time)
        return planar_estimate(*self._forecast(time), odom, STEREO.scale_sigma)

    def _forecast(self, time: float) -> tuple[Vector, Matrix]:
        return self._wheels.forecast(self._filter.pose, self._map.pose_covariance(), time)

    def map(self) -> Map:
        ids, points, covariances = self._map.points()
        covariances += scale_covariance(points, STEREO.scale_sigma)
        return Map(max(self._context.odometry.time, 0.0), ids, points, covariances)

    def landmark_count(self) -> int:
        return len(self._filter.landmarks.published())

    def tables(self) -> dict[str, Rows]:
        return self._map.tables()

    def calibration(self) -> dict[str, float]:
        return self._wheels.calibration() | self._filter.calibration()

    def last_observations(self) -> FrameObservations | None:
        return self.front_end.last_observations(self._update)

    def inliers(self) -> Inliers | None:
        """None while the features of the last frames hold the pose, as they do at first."""
        if self._update and not len(self._update.used) and self._context.tracking.failures == 0:
            return None
        return super().inliers()

    def keep_history(self) -> None:
        loaded = self.map() if self._context.saved else None
        self._history = StereoRunHistory(self.front_end.camera, planar=True, loaded=loaded)

    def refine(self) -> Refined:
        assert self._history is not None, "call keep_history first"
        return Refined(*self._history.refine())
