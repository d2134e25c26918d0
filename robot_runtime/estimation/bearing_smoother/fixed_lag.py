"""Remembers what a filter was given, in order to weigh it again."""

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
from robot_runtime.estimation.bearing_smoother.history import (
    JOLT,
    POSE,
    SKIPPED,
    STAMP,
    BearingHistory,
)
from robot_runtime.estimation.bearing_smoother.refinement import (
    PlanarLandmarks,
    PlanarRefinement,
    refine,
    unrefined,
)
from robot_runtime.estimation.bearing_smoother.reinitialisation import reinitialise
from robot_runtime.estimation.bearing_smoother.window import SolvedWindow
from robot_runtime.geometry.covariance import rotations

# Bounds on a window, and so on the memory and on the time of one repair.
MOST_FRAMES, MOST_OBSERVATIONS, MOST_WHEELS, MOST_LANDMARKS = 600, 5000, 30_000, 64
CHECKPOINTS = 6  # in a full window
# The filter fuses points as well as any smoother, so only a frame that shows a landmark of unsure
# depth is news. A repair waits for this many, and for this share of the frames in its window.
FEWEST_NEWS, NEWS_SHARE = 15, 0.1
ROBOT_CELLS = (BIAS_START + CAMERA_TERMS) // 2
HELD = np.diag([0.003, 0.003, 0.003]) ** 2  # motion in a frame whose wheels are not believed
CARRIED = np.diag([30.0, 30.0, 10.0]) ** 2
LONGEST_LIE = 100  # frames of false motion that the filter may take back


class FixedLagSmoother:
    """Call `note` after every frame, and `follow` at least every few seconds between frames."""

    def __init__(self, estimator: PlanarFilter) -> None:
        self.keeps_all_frames = False  # set it before the first frame, for `refine`
        self._filter, self._history = estimator, BearingHistory()
        self._first_pose = np.zeros(3)
        self._interrupted = math.inf
        self._checkpoints: deque[Checkpoint] = deque()
        self._news = 0  # since the last repair
        self.relinearisations = 0

    def attach(self, estimator: PlanarFilter) -> None:
        """Go on with a new filter."""
        self._filter = estimator
        estimator.robot.skipped = False
        self.restart_window()

    def add_frame(self, stamp: float, association: AssociationResult | None) -> None:
        """The filter has moved to this frame."""
        robot, can_repair = self._filter.robot, self._can_repair()
        if self.keeps_all_frames or can_repair or len(self._history.frames) or self._checkpoints:
            self._keep(stamp, association.used_observations() if association else None, can_repair)
        robot.jolted, robot.skipped, self._interrupted = None, False, math.inf
        self._filter.landmarks.merged.clear()

    def _keep(self, stamp: float, used: BearingObservations | None, can_repair: bool) -> None:
        history, robot, merged = self._history, self._filter.robot, self._filter.landmarks.merged
        history.add_wheels(robot.path.rows)
        pose = self._filter.state.mean[:3]
        finite = math.isfinite(pose.sum())
        if not finite:  # the filter has broken down, and will be replaced
            pose, used = np.zeros(3), None
        if not len(history.frames):
            self._first_pose = pose.copy()
        frame = history.add_frame(stamp, pose, used)
        for ended, kept in merged:
            history.rename(ended, kept)
        if robot.jolted is not None:
            map_from_robot = rotations(pose[2])
            frame[JOLT:] = (map_from_robot.T @ robot.jolted @ map_from_robot).ravel()
        if robot.skipped:
            self._disown_wheels()
        if self._interrupted <= stamp:
            frames = history.frames.rows
            frames[np.searchsorted(frames[:, STAMP], self._interrupted), JOLT:] += CARRIED.ravel()
        if finite and can_repair:
            with np.errstate(all="ignore"):  # a result that is not finite is dropped
                self._look_back(used)
        else:
            self.restart_window()
        self._forget()

    def add_odometry(self) -> None:
        """Take the wheels' path before it forgets."""
        self._history.add_wheels(self._filter.robot.path.rows)
        self._forget()

    def break_odometry(self, stamp: float) -> None:
        """The wheels do not connect the frame of this stamp, now or past, to the one before."""
        self._interrupted = stamp
        self.restart_window()

    def restart_window(self) -> None:
        """The filter has been changed by more than frames and wheels."""
        self._checkpoints.clear()

    def refine(
        self, start: Matrix | None = None, priors: PlanarLandmarks | None = None
    ) -> PlanarRefinement:
        """Smooth all the frames that are kept. The filter stays as it is.

        `start` has a first guess at each frame's x, y and yaw, in place of the live one. `priors`
        are the landmarks of a loaded map, whose frame the result then has.
        """
        history = self._history
        history.add_wheels(self._filter.robot.path.rows)
        nothing = np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 2, 2))
        if not len(history.frames):
            return PlanarRefinement(np.zeros((0, 4)), nothing)
        if start is None:  # repairs may have moved the first pose, which is to hold the frame
            poses = history.frames.rows[:, POSE:JOLT]
            start = moved_rigidly(poses, poses[0], self._first_pose)
        with np.errstate(all="ignore"):
            with contextlib.suppress(np.linalg.LinAlgError):
                refinement = refine(history, self._filter, start, priors)
                if np.isfinite(refinement.track).all():
                    return refinement
            return unrefined(history, self._filter, start, "absurd stamps or speeds overflowed it")

    def _can_repair(self) -> bool:
        """Whether the filter holds the robot and a few landmarks of its own, and nothing else."""
        state, records = self._filter.state, self._filter.landmarks.records
        if self._filter.sensor.sees_edges:  # among dozens of lines the filter is as good
            return False
        if len(records) > MOST_LANDMARKS or (records["map_row"] != NOT_IN_MAP).any():
            return False
        anchors = {*self._filter.landmarks.anchors.tolist()} - {NO_ANCHOR}
        return bool(np.count_nonzero(state.kinds) == ROBOT_CELLS + len(records) + len(anchors))

    def _look_back(self, used: BearingObservations | None) -> None:
        history, checkpoints, landmarks = self._history, self._checkpoints, self._filter.landmarks
        if used is not None and len(used.bearings):
            self._news += not landmarks.records["frames_unseen"][
                landmarks.anchors != NO_ANCHOR
            ].all()
        frames = history.count - checkpoints[0].frame if checkpoints else 0
        if checkpoints and self._news >= max(FEWEST_NEWS, NEWS_SHARE * frames):
            self._news = 0
            self._repair()
        if not checkpoints or self._fill(checkpoints[-1]) > 1 / CHECKPOINTS:
            checkpoints.append(Checkpoint.of(self._filter, history.count - 1, history.sizes()))

    def _repair(self) -> None:
        ids = self._filter.landmarks.records["id"]
        try:
            window = SolvedWindow(self._filter, self._history, self._checkpoints[0])
            belief = window.conclude(ids) if window.explains(ids) else None
        except np.linalg.LinAlgError:
            belief = None
        if belief is None or not np.isfinite(belief.joint).all():
            self._filter.rejected["smoother.refuted"] += 1
            self.restart_window()
            return
        reinitialise(self._filter, belief)
        self.relinearisations += 1

    def _fill(self, checkpoint: Checkpoint) -> float:
        """How full the window from this checkpoint is."""
        now, then = self._history.sizes(), checkpoint.sizes
        return max(
            (now[0] - then[0]) / MOST_FRAMES,
            (now[1] - then[1]) / MOST_OBSERVATIONS,
            (now[2] - then[2]) / MOST_WHEELS,
        )

    def _forget(self) -> None:
        history, checkpoints = self._history, self._checkpoints
        while checkpoints and self._fill(checkpoints[0]) > 1:
            checkpoints.popleft()
        needed = checkpoints[0].frame if checkpoints else history.count
        if not self.keeps_all_frames and (needed > history.dropped or not checkpoints):
            history.forget_before(needed)

    def _disown_wheels(self) -> None:
        """A filter that starts to hold its pose may go back to an earlier one: find which."""
        frames = self._history.frames.rows[-LONGEST_LIE:]
        gaps = np.abs(frames[:-1, POSE:JOLT] - frames[-1, POSE:JOLT]).sum(axis=1)[::-1]
        false = frames[-1 - (int(gaps.argmin()) if len(gaps) else 0) :]
        false[:, SKIPPED], false[:, POSE:JOLT] = 1.0, frames[-1, POSE:JOLT].copy()
        false[:, JOLT:] += HELD.ravel()
