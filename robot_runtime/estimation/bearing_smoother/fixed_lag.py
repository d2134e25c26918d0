"""Records what a filter was given, and relinearises the last frames for it from time to time."""

import contextlib
import math
from collections import deque

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_START, CAMERA_TERMS
from robot_runtime.estimation.bearing_ekf.landmarks import NOT_IN_MAP
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter
from robot_runtime.estimation.bearing_smoother.checkpoint import Checkpoint
from robot_runtime.estimation.bearing_smoother.gauge import moved_rigidly
from robot_runtime.estimation.bearing_smoother.history import POSE, BearingHistory
from robot_runtime.estimation.bearing_smoother.idle import IdleSmoother
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.bearing_smoother.refinement import (
    NO_LANDMARKS,
    PlanarLandmarks,
    PlanarRefinement,
    refine,
    unrefined,
)
from robot_runtime.estimation.bearing_smoother.reinitialisation import reinitialise
from robot_runtime.estimation.bearing_smoother.window import SolvedWindow
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.geometry.covariance import rotations

_ROBOT_CELLS = (BIAS_START + CAMERA_TERMS) // 2


class FixedLagSmoother(IdleSmoother):
    """A smoother beside a planar filter.

    Call `add_frame` after every frame, and `add_odometry` every few seconds between frames.
    """

    def __init__(self, estimator: PlanarFilter) -> None:
        super().__init__(estimator)
        self.keeps_all_frames = False  # set it before the first frame, for `refine`
        # Among dozens of lines the filter alone is as good.
        self.relinearises = not estimator.sensor.sees_edges
        self.relinearisations = 0
        self.history = BearingHistory()
        self.checkpoints: deque[Checkpoint] = deque()  # the window starts at the first
        self._first_pose = np.zeros(3)
        self._odometry_broken_at = math.inf
        self._nonlinear_frames = 0  # since the last relinearisation

    def add_frame(self, stamp: float, association: AssociationResult | None) -> None:
        """Record the frame to which the filter has just moved, and relinearise if that is due."""
        active = self.relinearises and self._filter_is_self_contained()
        if self.keeps_all_frames or active or len(self.history.frames) or self.checkpoints:
            used = association.used_observations() if association else None
            if self._record(stamp, used) and active:
                self._advance_window(used)
            else:
                self.restart_window()
            self._forget()
        super().add_frame(stamp, association)
        self._odometry_broken_at = math.inf

    def add_odometry(self) -> None:
        """Copy the odometry before its buffer drops it."""
        self.history.add_odometry(self._filter.robot.odometry.rows)
        self._forget()

    def break_odometry(self, stamp: float) -> None:
        """The wheels do not connect the frame of this stamp, now or past, to the one before."""
        self._odometry_broken_at = stamp
        self.restart_window()

    def restart_window(self) -> None:
        """The filter has been changed by something other than frames and odometry."""
        self.checkpoints.clear()

    def refine(
        self, start: Matrix | None = None, priors: PlanarLandmarks | None = None
    ) -> PlanarRefinement:
        """Smooth all the frames that are kept. The filter stays as it is.

        `start` has a first guess at each frame's x, y and yaw, in place of the live one. `priors`
        are the landmarks of a loaded map, whose frame the result then has.
        """
        history = self.history
        history.add_odometry(self._filter.robot.odometry.rows)
        if not len(history.frames):
            return PlanarRefinement(np.zeros((0, 4)), NO_LANDMARKS)
        if start is None:  # relinearising may have moved the first pose, which defines the frame
            poses = history.frames.rows[:, POSE]
            start = moved_rigidly(poses, poses[0], self._first_pose)
        with np.errstate(all="ignore"):
            with contextlib.suppress(np.linalg.LinAlgError):
                refinement = refine(history, self._filter, start, priors)
                if np.isfinite(refinement.track).all():
                    return refinement
            return unrefined(history, self._filter, start, "absurd stamps or speeds overflowed it")

    def _filter_is_self_contained(self) -> bool:
        """Whether the state holds the robot and a few landmarks of its own, and nothing else."""
        landmarks = self._filter.landmarks
        count = len(landmarks.records)
        if count > PARAMETERS.max_window_landmarks:
            return False
        if landmarks.records["map_row"].tolist().count(NOT_IN_MAP) < count:
            return False
        anchors = {*landmarks.anchors.tolist()} - {NO_ANCHOR}
        cells = np.count_nonzero(self._filter.state.kinds)
        return bool(cells == _ROBOT_CELLS + count + len(anchors))

    def _record(self, stamp: float, used: BearingObservations | None) -> bool:
        """Add a frame to the history. Returns false if the filter has broken down."""
        history, robot = self.history, self._filter.robot
        pose = self._filter.state.mean[:3]
        finite = math.isfinite(sum(pose.tolist()))
        if not finite:
            pose = np.zeros(3)
        if not len(history.frames):
            self._first_pose = pose.copy()
        history.add_odometry(robot.odometry.rows)
        history.add_frame(stamp, pose, used if finite else None)
        for merged_id, kept_id in self._filter.landmarks.merged:
            history.merge(merged_id, kept_id)
        if robot.added_noise is not None:
            map_from_robot = rotations(pose[YAW])
            history.add_noise(map_from_robot.T @ robot.added_noise @ map_from_robot)
        if robot.skipped:
            history.skip_odometry()
        if self._odometry_broken_at <= stamp:
            history.add_noise(np.diag(PARAMETERS.kidnap_sigmas) ** 2, self._odometry_broken_at)
        return finite

    def _advance_window(self, used: BearingObservations | None) -> None:
        checkpoints, landmarks = self.checkpoints, self._filter.landmarks
        if used is not None and len(used.bearings):
            unseen, anchors = (
                landmarks.records["frames_unseen"].tolist(),
                landmarks.anchors.tolist(),
            )
            if any(anchors[row] != NO_ANCHOR for row, frames in enumerate(unseen) if not frames):
                self._nonlinear_frames += 1
        if checkpoints:
            share = PARAMETERS.min_nonlinear_share * (self.history.count - checkpoints[0].frame)
            if self._nonlinear_frames >= max(PARAMETERS.min_nonlinear_frames, share):
                self._nonlinear_frames = 0
                with np.errstate(all="ignore"):  # a result that is not finite is dropped
                    self._relinearise()
        spacing = 1 / PARAMETERS.checkpoints_per_window
        if not checkpoints or self._fullness(checkpoints[-1]) > spacing:
            with np.errstate(all="ignore"):
                checkpoints.append(Checkpoint.of(self._filter, self.history.totals()))

    def _relinearise(self) -> None:
        ids = self._filter.landmarks.records["id"]
        try:
            window = SolvedWindow(self._filter, self.history, self.checkpoints[0])
            marginal = window.marginalise(ids) if window.explains(ids) else None
        except np.linalg.LinAlgError:
            marginal = None
        if marginal is None or not np.isfinite(marginal.covariance).all():
            self._filter.rejected["smoother.refuted"] += 1
            self.restart_window()
            return
        reinitialise(self._filter, marginal)
        self.relinearisations += 1

    def _fullness(self, checkpoint: Checkpoint) -> float:
        """The size of the window from this checkpoint, as a share of the largest."""
        history, then = self.history, checkpoint.totals
        return max(
            (history.frames.added - then.frames) / PARAMETERS.max_window_frames,
            (history.observations.added - then.observations) / PARAMETERS.max_window_observations,
            (history.odometry.added - then.odometry) / PARAMETERS.max_window_odometry_rows,
        )

    def _forget(self) -> None:
        history, checkpoints = self.history, self.checkpoints
        while checkpoints and self._fullness(checkpoints[0]) > 1:
            checkpoints.popleft()
        needed = checkpoints[0].frame if checkpoints else history.count
        if not self.keeps_all_frames and (needed > history.first_frame or not checkpoints):
            history.forget_before(needed)
