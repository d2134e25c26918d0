"""Follows the camera from frame to frame, and gives some of the frames to the window."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH, new_landmarks
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.estimation.omni.pose_solver import RayPoseSolution, solve_pose
from robot_runtime.estimation.omni_smoother.movement import (
    NO_STEP,
    UNSTEADY,
    CameraIncrement,
    SmootherMotion,
)
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.standstill import rotation_inliers
from robot_runtime.estimation.omni_smoother.wide_baseline import two_view_motion
from robot_runtime.estimation.omni_smoother.window import OmniWindow
from robot_runtime.geometry.sim3 import (
    IDENTITY,
    UncertainPose,
    between,
    chi_square,
    from_tangents,
    fused,
    rigid,
    to_tangents,
    with_covariance,
)
from robot_runtime.geometry.two_views import TwoViews

PLAUSIBLE = 5.0**2
NUDGE = np.array([0.5] * 3 + [1.5] * 3)  # per second: the most by which the view corrects `odom`


@dataclass(frozen=True, slots=True, eq=False)
class SmootherKeyframe:
    """`expected` and `seen` are its step from the keyframe before."""

    expected: CameraIncrement
    seen: UncertainPose
    new_window: bool  # it shares no landmark with those before, and begins a new window
    ids: Indices
    measurements: Matrix


@dataclass(frozen=True, slots=True, eq=False)
class Match:
    """How one frame's tracks held its pose."""

    known: Indices  # the tracks that are landmarks'
    ids: Indices  # of those
    tried: Indices  # the tracks among them that were given to the resection
    measurements: Matrix  # of all tracks
    centre: Vector
    found: RayPoseSolution


class OmniSmoother:
    """It begins with a keyframe that sees nothing. Landmarks are named from `first_id` on."""

    def __init__(self, movement: SmootherMotion, rejected: Counter[str], first_id: int = 0) -> None:
        self.movement, self._rejected, self._next_name = movement, rejected, first_id
        self.odom = movement.robot_from_camera  # the camera's pose that never jumps
        self.window = OmniWindow(0, self.odom, np.zeros(2), OMNI.centre_sigma_px**2 * np.eye(2))
        self._slips = 0  # frames in a row that contradict the wheels
        self._expected = NO_STEP  # since the newest keyframe
        self._seen = IDENTITY  # from there to the last frame that was seen
        self._unseen = IDENTITY  # from there on
        self._seconds = 0.0  # of the last advance
        self.match: Match | None = None  # of the last view, if that held the pose

    @property
    def offset(self) -> UncertainPose:
        """The camera now, from the newest keyframe."""
        return self._seen if self._unseen is IDENTITY else self._seen @ self._unseen

    @property
    def slipping(self) -> bool:
        """One frame may contradict the wheels only because its stamp is late."""
        return self._slips > 1

    def advance(self, time: float) -> None:
        self._seconds = min(max(time - self.movement.time, 0.0), 0.25)
        if (step := self.movement.advance(time)) is not NO_STEP:
            self._expected @= step
            self._unseen = step.motion if self._unseen is IDENTITY else self._unseen @ step.motion
            self.odom = rigid(self.odom @ step.motion.pose)

    def knows(self, tracks: Indices) -> bool:
        """Whether they are the window's. A few that outlast a blackout are more likely on
        something that has kept pace with the robot."""
        shared = int(np.isin(tracks, self.window.landmarks["track"]).sum())
        return shared >= max(
            PARAMETERS.min_inliers,
            PARAMETERS.keyframe_landmark_share
            / 2
            * len(tracks)
            * (self.movement.blind > PARAMETERS.blackout_s),
        )

    def span(self, two: TwoViews, before: Matrix, after: Matrix, least: float) -> bool:
        """The tracks have broken off, but these rays match the last frame that held the pose with
        this one. False if no robot could have moved so, or if the step is under `least`."""
        camera, expected = self.window.poses[-1] @ self._seen.pose, self._unseen
        length = float(np.linalg.norm(expected.pose[:3, 3]))
        seen = two_view_motion(two, before, after, self.window, camera, length)
        both = fused(expected, seen)
        if chi_square(expected, seen) > PLAUSIBLE or np.linalg.norm(both.pose[:3, 3]) < least:
            return False
        self._unseen = both
        return True

    def observe(
        self, tracks: Indices, measurements: Matrix
    ) -> tuple[bool, SmootherKeyframe | None]:
        """Whether the view holds the pose, and the keyframe that it has become, if any."""
        self.match = None
        if not self.knows(tracks):
            return False, self._begin(tracks, measurements)
        window, marks, newest = self.window, self.window.landmarks, self.window.poses[-1]
        _, rows, own = np.intersect1d(marks["track"], tracks, return_indices=True)
        depths = window.table[rows, INVERSE_DEPTH]
        known, ids = own, marks["id"][rows]
        stayed = rotation_inliers(
            marks["ray"][rows], measurements[own], depths, marks["sigma"][rows]
        )
        if stayed is not None:
            rows, own = rows[stayed], own[stayed]
        guess = with_covariance(
            newest @ self.offset.pose,
            self._unseen.covariance[:6, :6] + np.diag(PARAMETERS.prediction_sigmas) ** 2,
        )
        table = window.table[rows]
        found = solve_pose(table, marks["sigma"][rows], measurements[own], window.centre, guess)
        if found.inliers.sum() < max(PARAMETERS.min_inliers, len(rows) / 3):
            return False, self._begin(tracks, measurements)
        self.match = Match(known, ids, own, measurements, window.centre, found)
        self._follow(UncertainPose(between(newest, found.camera.pose), found.camera.covariance))
        rows, own = rows[found.inliers], own[found.inliers]
        turned = measurements[own, :3] @ self._seen.pose[:3, :3].T
        wide = (
            (marks["ray"][rows] * turned).sum(axis=1) < np.cos(PARAMETERS.keyframe_parallax_rad)
        ).mean() >= PARAMETERS.keyframe_parallax_share
        if not wide and len(rows) >= (
            PARAMETERS.keyframe_landmark_share
            if stayed is None
            else PARAMETERS.keyframe_landmark_share / 2
        ) * len(tracks):
            return True, None
        self._rejected.update(["points.outlier"] * int((~found.inliers).sum()))
        window.set_inverse_depths(rows, found.table[found.inliers, INVERSE_DEPTH])
        step = self._expected
        if self.slipping or (stayed is not None and not step.by_wheels):
            spread = np.diag(
                UNSTEADY if stayed is None else np.square(PARAMETERS.standstill_sigmas)
            )
            step = CameraIncrement(
                with_covariance(self._seen.pose, spread), False, step.turn_jacobian
            )
        return True, self._extend(step, rows, own, tracks, measurements)

    def _follow(self, seen: UncertainPose) -> None:
        correction = to_tangents(between(self.offset.pose, seen.pose))[:6]
        most = NUDGE * self._seconds
        self.odom = self.odom @ from_tangents(correction.clip(-most, most))
        self.movement.measure(between(self._seen.pose, seen.pose))
        self._seen, self._unseen, wheels = seen, IDENTITY, self._expected.motion
        slips, self._slips = self._slips, 0
        # Until the wheels have given the scale, the view cannot contradict them.
        if self._expected.by_wheels and self.window.metric:
            self._slips = slips + 1 if chi_square(wheels, seen) > PARAMETERS.slip_chi2 else 0
            self._rejected.update(["odometry.slipping"] * self.slipping)

    def _extend(
        self,
        step: CameraIncrement,
        rows: Indices,
        own: Indices,
        tracks: Indices,
        measurements: Matrix,
    ) -> SmootherKeyframe | None:
        window, pose = self.window, self.window.poses[-1] @ self._seen.pose
        wrong = window.add_keyframe(pose, step, rows, measurements[own])
        if wrong is None:
            self._rejected["filter.reset"] += 1
            return self._begin(tracks, measurements)
        self._rejected.update(["points.outlier"] * wrong)
        seen = window.relative(window.newest - 1, window.newest)
        if step.by_wheels:
            self.movement.learn(step, seen.pose)
        return self._keyframe(step, seen, False, tracks, measurements)

    def _begin(self, tracks: Indices, measurements: Matrix) -> SmootherKeyframe | None:
        if len(tracks) < PARAMETERS.min_inliers:
            return None
        old, offset = self.window, self.offset
        self.window = old.successor(offset.pose)
        self.movement.measure(None)
        return self._keyframe(
            CameraIncrement(offset, self._expected.by_wheels, np.zeros(3)),
            offset,
            True,
            tracks,
            measurements,
        )

    def _keyframe(
        self,
        expected: CameraIncrement,
        seen: UncertainPose,
        new_window: bool,
        tracks: Indices,
        measurements: Matrix,
    ) -> SmootherKeyframe:
        window, height = self.window, self.movement.robot_from_camera[2, 3]
        new = ~np.isin(tracks, window.landmarks["track"])
        rays, ids = measurements[new, :3], self._next_name + np.arange(new.sum())
        table = new_landmarks(window.poses[-1], rays, *inverse_depth_priors(rays, height))
        window.add_landmarks(table, ids, tracks[new], measurements[new])
        self._next_name += len(ids)
        self._expected, self._seen, self._unseen = NO_STEP, IDENTITY, IDENTITY
        rows = np.intersect1d(window.landmarks["track"], tracks, return_indices=True)[1]
        return SmootherKeyframe(
            expected, seen, new_window, window.landmarks["id"][rows], measurements
        )


def inverse_depth_priors(rays: Matrix, height: float) -> tuple[Vector, Vector]:
    """The inverse depths of new landmarks and their deviations, for a camera so high."""
    below = (rays[:, 2] < PARAMETERS.ground_ray_z) & (height >= PARAMETERS.min_camera_height_m)
    guesses = np.where(
        below, -rays[:, 2] / max(height, PARAMETERS.min_camera_height_m), PARAMETERS.inverse_depth
    )
    return guesses, np.where(
        below, PARAMETERS.ground_relative_sigma * guesses, PARAMETERS.inverse_depth_sigma
    )
