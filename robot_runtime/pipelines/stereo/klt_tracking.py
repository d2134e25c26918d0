"""The features that `stereo-klt` follows, and the landmarks that they become."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.stereo.history import Sighted, nothing_seen
from robot_runtime.estimation.stereo.regions import region_indices
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.se3 import inverse
from robot_runtime.pipelines.stereo.klt_recognition import Nearby
from robot_runtime.vision.stereo.appearance import APPEARANCE, appearances_of
from robot_runtime.vision.stereo.tracks import (
    StereoFrame,
    StereoTracker,
    TrackedFeatures,
    measurements_of,
)

MOST_FOLLOWED, MOST_WAITING, CELLS = 40, 20, 110
MOST_IN_SPOT = 3
DELAY = 2  # frames for which a feature is followed before it may become a landmark
LOOSEST_DEPTH = 0.1  # relative deviation; beyond it a Gaussian in x, y and z is a poor fit
STRAYS = 2.0  # pixels from where a fixed point would be, in a frame
PROVEN = 4  # sightings that earn a landmark a place in the map
SAME_FEATURE = 6.0  # pixels
# Of a landmark in the filter, beside its `record`. `row` is -1 unless it came from the map.
_FOLLOWED = [("track", np.int64), ("slot", np.int64), ("row", np.int64), ("sightings", np.int64)]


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


class KltLandmarkTracker:
    """Keeps the tracker and the filter in step. Without `sifts` there is no depth filter."""

    def __init__(
        self,
        estimator: StereoEkf,
        places: EkfKeyframeMap,
        rejected: Counter[str],
        sifts: bool = True,
    ) -> None:
        self._filter, self._places, self._rejected, self._sifts = estimator, places, rejected, sifts
        self.tracker = StereoTracker()
        self._followed: Rows = np.zeros(0, [*_FOLLOWED, ("record", places.table.rows.dtype)])
        self._leaving = self._followed  # no longer followed, but still in the filter
        self.next_id = int(places.table.rows["id"].max(initial=-1)) + 1
        self._sighted: Sighted = nothing_seen()
        self._seen_from = estimator.map_from_camera()
        self._rays = np.zeros((0, 4))  # of the features, in the camera that last saw them
        self.outcome: Outcome | None = None

    def observe(self, stamp: float, eyes: StereoFrame) -> int:
        """Follow the features into this view, and update. Returns how many landmarks agree."""
        estimator, tracker, earlier = self._filter, self.tracker, self.tracker.features["id"]
        rays = self._rays @ (inverse(estimator.map_from_camera()) @ self._seen_from).T
        guesses = estimator.camera.measure(rays)
        guesses[:, 2] = 1 / np.maximum(rays[:, 0], 1e-3)
        tracker.follow(eyes, guesses)
        ids, measurements = tracker.features["id"], measurements_of(tracker.features)
        (known, rows), kept = self._known(), np.ones(len(ids), bool)
        variances = estimator.noise.variances(tracker.features["variances"])
        slots, names = self._followed["slot"][rows], self._followed["record"]["id"][rows]
        if len(rows):
            kept[known] = estimator.observe(stamp, slots, measurements[known], variances[known])
        agreeing = rows[kept[known]]
        self._followed["sightings"][agreeing] += 1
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
        leaving, self._leaving, rows = self._leaving, self._leaving[:0], self._followed["row"]
        if near and len(proven := _proven(leaving)):
            self._places.store(proven["slot"], proven["record"], near.rows, near.points)
        for slot in leaving["slot"].tolist():
            self._filter.release(slot)
        self._places.seen_at[rows[rows >= 0]] = self._filter.travel

    def revive(self, features: TrackedFeatures, rows: Indices) -> None:
        """Follow landmarks of the map again, in place of any new feature at the same spot."""
        offsets = self.tracker.features["placement"][:, None, :2] - features["placement"][:, :2]
        self._keep((np.abs(offsets).max(axis=2) > SAME_FEATURE).all(axis=1))
        slots = np.array([self._places.revive(row) for row in rows.tolist()])
        self._follow(self.tracker.add(features), slots, self._places.table.rows[rows], rows)

    def unstored(self) -> Rows:
        """The landmarks that are followed and not yet in the map, as rows of the map."""
        proven = _proven(np.concatenate([self._leaving, self._followed]))
        return self._places.tied(proven["slot"], proven["record"])

    def revived_pixels(self) -> Matrix:
        known, rows = self._known()
        pixels = self.tracker.features["placement"][known, :2]
        return np.asarray(pixels[self._followed["row"][rows] >= 0])

    def replenish(self, eyes: StereoFrame) -> int:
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
            ranks = ranks_within(region_indices(everything, camera.focal))[len(tracker.features) :]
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

    def _promote(self, eyes: StereoFrame) -> None:
        estimator, features = self._filter, self.tracker.features
        # With nothing else to hold the pose, there is no time to wait.
        delay = DELAY if len(self._followed) > 2 * PROVEN else 1
        ripe = ~self._known()[0] & (features["age"] >= delay) & (features["surface"][:, 0] > 1)
        features = features[ripe][: max(MOST_FOLLOWED - len(self._followed), 0)]
        if not len(features):
            return
        variances = estimator.noise.variances(features["variances"])
        slots = estimator.add_points(measurements_of(features), variances)
        records = np.zeros(len(slots), self._places.table.rows.dtype)
        records[list(APPEARANCE.names or ())] = appearances_of(
            eyes, estimator.camera, features, estimator.map_from_camera()
        )
        records["id"] = self.next_id + np.arange(len(slots))
        self.next_id += len(slots)
        self._follow(features["id"], slots, records, -1)

    def _follow(self, tracks: Indices, slots: Indices, records: Rows, rows: Indices | int) -> None:
        new = np.zeros(len(tracks), self._followed.dtype)
        new["track"], new["slot"], new["row"], new["record"] = tracks, slots, rows, records
        self._followed = np.concatenate([self._followed, new])

    def _known(self) -> tuple[NDArray[np.bool_], Indices]:
        """Which features are landmarks, and where each of those is among the followed."""
        same = self.tracker.features["id"][:, None] == self._followed["track"]
        return np.asarray(same.any(axis=1)), np.nonzero(same)[1]

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        self.tracker.keep(kept)
        followed, staying = self._followed, np.zeros(len(self._followed), bool)
        staying[self._known()[1]] = True
        if not staying.all():
            lost, self._followed = followed[~staying], followed[staying]
            self._leaving = np.concatenate([self._leaving, lost[np.argsort(lost["track"])]])


def _proven(landmarks: Rows) -> Rows:
    """Those that have earned a place in the map, and have none."""
    return np.asarray(landmarks[(landmarks["row"] < 0) & (landmarks["sightings"] >= PROVEN)])
