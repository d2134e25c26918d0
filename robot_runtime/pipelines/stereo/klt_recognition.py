"""Recognises the landmarks of a planar stereo map: those in plain sight, in a loop, or anywhere."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack, Vector
from robot_runtime.estimation.stereo.planar_ransac import (
    PlanarPoseFit,
    StereoCorrespondences,
    ransac_planar_pose,
)
from robot_runtime.estimation.stereo_ekf.filter import OFFSET, SHAKE, StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se2 import wrap
from robot_runtime.vision.stereo.appearance import (
    align_templates,
    best_for_verification,
    candidate_matches,
    matchable,
)
from robot_runtime.vision.stereo.corners import BORDER
from robot_runtime.vision.stereo.parameters import PARAMETERS as STEREO_VISION
from robot_runtime.vision.stereo.tracks import StereoFrame, TrackedFeatures, measurements_of

FORGOTTEN_AFTER = 3.0  # metres and radians of travel, before which a lost landmark is left alone
LEAST_DISPARITY = 2.0  # pixels: that of the farthest landmarks
REACH = 3.0  # pixels of deviation within which a KLT window finds its landmark by itself
CELLS = 120  # in which corners are taken for the hypotheses
LEAST_ERROR = np.diag([0.02, 0.02, 0.005]) ** 2  # of a location
# A location stands if so many of the landmarks that it puts in view are there, and such a share.
LOOP_PROOF, ANYWHERE_PROOF = (8, 0.2), (12, 0.4)
LOOP_GATE = 30.0  # chi-square of a location against the filter's pose


@dataclass(frozen=True, slots=True, eq=False)
class Nearby:
    """Landmarks of the map round the robot, one row each."""

    rows: Indices
    points: Matrix
    expected: Matrix  # measurements
    spreads: Stack  # their covariances
    plausible: NDArray[np.bool_]  # it may be in view, at a size at which it would be known

    @property
    def sure(self) -> NDArray[np.bool_]:
        """A KLT window at the expected pixel would find it."""
        return np.asarray(self.spreads[:, 0, 0] + self.spreads[:, 1, 1] < REACH**2)


@dataclass(frozen=True, slots=True, eq=False)
class Recognition:
    place: int
    pose: Vector
    covariance: Matrix
    rows: Indices  # the landmarks that prove it


class KltPlaceRecognizer:
    def __init__(self, estimator: StereoEkf, places: EkfKeyframeMap) -> None:
        self._filter, self._places = estimator, places
        self._random = np.random.default_rng(1)

    def nearby(self, shape: tuple[int, ...]) -> Nearby:
        places, estimator, errors = self._places, self._filter, self._places.errors()
        reach = estimator.camera.focal * estimator.camera.baseline / LEAST_DISPARITY
        poses, homes = places.poses[:, :2], places.table.rows["place"]
        gaps = np.hypot(*np.diff(poses, axis=0, append=poses[-1:]).T)  # wide where places merged
        slack = reach + gaps + 3 * np.sqrt(np.abs(errors[:, 0, 0] + errors[:, 1, 1]))
        rows = np.flatnonzero((np.hypot(*(poses - estimator.state.mean[:2]).T) < slack)[homes])
        points, covariances = places.located(rows)
        expected, slopes = estimator.expect(points)
        plausible = matchable(
            estimator.camera, places.table.rows["ray"][rows], expected, shape, shape[1] / 4
        )
        plausible &= estimator.travel - places.seen_at[rows] > FORGOTTEN_AFTER
        by_pose, by_point = slopes[plausible, :, :3], slopes[plausible, :, -3:]
        spreads = np.zeros((len(rows), 3, 3))
        spreads[plausible] = (
            by_pose @ errors[homes[rows[plausible]]] @ by_pose.swapaxes(1, 2)
            + by_point @ covariances[plausible] @ by_point.swapaxes(1, 2)
            + np.diag(STEREO_VISION.rematch_variances)
        )
        return Nearby(rows, points, expected, spreads, plausible)

    def in_sight(
        self, eyes: StereoFrame, near: Nearby, free: NDArray[np.bool_], most: int
    ) -> tuple[TrackedFeatures, Indices]:
        """Look for some of the `free` landmarks where they should be. Returns their rows too."""
        places, camera = self._places, self._filter.camera
        chosen = np.flatnonzero(near.plausible & free & near.sure)
        rays = places.table.rows["ray"][near.rows[chosen]]
        chosen = chosen[matchable(camera, rays, near.expected[chosen], eyes.left.shape, -BORDER)]
        chosen = self._random.permutation(chosen)[:most]
        looks, pose = places.table.rows[near.rows[chosen]], self._filter.map_from_camera()
        features, found = align_templates(
            eyes, self._filter.camera, looks, near.expected[chosen], pose
        )
        places.table.rows["misses"][near.rows[chosen]] += 1
        chosen = chosen[found]
        offsets = measurements_of(features) - near.expected[chosen]
        fits = _misfits(offsets, near.spreads[chosen]) < CHI2_3DOF_99
        places.table.rows["misses"][near.rows[chosen[fits]]] = 0
        return features[fits], near.rows[chosen[fits]]

    def loop(self, eyes: StereoFrame, near: Nearby) -> Recognition | None:
        """Pair new corners with the landmarks that the filter's doubt allows."""
        if (near.plausible & ~near.sure).sum() < LOOP_PROOF[0]:
            return None
        chosen, features = near.plausible, eyes.features_at(eyes.corners(CELLS, np.empty((0, 2))))
        offsets = measurements_of(features)[:, None] - near.expected[chosen]
        allowed = (offsets**2 < LOOP_GATE * near.spreads[chosen].diagonal(0, 1, 2)).all(axis=2)
        found = self._recognise(eyes, features, near.rows[chosen], np.asarray(allowed), True)
        if found is None:
            return None
        mean = self._filter.state.mean
        offset = np.append(found.pose[:2] - mean[:2], wrap(found.pose[2] - mean[2]))
        misfit = offset @ np.linalg.solve(
            self._places.errors()[found.place] + found.covariance, offset
        )
        return found if misfit < LOOP_GATE else None

    def anywhere(self, eyes: StereoFrame) -> Recognition | None:
        features = eyes.features_at(eyes.corners(CELLS, np.empty((0, 2))))
        heights = self._places.table.rows["point"][:, 2]
        camera = self._filter.tilted_camera()
        features = features[features["surface"][:, 0] > 1]
        seen = camera.triangulate(measurements_of(features))[0]
        slack = 0.1 + 0.1 * np.abs(seen[:, 2:] - camera.robot_from_camera[2, 3])
        allowed = np.abs(seen[:, 2:].astype(np.float32) - heights.astype(np.float32)) < slack
        return self._recognise(eyes, features, np.arange(len(heights)), allowed, False)

    def _recognise(
        self,
        eyes: StereoFrame,
        features: TrackedFeatures,
        rows: Indices,
        allowed: NDArray[np.bool_],
        loop: bool,
    ) -> Recognition | None:
        """Test several hypotheses a feature by KLT, find their consensus, and put it to proof."""
        estimator, table = self._filter, self._places.table.rows
        if not len(features) or not len(rows):
            return None
        owners, chosen = candidate_matches(eyes, features, table["descriptor"][rows], allowed)
        targets, pose = measurements_of(features)[owners], estimator.map_from_camera()
        found, kept = align_templates(
            eyes, estimator.camera, table[rows[chosen]], targets, pose if loop else None
        )
        guess = self._locate(owners[kept], found, rows[chosen[kept]])
        if guess is None:
            return None
        expected = estimator.expect(self._places.located(rows)[0], guess.pose)[0]
        shown = best_for_verification(
            estimator.camera, table["ray"][rows], expected, eyes.left.shape
        )
        pose = estimator.map_from_camera(guess.pose)
        found, kept = align_templates(
            eyes, estimator.camera, table[rows[shown]], expected[shown], pose
        )
        location = self._locate(kept, found, rows[shown[kept]])
        fewest, share = LOOP_PROOF if loop else ANYWHERE_PROOF
        if location is None or len(location.inliers) < max(fewest, share * len(shown)):
            return None
        proof = rows[shown[kept[location.inliers]]]
        place = int(np.bincount(table["place"][proof]).argmax())
        return Recognition(place, location.pose, 4 * location.covariance + LEAST_ERROR, proof)

    def _locate(
        self, owners: Indices, features: TrackedFeatures, rows: Indices
    ) -> PlanarPoseFit | None:
        estimator = self._filter
        measurements = measurements_of(features) - (0, 0, estimator.state.mean[OFFSET])
        measurements[:, 2] = np.maximum(measurements[:, 2], 0.1)
        pairings = StereoCorrespondences(owners, measurements, rows, *self._places.located(rows))
        variances = (
            STEREO_VISION.rematch_variances
            + np.array([0, estimator.camera.focal * SHAKE / 2, 0]) ** 2
        )
        return ransac_planar_pose(estimator.tilted_camera(), pairings, variances, self._random)


def _misfits(offsets: Matrix, spreads: Stack) -> Vector:
    return np.asarray(
        (offsets * np.linalg.solve(spreads, offsets[:, :, None])[:, :, 0]).sum(axis=1)
    )
