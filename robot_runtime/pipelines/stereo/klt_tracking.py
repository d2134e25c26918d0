"""The features that `stereo-klt` tracks, and their life as landmarks.

A feature starts as a candidate, is initialised as a point of the filter, is marginalised into the
map when its track ends, and may be reactivated from there.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo.regions import region_indices
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.se3 import inverse
from robot_runtime.pipelines.outcomes import PointOutcomes
from robot_runtime.pipelines.stereo.front_end import StereoFrontEnd
from robot_runtime.pipelines.stereo.klt_recognition import KltLocalMap
from robot_runtime.vision.stereo.appearance import APPEARANCE, appearances_of
from robot_runtime.vision.stereo.tracks import (
    StereoFrame,
    StereoTracker,
    TrackedFeatures,
    measurements_of,
)

_NOT_IN_MAP = -1
# What is known of a point of the filter, beside the `landmark` record that the map would store.
_ACTIVE = [
    ("track", np.int64),
    ("slot", np.int64),
    ("map_row", np.int64),
    ("observations", np.int64),
]


@dataclass(frozen=True, slots=True, eq=False)
class _KltUpdate:
    """What became of the features that were tracked into one frame."""

    # One row for each feature
    tracks: Indices
    measurements: Matrix
    is_landmark: NDArray[np.bool_]
    inliers: NDArray[np.bool_]
    # One row for each landmark among them
    ids: Indices
    in_camera: Matrix  # positions after the update


class KltLandmarkTracker:
    """Keeps the KLT tracks and the filter's points in step.

    `filters_depth` switches the paper's depth filter, for its comparison.
    """

    def __init__(
        self,
        ekf: StereoEkf,
        keyframe_map: EkfKeyframeMap,
        rejected: Counter[str],
        filters_depth: bool = True,
    ) -> None:
        self._ekf = ekf
        self._camera = ekf.camera
        self._map = keyframe_map
        self._rejected = rejected
        self._filters_depth = filters_depth
        self._tracker = StereoTracker()
        self._active: Rows = np.zeros(0, [*_ACTIVE, ("landmark", keyframe_map.landmarks.dtype)])
        self._ended = self._active  # no longer tracked, but still in the filter
        self._next_id = int(keyframe_map.landmarks["id"].max(initial=-1)) + 1
        self._map_from_last_camera = ekf.map_from_camera()
        self._in_last_camera = np.zeros((0, 4))  # the features' homogeneous points
        self._last_update: _KltUpdate | None = None
        self._has_tracked = False
        self._corners = 0  # that were detected in the last frame

    @property
    def features(self) -> TrackedFeatures:
        return self._tracker.features

    def reactivated_pixels(self) -> Matrix:
        """Where the tracked landmarks that came from the map are in the picture."""
        is_landmark, rows = self._associate()
        pixels = self.features["placement"][is_landmark, :2]
        return np.asarray(pixels[self._active["map_row"][rows] != _NOT_IN_MAP])

    def unstored_landmarks(self) -> Rows:
        """The points of the filter that belong in the map and are not there yet, as its rows."""
        mature = _worth_storing(_joined(self._ended, self._active))
        return self._map.anchored(mature["slot"], mature["landmark"])

    def failure_reason(self) -> str:
        """Why the last frame had too few inliers, in the front end's words."""
        if len(self.features) >= PARAMETERS.min_inliers:
            if self._ekf.motion.witnesses.escorted:
                return "escorted"
            return "untracked" if self._has_tracked else "starting"
        return "unmatched" if self._corners > PARAMETERS.max_tracked else "featureless"

    def outcomes(self, front_end: StereoFrontEnd) -> PointOutcomes:
        """What became of each feature of the last frame."""
        update = self._last_update
        assert update is not None
        new = measurements_of(self.features[~np.isin(self.features["id"], update.tracks)])
        outcomes = front_end.new_outcomes(np.vstack([update.measurements, new]))
        rows = np.flatnonzero(update.is_landmark)
        used = update.inliers[rows]
        outcomes.reject(np.flatnonzero(~update.inliers))
        outcomes.reject(rows, update.ids)
        measured = self._camera.rays(update.measurements[rows[used]])[:, :3]
        outcomes.match(rows[used], update.ids[used], measured, update.in_camera[used])
        return outcomes

    def update(self, stamp: float, frame: StereoFrame) -> StereoObservations:
        """Track the features into this frame and update the filter. Returns the inliers."""
        in_last_camera = self._track(frame)
        features = self.features
        measurements = measurements_of(features)
        variances = self._ekf.noise.variances(features["variances"])
        is_landmark, rows = self._associate()
        slots, ids = self._active["slot"][rows], self._active["landmark"]["id"][rows]
        inliers = np.ones(len(features), bool)
        if len(rows):
            of_landmarks = StereoObservations(
                ids, measurements[is_landmark], variances[is_landmark]
            )
            inliers[is_landmark] = self._ekf.update(stamp, slots, of_landmarks)
        used = inliers[is_landmark]
        self._active["observations"][rows[used]] += 1
        observed = is_landmark & inliers
        observations = StereoObservations(ids[used], measurements[observed], variances[observed])

        camera_from_map = inverse(self._ekf.map_from_camera())
        if used.sum() >= PARAMETERS.min_inliers_to_test_candidates:
            camera_from_last = camera_from_map @ self._map_from_last_camera
            if_static = self._camera.measure(in_last_camera @ camera_from_last.T)
            static = np.abs(if_static - measurements).max(axis=1) < PARAMETERS.candidate_gate_px
            inliers &= is_landmark | static
        self._keep(inliers)
        in_camera = self._ekf.means(slots) @ camera_from_map[:3, :3].T + camera_from_map[:3, 3]
        self._last_update = _KltUpdate(
            features["id"], measurements, is_landmark, inliers, ids, in_camera
        )
        self._has_tracked |= len(observations.ids) >= PARAMETERS.min_inliers
        self._corners = 0
        return observations

    def marginalise_ended(self, local: KltLocalMap | None) -> None:
        """Take the points whose tracks ended out of the filter. Store them, if given `local`."""
        ended, self._ended = self._ended, self._ended[:0]
        mature = _worth_storing(ended)
        if local and len(mature):
            self._map.store(mature["slot"], mature["landmark"], local.rows, local.points)
        for slot in ended["slot"].tolist():
            self._ekf.marginalise(slot)
        map_rows = self._active["map_row"]
        self._map.mark_seen(map_rows[map_rows != _NOT_IN_MAP])

    def reactivate(self, features: TrackedFeatures, map_rows: Indices) -> None:
        """Track landmarks of the map again, in place of any feature at the same pixel."""
        offsets = self.features["placement"][:, None, :2] - features["placement"][:, :2]
        self._keep((np.abs(offsets).max(axis=2) > PARAMETERS.same_feature_px).all(axis=1))
        slots = np.array([self._map.reactivate(row) for row in map_rows.tolist()])
        self._activate(self._tracker.add(features), slots, self._map.landmarks[map_rows], map_rows)

    def initialise_candidates(self, frame: StereoFrame) -> None:
        """Add the candidates that have lasted long enough to the filter."""
        ekf, features = self._ekf, self.features
        starved = len(self._active) < PARAMETERS.min_landmarks_to_delay
        min_age = 1 if starved else PARAMETERS.candidate_frames
        is_landmark, _ = self._associate()
        disparities = features["surface"][:, 0]
        ready = ~is_landmark & (features["age"] >= min_age) & (disparities > 1)
        features = features[ready][: max(PARAMETERS.max_tracked - len(self._active), 0)]
        if not len(features):
            return
        variances = ekf.noise.variances(features["variances"])
        slots = ekf.add_points(measurements_of(features), variances)
        landmarks = np.zeros(len(slots), self._map.landmarks.dtype)
        appearances = appearances_of(frame, self._camera, features, ekf.map_from_camera())
        landmarks[list(APPEARANCE.names or ())] = appearances
        landmarks["id"] = self._next_id + np.arange(len(slots))
        self._next_id += len(slots)
        self._activate(features["id"], slots, landmarks, _NOT_IN_MAP)

    def detect_candidates(self, frame: StereoFrame) -> None:
        """Start new tracks, if enough are missing."""
        camera, tracked = self._camera, self.features
        wanted = PARAMETERS.max_tracked + PARAMETERS.max_candidates - len(tracked)
        if wanted <= PARAMETERS.max_candidates // 3:
            return
        corners = frame.corners(PARAMETERS.corner_cells, measurements_of(tracked))
        self._corners = len(corners)
        new = frame.features_at(corners)
        disparity_sigmas = np.sqrt(self._ekf.noise.variances(new["variances"])[:, 2])
        new = new[disparity_sigmas < PARAMETERS.max_relative_depth_sigma * new["surface"][:, 0]]

        # The regions with the fewest features are filled first.
        regions = region_indices(measurements_of(_joined(tracked, new)), camera.focal)
        ranks = ranks_within(regions)[len(tracked) :]
        count = min(wanted, int((ranks < PARAMETERS.max_per_region).sum()))
        new = new[np.argsort(ranks, kind="stable")[:count]]
        if self._filters_depth:
            on_surface = frame.on_one_surface(new, camera.focal * camera.baseline)
            self._rejected["feature.depth_edge"] += int((~on_surface).sum())
            new = new[on_surface]
        self._tracker.add(new)

    def end_frame(self) -> None:
        """Keep the camera's pose and the features' points, to predict the next frame's pixels."""
        self._map_from_last_camera = self._ekf.map_from_camera()
        self._in_last_camera = self._camera.rays(measurements_of(self.features))

    def drop_all(self) -> None:
        self._keep(np.zeros(len(self.features), bool))
        self.marginalise_ended(None)

    def _track(self, frame: StereoFrame) -> Matrix:
        """Returns the surviving features' homogeneous points in the last frame's camera."""
        tracks = self.features["id"]
        camera_from_last = inverse(self._ekf.map_from_camera()) @ self._map_from_last_camera
        points = self._in_last_camera @ camera_from_last.T
        guesses = self._camera.measure(points)
        guesses[:, 2] = 1 / np.maximum(points[:, 0], 1e-3)  # the growth of each template
        self._tracker.follow(frame, guesses)
        return self._in_last_camera[np.searchsorted(tracks, self.features["id"])]

    def _activate(
        self, tracks: Indices, slots: Indices, landmarks: Rows, map_rows: Indices | int
    ) -> None:
        new = np.zeros(len(tracks), self._active.dtype)
        new["track"] = tracks
        new["slot"] = slots
        new["map_row"] = map_rows
        new["landmark"] = landmarks
        self._active = _joined(self._active, new)

    def _associate(self) -> tuple[NDArray[np.bool_], Indices]:
        """Which features are landmarks, and the row of each of those among the active points."""
        same = self.features["id"][:, None] == self._active["track"]
        return np.asarray(same.any(axis=1)), np.nonzero(same)[1]

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        self._tracker.keep(kept)
        _, rows = self._associate()
        if len(rows) < len(self._active):
            tracked = np.zeros(len(self._active), bool)
            tracked[rows] = True
            ended = self._active[~tracked]
            self._active = self._active[tracked]
            self._ended = _joined(self._ended, ended[np.argsort(ended["track"])])


def _joined(first: Rows, second: Rows) -> Rows:
    """Naming the dtype spares NumPy a slow comparison of the records' fields."""
    return np.concatenate([first, second], dtype=first.dtype)


def _worth_storing(points: Rows) -> Rows:
    mature = points["observations"] >= PARAMETERS.min_observations
    return np.asarray(points[mature & (points["map_row"] == _NOT_IN_MAP)])
