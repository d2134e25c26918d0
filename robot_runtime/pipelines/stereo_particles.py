"""Stereo SIFT and wheels, fed to the particle filter of Gil and others."""

import math
from collections import Counter

import numpy as np

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.fastslam.association import SiftObservations
from robot_runtime.estimation.fastslam.filter import FastSlamUpdate
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.slam import ParticleSlam
from robot_runtime.estimation.stereo.history import StereoRunHistory
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS, StereoObservations
from robot_runtime.estimation.stereo_odometry.motion_prior import FrameMotionPrior
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se3 import pose_from_planar
from robot_runtime.messages import Map, Pose
from robot_runtime.pipelines.common.planar_pose import ANYWHERE, planar_pose, tracking_state
from robot_runtime.pipelines.common.verdicts import Verdicts
from robot_runtime.pipelines.interface import Refined, SavedMap
from robot_runtime.pipelines.stereo.pipeline import SCALE_SIGMA, StereoPipeline
from robot_runtime.pipelines.stereo.visual_odometry import StereoVisualOdometry
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.sift import SiftFeatures, StereoSift
from robot_runtime.vision.stereo.tracks import StereoFrame

TEXTURED = 40  # points in each eye, of which some should match


class ParticlePipeline(StereoPipeline):
    """See `Pipeline`."""

    def __init__(self, configuration: Configuration, saved: SavedMap | None = None) -> None:
        super().__init__(configuration)
        self._sift, tables = StereoSift(), saved.tables if saved else None
        self._slam = ParticleSlam(configuration, self._head.camera, self._timeline.path, tables)
        # The particles are too coarse to show an offset in the disparities, and this is not.
        self._odometer = StereoVisualOdometry(self._head.camera, Counter())
        self._prior = FrameMotionPrior(self._timeline.path, configuration.wheels.noise)
        self._history: StereoRunHistory | None = None
        self._step: FastSlamUpdate | None = None  # of the frame just used
        self._measurements = np.zeros((0, 3))  # of the last view

    def map(self) -> Map:
        ids, points, covariances = self._slam.map()
        covariances += scale_covariance(points, SCALE_SIGMA)
        path = self._timeline.path
        return Map(path.last[0] if len(path.rows) else 0.0, ids, points, covariances)

    def snapshot(self) -> SavedMap:
        return SavedMap(self._configuration.pipeline, self.map(), self._slam.tables())

    def remember(self) -> None:
        self._history = StereoRunHistory(
            self._head.camera, True, self.map() if self._slam.lost else None
        )

    def refine(self) -> Refined:
        assert self._history is not None, "call remember first"
        return Refined(*self._history.refine())

    def _observe(self, time: float, view: RectifiedPair) -> str | None:
        self._odometer.measure(StereoFrame(view), self._prior.until(time))
        self._prior.advance(time)
        features = self._sift.extract(view)
        features.measurements[:, 2] -= self._odometer.disparity_offset
        return self._use_features(time, features)

    def _use_features(self, time: float, features: SiftFeatures) -> str | None:
        self._measurements = features.measurements
        if len(features.measurements) < PARAMETERS.min_inliers:
            self._advance(time)
            return "unmatched" if features.found >= TEXTURED else "featureless"
        slam = self._slam
        variances = slam.filter.noise_scales * features.variances
        sight = SiftObservations(features.measurements, variances, features.descriptors)
        self._sight = sight
        self._step = step = slam.observe(time, sight)
        self._watch.check_delay(time, *slam.wheels.delay)
        while slam.events:
            self._announce(event := slam.events.pop(0))
            if self._compass:
                self._compass.note(event.kind, slam.heading().variance)
        # Nothing is wrong with a first view, nor with those of a robot that is lost.
        return (
            None if slam.lost or slam.landmarks.frame == 1 or (step and step.fit) else "untracked"
        )

    def _verdicts(self) -> Verdicts:
        verdicts, rays = self._all_new(self._measurements), self._head.camera.rays
        if (step := self._step) is not None:
            measured = self._measurements[step.used.features]
            verdicts.reject(step.outliers)
            verdicts.match(
                step.used.features, self._slam.landmarks.ids(step.used.rows), rays(measured)[:, :3],
                rays(measured - step.residuals)[:, :3],
            )  # fmt: skip
        return verdicts

    def _advance(self, time: float) -> None:
        self._step = None
        self._slam.advance(time)

    def _steer(self) -> None:
        slam = self._slam
        if self._compass and (stride := slam.steering_stride()):
            correction = self._compass.correction(slam.wheels.row, slam.heading(), stride)
            if correction:
                slam.steer(correction)

    def _pose(self, time: float, predicted: bool) -> Pose:
        slam, ever_held = self._slam, self._has_begun()
        estimate, covariance = slam.forecast(time)
        if self._compass:
            covariance = self._compass.widened(covariance)
        state = tracking_state(self._holds(time), ever_held, covariance[2, 2])
        if slam.lost:
            state, covariance = "lost", ANYWHERE
        odom = self._timeline.wheels_at(time)
        pose = planar_pose(time, estimate, covariance, SCALE_SIGMA**2, state, odom, predicted)
        if self._history and not predicted:
            observations = NO_OBSERVATIONS
            if step := self._step:
                ids = slam.landmarks.ids(np.append(step.used.rows, step.added.rows))
                seen = self._sight[np.append(step.used.features, step.added.features)]
                observations = StereoObservations(ids, seen.measurements, seen.variances)
            poses = pose_from_planar(tuple(estimate)), pose_from_planar(odom)
            self._history.record(time, *poses, slam.lost, observations)
        return pose

    def _landmark_count(self) -> int:
        return len(self._slam.landmarks.published())

    def _calibration(self) -> dict[str, float]:
        return self._slam.wheels.calibration() | {
            "disparity_offset_px": self._odometer.disparity_offset,
            "feature_noise": math.sqrt(self._slam.filter.noise_scales.mean()),
            "rocking_deg": math.degrees(math.sqrt(self._slam.filter.tilt.variances.mean())),
        }
