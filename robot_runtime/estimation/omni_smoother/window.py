"""Smoothing and mapping over the latest keyframes, so that a step takes a bounded time."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.omni_smoother.bundle import OUTLIER, VAGUE, Links
from robot_runtime.estimation.omni_smoother.landmarks import (
    COLUMNS,
    EUCLIDEAN,
    FIRMNESS,
    GUESS,
    INVERSE_DEPTH,
    Sightings,
    is_linear,
    move_anchors,
    prior_rows,
    stepped,
)
from robot_runtime.estimation.omni_smoother.movement import Step
from robot_runtime.estimation.omni_smoother.prior import centre_prior, stretch_of, without_oldest
from robot_runtime.estimation.omni_smoother.reduction import POSES, reduce
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.sim3 import (
    UncertainPose,
    adjoints,
    between,
    from_tangents,
    rigid,
    with_covariance,
)

KEYFRAMES = 16
MOST_ROUNDS, SETTLED = 6, 20.0  # a round that gains less squared error is the last
HOLD = 1e4  # one over the deviation of the scale's logarithm, where it is held
LEAST_KEPT, MORE_KEPT = 3, 4  # sightings with which a landmark that leaves begins again
# Errors of tracking last over several keyframes, so the covariance is too small by this factor.
LASTING = 2.0
LOOSEST_SCALE = 0.1  # the deviation of the scale's drift over any stretch of the window

LANDMARK = np.dtype(
    [
        ("name", np.int64),  # they rise from row to row
        ("track", np.int64),  # -1 once it is no longer followed
        ("sigma", np.float64),  # of its inverse depth
        ("ray", np.float64, 3),  # in the newest keyframe
    ]
)


class Window:
    """Poses are window_from_camera, and the oldest is held. A keyframe's key is its number."""

    def __init__(self, key: int, pose: Matrix, centre: Vector, centre_covariance: Matrix) -> None:
        self.oldest, self.poses, self.centre = key, pose[None].copy(), centre
        self.table, self.landmarks = np.zeros((0, COLUMNS)), np.zeros(0, LANDMARK)
        self._sightings = Sightings(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 10)))
        self._steps: list[Step] = []
        self._prior = centre_prior(pose, centre, centre_covariance)
        self.covariance = np.zeros((POSES + 6, POSES + 6))  # with the scale held
        self.covariance[:POSES, :POSES] = centre_covariance

    @property
    def newest(self) -> int:
        return self.oldest + len(self.poses) - 1

    @property
    def scaled(self) -> bool:
        """Whether wheels give the scale. Otherwise it is held as it is."""
        return any(step.by_wheels for step in self._steps)

    def add_keyframe(self, pose: Matrix, step: Step, rows: Indices, views: Matrix) -> int:
        """It sees the landmarks in `rows`; the rest are followed no more. Returns how many
        sightings were found to be wrong."""
        self.poses = np.concatenate([self.poses, rigid(pose)[None]])
        self._steps.append(step)
        self.landmarks["track"][np.setdiff1d(np.arange(len(self.table)), rows)] = -1
        self._sight(rows, views)
        self._drop(np.zeros(len(self._sightings.poses), bool))
        wrong = self._smooth()
        self._drop(wrong)
        return int(wrong.sum())

    def add_landmarks(self, table: Matrix, names: Indices, tracks: Indices, views: Matrix) -> None:
        """They count from their first sighting on, which is in the newest keyframe."""
        new, count = np.zeros(len(table), LANDMARK), len(self.table)
        new["name"], new["track"], new["sigma"] = names, tracks, 1 / table[:, FIRMNESS]
        self.table, self.landmarks = np.vstack([self.table, table]), np.append(self.landmarks, new)
        self._sight(count + np.arange(len(table)), views)

    def retire(self) -> None:
        """The oldest keyframe goes into the prior, with the landmarks that it saw.

        One that is still followed begins again from its last few sightings, so that none counts
        twice. How few differs between landmarks, or nothing would span that place in the path.
        """
        seen, marks = self._sightings, self.landmarks
        leaving = np.unique(seen.landmarks[seen.poses == 0])
        kept = np.where(marks["track"] < 0, 0, LEAST_KEPT + marks["name"] % MORE_KEPT)
        gone = np.isin(seen.landmarks, leaving) & (
            seen.poses < len(self.poses) - kept[seen.landmarks]
        )
        table, old = self.table[leaving], seen[gone]
        table[:, GUESS], table[:, FIRMNESS] = table[:, INVERSE_DEPTH], 1 / VAGUE
        old = Sightings(old.poses, np.searchsorted(leaving, old.landmarks), old.views)
        products = reduce(self.poses, table, self.centre, old, self._links(1)).products
        self._prior.add_to(products, self.poses, self.centre)
        self._prior = without_oldest(products, self.poses, self.centre, self.scaled)
        self._drop(gone)
        self._sightings.poses[:] -= 1
        self.oldest, self.poses, self._steps = self.oldest + 1, self.poses[1:], self._steps[1:]
        columns = np.r_[:POSES, POSES + 6 : len(self.covariance)]
        self.covariance = self.covariance[np.ix_(columns, columns)]

    def relative(self, first: int, second: int) -> UncertainPose:
        """first_from_second, by their keys."""
        a, b = first - self.oldest, second - self.oldest
        step = between(self.poses[a], self.poses[b])
        if a == b:
            return with_covariance(np.eye(4))
        slopes = np.hstack([-adjoints(between(step, np.eye(4)))[:6, :6], np.eye(6)])
        columns = POSES + np.r_[6 * a : 6 * a + 6, 6 * b : 6 * b + 6]
        spread = LASTING * slopes @ self.covariance[np.ix_(columns, columns)] @ slopes.T
        # The scale drifts by as much as this stretch's length is in doubt beside the others'.
        way = step[:3, 3] @ step[:3, :3]
        drift = float(way @ spread[:3, :3] @ way) / max(float(way @ way), 1e-12) ** 2
        return with_covariance(step, spread, min(drift, LOOSEST_SCALE**2) + 1e-10)

    def _sight(self, rows: Indices, views: Matrix) -> None:
        seen = self._sightings
        self._sightings = Sightings(
            np.append(seen.poses, np.full(len(rows), len(self.poses) - 1)),
            np.append(seen.landmarks, rows),
            np.vstack([seen.views, views]),
        )
        self.landmarks["ray"][rows] = views[:, :3]

    def _drop(self, sightings: Flags) -> None:
        """Those sightings, and then the landmarks that say nothing."""
        seen = self._sightings[~sightings]
        counts = np.bincount(seen.landmarks, minlength=len(self.table))
        kept = counts > (self.landmarks["track"] < 0)
        seen = seen[kept[seen.landmarks]]
        self._sightings = Sightings(seen.poses, (np.cumsum(kept) - 1)[seen.landmarks], seen.views)
        self.table, self.landmarks = self.table[kept], self.landmarks[kept]

    def _links(self, count: int) -> Links:
        motions, firsts = [step.motion for step in self._steps[:count]], np.arange(count)
        spreads = np.array([motion.covariance[:6, :6] for motion in motions]) + 1e-8 * np.eye(6)
        return Links(firsts, firsts + 1, np.array([motion.pose for motion in motions]), spreads)

    def _smooth(self) -> Flags:
        """Returns the sightings that do not fit."""
        seen, links = self._sightings, self._links(len(self._steps))
        firsts = seen.poses[np.unique(seen.landmarks, return_index=True)[1]]
        move_anchors(self.table, self.poses[firsts, :3, 3])
        free = np.r_[:POSES, POSES + 6 : POSES + 6 * len(self.poses)]
        # The newest keyframe is no part of the scale that is held, unless it is all there is.
        stretch = np.append(np.zeros(POSES), stretch_of(self.poses)[1:])
        stretch[-6:] *= len(self.poses) == 2 and self.scaled
        hold = np.outer(stretch, stretch) * (HOLD / (stretch @ stretch + 1e-3)) ** 2
        for _ in range(MOST_ROUNDS):
            reduced = reduce(self.poses, self.table, self.centre, seen, links)
            self._prior.add_to(reduced.products, self.poses, self.centre)
            products, gradient = reduced.products[np.ix_(free, free)], reduced.products[free, -1]
            step = np.zeros(len(free) + 6)
            step[free] = -np.linalg.solve(products if self.scaled else products + hold, gradient)
            self.table = stepped(self.table, reduced.landmark_steps(step))
            self.poses = self.poses @ from_tangents(step[POSES:].reshape(-1, 6))
            self.centre = self.centre + step[:POSES]
            if -step[free] @ gradient < SETTLED:
                break
        self.covariance = np.zeros((len(step), len(step)))
        self.covariance[np.ix_(free, free)] = np.linalg.inv(products + hold)
        self._judge_depths(reduced.roots)
        wrong = reduced.squares > OUTLIER
        self.landmarks["track"][seen.landmarks[wrong & (seen.poses == len(self.poses) - 1)]] = -1
        # Beyond infinity lies only what moves.
        moving = self.table[:, INVERSE_DEPTH] < -4 * self.landmarks["sigma"] - 0.02
        self.landmarks["track"][moving] = -1
        return np.asarray(wrong | moving[seen.landmarks])

    def _judge_depths(self, roots: Matrix) -> None:
        table = self.table
        shares = np.linalg.norm(roots @ prior_rows(table)[1][:, :, None], axis=(1, 2))
        sigmas = self.landmarks["sigma"] = shares / table[:, FIRMNESS]
        table[:, EUCLIDEAN] = is_linear(table[:, INVERSE_DEPTH], sigmas)
        # A first guess must not bend the scale, so a depth that has been measured becomes its own.
        # It then outlasts its sightings, should the robot stand still for a whole window.
        measured = shares < 0.5
        table[measured, GUESS] = table[measured, INVERSE_DEPTH]
        table[measured, FIRMNESS] = 1 / (0.5 * np.abs(table[measured, INVERSE_DEPTH]) + 0.1)
