"""Finds the robot among landmarks by their looks alone: at a loop, or when it is lost."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.fastslam.association import SLIPPING, Association, Sight
from robot_runtime.estimation.fastslam.consensus import Consensus
from robot_runtime.estimation.fastslam.landmarks import Landmarks
from robot_runtime.estimation.fastslam.places import as_triple
from robot_runtime.estimation.fastslam.rays import within_reach
from robot_runtime.estimation.stereo.planar_ransac import StereoCorrespondences, ransac_planar_pose
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se2 import between, compose, wrap

AT_ONCE = 1500  # landmarks compared with one view; a larger map takes several
BEST = 60  # pairings that are tried
LEAST_AGREEING, LEAST_FITTING = 10, 20  # of those, and then of all that lie where they should
PATIENCE = 2  # views in a row that may find nothing
SAME_PLACE = (0.2, 0.06)  # metres and radians between two views that find the same
SLACK = 2.0  # times a measurement's variance, as the view has changed


@dataclass(frozen=True, slots=True, eq=False)
class Found:
    pose: Vector
    covariance: Matrix
    place: int  # of most of the landmarks


class Search:
    """Believes only what several views have found."""

    def __init__(
        self, camera: StereoCamera, landmarks: Landmarks, consensus: Consensus,
        random: np.random.Generator,
    ) -> None:  # fmt: skip
        self._camera, self._landmarks, self._random = camera, landmarks, random
        self._consensus, self._association = consensus, Association(landmarks, consensus)
        self._turn = self._missed = 0
        self._last = np.zeros(3), np.zeros(3)  # what was found, and the pose at that time
        self.streak = 0

    def glance(self, rows: Indices, view: Sight) -> Found | None:
        """Where one view puts the robot among these landmarks, or among the next part of them."""
        landmarks = self._landmarks
        if len(rows) < LEAST_AGREEING:
            return None
        if len(rows) > AT_ONCE:
            rows = rows[np.argsort(landmarks.rows["place"][rows], kind="stable")]
            start = self._turn * (AT_ONCE * 3 // 4)  # they overlap, so that no view is cut in two
            rows = rows.take(np.arange(start, start + AT_ONCE), mode="wrap")
        table = landmarks.classes.table(rows, view.descriptors)
        nearest, distances = table.argmin(axis=0), table.min(axis=0)
        mutual = table[nearest].argmin(axis=1) == np.arange(len(nearest))
        features = np.flatnonzero(mutual & (distances < 1))
        features = features[np.argsort(distances[features], kind="stable")[:BEST]]
        if len(features) < LEAST_AGREEING:
            return None
        alike, seen = rows[nearest[features]], view.measurements[features]
        pairings = StereoCorrespondences(
            features, within_reach(self._camera, seen), alike, *landmarks.points(alike)
        )
        rocking = self._consensus.tilt_slopes(seen) ** 2 @ self._consensus.rocking
        variances = (SLACK * view.variances[features] + rocking).mean(axis=0)
        location = ransac_planar_pose(self._camera, pairings, variances, self._random)
        if location is None or len(location.inliers) < LEAST_AGREEING:
            return None
        guess = view, location.pose, location.covariance + SLIPPING
        agreed = self._association.agree(self._association.neighbours(rows, *guess), *guess)
        if agreed is None or agreed[0].agrees.sum() < LEAST_FITTING:
            return None
        place = np.bincount(landmarks.rows["place"][alike[location.inliers]]).argmax()
        return Found(agreed[0].pose, agreed[0].spread, int(place))

    def note(self, found: Found | None, pose: Vector) -> None:
        """Count the views that agree. `pose` is the robot's own belief."""
        if found is None:
            self._missed += 1
            if not self.streak or self._missed > PATIENCE:
                self.streak, self._turn = 0, self._turn + 1
            return
        self._missed = 0
        earlier, then = (as_triple(each) for each in self._last)
        x, y, yaw = found.pose - compose(earlier, between(then, as_triple(pose)))
        same = np.hypot(x, y) < SAME_PLACE[0] and abs(wrap(yaw)) < SAME_PLACE[1]
        self.streak, self._last = self.streak + 1 if same else 1, (found.pose, pose)
