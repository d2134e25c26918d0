"""`omni-points`: Lemaire and Lacroix, "SLAM with Panoramic Vision", with submaps.

For each frame:
1. Store the last frame as a place, if it was a keyframe on new ground. Search the map for it, if
   that is due, and go on optimising the graph of submaps.
2. Predict the camera's motion, and locate the frame against the filter's landmarks.
3. Every 0.2 m or 10°, add a keyframe to the EKF: update the landmarks, and prune each new point's
   sum of Gaussians until the point can enter.

When all tracks break, the robot may have been kidnapped, so the whole map is searched for a while.
"""

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf.filter import EkfLocation
from robot_runtime.estimation.gaussian_sum_ekf.history import GaussianSumHistory
from robot_runtime.estimation.gaussian_sum_ekf.mapper import SubmapMapper
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.submaps import Submaps
from robot_runtime.estimation.gaussian_sum_ekf.tracker import EkfTracker
from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.estimation.slam.correction_blending import CorrectionBlender
from robot_runtime.estimation.slam.tracking_state import Jump
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se3 import stamped_rows
from robot_runtime.messages import Image, Map
from robot_runtime.pipelines.diagnostics.mirror_points import MirrorModelCheck
from robot_runtime.pipelines.estimate import Estimate, spatial_estimate
from robot_runtime.pipelines.mirror.corrections import planar_drift, report_correction
from robot_runtime.pipelines.mirror.front_end import MirrorFrame, MirrorPointsFrontEnd
from robot_runtime.pipelines.mirror.point_loops import PointLoopCloser
from robot_runtime.pipelines.mirror.point_places import PointPlaceRecogniser
from robot_runtime.pipelines.outputs import FrameObservations, Refined
from robot_runtime.pipelines.system import TRACKED, Context, FrameResult, System, failed


def build(context: Context) -> "OmniPoints":
    return OmniPoints(context)


class OmniPoints(System[Image, MirrorFrame]):
    """A Gaussian-sum EKF in six degrees of freedom, on a pose graph of submaps."""

    front_end: MirrorPointsFrontEnd
    holds_scale = True

    def __init__(self, context: Context) -> None:
        settings, tracking, rejected = context.configuration, context.tracking, context.rejected
        self.front_end = MirrorPointsFrontEnd(context)
        robot_from_camera = self.front_end.robot_from_camera
        self._context = context
        self._odometry = context.odometry
        self._tracking = tracking
        self._scale_sigma = settings.wheels.distance_sigma
        self._motion = CameraMotion(
            self._odometry,
            settings.wheels.noise,
            context.visual_poses,
            robot_from_camera,
            PARAMETERS.motion,
        )
        self._submaps = Submaps(robot_from_camera, context.saved_tables)
        self._mapper = SubmapMapper(
            self._submaps, robot_from_camera, settings.map.frozen, tracking, rejected
        )
        self._filter = self._mapper.filter
        self._tracker = EkfTracker(self._filter, self._motion)
        self._recogniser = PointPlaceRecogniser(self._submaps, self._mapper, context.saved_tables)
        self._loops = PointLoopCloser(
            self._submaps, self._mapper, self._recogniser, tracking, rejected, self._motion
        )
        self._unstored: MirrorFrame | None = None  # the last keyframe, until it is a place or not
        self._blender = CorrectionBlender()
        self._model_check = MirrorModelCheck(context)
        self._history: GaussianSumHistory | None = None

    @property
    def time(self) -> float:
        return self._motion.time

    def advance(self, time: float) -> None:
        self._close_loops(time)  # a queued search is of the filter's present pose
        self._tracker.advance(time)

    def update(self, stamp: float, frame: MirrorFrame) -> FrameResult:
        self._close_loops(stamp)
        self._tracker.advance(stamp)
        if self._odometry.coasting and not self._motion.model.has_odometry:
            return failed("no_scale")  # a map begun now would keep the scale that it guessed
        predicted = self._robot_at(stamp) if self._tracking.failures else None
        fit = self._tracker.locate(frame.measured)
        tracked = fit is not None or not self._filter.steps
        if not tracked:
            self._loops.note_broken_tracks(stamp, self._odometry.travel, frame)
        if fit is None or self._tracker.needs_keyframe():
            self._add_keyframe(stamp, frame, fit)
            self._loops.queue_search(stamp, frame, keyframe_from_camera=None)
        else:
            self._loops.queue_search(stamp, frame, keyframe_from_camera=fit.solution.camera)
        if tracked and predicted is not None:
            self._blender.start(stamp, predicted, self._robot_at(stamp))
        return TRACKED if tracked else failed("untracked")

    def _add_keyframe(self, stamp: float, frame: MirrorFrame, fit: EkfLocation | None) -> None:
        fitted_pose = None
        if fit is not None:
            fitted_pose = fit.solution.camera.pose
            self._check_odometry(stamp, fit)
        increment = self._tracker.keyframe_increment()
        self._mapper.step(increment, fitted_pose, frame.measured, frame.features.descriptors)
        if self._history:
            self._history.add_step(increment, self._motion.calibration, self._tracking.off_map)
        self._tracker.restart(stamp)
        self._model_check.note_update(stamp, len(frame.tracks.ids))
        self._unstored = frame

    def _check_odometry(self, stamp: float, fit: EkfLocation) -> None:
        predicted = self._tracker.predicted
        self._tracker.learn_wheel_noise()
        if fit.contradicts_odometry and predicted.source == "wheels":
            before = self._robot_from(predicted.pose)
            after = self._robot_from(fit.solution.camera.pose)
            self._tracking.note_slip(stamp, Jump.between(before, after))

    def _store_place(self) -> None:
        """Left from a keyframe to the next frame, which is seldom a keyframe too."""
        if (frame := self._unstored) is not None:
            self._unstored = None
            if not self._loops.may_be_kidnapped:
                self._recogniser.store(frame)
            self._recogniser.refresh(frame)

    def _close_loops(self, stamp: float) -> None:
        self._store_place()
        map_from_keyframe = self._mapper.map_from_camera.pose
        if correction := self._loops.search_and_optimise(stamp, self._history):
            keyframe_from_robot = (
                self._tracker.keyframe_from_camera(stamp).pose @ self._motion.camera_from_robot
            )
            poses = map_from_keyframe @ keyframe_from_robot, self._robot_at(stamp)
            if report_correction(self._tracking, stamp, correction, *poses):
                self._blender.stop()
            else:
                self._blender.start(stamp, *poses)

    def _robot_at(self, time: float) -> Matrix:
        return self._robot_from(self._tracker.keyframe_from_camera(time).pose)

    def _robot_from(self, keyframe_from_camera: Matrix) -> Matrix:
        """map_from_robot, for a camera at this pose from the filter's newest."""
        map_from_camera = self._mapper.map_from_camera.pose @ keyframe_from_camera
        return map_from_camera @ self._motion.camera_from_robot

    def remount(self, stamp: float, twist: float) -> None:
        self._motion.remount(stamp, twist)

    def retake_scale(self) -> None:
        self._mapper.drop_landmarks_at_next_step()
        self._tracker.forget_wheel_noise()

    def allow_drift(self, position_variance: float, yaw_variance: float) -> None:
        self._mapper.widen(planar_drift(position_variance, yaw_variance))

    def finish_frame(self, stamp: float) -> None:
        if self._history:
            self._history.add_frame(stamp, self._tracker.keyframe_from_camera(stamp).pose)

    def estimate(self, time: float) -> Estimate:
        camera = self._mapper.map_from_camera @ self._tracker.keyframe_from_camera(time)
        robot = self._motion.robot_pose(camera, self._filter.state.delay_variance)
        robot = self._blender.blended(time, robot)
        odom = self._motion.model.odom_from_robot(time)
        return spatial_estimate(robot.pose, robot.covariance[:6, :6], odom, self._scale_sigma)

    def map(self) -> Map:
        landmarks = np.append(self._submaps.landmarks.rows, self._mapper.unstored())
        positions, covariances = self._submaps.in_map(landmarks)
        covariances += scale_covariance(positions, self._scale_sigma)
        return Map(self._context.map_time, landmarks["id"].copy(), positions, covariances)

    def landmark_count(self) -> int:
        return len(self._submaps.landmarks) + len(self._mapper.unstored())

    def tables(self) -> dict[str, Rows]:
        return self._submaps.columns(self._mapper.unstored()) | self._recogniser.columns()

    def calibration(self) -> dict[str, float]:
        column, row = self._filter.state.centre.tolist()
        return {"centre_column_px": column, "centre_row_px": row} | self._motion.wheel_calibration()

    def last_observations(self) -> FrameObservations | None:
        return self.front_end.last_observations(self._tracker.location)

    def inliers(self) -> Inliers | None:
        """None for the frame that begins the map."""
        if self._tracker.location is None and self._filter.steps == 1:
            return None
        return self._loops.serials.applied(self.front_end.inliers(self._tracker.location))

    def keep_history(self) -> None:
        robot_from_camera = self._motion.robot_from_camera
        self._history = GaussianSumHistory(self._submaps, self._mapper, robot_from_camera)

    def refine(self) -> Refined:
        assert self._history is not None
        cameras, bundle = self._history.refine(self._motion.calibration)
        stamps = self._history.stamps
        poses = stamped_rows(stamps, self._motion.robot_poses(stamps, cameras))
        return Refined(poses, bundle.ids, bundle.positions)
