"""`stereo-klt`: Herath, Kodagoda and Dissanayake's EKF on stereo features tracked by KLT.

The state is the planar pose, the tracked points and the poses of keyframes. A stored landmark is
relative to a keyframe, so a loop that moves the keyframes moves the map. For each stereo pair:
1. Predict the planar pose by the wheels.
2. Track the features, reject outliers by a one-point RANSAC, and update the EKF.
3. Take one of three slower jobs in turn, which keeps every step short:
   marginalise ended tracks into the map and initialise new landmarks; seek the map's landmarks
   nearby, which closes loops; or, if the robot may be anywhere, search the whole map.
"""

from typing import TYPE_CHECKING

import numpy as np

from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.slam.tracking_state import Jump
from robot_runtime.estimation.stereo.history import StereoRunHistory
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS
from robot_runtime.estimation.stereo.parameters import PARAMETERS as STEREO
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap, keyframe_capacity
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se3 import pose_from_planar
from robot_runtime.messages import Map
from robot_runtime.pipelines.estimate import Estimate, planar_estimate
from robot_runtime.pipelines.outputs import FrameObservations, Refined
from robot_runtime.pipelines.stereo.front_end import StereoFrontEnd
from robot_runtime.pipelines.stereo.klt_loop_closing import KltLoopCloser
from robot_runtime.pipelines.stereo.klt_tracking import KltLandmarkTracker
from robot_runtime.pipelines.stereo.pairs import StereoPair
from robot_runtime.pipelines.system import TRACKED, Context, FrameResult, System, failed
from robot_runtime.vision.stereo.appearance import APPEARANCE, check_appearances
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame

if TYPE_CHECKING:
    from robot_runtime.pipelines.laser.compass import LaserCompass

_JOBS = ("renew_landmarks", "search_nearby", "search_everywhere")
_COVARIANCE_FLOOR = np.diag(PARAMETERS.min_pose_sigmas) ** 2


def build(context: Context) -> "StereoKlt":
    return StereoKlt(context)


class StereoKlt(System[StereoPair, RectifiedPair]):
    """`uses_ransac` and `filters_depth` switch the paper's two noise filters."""

    front_end: StereoFrontEnd

    def __init__(
        self, context: Context, uses_ransac: bool = True, filters_depth: bool = True
    ) -> None:
        configuration, saved = context.configuration, context.saved
        self._context = context
        self._frozen_map = saved if configuration.map.frozen else None
        self.front_end = StereoFrontEnd(context)
        max_keyframes = keyframe_capacity(configuration.filter.max_landmarks, context.saved_tables)
        camera, noise = self.front_end.camera, configuration.wheels.noise
        self._ekf = StereoEkf(
            camera, context.odometry, noise, max_keyframes, context.rejected, uses_ransac
        )
        self._map = EkfKeyframeMap(self._ekf, max_keyframes, APPEARANCE.descr)
        if saved:
            self._map.load(saved.tables, configuration.map.frozen)
            check_appearances(self._map.landmarks)
        self._tracker = KltLandmarkTracker(self._ekf, self._map, context.rejected, filters_depth)
        self._loops = KltLoopCloser(self._ekf, self._map, self._tracker, context.tracking)
        self._frames = self._knocks = 0
        self._observations = NO_OBSERVATIONS  # of the last frame
        self._history: StereoRunHistory | None = None

    def update(self, stamp: float, pair: RectifiedPair) -> FrameResult:
        context, ekf, frame = self._context, self._ekf, StereoFrame(pair)
        if self.front_end.rig.knocks > self._knocks:
            self._knocks = self.front_end.rig.knocks
            ekf.learn_offset_again()
        ekf.predict(stamp)
        context.diagnostics.check_delay(stamp, ekf.robot.delay, ekf.robot.delay_sigma)

        self._observations = self._tracker.update(stamp, frame)
        inlier_ids = self._observations.ids
        tracked = len(inlier_ids) >= PARAMETERS.min_inliers
        self._loops.check_for_kidnap(stamp, context.odometry.travel, self._observations)
        if tracked and ekf.slipping:
            context.tracking.note_slip(stamp, Jump.between(ekf.motion.by_wheels, ekf.pose))

        job = _JOBS[self._frames % len(_JOBS)]
        self._frames += 1
        if job == "renew_landmarks" or len(inlier_ids) < PARAMETERS.max_tracked // 2:
            self._renew_landmarks(frame)
        search_is_due = job == "search_everywhere" or self._loops.awaits_confirmation
        if search_is_due and (context.tracking.hint.sought or not self._loops.pose_is_trusted):
            self._loops.search_everywhere(stamp, frame)
        if job == "search_nearby":
            self._loops.search_nearby(stamp, frame)
        self._tracker.end_frame()
        return TRACKED if tracked else failed(self._tracker.failure_reason())

    def _renew_landmarks(self, frame: StereoFrame) -> None:
        if self._is_mapping():
            self._map.choose_anchor_keyframe()
        local = None if self._context.tracking.off_map else self._loops.refresh_local_map(frame)
        self._tracker.marginalise_ended(local if self._is_mapping() else None)
        self._tracker.initialise_candidates(frame)
        self._tracker.detect_candidates(frame)

    def _is_mapping(self) -> bool:
        return self._loops.pose_is_trusted and not self._frozen_map

    def advance(self, time: float) -> None:
        self._ekf.predict(time)
        self._observations = NO_OBSERVATIONS
        self._loops.check_for_kidnap(time, self._context.odometry.travel, NO_OBSERVATIONS)

    def remount(self, stamp: float, twist: float) -> None:
        self._ekf.remount(twist)

    def correct_heading(self, compass: "LaserCompass") -> None:
        compass.correct(self._ekf.robot, self.heading_variance())

    @property
    def time(self) -> float:
        return self._ekf.robot.time

    def heading_variance(self) -> float:
        return self._ekf.heading_variance + float(self._loops.map_covariance[2, 2])

    def estimate(self, time: float) -> Estimate:
        pose, covariance = self._ekf.robot.forecast(time)
        covariance = covariance + self._loops.map_covariance + _COVARIANCE_FLOOR
        odom = self._context.odometry.pose_at(time)
        return planar_estimate(pose, covariance, odom, STEREO.scale_sigma)

    def map(self) -> Map:
        if self._frozen_map:
            return self._frozen_map.landmarks
        landmarks = np.concatenate([self._map.landmarks, self._unstored_landmarks()])
        points, covariances = self._map.marginals(landmarks)
        covariances += scale_covariance(points, STEREO.scale_sigma)
        return Map(self._context.map_time, landmarks["id"].copy(), points, covariances)

    def landmark_count(self) -> int:
        return len(self._map.landmarks) + len(self._unstored_landmarks())

    def tables(self) -> dict[str, Rows]:
        if self._frozen_map:
            return dict(self._frozen_map.tables)
        return self._map.tables(np.concatenate([self._map.landmarks, self._unstored_landmarks()]))

    def _unstored_landmarks(self) -> Rows:
        if self._is_mapping() and self._map.reference is not None:
            return self._tracker.unstored_landmarks()
        return self._map.landmarks[:0]

    def calibration(self) -> dict[str, float]:
        return self._ekf.calibration()

    def last_observations(self) -> FrameObservations | None:
        return self.front_end.last_observations(lambda: self._tracker.outcomes(self.front_end))

    def keep_history(self) -> None:
        loaded = self._context.saved.landmarks if self._context.saved else None
        self._history = StereoRunHistory(self.front_end.camera, planar=True, loaded=loaded)

    def finish_frame(self, stamp: float) -> None:
        if self._history is not None:
            pose = pose_from_planar(tuple(self._ekf.robot.forecast(stamp)[0]))
            odom = pose_from_planar(self._context.odometry.pose_at(stamp))
            lost = self._context.tracking.off_map
            self._history.record(stamp, pose, odom, lost, self._observations)

    def refine(self) -> Refined:
        assert self._history is not None, "call keep_history first"
        return Refined(*self._history.refine(self._ekf.disparity_offset))
