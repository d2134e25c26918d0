"""Locates each frame against the window's landmarks, and gives the keyframes to the window."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.motion.model import NO_MOTION, Increment
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH, new_landmarks
from robot_runtime.estimation.omni.measurements import RAY, TrackMeasurements
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.estimation.omni.pose_solver import LocatedTracks, solve_pose
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.standstill import rotation_inliers
from robot_runtime.estimation.omni_smoother.wheel_calibration import HeadingCalibrator
from robot_runtime.estimation.omni_smoother.wide_baseline import two_view_motion
from robot_runtime.estimation.omni_smoother.window import OmniWindow
from robot_runtime.geometry.arrays import are_among
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.sim3 import (
    IDENTITY,
    UncertainPose,
    between,
    chi_square,
    fused,
    rigid,
    with_covariance,
)
from robot_runtime.geometry.two_views import TwoViews


@dataclass(frozen=True, slots=True, eq=False)
class SmootherKeyframe:
    """A keyframe, with its pose from the keyframe before."""

    predicted: Increment
    estimated: UncertainPose
    new_window: bool  # it shares no landmark with the keyframes before
    landmark_ids: Indices
    measurements: Matrix


@dataclass(frozen=True, slots=True, eq=False)
class SmootherLocation(LocatedTracks):
    """A frame's pose in the window."""

    landmark_rows: Indices  # of the inliers, in the window
    standstill: bool  # the camera has only rotated since the newest keyframe


class OmniSmoother:
    """The first keyframe is the start, and observes nothing. Landmark ids rise from `first_id`."""

    def __init__(self, motion: CameraMotion, rejected: Counter[str], first_id: int = 0) -> None:
        self.odom_from_camera = motion.robot_from_camera  # never jumps
        centre_covariance = OMNI.centre_sigma_px**2 * np.eye(2)
        self.window = OmniWindow(0, motion.robot_from_camera, np.zeros(2), centre_covariance)
        self.calibrator = HeadingCalibrator(motion.model.slip)
        self.location: SmootherLocation | None = None  # of the last frame with tracks
        self._motion = motion
        self._rejected = rejected
        self.next_id = first_id
        self._located = IDENTITY  # the last located frame, from the newest keyframe
        self._predicted = IDENTITY  # the camera now, from that frame
        self._frame_period_s = 0.0
        self._contradictions = 0  # frames in a row that contradict the odometry
        self._ending = False  # the next frame begins a new window

    @property
    def offset(self) -> UncertainPose:
        """The camera now, from the newest keyframe. It is IDENTITY at a keyframe."""
        return self._located if self._predicted is IDENTITY else self._located @ self._predicted

    @property
    def slipping(self) -> bool:
        """A single frame may contradict the odometry only because its stamp is late."""
        return self.location is not None and self._contradictions > 1

    def forecast(self, time: float) -> UncertainPose:
        """The camera's motion from the last frame on."""
        return self._uncertain(self._motion.forecast(time))

    def advance(self, stamp: float) -> None:
        before = self._motion.time
        step = self._uncertain(self._motion.advance(stamp))
        self._frame_period_s = min(self._motion.time - before, PARAMETERS.odom_correction_s)
        if step is not IDENTITY:
            self._predicted = step if self._predicted is IDENTITY else self._predicted @ step
            self.odom_from_camera = rigid(self.odom_from_camera @ step.pose)

    def remount(self, stamp: float, twist: float) -> None:
        """The camera has turned on the robot, whose odom pose must not jump."""
        odom_from_robot = self.odom_from_camera @ self._motion.camera_from_robot
        self._motion.remount(stamp, twist)
        self.odom_from_camera = odom_from_robot @ self._motion.robot_from_camera

    def end_window(self) -> None:
        """The next frame is located, and then begins a window with a scale of its own."""
        self._ending = True

    def continues(self, tracks: TrackMeasurements) -> bool:
        """Whether enough of the tracks are the window's."""
        needed: float = PARAMETERS.min_inliers
        if self._motion.blind_s > PARAMETERS.blackout_s:
            needed = max(needed, PARAMETERS.keyframe_landmark_share / 2 * len(tracks.ids))
        return bool(are_among(tracks.ids, self.window.landmarks["track"]).sum() >= needed)

    def bridge(self, views: TwoViews, before: Matrix, after: Matrix, min_length: float) -> bool:
        """The tracks have broken, but these rays match the last located frame with this one.
        Their motion is fused with the prediction, unless it is implausible or too short."""
        predicted = self._predicted
        window_from_first = self.window.poses[-1] @ self._located.pose
        length = float(np.linalg.norm(predicted.pose[:3, 3]))
        measured = two_view_motion(views, before, after, self.window, window_from_first, length)
        motion = fused(predicted, measured)
        plausible = chi_square(predicted, measured) <= PARAMETERS.two_view_chi2
        if not plausible or np.linalg.norm(motion.pose[:3, 3]) < min_length:
            return False
        self._predicted = motion
        return True

    def update(self, stamp: float, tracks: TrackMeasurements) -> SmootherKeyframe | None:
        """Locate a frame, which sets `location`. Returns the keyframe that it becomes, if any."""
        self.location = None
        if len(tracks.ids) < PARAMETERS.min_inliers:
            return None
        if self.continues(tracks):
            self.location = self._locate(tracks)
        if self.location is None:
            return self._start_window(stamp, tracks)
        self._accept(self.location.solution.camera)
        if self._ending:
            return self._start_window(stamp, tracks)
        if not self._needs_keyframe(self.location, tracks):
            return None
        return self._extend_window(stamp, self.location, tracks)

    def _uncertain(self, increment: Increment) -> UncertainPose:
        if increment is NO_MOTION:
            return IDENTITY
        return with_covariance(increment.pose, self.calibrator.widened(increment).covariance)

    def _locate(self, tracks: TrackMeasurements) -> SmootherLocation | None:
        window = self.window
        rows, track_rows = self._tracked(tracks)
        landmarks, table = window.landmarks.take(rows), window.table[rows]
        measurements = tracks.measurements[track_rows]
        sigmas = landmarks["sigma"]
        static = rotation_inliers(landmarks["ray"], measurements, table[:, INVERSE_DEPTH], sigmas)
        used = np.arange(len(rows)) if static is None else np.flatnonzero(static)
        covariance = self._predicted.covariance[:6, :6] + np.diag(PARAMETERS.prediction_sigmas) ** 2
        prior = with_covariance(window.poses[-1] @ self.offset.pose, covariance)
        solution = solve_pose(table[used], sigmas[used], measurements[used], window.centre, prior)
        inliers = used[solution.inliers]
        if len(inliers) < max(PARAMETERS.min_inliers, len(used) / 3):
            return None
        return SmootherLocation(
            solution,
            track_rows,
            landmarks["id"],
            inliers,
            window.centre,
            rows[inliers],
            static is not None,
        )

    def _accept(self, window_from_camera: UncertainPose) -> None:
        """Replace the prediction by the located pose, and compare that with the odometry."""
        pose = between(self.window.poses[-1], window_from_camera.pose)
        limits = np.multiply(PARAMETERS.odom_correction_rates, self._frame_period_s)
        correction = local(self.offset.pose, pose).clip(-limits, limits)
        self.odom_from_camera = retract(self.odom_from_camera, correction)
        self._motion.measure(between(self._located.pose, pose))
        self._located = UncertainPose(pose, window_from_camera.covariance)
        self._predicted = IDENTITY
        odometry = self._motion.since_keyframe()
        # Until odometry has given the window its scale, the camera cannot contradict it.
        comparable = odometry.metric and self.window.metric
        if (
            comparable
            and chi_square(self._uncertain(odometry), self._located) > PARAMETERS.slip_chi2
        ):
            self._contradictions += 1
        else:
            self._contradictions = 0
        if self.slipping:
            self._rejected["odometry.slipping"] += 1

    def _needs_keyframe(self, location: SmootherLocation, tracks: TrackMeasurements) -> bool:
        rays = tracks.measurements[location.track_rows[location.inliers], RAY]
        keyframe_rays = self.window.landmarks["ray"][location.landmark_rows]
        cosines = (keyframe_rays * (rays @ self._located.pose[:3, :3].T)).sum(axis=1)
        parallax_share = (cosines < np.cos(PARAMETERS.keyframe_parallax_rad)).mean()
        needed = PARAMETERS.keyframe_landmark_share * len(tracks.ids)
        if location.standstill:
            needed /= 2
        return bool(parallax_share >= PARAMETERS.keyframe_parallax_share or len(rays) < needed)

    def _edge(self, odometry: Increment, standstill: bool) -> Increment:
        """The edge to a new keyframe: the motion model's, unless the camera overrules it."""
        if not (self.slipping or (standstill and not odometry.metric)):
            return self.calibrator.widened(odometry)
        sigmas = PARAMETERS.standstill_sigmas if standstill else MOTION.velocity_sigmas
        return Increment(self._located.pose, np.diag(sigmas) ** 2, source="velocity")

    def _extend_window(
        self, stamp: float, location: SmootherLocation, tracks: TrackMeasurements
    ) -> SmootherKeyframe:
        window, solution = self.window, location.solution
        self._count_outliers(int((~solution.inliers).sum()))
        rows = location.landmark_rows
        window.set_inverse_depths(rows, solution.table[solution.inliers, INVERSE_DEPTH])
        odometry = self._motion.since_keyframe()
        edge = self._edge(odometry, location.standstill)
        measurements = tracks.measurements[location.track_rows[location.inliers]]
        outliers = window.add_keyframe(solution.camera.pose, edge, rows, measurements)
        if outliers is None:
            self._rejected["filter.reset"] += 1
            return self._start_window(stamp, tracks)
        self._count_outliers(outliers)
        estimated = window.relative(window.newest - 1, window.newest)
        if edge.source == "wheels":
            self.calibrator.update(odometry, estimated.pose)
        ids = self._finish_keyframe(stamp, tracks)
        return SmootherKeyframe(edge, estimated, False, ids, tracks.measurements)

    def _start_window(self, stamp: float, tracks: TrackMeasurements) -> SmootherKeyframe:
        offset = self.offset
        source = self._motion.since_keyframe().source
        predicted = Increment(offset.pose, offset.covariance[:6, :6], source=source)
        self.window = self.window.successor(offset.pose)
        self._ending = False
        ids = self._finish_keyframe(stamp, tracks)
        return SmootherKeyframe(predicted, offset, True, ids, tracks.measurements)

    def _finish_keyframe(self, stamp: float, tracks: TrackMeasurements) -> Indices:
        """Give each free track a landmark. Returns the landmark ids of all tracks."""
        window = self.window
        new = tracks[~are_among(tracks.ids, window.landmarks["track"])]
        rays = new.measurements[:, RAY]
        priors = inverse_depth_priors(rays, self._motion.robot_from_camera[2, 3])
        ids = self.next_id + np.arange(len(rays))
        window.add_landmarks(new_landmarks(window.poses[-1], rays, *priors), ids, new)
        self.next_id += len(ids)
        self._motion.restart(stamp, self.calibrator.applied)
        self._located = self._predicted = IDENTITY
        return np.asarray(window.landmarks["id"][self._tracked(tracks)[0]])

    def _tracked(self, tracks: TrackMeasurements) -> tuple[Indices, Indices]:
        """The rows of the landmarks that have one of the tracks, and the tracks' rows, rising."""
        track_rows = tracks.rows_of(self.window.landmarks["track"])
        rows = np.argsort(track_rows, kind="stable")[np.count_nonzero(track_rows < 0) :]
        return rows, track_rows[rows]

    def _count_outliers(self, count: int) -> None:
        if count:
            self._rejected["points.outlier"] += count


def inverse_depth_priors(rays: Matrix, camera_height: float) -> tuple[Vector, Vector]:
    """The means and sigmas for new landmarks along these rays."""
    lowest = PARAMETERS.min_camera_height_m
    on_ground = (rays[:, 2] < PARAMETERS.ground_ray_z) & (camera_height >= lowest)
    means = np.where(on_ground, -rays[:, 2] / max(camera_height, lowest), PARAMETERS.inverse_depth)
    ground_sigmas = PARAMETERS.ground_relative_sigma * means
    return means, np.where(on_ground, ground_sigmas, PARAMETERS.inverse_depth_sigma)
