"""The features that `stereo-klt` follows, and the landmarks that they become."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.mapping.table import Rows
from robot_runtime.estimation.stereo.history import Sighted, nothing_seen
from robot_runtime.estimation.stereo.places import Places
from robot_runtime.estimation.stereo.point_filter import PointFilter
from robot_runtime.estimation.stereo.votes import ranks_of
from robot_runtime.geometry.spatial import inverse
from robot_runtime.pipelines.stereo.recall import Nearby
from robot_runtime.vision.stereo.looks import LOOK, looks_of
from robot_runtime.vision.stereo.tracks import Eyes, Features, StereoTracker, measurements_of

MOST_FOLLOWED, MOST_WAITING, CELLS = 40, 20, 110
MOST_IN_SPOT = 3
DELAY = 2  # frames for which a feature is followed before it may become a landmark
LOOSEST_DEPTH = 0.1  # relative deviation; beyond it a Gaussian in x, y and z is a poor fit
STRAYS = 2.0  # pixels from where a fixed point would be, in a frame
PROVEN = 4  # sightings that earn a landmark a place in the map
SAME_FEATURE = 6.0  # pixels


@dataclass(slots=True, eq=False)
class _Followed:
    slot: int
    record: Rows  # its row of the map
    row: int | None  # where that is in the map, if it came from there
    sightings: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """Of the features that were followed into one view."""

    tracks: Indices
    measurements: Matrix
    known: NDArray[np.bool_]
    kept: NDArray[np.bool_]
    ids: Indices  # of the landmarks, for those that are known
    points: Matrix  # likewise, in the map after the update
    camera_from_map: Matrix


class Landmarks:
    """Keeps the tracker and the filter in step. Without `sifts` there is no depth filter."""

    def __init__(
        self, estimator: PointFilter, places: Places, rejected: Counter[str], sifts: bool = True
    ) -> None:
        self._filter, self._places, self._rejected, self._sifts = estimator, places, rejected, sifts
        self.tracker = StereoTracker()
        self.followed: dict[int, _Followed] = {}  # by the id of the feature
        self.next_id = int(places.table.rows["id"].max(initial=-1)) + 1
        self._sighted: Sighted = nothing_seen()
        self._leaving: list[_Followed] = []
        self._seen_from = estimator.map_from_camera()
        self._rays = np.zeros((0, 4))  # of the features, in the camera that last saw them
        self.outcome: Outcome | None = None

    def observe(self, stamp: float, eyes: Eyes) -> int:
        """Follow the features into this view, and update. Returns how many landmarks agree."""
        estimator, tracker, earlier = self._filter, self.tracker, self.tracker.features["id"]
        rays = self._rays @ (inverse(estimator.map_from_camera()) @ self._seen_from).T
        guesses = estimator.camera.measure(rays)
        guesses[:, 2] = 1 / np.maximum(rays[:, 0], 1e-3)
        tracker.follow(eyes, guesses)
        ids, measurements = tracker.features["id"], measurements_of(tracker.features)
        known, kept = self._known(), np.ones(len(ids), bool)
        variances = estimator.noise.variances(tracker.features["variances"])
        followed = [self.followed[name] for name in ids[known].tolist()]
        slots = np.array([each.slot for each in followed], np.int64)
        if followed:
            kept[known] = estimator.observe(stamp, slots, measurements[known], variances[known])
        agreeing = [each for each, agrees in zip(followed, kept[known], strict=True) if agrees]
        for each in agreeing:
            each.sightings += 1
        names = np.array([each.record["id"] for each in followed], np.int64)
        self._sighted = names[kept[known]], measurements[known & kept], variances[known & kept]
        back = inverse(estimator.map_from_camera())
        if len(agreeing) > PROVEN:  # the step is known well enough to judge the candidates by it
            step = back @ self._seen_from
            fixed = estimator.camera.measure(self._rays[np.searchsorted(earlier, ids)] @ step.T)
            kept &= known | (np.abs(fixed - measurements).max(axis=1) < STRAYS)
        self.outcome = Outcome(ids, measurements, known, kept, names, estimator.points(slots), back)
        self._keep(kept)
        return len(agreeing)

    def take_sighted(self) -> Sighted:
        """The ids, measurements and variances that the last view gave, once."""
        sighted, self._sighted = self._sighted, nothing_seen()
        return sighted

    def retire(self, near: Nearby | None) -> None:
        """Take the lost landmarks out of the filter, and put them among those `near`, if given."""
        for each in self._leaving:
            if near and each.row is None and each.sightings >= PROVEN:
                self._places.store(each.slot, each.record, near.rows, near.points)
            self._filter.release(each.slot)
        self._leaving = []
        for each in self.followed.values():
            if each.row is not None:
                self._places.seen_at[each.row] = self._filter.travel

    def revive(self, features: Features, rows: Indices) -> None:
        """Follow landmarks of the map again, in place of any new feature at the same spot."""
        offsets = self.tracker.features["placement"][:, None, :2] - features["placement"][:, :2]
        self._keep((np.abs(offsets).max(axis=2) > SAME_FEATURE).all(axis=1))
        for name, row in zip(self.tracker.add(features).tolist(), rows.tolist(), strict=True):
            record = self._places.table.rows[row].copy()
            self.followed[name] = _Followed(self._places.revive(row), record, row)

    def unstored(self) -> Rows:
        """The landmarks that are followed and not yet in the map, as rows of the map."""
        rows = [
            self._places.tied(each.slot, each.record)
            for each in (*self._leaving, *self.followed.values())
            if each.row is None and each.sightings >= PROVEN
        ]
        return np.array(rows, self._places.table.rows.dtype)

    def revived_pixels(self) -> Matrix:
        features = self.tracker.features
        old = [
            each in self.followed and self.followed[each].row is not None
            for each in features["id"].tolist()
        ]
        return np.asarray(features["placement"][np.array(old, bool), :2])

    def replenish(self, eyes: Eyes) -> int:
        """Promote the features that have lasted, and find more. Returns the number of corners."""
        self._promote(eyes)
        camera, tracker, corners = self._filter.camera, self.tracker, np.zeros((0, 2))
        wanted = MOST_FOLLOWED + MOST_WAITING - len(tracker.features)
        if wanted > MOST_WAITING // 3:
            corners = eyes.corners(CELLS, measurements_of(tracker.features))
            new = eyes.features_at(corners)
            spreads = np.sqrt(self._filter.noise.variances(new["variances"])[:, 2])
            new = new[spreads < LOOSEST_DEPTH * new["surface"][:, 0]]
            everything = measurements_of(np.concatenate([tracker.features, new]))
            ranks = ranks_of(everything, camera.focal)[len(tracker.features) :]
            new = new[np.argsort(ranks, kind="stable")[: min(wanted, (ranks < MOST_IN_SPOT).sum())]]
            if self._sifts:
                whole = eyes.on_one_surface(new, camera.focal * camera.baseline)
                self._rejected["feature.depth_edge"] += int((~whole).sum())
                new = new[whole]
            tracker.add(new)
        return len(corners)

    def look_back(self) -> None:
        """Note, at the end of a frame, how the features lie for the next."""
        self._seen_from = self._filter.map_from_camera()
        self._rays = self._filter.camera.rays(measurements_of(self.tracker.features))

    def drop_all(self) -> None:
        self._keep(np.zeros(len(self.tracker.features), bool))
        self.retire(None)

    def _promote(self, eyes: Eyes) -> None:
        estimator, features = self._filter, self.tracker.features
        # With nothing else to hold the pose, there is no time to wait.
        delay = DELAY if len(self.followed) > 2 * PROVEN else 1
        ripe = ~self._known() & (features["age"] >= delay) & (features["surface"][:, 0] > 1)
        features = features[ripe][: max(MOST_FOLLOWED - len(self.followed), 0)]
        if not len(features):
            return
        variances = estimator.noise.variances(features["variances"])
        slots = estimator.add_points(measurements_of(features), variances)
        records = np.zeros(len(slots), self._places.table.rows.dtype)
        records[list(LOOK.names or ())] = looks_of(
            eyes, estimator.camera, features, estimator.map_from_camera()
        )
        records["id"] = self.next_id + np.arange(len(slots))
        self.next_id += len(slots)
        for name, slot, record in zip(
            features["id"].tolist(), slots.tolist(), records, strict=True
        ):
            self.followed[name] = _Followed(slot, record, None)

    def _known(self) -> NDArray[np.bool_]:
        return np.array(
            [each in self.followed for each in self.tracker.features["id"].tolist()], bool
        )

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        self.tracker.keep(kept)
        for name in sorted(self.followed.keys() - set(self.tracker.features["id"].tolist())):
            self._leaving.append(self.followed.pop(name))
