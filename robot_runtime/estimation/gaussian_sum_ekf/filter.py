"""Lemaire and Lacroix's filter: its step, and the life of a point from candidate to landmark."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf import gauge
from robot_runtime.estimation.gaussian_sum_ekf.gaussian_sum import (
    CANDIDATE,
    new_candidates,
    update_candidates,
)
from robot_runtime.estimation.gaussian_sum_ekf.observation import RHO
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    CALIBRATION_WALK,
    POSE_SLOTS,
    OmniEkfState,
    OmniSlotObservations,
    pose_columns,
)
from robot_runtime.estimation.gaussian_sum_ekf.update import update
from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.omni.landmarks import RayObservations, new_landmarks
from robot_runtime.estimation.omni.measurements import (
    PIXEL_SIGMA,
    TrackMeasurements,
    corrected_rays,
)
from robot_runtime.estimation.omni.pose_solver import LocatedTracks, solve_pose
from robot_runtime.geometry.arrays import are_among, joined, lengths
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se3 import local
from robot_runtime.geometry.sim3 import with_covariance

Descriptors = NDArray[np.uint8]
POINT = np.dtype(
    [("id", np.int64), ("ray", np.float64, 3), ("inverse_depth", np.float64), ("sigma", np.float64)]
)


@dataclass(frozen=True, slots=True, eq=False)
class EkfLocation(LocatedTracks):
    """A frame's pose from the filter's newest."""

    knows_length: bool  # enough inliers have a depth to judge the odometry

    @property
    def contradicts_odometry(self) -> bool:
        return self.knows_length and self.solution.prior_chi2 > PARAMETERS.slip_chi2


class GaussianSumFilter:
    """An EKF whose new points wait outside the state, as candidates, until their depth is clear.

    `retire` is called with the slots of landmarks that are about to leave with a known depth.
    """

    def __init__(
        self, pose: Matrix, rejected: Counter[str], retire: Callable[[Indices], None], next_id: int
    ) -> None:
        self.state = OmniEkfState(PARAMETERS.max_landmarks, pose)
        self.candidates: Rows = np.zeros(0, CANDIDATE)
        self.steps = 0  # the number of the newest pose, whose slot is this modulo POSE_SLOTS
        self.fused: list[RayObservations] = []  # in the last step, by pose number and landmark id
        self._restarted_at = 0
        self._rejected = rejected
        self._retire = retire
        self.next_id = next_id

    def tracked(self) -> Indices:
        """The slots of the landmarks that have a track."""
        return np.flatnonzero(self.state.landmarks["track"] >= 0)

    def has_pose(self, step: int) -> bool:
        """Whether the pose of this step is still in the state."""
        return step > max(self.steps - POSE_SLOTS, self._restarted_at)

    def points(self, slots: Indices, step: int) -> Rows:
        """These landmarks in the frame of a step's pose."""
        state = self.state
        camera = state.mean.poses[step % POSE_SLOTS]
        directions = state.directions(state.mean, slots, camera[:3, 3])
        length = lengths(directions)
        points = np.zeros(len(slots), POINT)
        points["id"] = state.landmarks["id"][slots]
        points["ray"] = directions @ camera[:3, :3] / length[:, None]
        points["inverse_depth"] = state.mean.points[slots, RHO] / length
        points["sigma"] = state.inverse_depth_sigmas()[slots] / length**2
        return points

    def locate(self, increment: Increment, tracks: TrackMeasurements) -> EkfLocation | None:
        """The camera's motion since the newest pose, with the landmarks held. Nothing changes."""
        state = self.state
        rows = tracks.rows_of(state.landmarks["track"])
        slots = np.flatnonzero(rows >= 0)
        if len(slots) < PARAMETERS.min_inliers:
            return None
        points = self.points(slots, self.steps)
        table = new_landmarks(np.eye(4), points["ray"], points["inverse_depth"])
        prior = with_covariance(increment.pose, state.increment_covariance(increment))
        measurements = tracks.measurements[rows[slots]]
        solution = solve_pose(table, points["sigma"], measurements, state.centre, prior)
        if solution.inliers.sum() < max(PARAMETERS.min_inliers, len(slots) / 3):
            return None
        known = points["sigma"] < PARAMETERS.depth_relative_sigma * points["inverse_depth"]
        knows_length = (known & solution.inliers).sum() >= PARAMETERS.slip_min_depths
        inliers = np.flatnonzero(solution.inliers)
        few = len(inliers) < PARAMETERS.min_contradicting_share * len(self.tracked())
        if few and not knows_length and solution.prior_chi2 > PARAMETERS.slip_chi2:
            return None
        return EkfLocation(
            solution, rows[slots], points["id"], inliers, state.centre, bool(knows_length)
        )

    def step(
        self,
        increment: Increment,
        located: Matrix | None,
        tracks: TrackMeasurements,
        descriptors: Descriptors,
    ) -> None:
        """Add a pose at the end of `increment`, and fuse its tracks. `located` is by `locate`."""
        self.fused = []
        self._predict(increment)
        self._end_tracks(tracks)
        correction = np.zeros(6) if located is None else local(increment.pose, located)
        self._update_landmarks(tracks, descriptors, correction)
        self._update_candidates(tracks, descriptors)
        self.start_landmarks(tracks, descriptors)

    def start_landmarks(self, tracks: TrackMeasurements, descriptors: Descriptors) -> None:
        """From the tracks of the newest pose that are free."""
        self._start_candidates(tracks, descriptors)
        if len(self.tracked()) < PARAMETERS.min_tracked:
            self._initialise_undelayed(tracks, descriptors)

    def restart(self, pose: Matrix, diverged: bool) -> None:
        """Begin at another pose, with no points. A filter that has diverged keeps nothing."""
        state = OmniEkfState(PARAMETERS.max_landmarks, pose, self.steps % POSE_SLOTS)
        if not diverged:
            self._release(np.flatnonzero(self.state.landmarks["id"] >= 0))
            state.mean.calibration[:] = self.state.mean.calibration
            state.calibration_covariance[:] = self.state.calibration_covariance
        self.state = state
        self.candidates = self.candidates[:0]
        self.fused = []
        self._restarted_at = self.steps

    def rebase(self) -> None:
        """End a submap: the untracked landmarks leave, and errors become relative to the pose."""
        self._release(self._untracked())
        gauge.rebase(self.state)

    def _untracked(self) -> Indices:
        landmarks = self.state.landmarks
        return np.flatnonzero((landmarks["id"] >= 0) & (landmarks["track"] < 0))

    def _with_depth(self, slots: Indices) -> Indices:
        return slots[are_among(slots, self.state.with_depth())]

    def _predict(self, increment: Increment) -> None:
        state = self.state
        metres = lengths(increment.pose[:3, 3])
        by_scale = gauge.nullspace(state, state.mean, state.pose[:3, 3])[:, gauge.SCALE]
        state.widen(by_scale, PARAMETERS.scale_drift**2 * float(metres))
        state.calibration_covariance[:] += np.diag(CALIBRATION_WALK**2 * metres)
        state.predict(increment)
        self.steps += 1

    def _end_tracks(self, tracks: TrackMeasurements) -> None:
        """A landmark whose track has ended stays only if it has a depth, and no close neighbour
        that was observed more often."""
        state = self.state
        landmarks = state.landmarks
        tracked = self.tracked()
        ended = tracked[tracks.rows_of(landmarks["track"][tracked]) < 0]
        landmarks["track"][ended] = -1
        kept = self._with_depth(self._untracked())
        kept = kept[np.argsort(-landmarks["observations"][kept], kind="stable")]
        positions = state.positions(kept)[0]
        close = lengths(positions[:, None] - positions) < PARAMETERS.landmark_spacing_m
        crowded = np.tril(close, -1).any(axis=1)
        state.marginalise(np.append(ended[~are_among(ended, kept)], kept[crowded]))

    def _update_landmarks(
        self, tracks: TrackMeasurements, descriptors: Descriptors, correction: Vector
    ) -> None:
        """`correction` leads from the predicted pose to the first linearisation point."""
        state = self.state
        landmarks = state.landmarks
        slots = self.tracked()
        if not len(slots):
            return
        step = np.zeros(state.size)
        step[pose_columns(state.newest)] = (correction.reshape(2, 3) @ state.pose[:3, :3].T).ravel()
        rows = tracks.rows_of(landmarks["track"][slots])
        poses = np.full(len(slots), state.newest)
        chi2 = self._fuse(OmniSlotObservations(poses, slots, tracks.measurements[rows]), step)
        inliers = chi2 <= PARAMETERS.inlier_chi2
        landmarks["descriptor"][slots[inliers]] = descriptors[rows[inliers]]
        landmarks["outliers"][slots] = np.where(inliers, 0, landmarks["outliers"][slots] + 1)
        failing = landmarks["outliers"][slots] >= PARAMETERS.max_outliers
        behind = state.mean.points[slots, RHO] < -3 * state.inverse_depth_sigmas()[slots]
        self._discard(slots[(chi2 > PARAMETERS.false_landmark_chi2) | failing | behind])

    def _update_candidates(self, tracks: TrackMeasurements, descriptors: Descriptors) -> None:
        rows = tracks.rows_of(self.candidates["track"])
        candidates = self.candidates.compress(rows >= 0)
        rows = rows[rows >= 0]
        outcomes = update_candidates(candidates, self.state, tracks[rows])
        if outcomes.rejected.any():
            self._rejected["point.no_depth"] += int(outcomes.rejected.sum())
        room = min(PARAMETERS.max_tracked - len(self.tracked()), PARAMETERS.max_new)
        chosen = np.flatnonzero(outcomes.ready)[:room]
        oldest = (self.state.newest + 1) % POSE_SLOTS
        waiting = ~outcomes.rejected & (candidates["first"] != oldest)
        waiting[chosen] = False
        self.candidates = candidates.compress(waiting)
        if len(chosen):
            self._initialise(candidates[chosen], descriptors[rows[chosen]])

    def _start_candidates(self, tracks: TrackMeasurements, descriptors: Descriptors) -> None:
        known = np.append(self.state.landmarks["track"], self.candidates["track"])
        new = np.flatnonzero(~are_among(tracks.ids, known))
        new = new[~self._reacquire(tracks[new], descriptors[new])]
        self.candidates = joined(self.candidates, new_candidates(tracks[new], self.state.newest))

    def _reacquire(self, new: TrackMeasurements, descriptors: Descriptors) -> Flags:
        """Give untracked landmarks the new tracks that match them. Returns the tracks taken."""
        landmarks = self.state.landmarks
        untracked = self._untracked()
        rays = corrected_rays(new.measurements, self.state.centre)
        angles = lengths(self.points(untracked, self.steps)["ray"][:, None] - rays)
        taken = np.zeros(len(new.ids), bool)
        for index, row in np.argwhere(angles < PARAMETERS.reacquire_angle_rad).tolist():
            slot = untracked[index]
            distance = lengths(landmarks["descriptor"][slot] - descriptors[row].astype(np.float64))
            free = landmarks["track"][slot] < 0 and not taken[row]
            room = len(self.tracked()) < PARAMETERS.max_tracked
            if free and room and distance < PARAMETERS.reacquire_descriptor_distance:
                landmarks["track"][slot] = new.ids[row]
                taken[row] = True
        return taken

    def _initialise(self, ready: Rows, descriptors: Descriptors) -> None:
        """Add candidates, and fuse their stored observations. Those measure the depth again, so
        the best hypothesis gives only the linearisation point, under a wide prior."""
        inverse_depths = ready["inverse_depth"]
        sigmas = inverse_depths + PARAMETERS.far_inverse_depth
        slots = self._add(ready, inverse_depths, sigmas, descriptors)
        measurements = ready["measurements"]
        later = (measurements[..., PIXEL_SIGMA] > 0) & (
            np.arange(POSE_SLOTS) != ready["first"][:, None]
        )
        rows, poses = np.nonzero(later)
        stored = OmniSlotObservations(poses, slots[rows], measurements[rows, poses])
        self._discard(np.unique(stored.slots[self._fuse(stored) > PARAMETERS.inlier_chi2]))

    def _initialise_undelayed(self, tracks: TrackMeasurements, descriptors: Descriptors) -> None:
        """Add the most precise free tracks at once, each as one wide Gaussian."""
        free = np.flatnonzero(~are_among(tracks.ids, self.state.landmarks["track"]))
        room = PARAMETERS.max_tracked - PARAMETERS.min_tracked
        free = np.sort(
            free[np.argsort(tracks.measurements[free, PIXEL_SIGMA], kind="stable")][:room]
        )
        if not len(free):
            return
        new = new_candidates(tracks[free], self.state.newest)
        inverse_depths = np.full(len(free), PARAMETERS.wide_inverse_depth)
        sigmas = np.full(len(free), PARAMETERS.wide_inverse_depth_sigma)
        self._add(new, inverse_depths, sigmas, descriptors[free])
        self.candidates = self.candidates[~are_among(self.candidates["track"], new["track"])]

    def _add(
        self, candidates: Rows, inverse_depths: Vector, sigmas: Vector, descriptors: Descriptors
    ) -> Indices:
        """Returns the new landmarks' slots. The oldest untracked landmarks make room."""
        landmarks = self.state.landmarks
        count = len(candidates)
        untracked = self._untracked()
        lacking = max(count - int((landmarks["id"] < 0).sum()), 0)
        self._release(untracked[np.argsort(landmarks["id"][untracked])][:lacking])
        slots = np.flatnonzero(landmarks["id"] < 0)[:count]
        poses = candidates["first"]
        first = OmniSlotObservations(
            poses, slots, candidates["measurements"][np.arange(count), poses]
        )
        self.state.add(first, inverse_depths, sigmas)
        landmarks["id"][slots] = self.next_id + np.arange(count)
        landmarks["track"][slots] = candidates["track"]
        landmarks["observations"][slots] = landmarks["outliers"][slots] = 0
        landmarks["descriptor"][slots] = descriptors
        self.next_id += count
        self._record(first, np.ones(count, bool))
        return slots

    def _fuse(self, observations: OmniSlotObservations, first_step: Vector | None = None) -> Vector:
        chi2 = update(self.state, observations, first_step)
        inliers = chi2 <= PARAMETERS.inlier_chi2
        if not inliers.all():
            self._rejected["point.outlier"] += int((~inliers).sum())
        self._record(observations, inliers)
        return chi2

    def _record(self, observations: OmniSlotObservations, inliers: Flags) -> None:
        landmarks = self.state.landmarks
        np.add.at(landmarks["observations"], observations.slots[inliers], 1)
        steps = self.steps - (self.state.newest - observations.poses) % POSE_SLOTS
        ids = landmarks["id"][observations.slots]
        self.fused.append(RayObservations(steps, ids, observations.measurements)[inliers])

    def _discard(self, slots: Indices) -> None:
        if len(slots):
            self._rejected["point.false"] += len(slots)
            self.state.marginalise(slots)

    def _release(self, slots: Indices) -> None:
        if len(slots):
            self._retire(self._with_depth(np.sort(slots)))
            self.state.marginalise(slots)
