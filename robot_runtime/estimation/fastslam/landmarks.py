"""The table of landmarks that all particles share, and of candidates that may become landmarks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows, columns_of, require
from robot_runtime.estimation.fastslam.descriptors import (
    SIFT_LENGTH,
    DescriptorClasses,
    Descriptors,
    Distance,
)
from robot_runtime.estimation.fastslam.inverse_depth import HEADING, INVERSE_DEPTH, AnchoredRays
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.particles import ParticleSet
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.covariance import rotations

FREE, CANDIDATE, MAPPED = range(3)  # the stages of a row
NO_SLOT = NO_ROW = -1
NEVER = -(10**9)  # a frame number
_COMMON: list[Any] = [
    ("id", np.int64),
    ("keyframe", np.int64),
    ("observations", np.int64),
    ("anchor", np.float64, 4),
    ("ray", np.float64, 3),
    ("covariance", np.float64, (3, 3)),
]
LANDMARK = np.dtype([*_COMMON, ("last_frame", np.int64), ("slot", np.int64)])
SAVED = np.dtype([*_COMMON, ("mean", np.uint8, SIFT_LENGTH), ("deviation", np.uint8, SIFT_LENGTH)])


class SharedLandmarks:
    """A table with a fixed number of rows, which also lends the particles' slots to landmarks.

    A landmark's ray and covariance are the particles' mean. A candidate's are those of its latest
    observation.
    """

    def __init__(
        self,
        limit: int,
        distance: Distance,
        particles: ParticleSet,
        saved: Rows | None,
        frozen: bool,
    ) -> None:
        self._limit = limit if saved is None else max(limit, len(saved))
        self._particles = particles
        self._frozen = frozen
        capacity = self._limit + PARAMETERS.spare_rows
        self._table = np.zeros(capacity, LANDMARK)
        self._table["last_frame"] = NEVER
        self._table["slot"] = NO_SLOT
        self._stages = np.full(capacity, FREE, np.int8)
        self._row_in_slot = np.full(PARAMETERS.slots, NO_ROW)
        self._next_id = 0
        self.classes = DescriptorClasses(capacity, distance)
        self.active = np.zeros(0, np.int64)  # the rows that were observed recently
        self.frame_count = 0
        if saved is not None and len(saved):
            self._load(saved)

    def ids(self, rows: Indices) -> Indices:
        return np.asarray(self._table["id"][rows])

    def keyframes(self, rows: Indices) -> Indices:
        """The keyframe that owns each landmark."""
        return np.asarray(self._table["keyframe"][rows])

    def observation_counts(self, rows: Indices) -> Indices:
        return np.asarray(self._table["observations"][rows])

    def frames_unobserved(self, rows: Indices) -> Indices:
        return np.asarray(self.frame_count - self._table["last_frame"][rows])

    def estimates(self, rows: Indices) -> AnchoredRays:
        table = self._table
        return AnchoredRays(table["anchor"][rows], table["ray"][rows], table["covariance"][rows])

    def is_mapped(self, rows: Indices) -> NDArray[np.bool_]:
        """False for a candidate."""
        return np.asarray(self._stages[rows] == MAPPED)

    def is_confirmed(self, rows: Indices) -> NDArray[np.bool_]:
        return self.observation_counts(rows) >= PARAMETERS.observations_to_confirm

    def confirmed(self) -> Indices:
        rows = np.flatnonzero(self._stages == MAPPED)
        return rows[self.is_confirmed(rows)]

    def published(self) -> Indices:
        """The confirmed landmarks whose distance is known."""
        rows = self.confirmed()
        variances = self._table["covariance"][rows, INVERSE_DEPTH, INVERSE_DEPTH]
        limits = PARAMETERS.max_published_depth_error * self._table["ray"][rows, INVERSE_DEPTH]
        return np.asarray(rows[variances < limits**2])

    def of_keyframes(self, wanted: NDArray[np.bool_]) -> Indices:
        """The landmarks of the keyframes that are true in `wanted`."""
        rows = np.flatnonzero(self._stages == MAPPED)
        return np.asarray(rows[wanted[self.keyframes(rows)]])

    def next_frame(self) -> None:
        """Drop the candidates and the unconfirmed landmarks that are no longer observed."""
        self.frame_count += 1
        rows = self.active
        mapped = self.is_mapped(rows)
        patience = np.where(
            mapped, PARAMETERS.landmark_patience_frames, PARAMETERS.candidate_patience_frames
        )
        stale = self.frames_unobserved(rows) > patience
        self.active = rows[~stale]
        self._remove(rows[stale & ~(mapped & self.is_confirmed(rows))])
        if len(self.confirmed()) > self._limit:
            self._thin()

    def add_candidates(self, descriptors: Descriptors) -> Indices:
        """Returns their rows: only those of the first, if there is no room for all."""
        rows = np.flatnonzero(self._stages == FREE)[: len(descriptors)]
        self._stages[rows] = CANDIDATE
        self._table["observations"][rows] = 1
        self.classes.initialise(rows, descriptors[: len(rows)])
        self.mark_observed(rows)
        return rows

    def mark_observed(self, rows: Indices) -> None:
        self._table["last_frame"][rows] = self.frame_count
        self.active = np.union1d(self.active, rows)

    def add_descriptors(self, rows: Indices, descriptors: Descriptors) -> None:
        self.classes.update(rows, descriptors, self.observation_counts(rows))
        self._table["observations"][rows] += 1

    def set_estimates(self, rows: Indices, estimates: AnchoredRays) -> None:
        table = self._table
        table["anchor"][rows], table["ray"][rows], table["covariance"][rows] = estimates

    def promote(self, rows: Indices, keyframe: int, rays: Matrix) -> None:
        """Make candidates into landmarks of `keyframe`, with these rays in each particle."""
        self._stages[rows] = MAPPED
        self._table["keyframe"][rows] = keyframe
        self._table["id"][rows] = self._next_id + np.arange(len(rows))
        self._next_id += len(rows)
        self._particles.fill_slots(self._take_slots(rows), rays, self._table["covariance"][rows])

    def acquire_slots(self, rows: Indices) -> Indices:
        """Give the particles their own EKFs of these observed landmarks. Returns the slots."""
        shared = rows[self._table["slot"][rows] == NO_SLOT]
        _, rays, covariances = self.estimates(shared)
        self._particles.fill_slots(self._take_slots(shared), rays[:, None], covariances)
        return np.asarray(self._table["slot"][rows])

    def average_particles(self, rows: Indices) -> None:
        """Bring the table up to date with the particles."""
        table = self._table
        table["ray"][rows], table["covariance"][rows] = self._particles.mean_rays(
            table["slot"][rows]
        )

    def collapse(self) -> None:
        """Leave all particles with the one mean map, and drop the candidates."""
        self._release_slots(self._row_in_slot[self._row_in_slot != NO_ROW])
        self._remove(np.flatnonzero(self._stages == CANDIDATE))

    def move_with_keyframes(self, before: Matrix, after: Matrix) -> None:
        """Each anchor keeps its pose relative to its keyframe."""
        rows = np.flatnonzero(self._stages == MAPPED)
        keyframes = self.keyframes(rows)
        anchors = self._table["anchor"][rows]
        turns = (after - before)[keyframes, 2]
        offsets = anchors[:, :2] - before[keyframes, :2]
        turned = (rotations(turns)[:, :2, :2] @ offsets[..., None])[..., 0]
        anchors[:, :2] = after[keyframes, :2] + turned
        anchors[:, HEADING] += turns
        self._table["anchor"][rows] = anchors

    def columns(self) -> dict[str, Rows]:
        rows = self.confirmed()
        saved = np.zeros(len(rows), SAVED)
        for name, *_ in _COMMON:
            saved[name] = self._table[name][rows]
        saved["mean"] = self.classes.means[rows].round()
        saved["deviation"] = np.sqrt(self.classes.variances[rows]).round()
        return columns_of("landmarks", saved)

    def _load(self, saved: Rows) -> None:
        rows = np.arange(len(saved))
        for name, *_ in _COMMON:
            self._table[name][rows] = saved[name]
        self._stages[rows] = MAPPED
        self._next_id = int(saved["id"].max()) + 1
        self.classes.assign(rows, saved["mean"], saved["deviation"] ** 2.0)

    def _thin(self) -> None:
        """The most crowded keyframes lose their least observed landmarks, so each keeps some."""
        confirmed = self.confirmed()
        idle = np.setdiff1d(confirmed, self.active)
        in_use = len(confirmed) - len(idle)
        kept = max(int(PARAMETERS.thinned_share * self._limit) - in_use, 0)
        idle = idle[np.lexsort((-self.observation_counts(idle), self.keyframes(idle)))]
        ranks = ranks_within(self.keyframes(idle))
        self._remove(idle[np.argsort(ranks, kind="stable")[kept:]])

    def _take_slots(self, rows: Indices) -> Indices:
        """Free slots go first, and then the least recently used."""
        owners = self._row_in_slot
        last_used = np.where(owners == NO_ROW, 2 * NEVER, self._table["last_frame"][owners])
        slots = np.argsort(last_used, kind="stable")[: len(rows)]
        evicted = owners[slots]
        self._release_slots(evicted[evicted != NO_ROW])
        owners[slots] = rows
        self._table["slot"][rows] = slots
        return slots

    def _release_slots(self, rows: Indices) -> None:
        if len(rows) and not self._frozen:
            self.average_particles(rows)
        self._row_in_slot[self._table["slot"][rows]] = NO_ROW
        self._table["slot"][rows] = NO_SLOT

    def _remove(self, rows: Indices) -> None:
        slots = self._table["slot"][rows]
        self._row_in_slot[slots[slots != NO_SLOT]] = NO_ROW
        self._stages[rows] = FREE
        self._table["slot"][rows] = NO_SLOT
        self._table["last_frame"][rows] = NEVER
        self.active = self.active[self._stages[self.active] != FREE]


def check_saved_landmarks(saved: Rows) -> None:
    """Raises `TableError` for the damage that a `KeyframeMap` cannot know of."""
    ids, rays, counts = saved["id"], saved["ray"], saved["observations"]
    require(len(np.unique(ids)) == len(ids) and ((ids >= 0) & (ids < 2**62)).all(), "landmarks.id")
    confirmed = counts >= PARAMETERS.observations_to_confirm
    require((confirmed & (counts < 2**62)).all(), "landmarks.observations")
    in_front = rays[:, INVERSE_DEPTH] > 0.1 / PARAMETERS.max_depth_m
    require(in_front.all() and (np.abs(rays) < 1e4).all(), "landmarks.ray")
