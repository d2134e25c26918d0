"""Lemaire and Lacroix's filter: which points are candidates, which are landmarks, and which go."""

from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf import gaussian_sum
from robot_runtime.estimation.gaussian_sum_ekf.legs import WANDER, Leg
from robot_runtime.estimation.gaussian_sum_ekf.resection import POINT, Fit, resect
from robot_runtime.estimation.gaussian_sum_ekf.state import CENTRE, HEAD, POSES, State, pose_columns
from robot_runtime.estimation.gaussian_sum_ekf.update import (
    FALSE_BEYOND,
    SKIPPED_BEYOND,
    Batch,
    update,
)
from robot_runtime.estimation.omni_smoother.views import Tracked, true_rays
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import local

CAPACITY, MOST_FOLLOWED = 130, 100  # landmarks; the rest of the room is for those that were lost
MOST_NEW = 20  # in one step
FEWEST = 8  # points that locate the camera
# With fewer landmarks than this in view, as at the start, poses are too vague to prune by. New
# points then enter at once, as one wide Gaussian in nearness.
STARVED, ANY_NEARNESS, ANY_SIGMA = 15, 0.3, 2.0
VICINITY = 0.5  # metres, within which only the best of the lost landmarks stays
SCALE_DRIFT = 0.002  # per √m: tracks creep as points come near, which stretches the map in view
MOST_MISSES = 3
SAME_RAY, SAME_LOOKS = 0.01, 150.0  # radians, and of descriptors: a lost landmark is seen again
SLIP_BEYOND, SLIP_WITNESSES = 40.0, 15  # a squared distance, and landmarks with a depth

Bytes = NDArray[np.uint8]


class PointFilter:
    """`retire` is given the slots of landmarks that are about to leave with a good depth."""

    def __init__(
        self, pose: Matrix, rejected: Counter[str], retire: Callable[[Indices], None], next_id: int
    ) -> None:
        self.state, self._rejected, self._retire = State(CAPACITY, pose), rejected, retire
        self.candidates: Rows = np.zeros(0, gaussian_sum.CANDIDATE)
        self.next_id = next_id
        self.steps = 0  # the number of the newest pose; its slot is this modulo POSES
        self.began = 0  # the step after which its present state began
        self.used: list[tuple[Indices, Indices, Matrix]] = []  # the last step's poses, ids, views

    def followed(self) -> Indices:
        return np.flatnonzero(self.state.landmarks["track"] >= 0)

    def points(self, slots: Indices, pose: int) -> Rows:
        """These landmarks as one of the poses sees them."""
        state, points = self.state, np.zeros(len(slots), POINT)
        camera = state.mean.poses[pose]
        towards = state.towards(state.mean, slots, camera[:3, 3])
        length = lengths(towards)
        points["id"], points["ray"] = (
            state.landmarks["id"][slots],
            towards @ camera[:3, :3] / length[:, None],
        )
        points["nearness"] = state.mean.points[slots, 2] / length
        points["sigma"] = state.nearness_sigmas()[slots] / length**2
        return points

    def locate(self, leg: Leg, seen: Tracked) -> Fit | None:
        """The camera's step from the newest pose, by the landmarks as they are. Nothing changes.

        The fit's points are the landmarks that have a track in `seen`, in the order of their slots.
        """
        state = self.state
        rows = seen.rows_of(state.landmarks["track"])
        slots, seen = np.flatnonzero(rows >= 0), seen[rows[rows >= 0]]
        if len(slots) < FEWEST:
            return None
        points, centre = self.points(slots, state.now), state.mean.head[CENTRE]
        fit = resect(
            points, seen.views, 2 * seen.variances, centre, leg.step, leg.covariance(state)
        )
        return fit if fit.agree.sum() >= max(FEWEST, len(slots) / 3) else None

    def step(self, leg: Leg, fit: Fit | None, seen: Tracked, looks: Bytes) -> None:
        """Take a new pose at the end of `leg`, and all that it sees. `fit` is from `locate`."""
        state, self.used = self.state, []
        metres = lengths(leg.step[:3, 3])
        stretch = state.gauge(state.mean, state.pose[:3, 3])[:, 6]
        state.covariance += np.outer(SCALE_DRIFT**2 * metres * stretch, stretch)
        state.covariance[:HEAD, :HEAD] += np.diag(WANDER * metres)
        state.predict(leg.step, leg.slopes, leg.noise)
        self.steps += 1
        self._lose(self.followed()[seen.rows_of(state.landmarks["track"][self.followed()]) < 0])
        self._observe(seen, looks, np.zeros(6) if fit is None else local(leg.step, fit.step.pose))
        self._weigh(seen, looks)
        known = np.append(state.landmarks["track"], self.candidates["track"])
        new = np.flatnonzero(~np.isin(seen.ids, known))
        new = new[~self._recover(seen[new], looks[new])]
        self.candidates = np.append(self.candidates, gaussian_sum.begin(seen[new], state.now))
        if len(self.followed()) < STARVED:
            self._admit_all(seen, looks)

    def restart(self, pose: Matrix, sound: bool) -> None:
        """At another pose, with no points. The calibration stays if the filter is `sound`."""
        new = State(CAPACITY, pose)
        if sound:
            self._release(np.flatnonzero(self.state.landmarks["id"] >= 0))
            new.mean.head[:] = self.state.mean.head
            new.covariance[:HEAD, :HEAD] = self.state.covariance[:HEAD, :HEAD]
        self.state, self.candidates, self.used = new, self.candidates[:0], []
        new.now, self.began = self.steps % POSES, self.steps

    def clear(self) -> None:
        """Let the lost landmarks go, at the end of a submap."""
        landmarks = self.state.landmarks
        self._release(np.flatnonzero((landmarks["id"] >= 0) & (landmarks["track"] < 0)))

    def _observe(self, seen: Tracked, looks: Bytes, correction: Matrix) -> None:
        state, slots = self.state, self.followed()
        if not len(slots):
            return
        landmarks, guess = state.landmarks, np.zeros(state.size)
        guess[pose_columns(state.now)] = (correction.reshape(2, 3) @ state.pose[:3, :3].T).ravel()
        rows = seen.rows_of(landmarks["track"][slots])
        batch = Batch(0 * slots + state.now, slots, seen.views[rows], seen.variances[rows])
        distances = self._fuse(batch, guess)
        used = distances <= SKIPPED_BEYOND
        landmarks["looks"][slots[used]] = looks[rows[used]]
        landmarks["misses"][slots] = np.where(used, 0, landmarks["misses"][slots] + 1)
        behind = state.mean.points[slots, 2] < -3 * state.nearness_sigmas()[slots]
        self._discard(
            slots[(distances > FALSE_BEYOND) | (landmarks["misses"][slots] >= MOST_MISSES) | behind]
        )

    def _weigh(self, seen: Tracked, looks: Bytes) -> None:
        rows = seen.rows_of(self.candidates["track"])
        candidates, rows = self.candidates[rows >= 0], rows[rows >= 0]
        verdicts = gaussian_sum.weigh(candidates, self.state, seen[rows])
        room = min(MOST_FOLLOWED - len(self.followed()), MOST_NEW)
        chosen = np.flatnonzero(verdicts.ready)[:room]
        if verdicts.rejected.any():
            self._rejected["point.no_depth"] += int(verdicts.rejected.sum())
        waiting = ~verdicts.rejected & (candidates["first"] != (self.state.now + 1) % POSES)
        waiting[chosen] = False
        self.candidates, ready = candidates[waiting], candidates[chosen]
        if not len(ready):
            return
        # The stored sightings will tell the depth again, so the member only says where to begin.
        slots = self._add(
            ready, ready["nearness"], ready["nearness"] + gaussian_sum.FAR, looks[rows[chosen]]
        )
        which, poses = np.nonzero(
            (ready["variances"] > 0) & (np.arange(POSES) != ready["first"][:, None])
        )
        batch = Batch(
            poses, slots[which], ready["views"][which, poses], ready["variances"][which, poses]
        )
        self._discard(np.unique(batch.slots[self._fuse(batch) > SKIPPED_BEYOND]))

    def _admit_all(self, seen: Tracked, looks: Bytes) -> None:
        free = np.flatnonzero(~np.isin(seen.ids, self.state.landmarks["track"]))
        free = np.sort(
            free[np.argsort(seen.variances[free], kind="stable")][: MOST_FOLLOWED - STARVED]
        )
        if len(free):
            new, ones = gaussian_sum.begin(seen[free], self.state.now), np.ones(len(free))
            self._add(new, ANY_NEARNESS * ones, ANY_SIGMA * ones, looks[free])
            self.candidates = self.candidates[~np.isin(self.candidates["track"], new["track"])]

    def _add(self, candidates: Rows, nearness: Matrix, sigmas: Matrix, looks: Bytes) -> Indices:
        state, count, first = self.state, len(candidates), candidates["first"]
        landmarks, each = state.landmarks, np.arange(count)
        lost = np.flatnonzero((landmarks["id"] >= 0) & (landmarks["track"] < 0))
        lacking = max(count - int((landmarks["id"] < 0).sum()), 0)
        self._release(lost[np.argsort(landmarks["id"][lost])][:lacking])
        slots, views = np.flatnonzero(landmarks["id"] < 0)[:count], candidates["views"][each, first]
        state.add(slots, first, views, candidates["variances"][each, first], nearness, sigmas)
        landmarks["id"][slots], landmarks["track"][slots] = self.next_id + each, candidates["track"]
        landmarks["sightings"][slots], landmarks["misses"][slots] = 1, 0
        landmarks["looks"][slots] = looks
        self.next_id += count
        self._note(first, slots, views)
        return slots

    def _fuse(self, batch: Batch, guess: Matrix | None = None) -> Matrix:
        distances = update(self.state, batch, guess)
        used = distances <= SKIPPED_BEYOND
        if not used.all():
            self._rejected["point.outlier"] += int((~used).sum())
        np.add.at(self.state.landmarks["sightings"], batch.slots[used], 1)
        self._note(batch.poses[used], batch.slots[used], batch.views[used])
        return distances

    def _note(self, poses: Indices, slots: Indices, views: Matrix) -> None:
        numbers = self.steps - (self.state.now - poses) % POSES
        self.used.append((numbers, self.state.landmarks["id"][slots], views))

    def _discard(self, slots: Indices) -> None:
        if len(slots):
            self._rejected["point.false"] += len(slots)
            self.state.remove(slots)

    def _release(self, slots: Indices) -> None:
        if len(slots):
            self._retire(np.intersect1d(slots, self.state.deep()))
            self.state.remove(slots)

    def _lose(self, slots: Indices) -> None:
        """Of lost landmarks that are close together, the one that was seen most often stays."""
        state, landmarks = self.state, self.state.landmarks
        landmarks["track"][slots] = -1
        lost = state.deep()[landmarks["track"][state.deep()] < 0]
        lost = lost[np.argsort(-landmarks["sightings"][lost], kind="stable")]
        places = state.positions(lost)[0]
        crowded = np.tril(lengths(places[:, None] - places) < VICINITY, -1).any(axis=1)
        state.remove(np.append(np.setdiff1d(slots, lost), lost[crowded]))

    def _recover(self, new: Tracked, looks: Bytes) -> NDArray[np.bool_]:
        """Give lost landmarks the new tracks that lie where they should, and look as they did."""
        state, landmarks, taken = self.state, self.state.landmarks, np.zeros(len(new.ids), bool)
        lost = np.flatnonzero((landmarks["id"] >= 0) & (landmarks["track"] < 0))
        rays = true_rays(new.views, state.mean.head[CENTRE])
        apart = lengths(self.points(lost, state.now)["ray"][:, None] - rays)
        for index, row in np.argwhere(apart < SAME_RAY).tolist():
            slot = lost[index]
            alike = lengths(landmarks["looks"][slot] - looks[row].astype(np.float64)) < SAME_LOOKS
            free = landmarks["track"][slot] < 0 and len(self.followed()) < MOST_FOLLOWED
            if alike and free and not taken[row]:
                landmarks["track"][slot], taken[row] = new.ids[row], True
        return taken


def has_slipped(fit: Fit | None) -> bool:
    return fit is not None and fit.deep >= SLIP_WITNESSES and fit.surprise > SLIP_BEYOND
