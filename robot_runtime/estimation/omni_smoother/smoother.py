"""Follows the camera from frame to frame, and gives some of the frames to the window."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.omni_smoother.bundle import CENTRE_SIGMA
from robot_runtime.estimation.omni_smoother.landmarks import INVERSE_DEPTH, new_landmarks, seen_from
from robot_runtime.estimation.omni_smoother.movement import NO_STEP, UNSTEADY, Movement, Step
from robot_runtime.estimation.omni_smoother.reduction import POSES
from robot_runtime.estimation.omni_smoother.resection import Resection, resect
from robot_runtime.estimation.omni_smoother.stillness import unmoved
from robot_runtime.estimation.omni_smoother.wide_baseline import step_between
from robot_runtime.estimation.omni_smoother.window import Window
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

FEWEST = 10  # landmarks that hold a pose
# A frame becomes a keyframe when a quarter of its landmarks have this parallax, in radians, since
# the last; or when the landmarks are less than this share of its tracks.
PARALLAX, KNOWN = 0.12, 0.7
# A new landmark's inverse depth. One that lies steeply below is probably on the ground, which
# also makes the unit of a map without wheels roughly a metre.
USUAL, USUAL_SIGMA, STEEP, GROUND_SIGMA, LOWEST_CAMERA = 0.3, 0.7, -0.45, 0.25, 0.15
WIDE = np.diag([0.1, 0.1, 0.1, 0.3, 0.3, 0.3]) ** 2  # added to a prediction, so that the view wins
AT_REST = np.array([0.002] * 3 + [0.1] * 3) ** 2
BLACKOUT = 0.7  # s
SLIPPING, PLAUSIBLE = 6.0**2, 5.0**2  # squared errors against the expected motion
NUDGE = np.array([0.5] * 3 + [1.5] * 3)  # per second: the most by which the view corrects `odom`


@dataclass(frozen=True, slots=True, eq=False)
class Keyframe:
    """`expected` and `seen` are its step from the keyframe before."""

    expected: Step
    seen: UncertainPose
    afresh: bool  # it shares no landmark with those before, and begins a new window
    names: Indices
    views: Matrix


@dataclass(frozen=True, slots=True, eq=False)
class Match:
    """How one frame's tracks held its pose."""

    known: Indices  # the tracks that are landmarks'
    names: Indices  # of those
    tried: Indices  # the tracks among them that were given to the resection
    table: Matrix  # their landmarks
    views: Matrix  # of all tracks
    centre: Vector
    found: Resection

    def expected(self) -> Matrix:
        """The direction of each that was tried, in the camera's axes."""
        table, pose = self.table.copy(), self.found.camera.pose
        table[:, INVERSE_DEPTH] = self.found.inverse_depths
        return seen_from(table, pose[:3, 3])[0] @ pose[:3, :3]


class Smoother:
    """It begins with a keyframe that sees nothing. Landmarks are named from `first_name` on."""

    def __init__(self, movement: Movement, rejected: Counter[str], first_name: int = 0) -> None:
        self.movement, self._rejected, self._next_name = movement, rejected, first_name
        self.odom = movement.robot_from_camera  # the camera's pose that never jumps
        self.window = Window(0, self.odom, np.zeros(2), CENTRE_SIGMA**2 * np.eye(2))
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
        return shared >= max(FEWEST, KNOWN / 2 * len(tracks) * (self.movement.blind > BLACKOUT))

    def span(self, two: TwoViews, before: Matrix, after: Matrix, least: float) -> bool:
        """The tracks have broken off, but these rays match the last frame that held the pose with
        this one. False if no robot could have moved so, or if the step is under `least`."""
        camera, expected = self.window.poses[-1] @ self._seen.pose, self._unseen
        length = float(np.linalg.norm(expected.pose[:3, 3]))
        seen = step_between(two, before, after, self.window, camera, length)
        both = fused(expected, seen)
        if chi_square(expected, seen) > PLAUSIBLE or np.linalg.norm(both.pose[:3, 3]) < least:
            return False
        self._unseen = both
        return True

    def observe(self, tracks: Indices, views: Matrix) -> tuple[bool, Keyframe | None]:
        """Whether the view holds the pose, and the keyframe that it has become, if any."""
        self.match = None
        if not self.knows(tracks):
            return False, self._begin(tracks, views)
        window, marks, newest = self.window, self.window.landmarks, self.window.poses[-1]
        _, rows, own = np.intersect1d(marks["track"], tracks, return_indices=True)
        depths = window.table[rows, INVERSE_DEPTH]
        known, names = own, marks["name"][rows]
        stayed = unmoved(marks["ray"][rows], views[own], depths, marks["sigma"][rows])
        if stayed is not None:
            rows, own = rows[stayed], own[stayed]
        guess = with_covariance(newest @ self.offset.pose, self._unseen.covariance[:6, :6] + WIDE)
        table = window.table[rows]
        found = resect(guess, table, marks["sigma"][rows], views[own], window.centre)
        if found.fits.sum() < max(FEWEST, len(rows) / 3):
            return False, self._begin(tracks, views)
        self.match = Match(known, names, own, table, views, window.centre, found)
        self._follow(UncertainPose(between(newest, found.camera.pose), found.camera.covariance))
        rows, own = rows[found.fits], own[found.fits]
        turned = views[own, :3] @ self._seen.pose[:3, :3].T
        wide = ((marks["ray"][rows] * turned).sum(axis=1) < np.cos(PARALLAX)).mean() >= 0.25
        if not wide and len(rows) >= (KNOWN if stayed is None else KNOWN / 2) * len(tracks):
            return True, None
        self._rejected.update(["points.outlier"] * int((~found.fits).sum()))
        window.table[rows, INVERSE_DEPTH] = found.inverse_depths[found.fits]
        step = self._expected
        if self.slipping or (stayed is not None and not step.by_wheels):
            spread = np.diag(UNSTEADY if stayed is None else AT_REST)
            step = Step(with_covariance(self._seen.pose, spread), False, step.turn_slopes)
        return True, self._extend(step, rows, own, tracks, views)

    def _follow(self, seen: UncertainPose) -> None:
        correction = to_tangents(between(self.offset.pose, seen.pose))[:6]
        most = NUDGE * self._seconds
        self.odom = self.odom @ from_tangents(correction.clip(-most, most))
        self.movement.measure(between(self._seen.pose, seen.pose))
        self._seen, self._unseen, wheels = seen, IDENTITY, self._expected.motion
        slips, self._slips = self._slips, 0
        # Until the wheels have given the scale, the view cannot contradict them.
        if self._expected.by_wheels and self.window.scaled:
            self._slips = slips + 1 if chi_square(wheels, seen) > SLIPPING else 0
            self._rejected.update(["odometry.slipping"] * self.slipping)

    def _extend(
        self, step: Step, rows: Indices, own: Indices, tracks: Indices, views: Matrix
    ) -> Keyframe | None:
        window, pose = self.window, self.window.poses[-1] @ self._seen.pose
        before = window.poses.copy(), window.centre, window.covariance
        try:
            wrong = window.add_keyframe(pose, step, rows, views[own])
            sound = bool(
                np.isfinite(window.poses).all() and (window.covariance.diagonal() >= 0).all()
            )
        except np.linalg.LinAlgError:
            sound = False
        if not sound:
            self._rejected["filter.reset"] += 1
            window.poses, window.centre, window.covariance = before
            return self._begin(tracks, views)
        self._rejected.update(["points.outlier"] * wrong)
        seen = window.relative(window.newest - 1, window.newest)
        if step.by_wheels:
            self.movement.learn(step, seen.pose)
        return self._keyframe(step, seen, False, tracks, views)

    def _begin(self, tracks: Indices, views: Matrix) -> Keyframe | None:
        if len(tracks) < FEWEST:
            return None
        old, offset = self.window, self.offset
        spread = old.covariance[:POSES, :POSES]
        self.window = Window(old.newest + 1, rigid(old.poses[-1] @ offset.pose), old.centre, spread)
        self.movement.measure(None)
        return self._keyframe(
            Step(offset, self._expected.by_wheels, np.zeros(3)), offset, True, tracks, views
        )

    def _keyframe(
        self, expected: Step, seen: UncertainPose, afresh: bool, tracks: Indices, views: Matrix
    ) -> Keyframe:
        window, height = self.window, self.movement.robot_from_camera[2, 3]
        new = ~np.isin(tracks, window.landmarks["track"])
        rays, names = views[new, :3], self._next_name + np.arange(new.sum())
        table = new_landmarks(window.poses[-1], rays, *first_guesses(rays, height))
        window.add_landmarks(table, names, tracks[new], views[new])
        self._next_name += len(names)
        self._expected, self._seen, self._unseen = NO_STEP, IDENTITY, IDENTITY
        rows = np.intersect1d(window.landmarks["track"], tracks, return_indices=True)[1]
        return Keyframe(expected, seen, afresh, window.landmarks["name"][rows], views)


def first_guesses(rays: Matrix, height: float) -> tuple[Vector, Vector]:
    """The inverse depths of new landmarks and their deviations, for a camera so high."""
    below = (rays[:, 2] < STEEP) & (height >= LOWEST_CAMERA)
    guesses = np.where(below, -rays[:, 2] / max(height, LOWEST_CAMERA), USUAL)
    return guesses, np.where(below, GROUND_SIGMA * guesses, USUAL_SIGMA)
