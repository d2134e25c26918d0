"""`stereo-odometry`: Lemaire and Lacroix's visual motion estimation, in six degrees of freedom.

For each stereo pair:
1. Predict the motion, by the wheels or at constant velocity.
2. Track the features, fit the motion by RANSAC, and refine it in a sliding window.
3. Integrate the increment and its covariance. No loop is closed.
4. On a saved map, localise on its landmarks and correct the pose. A notable correction is a
   `loop_closure`, as in every pipeline. A robot that may have been carried searches all landmarks.
5. Add the tracks that have matured to the map.
"""

from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.stereo.history import StereoRunHistory
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS, concatenate_observations
from robot_runtime.estimation.stereo_odometry.integrator import IntegratedPose
from robot_runtime.estimation.stereo_odometry.motion_prior import FrameMotionPrior
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.se3 import normalised, planar_from_pose
from robot_runtime.messages import Map
from robot_runtime.pipelines.diagnostics.turns import TurnCheck
from robot_runtime.pipelines.estimate import Estimate, spatial_estimate
from robot_runtime.pipelines.outcomes import PointOutcomes
from robot_runtime.pipelines.outputs import FrameObservations, Refined
from robot_runtime.pipelines.stereo.front_end import StereoFrontEnd
from robot_runtime.pipelines.stereo.odometry_localisation import SavedMapLocaliser
from robot_runtime.pipelines.stereo.odometry_map import OdometryMap
from robot_runtime.pipelines.stereo.pairs import StereoPair
from robot_runtime.pipelines.stereo.visual_odometry import StereoVisualOdometry
from robot_runtime.pipelines.system import TRACKED, Context, FrameResult, System, failed
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame, measurements_of

_COVARIANCE_FLOOR = np.diag(PARAMETERS.min_pose_sigmas) ** 2


def build(context: Context) -> "StereoOdometry":
    return StereoOdometry(context, mapping=not context.configuration.map.frozen)


class StereoOdometry(System[StereoPair, RectifiedPair]):
    """Without `mapping` it adds no landmarks."""

    front_end: StereoFrontEnd

    def __init__(self, context: Context, mapping: bool) -> None:
        self._context = context
        self._mapping = mapping
        self._prior = FrameMotionPrior(context.odometry, context.configuration.wheels.noise)
        self.front_end = StereoFrontEnd(context, self._prior.is_moving)
        self._camera = self.front_end.camera
        self._visual_odometry = StereoVisualOdometry(self.front_end.rig, context.rejected)
        self._map = OdometryMap(self._camera, context.saved_tables)
        self._localiser = SavedMapLocaliser(self._map, context.tracking)
        self._turns = TurnCheck(context.odometry, context.diagnostics)
        self._map_from_robot = IntegratedPose()
        self._odom_from_robot = np.eye(4)
        self._history: StereoRunHistory | None = None

    def update(self, stamp: float, pair: RectifiedPair) -> FrameResult:
        frame = StereoFrame(pair)
        failure = self._move(stamp, frame)
        tracking = self._context.tracking
        if self._visual_odometry.view_changed and len(self._map) and not tracking.off_map:
            tracking.suspect_kidnap(stamp)
        unlocalised = tracking.off_map or tracking.kidnap_suspected
        if self._context.saved or unlocalised:
            self._map_from_robot = self._localiser.correct(
                stamp,
                frame,
                self._visual_odometry.features,
                self._map_from_robot,
                self._odom_from_robot,
            )
        if self._mapping and not unlocalised:
            features = self._visual_odometry.newly_mature_features()
            self._map.add(
                frame,
                features,
                self._visual_odometry.points_in_camera(features),
                self._map_from_robot,
            )
        return failed(failure) if failure else TRACKED

    def advance(self, time: float) -> None:
        if time > self.time:
            self._move(time, None)

    @property
    def takes_tilt(self) -> bool:
        return not self._context.saved  # whose landmarks hold the tilt

    def correct_tilt(self, rotation: Matrix) -> None:
        pose = self._map_from_robot.pose.copy()
        pose[:3, :3] = rotation @ pose[:3, :3]
        self._map_from_robot = replace(self._map_from_robot, pose=pose)

    def remount(self, stamp: float, twist: float) -> None:
        self._map_from_robot = self._map_from_robot.moved(self._camera.remount(twist))

    def _move(self, stamp: float, frame: StereoFrame | None) -> str | None:
        """Integrate the measured increment. Failing that, take the predicted one and say why."""
        predicted = self._prior.until(stamp)
        measured = self._visual_odometry.measure(frame, predicted)
        if self._context.odometry.measuring and not measured.failure:
            self._turns.add_turn(self.time, stamp, planar_from_pose(measured.increment.pose)[2])
        self._prior.advance(stamp, predicted, measured.motion)
        self._map_from_robot = self._map_from_robot.after(measured.increment, measured.d_systematic)
        self._odom_from_robot = normalised(self._odom_from_robot @ measured.increment.pose)
        return measured.failure

    @property
    def time(self) -> float:
        return self._prior.stamp

    @property
    def disparity_offset(self) -> float:
        return self._visual_odometry.disparity_offset

    @property
    def escorted(self) -> bool:
        return self._visual_odometry.escorted

    def estimate(self, time: float) -> Estimate:
        map_from_robot, odom = self._map_from_robot, self._odom_from_robot
        if time > self.time:
            ahead = self._prior.until(time)
            map_from_robot, odom = map_from_robot.after(ahead), odom @ ahead.pose
        # The error of scale is among the integrator's systematic errors.
        covariance = map_from_robot.covariance + _COVARIANCE_FLOOR
        tilt = self._visual_odometry.head_tilt
        of_tilt = tilt.pose_error(map_from_robot.pose, self._camera.robot_from_camera[:3, 3])
        if of_tilt is not None:
            covariance += np.diag(of_tilt**2)
        estimate = spatial_estimate(map_from_robot.pose, covariance, odom, scale_sigma=0.0)
        estimate.covariance[:3, :3] += self._localiser.map_covariance
        return estimate

    def map(self) -> Map:
        return self._map.map(self._context.map_time)

    def landmark_count(self) -> int:
        return len(self._map)

    def tables(self) -> dict[str, Rows]:
        return self._map.tables()

    def calibration(self) -> dict[str, float]:
        return self._visual_odometry.calibration()

    def last_observations(self) -> FrameObservations | None:
        return self.front_end.last_observations(self._outcomes)

    def keep_history(self) -> None:
        loaded = self._context.saved.landmarks if self._context.saved else None
        self._history = StereoRunHistory(
            self._camera, planar=False, loaded=loaded, splits_tracks=True
        )

    def finish_frame(self, stamp: float) -> None:
        if self._history is None:
            return
        observations = NO_OBSERVATIONS
        if self._visual_odometry.had_pictures:
            tracks = self._visual_odometry.observations()
            tracks = tracks._replace(ids=self._map.first_new_id + tracks.ids)
            observations = concatenate_observations(tracks, self._localiser.observations)
        lost = self._context.tracking.off_map
        self._history.record(
            stamp, self._map_from_robot.pose, self._odom_from_robot, lost, observations
        )

    def refine(self) -> Refined:
        assert self._history is not None, "call keep_history first"
        return Refined(*self._history.refine(self.disparity_offset))

    def _outcomes(self) -> PointOutcomes:
        inliers = self._visual_odometry.features
        features = np.concatenate([inliers, self._visual_odometry.outliers])
        measurements = measurements_of(features)
        ids = self._map.first_new_id + features["id"]
        outcomes = self.front_end.new_outcomes(measurements)
        outcomes.reject(np.arange(len(inliers), len(ids)), ids[len(inliers) :])
        tracked = np.flatnonzero(inliers["age"] > 0)
        measured = self._camera.rays(measurements[tracked])
        predicted = self._visual_odometry.points_in_camera(features[tracked])
        outcomes.match(tracked, ids[tracked], measured[:, :3], predicted[:, :3])
        return outcomes
