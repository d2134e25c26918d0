"""The map of `stereo-odometry`: landmarks left along the way, and finding the camera among them."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows, Table, columns_of, require, rows_from
from robot_runtime.estimation.stereo_odometry.motion_fit import Matches, fit_motion
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import inverse, nearest_rotation
from robot_runtime.messages import Map
from robot_runtime.pipelines.interface import SavedMap
from robot_runtime.vision.stereo.appearance import (
    APPEARANCE,
    align_templates,
    appearances_of,
    best_for_verification,
    candidate_matches,
    check_appearances,
)
from robot_runtime.vision.stereo.parameters import PARAMETERS as STEREO_VISION
from robot_runtime.vision.stereo.tracks import StereoFrame, TrackedFeatures, measurements_of

LANDMARK = np.dtype(
    [
        ("id", np.int64),
        ("point", np.float64, 3),
        ("covariance", np.float64, (3, 3)),
        *APPEARANCE.descr,
    ]
)
MOST_NEW = 5000  # landmarks of one run, after which the oldest of them go
CUBE = 3.0  # baselines along the edge of a cube that holds one landmark
NEARBY = 25.0  # baselines between two cameras that see much the same
MAPPED = 0.02  # the relative error of a landmark's distance
FEWEST, SHARE = 12, 0.3  # of the landmarks in view, that prove a pose


@dataclass(frozen=True, slots=True, eq=False)
class MapLocalisation:
    map_from_camera: Matrix
    covariance: Matrix  # of a change of the camera, against the map
    map_error: Matrix  # the covariance of the map's positions here
    ids: Indices
    measurements: Matrix


class OdometryMap:
    """Only the landmarks of a saved map are ever recognised, and they are never forgotten."""

    def __init__(self, camera: StereoCamera, saved: SavedMap | None) -> None:
        self._camera, self._random = camera, np.random.default_rng(1)
        rows = rows_from("landmarks", LANDMARK, saved.tables) if saved else np.zeros(0, LANDMARK)
        check_appearances(rows)
        require(len(rows) or not saved, "landmarks.id")
        self.table, self.loaded, self._added = Table(rows), len(rows), 0
        self.first_id = int(rows["id"].max(initial=-1)) + 1
        self._outlines = rows["descriptor"].copy()
        self._cubes = set(self._cubes_of(rows["point"]))

    def leave(
        self, eyes: StereoFrame, features: TrackedFeatures, points: Matrix, map_from_camera: Matrix,
        covariance: Matrix,
    ) -> None:  # fmt: skip
        """`points` are in the map frame, and `covariance` is that of a change of the camera."""
        cubes = {cube: row for row, cube in enumerate(self._cubes_of(points))}
        rows = [row for cube, row in cubes.items() if cube not in self._cubes]
        if not rows:
            return
        new, rotation = np.zeros(len(rows), LANDMARK), map_from_camera[:3, :3]
        new[list(APPEARANCE.names or ())] = appearances_of(
            eyes, self._camera, features[rows], map_from_camera
        )
        new["id"], new["point"] = self.first_id + features["id"][rows], points[rows]
        offsets, slopes = points[rows] - map_from_camera[:3, 3], np.empty((len(rows), 3, 6))
        slopes[:, :, :3], slopes[:, :, 3:] = (
            rotation,
            np.cross(rotation.T, offsets[:, None]).swapaxes(1, 2),
        )
        new["covariance"] = slopes @ covariance @ slopes.swapaxes(1, 2) + 0.005**2 * np.eye(3)
        new["covariance"] += MAPPED**2 * offsets[:, :, None] * offsets[:, None, :]
        places = self.loaded + (self._added + np.arange(len(new))) % MOST_NEW
        reused, self._added = places < len(self.table), self._added + len(new)
        self._cubes.difference_update(self._cubes_of(self.table.rows["point"][places[reused]]))
        self.table.extend(new[~reused])
        self.table.rows[places[reused]] = new[reused]
        self._cubes.update(cubes)

    def map(self, time: float) -> Map:
        rows = self.table.rows
        return Map(time, rows["id"].copy(), rows["point"].copy(), rows["covariance"].copy())

    def tables(self) -> dict[str, Rows]:
        return columns_of("landmarks", self.table.rows)

    def recognise(self, eyes: StereoFrame, features: TrackedFeatures) -> MapLocalisation | None:
        """Where the camera is, by its view alone."""
        camera, table = self._camera, self.table.rows
        owners, rows = candidate_matches(eyes, features, self._outlines, None)
        found, kept = align_templates(
            eyes, camera, table[rows], measurements_of(features)[owners], None
        )
        looks = table[rows[kept]]
        if len(looks) < FEWEST // 2:
            return None
        # The right ones were all seen from about one spot, and any of their cameras is a start.
        rays = looks["ray"][:, :3] / looks["ray"][:, 3:]
        origins = looks["point"] - np.einsum("nij,nj->ni", looks["map_from_camera"], rays)
        close = np.linalg.norm(origins[:, None] - origins, axis=2) < NEARBY * camera.baseline
        middle, start = close.sum(axis=1).argmax(), np.eye(4)
        start[:3, :3] = nearest_rotation(looks["map_from_camera"][middle].astype(np.float64))
        start[:3, 3] = origins[middle]
        guess = self._fit(found[close[middle]], looks[close[middle]], start)
        return guess and self.confirm(eyes, guess.map_from_camera)

    def confirm(self, eyes: StereoFrame, map_from_camera: Matrix) -> MapLocalisation | None:
        """Where the camera is, if the landmarks are within a few pixels of where this puts them."""
        looks, camera = self.table.rows[: self.loaded], self._camera
        points = np.column_stack([looks["point"], np.ones(len(looks))])
        expected = camera.measure(points @ inverse(map_from_camera).T)
        shown = best_for_verification(camera, looks["ray"], expected, eyes.left.shape)
        found, kept = align_templates(eyes, camera, looks[shown], expected[shown], map_from_camera)
        fix = self._fit(found, looks[shown[kept]], map_from_camera)
        return fix if fix and len(fix.ids) >= max(FEWEST, SHARE * len(shown)) else None

    def _fit(self, features: TrackedFeatures, looks: Rows, start: Matrix) -> MapLocalisation | None:
        camera, local = self._camera, (looks["point"] - start[:3, 3]) @ start[:3, :3]
        ahead = local[:, 0] > camera.baseline
        looks, local, measurements = looks[ahead], local[ahead], measurements_of(features[ahead])
        points, ones = (
            np.column_stack([local[:, 1:], np.ones(len(local))]) / local[:, :1],
            np.ones(len(local)),
        )
        matches = Matches(
            points,
            (MAPPED * points[:, 2]) ** 2,
            measurements,
            2 * STEREO_VISION.rematch_variances * ones[:, None],
            ones,
        )
        motion = fit_motion(camera, matches, self._random)
        if (
            motion is None
            or len(motion.agreeing) < FEWEST // 2
            or np.linalg.cond(motion.information) > 1e12
        ):
            return None
        looks, covariance = (
            looks[motion.agreeing],
            np.asarray(4 * np.linalg.inv(motion.information), np.float64),
        )
        error = looks["covariance"][looks["covariance"].trace(0, 1, 2).argmin()]
        pose = start @ motion.earlier_from_later
        return MapLocalisation(pose, covariance, error, looks["id"], measurements[motion.agreeing])

    def _cubes_of(self, points: Matrix) -> list[tuple[int, ...]]:
        return list(map(tuple, (points // (CUBE * self._camera.baseline)).astype(int).tolist()))
