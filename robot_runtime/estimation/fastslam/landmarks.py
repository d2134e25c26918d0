"""The table of landmarks that all particles share, and of candidates that have yet to enter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import (
    Rows,
    columns_of,
    require,
    require_covariances,
    rows_from,
)
from robot_runtime.estimation.fastslam.classes import LENGTH, Classes, Descriptors, Distance
from robot_runtime.estimation.fastslam.cloud import SLOTS, Cloud
from robot_runtime.estimation.fastslam.rays import FARTHEST, points_of
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.covariance import rotations

FREE, CANDIDATE, ENTERED = range(3)
_KEPT: list[Any] = [
    ("id", np.int64), ("place", np.int64), ("sightings", np.int64), ("anchor", np.float64, 4),
    ("ray", np.float64, 3), ("covariance", np.float64, (3, 3)),
]  # fmt: skip
SAVED = np.dtype([*_KEPT, ("mean", np.uint8, LENGTH), ("deviation", np.uint8, LENGTH)])
LANDMARK = np.dtype([*_KEPT, ("seen", np.int64), ("slot", np.int64)])
NEVER = -(10**9)  # `seen` counts views

MISSED = 2  # views without a sighting, which end a candidate
RECENT = 10  # views after its last sighting, at which a landmark is kept or forgotten
CONFIRMED = 7  # sightings of a landmark that is kept
SPARE = 2000  # rows for candidates, and for landmarks that are not yet confirmed
THINNED = 0.95  # of the most, when the map is full


class Landmarks:
    """`ray` and `covariance` are the particles' mean. A candidate's are its latest sighting."""

    def __init__(
        self, most: int, distance: Distance, cloud: Cloud, saved: Rows | None, frozen: bool
    ) -> None:
        count = 0 if saved is None else len(saved)
        self._most, self._cloud = max(most, count), cloud
        capacity = self._most + SPARE
        self.rows, self.classes = np.zeros(capacity, LANDMARK), Classes(capacity, distance)
        self.stages = np.zeros(capacity, np.int8)
        self.rows["seen"], self.rows["slot"] = NEVER, -1
        self.active = np.zeros(0, np.int64)  # the rows that were seen recently
        self.view = 0
        self._holders = np.full(SLOTS, -1)
        self._next_id, self._frozen = 0, frozen
        if saved is not None and count:
            for field in _KEPT:
                self.rows[field[0]][:count] = saved[field[0]]
            self.stages[:count], self._next_id = ENTERED, int(saved["id"].max()) + 1
            self.classes.assign(np.arange(count), saved["mean"], saved["deviation"] ** 2.0)

    def confirmed(self) -> Indices:
        rows = np.flatnonzero(self.stages == ENTERED)
        return np.asarray(rows[self.rows["sightings"][rows] >= CONFIRMED])

    def in_places(self, wanted: Rows) -> Indices:
        """`wanted` says of each place whether its landmarks are."""
        rows = np.flatnonzero(self.stages == ENTERED)
        return np.asarray(rows[wanted[self.rows["place"][rows]]])

    def estimates(self, rows: Indices) -> tuple[Matrix, Matrix, Matrix]:
        return self.rows["anchor"][rows], self.rows["ray"][rows], self.rows["covariance"][rows]

    def points(self, rows: Indices) -> tuple[Matrix, Matrix]:
        return points_of(*self.estimates(rows))

    def place(self, rows: Indices, anchors: Matrix, rays: Matrix, covariances: Matrix) -> None:
        table = self.rows
        table["anchor"][rows], table["ray"][rows] = anchors, rays
        table["covariance"][rows] = covariances

    def propose(self, descriptors: Descriptors) -> Indices:
        """Rows for new candidates, or for the first of them if there is no room for all."""
        rows = np.flatnonzero(self.stages == FREE)[: len(descriptors)]
        self.stages[rows], self.rows["sightings"][rows] = CANDIDATE, 1
        self.classes.found(rows, descriptors[: len(rows)])
        self.mark(rows)
        return rows

    def mark(self, rows: Indices) -> None:
        """These are seen now."""
        self.rows["seen"][rows] = self.view
        self.active = np.union1d(self.active, rows)

    def learn(self, rows: Indices, descriptors: Descriptors) -> None:
        self.classes.learn(rows, descriptors, self.rows["sightings"][rows])
        self.rows["sightings"][rows] += 1

    def enter(self, rows: Indices, place: int, rays: Matrix) -> None:
        """Candidates become landmarks, with these rays in each particle."""
        self.stages[rows], self.rows["place"][rows] = ENTERED, place
        self.rows["id"][rows] = self._next_id + np.arange(len(rows))
        self._next_id += len(rows)
        self._cloud.fill(self._take_slots(rows), rays, self.rows["covariance"][rows])

    def slots(self, rows: Indices) -> Indices:
        """Where the particles have their own estimates of landmarks that are marked as seen."""
        shared = rows[self.rows["slot"][rows] < 0]
        _, rays, covariances = self.estimates(shared)
        self._cloud.fill(self._take_slots(shared), rays[:, None], covariances)
        return np.asarray(self.rows["slot"][rows])

    def average(self, rows: Indices) -> None:
        """Bring the table up to date with the particles."""
        table = self.rows
        table["ray"][rows], table["covariance"][rows] = self._cloud.means(table["slot"][rows])

    def share_all(self) -> None:
        """The particles give up their own estimates, and the candidates go."""
        self._release(self._holders[self._holders >= 0])
        self._remove(np.flatnonzero(self.stages == CANDIDATE))

    def follow(self, before: Matrix, after: Matrix) -> None:
        """The places have moved, and each takes its landmarks along."""
        rows = np.flatnonzero(self.stages == ENTERED)
        places, anchors = self.rows["place"][rows], self.rows["anchor"][rows]
        turns = (after - before)[places, 2]
        offsets = anchors[:, :2] - before[places, :2]
        anchors[:, :2] = (
            after[places, :2] + (rotations(turns)[:, :2, :2] @ offsets[..., None])[..., 0]
        )
        anchors[:, 3] += turns
        self.rows["anchor"][rows] = anchors

    def next_view(self) -> None:
        """Forget what did not last."""
        self.view += 1
        rows = self.active
        ages, tried = self.view - self.rows["seen"][rows], self.stages[rows] == CANDIDATE
        over = ages > np.where(tried, MISSED, RECENT)
        self.active = rows[~over]
        self._remove(rows[over & (tried | (self.rows["sightings"][rows] < CONFIRMED))])
        if len(self.confirmed()) > self._most:
            self._thin()

    def columns(self) -> dict[str, Rows]:
        rows = self.confirmed()
        saved = np.zeros(len(rows), SAVED)
        for field in _KEPT:
            saved[field[0]] = self.rows[field[0]][rows]
        saved["mean"] = self.classes.means[rows].round()
        saved["deviation"] = np.sqrt(self.classes.variances[rows]).round()
        return columns_of("landmarks", saved)

    def _thin(self) -> None:
        """The most crowded places lose their least seen landmarks, so every place keeps some."""
        rows = np.setdiff1d(confirmed := self.confirmed(), self.active)
        kept = max(int(THINNED * self._most) - (len(confirmed) - len(rows)), 0)
        rows = rows[np.lexsort((-self.rows["sightings"][rows], self.rows["place"][rows]))]
        ranks = ranks_within(self.rows["place"][rows])
        self._remove(rows[np.argsort(ranks, kind="stable")[kept:]])

    def _take_slots(self, rows: Indices) -> Indices:
        """Those that are free, and then those of the landmarks unseen for longest."""
        holders = self._holders
        last_used = np.where(holders < 0, 2 * NEVER, self.rows["seen"][holders])
        slots = np.argsort(last_used, kind="stable")[: len(rows)]
        self._release(holders[slots][holders[slots] >= 0])
        holders[slots], self.rows["slot"][rows] = rows, slots
        return slots

    def _release(self, rows: Indices) -> None:
        if len(rows) and not self._frozen:
            self.average(rows)
        self._holders[self.rows["slot"][rows]], self.rows["slot"][rows] = -1, -1

    def _remove(self, rows: Indices) -> None:
        slots = self.rows["slot"][rows]
        self._holders[slots[slots >= 0]] = -1
        self.stages[rows], self.rows["slot"][rows], self.rows["seen"][rows] = FREE, -1, NEVER
        self.active = self.active[self.stages[self.active] != FREE]


def saved_landmarks(columns: Mapping[str, Rows], places: int) -> Rows:
    """The reverse of `Landmarks.columns`. Raises InputError for tables that make no sense."""
    saved = rows_from("landmarks", SAVED, columns)
    ids, rays = saved["id"], saved["ray"]
    require(len(np.unique(ids)) == len(ids) and ((ids >= 0) & (ids < 2**62)).all(), "landmarks.id")
    require(((saved["place"] >= 0) & (saved["place"] < places)).all(), "landmarks.place")
    sightings = saved["sightings"]
    require(((sightings >= CONFIRMED) & (sightings < 2**62)).all(), "landmarks.sightings")
    require((rays[:, 2] > 0.1 / FARTHEST).all() and (np.abs(rays) < 1e4).all(), "landmarks.ray")
    require_covariances(saved["covariance"], "landmarks.covariance")
    return saved
