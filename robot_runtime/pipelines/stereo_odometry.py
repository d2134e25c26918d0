"""The `stereo-odometry` pipeline: Lemaire and Lacroix's visual motion estimation."""

import numpy as np

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.stereo.expectation import Expectation
from robot_runtime.estimation.stereo.history import StereoRunHistory
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS, concatenate_observations
from robot_runtime.estimation.stereo_odometry.integrator import IntegratedPose
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.se3 import (
    in_map_axes,
    normalised,
    parts_of,
)
from robot_runtime.messages import Map, Pose
from robot_runtime.pipelines.common.jumps import jump
from robot_runtime.pipelines.common.planar_pose import ANYWHERE_IN_SPACE, tracking_state
from robot_runtime.pipelines.common.verdicts import Verdicts
from robot_runtime.pipelines.interface import Refined, SavedMap
from robot_runtime.pipelines.stereo.odometry_map import OdometryMap
from robot_runtime.pipelines.stereo.pipeline import StereoPipeline
from robot_runtime.pipelines.stereo.visual_odometry import StereoVisualOdometry
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame, measurements_of

LINGERING = 3.0  # a template's error lasts for several steps, which first order does not know
FLOOR = np.diag([0.003] * 3 + [0.001] * 3) ** 2
LEAST_FIX = np.diag([0.02] * 3 + [0.005] * 3) ** 2
FIX_GATE = 40.0  # chi-square
MOVING = 0.1  # m/s or rad/s, from which no robot stops within a frame
FIX_EVERY = 5  # frames
LEAST_DISPARITY = 3.0  # pixels, of a landmark


class OdometryPipeline(StereoPipeline):
    """On a saved map its pose is held to that map. Without `maps` it leaves no landmarks."""

    def __init__(
        self, configuration: Configuration, saved: SavedMap | None = None, maps: bool = True
    ) -> None:
        super().__init__(configuration, needs_wheels=False)
        self._odometer = StereoVisualOdometry(self._head.camera, self._rejected)
        self._expectation = Expectation(self._timeline.path, configuration.wheels.noise)
        self._drift, self._odom = IntegratedPose(), np.eye(4)
        self._trail, self._saved = (
            OdometryMap(self._head.camera, saved.tables if saved else None),
            saved,
        )
        self._maps, self._lost = maps and not configuration.map.frozen, saved is not None
        self._offer: IntegratedPose | None = (
            None  # where one view has put the robot, carried along since
        )
        self._map_error = np.zeros((3, 3))
        self._history: StereoRunHistory | None = None
        self._seen = NO_OBSERVATIONS

    @property
    def measured(self) -> bool:
        """Whether the last frame's step was."""
        return not self._failures

    @property
    def disparity_offset(self) -> float:
        """Of the disparities. It goes on learning."""
        return self._odometer.disparity_offset

    def map(self) -> Map:
        return self._trail.map(max(self._advanced_to, 0.0))

    def snapshot(self) -> SavedMap:
        return SavedMap(self._configuration.pipeline, self.map(), self._trail.tables())

    def remember(self) -> None:
        loaded = self._saved.landmarks if self._saved else None
        self._history = StereoRunHistory(
            self._head.camera, planar=False, loaded=loaded, splits_tracks=True
        )

    def refine(self) -> Refined:
        assert self._history is not None
        return Refined(*self._history.refine(self.disparity_offset))

    def _observe(self, time: float, view: RectifiedPair) -> str | None:
        failure, odometer = self._step(time, view), self._odometer
        eyes = odometer.frame
        assert eyes is not None
        if self._history is not None:
            seen = odometer.observations()
            self._seen = seen._replace(ids=self._trail.first_new_id + seen.ids)
        if self._saved and (self._offer or self._frames % FIX_EVERY == 0):
            self._use_map(time, eyes)
        if self._maps and not self._lost:
            self._leave_landmarks(eyes)
        return failure

    def _verdicts(self) -> Verdicts:
        odometer, kept = self._odometer, len(self._odometer.features)
        features = np.concatenate([odometer.features, odometer.outliers])
        measurements, ids = measurements_of(features), self._trail.first_new_id + features["id"]
        verdicts, known = self._all_new(measurements), np.flatnonzero(features["age"][:kept])
        verdicts.reject(np.arange(kept, len(ids)), ids[kept:])
        measured = self._head.camera.rays(measurements[known])[:, :3]
        verdicts.match(
            known, ids[known], measured, odometer.points_in_camera(features[known])[:, :3]
        )
        return verdicts

    def _advance(self, time: float) -> None:
        if time > self._expectation.time:
            self._step(time, None)

    def _was_moving(self) -> bool:
        return not self._timeline.path.period and self._expectation.speed > MOVING

    def _step(self, time: float, view: RectifiedPair | None) -> str | None:
        expected = self._expectation.until(time)
        step = self._odometer.measure(view, expected.step, expected.sigmas)
        measured = step.failure is None
        self._expectation.reach(time, step.motion if measured else None)
        motion = step.motion, step.covariance * (LINGERING if measured else 1.0)
        by_wheels = expected.by_wheels and not measured
        self._drift, self._odom = (
            self._drift.after(*motion, by_wheels),
            normalised(self._odom @ step.motion),
        )
        self._offer = self._offer and self._offer.after(*motion, by_wheels)
        return step.failure

    def _leave_landmarks(self, eyes: StereoFrame) -> None:
        features = self._odometer.features
        features = features[
            (features["age"] == PARAMETERS.mature_age_frames)
            & (features["surface"][:, 0] > LEAST_DISPARITY)
        ]
        points = self._odometer.points_in_camera(features)
        self._trail.add(eyes, features, points, self._drift.pose, self._drift.covariance)

    def _use_map(self, time: float, eyes: StereoFrame) -> None:
        """A pose that the drift cannot explain is believed when a second view agrees."""
        offer, self._offer = self._offer, None
        fix = None if self._lost else self._trail.localise_near(eyes, self._drift.pose)
        if (fix := fix or self._trail.localise_globally(eyes, self._odometer.features)) is None:
            return
        pose, covariance = fix.map_from_robot, fix.covariance
        if not self._lost and self._drift.chi2(pose, covariance) < FIX_GATE:
            self._drift = self._drift.updated(pose, covariance)
        elif offer and offer.chi2(pose, covariance) < FIX_GATE:
            self._announce(jump(time, "relocalisation", self._drift.pose, pose))
            self._drift = IntegratedPose(pose, covariance)
            self._lost = False
        else:
            self._offer = IntegratedPose(pose, covariance)
            return
        self._map_error = fix.map_covariance
        self._seen = concatenate_observations(self._seen, fix.observations)

    def _pose(self, time: float, predicted: bool) -> Pose:
        drift, odom = self._drift, self._odom
        if predicted:
            ahead = self._expectation.until(time)
            drift = drift.after(ahead.step, np.diag(ahead.sigmas**2), ahead.by_wheels)
            odom = odom @ ahead.step
        covariance = in_map_axes(drift.pose, drift.covariance) + FLOOR
        covariance[:3, :3] += self._map_error
        state = tracking_state(self._holds(time), self._has_begun(), covariance[5, 5])
        if self._lost:
            covariance, state = ANYWHERE_IN_SPACE.copy(), "lost"
        pose = Pose(time, *parts_of(drift.pose), covariance, state, *parts_of(odom), predicted)
        if self._history is not None and not predicted:
            self._history.note(pose, *self._seen)
            self._seen = NO_OBSERVATIONS
        return pose

    def _landmark_count(self) -> int:
        return len(self._trail)

    def _calibration(self) -> dict[str, float]:
        return {"disparity_offset_px": self.disparity_offset}
