"""`omni-sam`: Joly and Rives, "Bearing-only SAM using a minimal inverse depth parametrization".

It needs no odometry. For each frame:
1. Predict the camera's motion. If all tracks are new, match the frame with the last one.
2. Locate the frame against the window's landmarks.
3. At a keyframe, smooth the window, add a landmark for each new track, and marginalise.
4. Search for an old place, close the loop in the Sim(3) graph, or store a new place.

The robot is lost when its heading is, or when it has stood still and yet all tracks are new.
"""

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.estimation.omni_smoother.history import SmootherHistory
from robot_runtime.estimation.omni_smoother.mapper import WindowMapper
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.place_map import PlaceMap
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother, SmootherKeyframe
from robot_runtime.estimation.slam.correction_blending import CorrectionBlender
from robot_runtime.estimation.slam.tracking_state import Jump
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se3 import stamped_rows
from robot_runtime.geometry.sim3 import rigid, with_covariance
from robot_runtime.messages import Image, Map
from robot_runtime.pipelines.diagnostics.mirror_points import MirrorModelCheck
from robot_runtime.pipelines.estimate import Estimate, spatial_estimate
from robot_runtime.pipelines.mirror.corrections import planar_drift, report_correction
from robot_runtime.pipelines.mirror.front_end import MirrorFrame, MirrorPointsFrontEnd
from robot_runtime.pipelines.mirror.sam_blackouts import BlackoutBridge
from robot_runtime.pipelines.mirror.sam_loops import SamLoopCloser
from robot_runtime.pipelines.mirror.sam_places import SamPlaceRecogniser
from robot_runtime.pipelines.outputs import FrameObservations, Refined
from robot_runtime.pipelines.system import TRACKED, Context, FrameResult, System, failed


def build(context: Context) -> "OmniSam":
    return OmniSam(context)


class OmniSam(System[Image, MirrorFrame]):
    """A sliding-window smoother, on a Sim(3) pose graph of places."""

    front_end: MirrorPointsFrontEnd
    holds_scale = True

    def __init__(self, context: Context) -> None:
        settings, tracking, rejected = context.configuration, context.tracking, context.rejected
        saved = context.saved_tables
        self.front_end = MirrorPointsFrontEnd(context)
        robot_from_camera = self.front_end.robot_from_camera
        motion = CameraMotion(
            context.odometry, settings.wheels.noise, context.visual_poses, robot_from_camera
        )
        place_map = PlaceMap(robot_from_camera, saved)
        smoother = OmniSmoother(motion, rejected, place_map.next_id())
        distance_variance = motion.model.slip.configured.item(0)
        mapper = WindowMapper(place_map, smoother, saved is not None, distance_variance, rejected)
        self._motion = motion
        self._place_map = place_map
        self._smoother = smoother
        self._mapper = mapper
        self._recogniser = SamPlaceRecogniser(place_map, mapper, smoother, motion, saved)
        mapping = not settings.map.frozen
        self._loops = SamLoopCloser(
            place_map, mapper, smoother, self._recogniser, tracking, mapping
        )
        self._bridge = BlackoutBridge(smoother, tracking)
        self._context = context
        self._blender = CorrectionBlender()
        self._model_check = MirrorModelCheck(context)
        self._history: SmootherHistory | None = None

    @property
    def time(self) -> float:
        return self._motion.time

    def advance(self, time: float) -> None:
        if self._motion.model.has_odometry:
            self._place_map.make_metric()
        self._smoother.advance(time)
        self._loops.lose_map_if_heading_unknown(time)

    def update(self, stamp: float, frame: MirrorFrame) -> FrameResult:
        self.advance(stamp)
        first = self._smoother.window.newest == 0
        predicted, keyframe_from_predicted = self._robot(), self._smoother.offset.pose
        bridged = self._bridge.cross(frame)
        keyframe = self._smoother.update(stamp, frame.measured)
        if self._smoother.location is None and keyframe is None:
            return failed("featureless")
        tracked = self._smoother.location is not None or bridged
        if tracked and self._bridge.was_on_map:
            self._loops.regain_map_if_heading_known(stamp)
        self._bridge.remember_frame(frame)
        resumed = tracked and self._context.tracking.failures > 0
        if resumed:
            self._correct_history(stamp, keyframe_from_predicted, keyframe)
        if keyframe:
            self._add_keyframe(stamp, keyframe, bridged)
        tracked_pose = self._robot()
        if resumed:
            self._blender.start(stamp, predicted, tracked_pose)
        if self._smoother.slipping and self._motion.has_wheels:
            self._context.tracking.note_slip(stamp, Jump.between(predicted, tracked_pose))
        correction = self._loops.update(stamp, frame, keyframe, self._history)
        report_correction(self._context.tracking, stamp, correction, tracked_pose, self._robot())
        return TRACKED if tracked or first else failed("untracked")

    def _correct_history(
        self, stamp: float, keyframe_from_predicted: Matrix, keyframe: SmootherKeyframe | None
    ) -> None:
        if self._history:
            found = keyframe.estimated if keyframe else self._smoother.offset
            start = self._context.tracking.tracked_at
            self._history.correct_blackout(start, stamp, keyframe_from_predicted, found.pose)

    def _add_keyframe(self, stamp: float, keyframe: SmootherKeyframe, bridged: bool) -> None:
        self._model_check.note_update(stamp, len(keyframe.landmark_ids))
        self._mapper.add_keyframe(keyframe)
        if keyframe.new_window and self._smoother.location is None:
            self._loops.note_new_window(stamp, keyframe, bridged)
        if self._history:
            self._history.add_keyframe(keyframe)

    def _robot(self) -> Matrix:
        """map_from_robot at the last frame, or the odom pose until the robot is on the map."""
        camera = self._smoother.odom_from_camera
        if map_from_keyframe := self._mapper.map_from_keyframe:
            camera = rigid(map_from_keyframe.pose @ self._smoother.offset.pose)
        return camera @ self._motion.camera_from_robot

    def remount(self, stamp: float, twist: float) -> None:
        self._smoother.remount(stamp, twist)

    def retake_scale(self) -> None:
        self._smoother.end_window()

    def allow_drift(self, position_variance: float, yaw_variance: float) -> None:
        self._mapper.widen(planar_drift(position_variance, yaw_variance))

    def finish_frame(self, stamp: float) -> None:
        if self._history:
            offset = self._smoother.offset.pose @ self._motion.forecast(stamp).pose
            self._history.add_frame(stamp, offset)

    def estimate(self, time: float) -> Estimate:
        smoother, motion = self._smoother, self._motion
        forecast = smoother.forecast(time)
        odom = smoother.odom_from_camera @ forecast.pose @ motion.camera_from_robot
        robot = with_covariance(odom)
        if map_from_keyframe := self._mapper.map_from_keyframe:
            camera = map_from_keyframe @ smoother.offset @ forecast
            robot = motion.robot_pose(camera, smoother.calibrator.delay_variance)
            robot = self._blender.blended(time, robot)
        covariance = robot.covariance[:6, :6]
        if self.scale_free:  # the camera's position on the robot is in metres, and the map is not
            viewpoint = motion.robot_from_camera[:3, 3]
            error = PARAMETERS.unit_sigma * (viewpoint - viewpoint @ robot.pose[:3, :3])
            covariance[:3, :3] += np.outer(error, error)
        return spatial_estimate(robot.pose, covariance, odom, self._scale_sigma)

    @property
    def scale_free(self) -> bool:
        return self._place_map.scale_free

    @property
    def _scale_sigma(self) -> float:
        return 0.0 if self.scale_free else self._context.configuration.wheels.distance_sigma

    def map(self) -> Map:
        ids, positions, covariances = self._place_map.landmarks()
        covariances += scale_covariance(positions, self._scale_sigma)
        return Map(self._context.map_time, ids, positions, covariances)

    def landmark_count(self) -> int:
        return len(self._place_map.confirmed())

    def tables(self) -> dict[str, Rows]:
        return self._place_map.columns() | self._recogniser.columns()

    def calibration(self) -> dict[str, float]:
        wheels = self._motion.wheel_calibration()
        wheels.pop("crab_deg", None)  # which is not learnt
        column, row = self._smoother.window.centre.tolist()
        return wheels | {"centre_column_px": column, "centre_row_px": row}

    def last_observations(self) -> FrameObservations | None:
        return self.front_end.last_observations(self._smoother.location)

    def inliers(self) -> Inliers | None:
        """None for the frame that begins the map."""
        if self._smoother.location is None and self._smoother.window.newest == 1:
            return None
        return self._loops.serials.applied(self.front_end.inliers(self._smoother.location))

    def keep_history(self) -> None:
        self._history = SmootherHistory(
            self._place_map, self._mapper, self._motion.robot_from_camera
        )

    def refine(self) -> Refined:
        assert self._history is not None
        cameras, bundle = self._history.refine()
        stamps = self._history.stamps
        poses = stamped_rows(stamps, self._motion.robot_poses(stamps, cameras))
        return Refined(poses, bundle.ids, bundle.positions)
