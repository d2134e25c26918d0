"""Visual odometry: rectified views in, steps of the robot out."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.stereo.noise import StereoNoiseModel
from robot_runtime.estimation.stereo.regions import region_votes
from robot_runtime.estimation.stereo_odometry.motion_fit import Matches, fit_motion
from robot_runtime.estimation.stereo_odometry.window import DisparityOffset, StereoWindow
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import adjoint, inverse, local, normalised
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import (
    StereoFrame,
    StereoTracker,
    TrackedFeatures,
    measurements_of,
)

CELL = 20  # pixels along the side of the share of the picture that each feature has
MOST_CELLS = 350
JITTER = np.array([0.01] * 3 + [0.02] * 3)  # shake, and stamps that are a little off
FEWEST = 10  # features that give a motion
PROVEN_AGE, PROVEN_VOTES = 3, 2.0
WORST_MISFIT = 4.0  # chi-square per freedom over the window
# A view is kept after so many baselines or radians, or when only this share of features is left.
KEY_DISTANCE, KEY_TURN, KEY_SHARE = 0.5, 0.03, 0.7


@dataclass(frozen=True, slots=True, eq=False)
class VisualIncrement:
    """From the robot's previous pose to the present one."""

    motion: Matrix
    covariance: Matrix  # what the step adds, as a change of the present pose
    failure: str | None  # why `motion` is only what was expected


class StereoVisualOdometry:
    """Features are tracked from frame to frame, and the last few views adjusted together."""

    def __init__(self, camera: StereoCamera, rejected: Counter[str]) -> None:
        self._camera, self._rejected = camera, rejected
        self._random = np.random.default_rng(0)
        self.noise, self.tracker = StereoNoiseModel(), StereoTracker()
        self._pose = camera.robot_from_camera  # odom_from_camera
        self.window = StereoWindow(camera, self._pose, DisparityOffset())
        self._expected, self._variances = np.eye(4), np.zeros(6)  # since the last kept view
        self._seen_from = self._pose
        self._key_count = 0
        self.eyes: StereoFrame | None = None  # of the last view
        self.rejected = self.tracker.features  # in that view

    @property
    def disparity_offset(self) -> float:
        """The estimate, in pixels."""
        return self.window.offset.pixels

    def measure(
        self, view: RectifiedPair | None, expected: Matrix, sigmas: Vector
    ) -> VisualIncrement:
        """`expected` is the step by the wheels or by habit, and `sigmas` its six deviations."""
        camera, before = self._camera, self._pose
        mount = adjoint(camera.camera_from_robot)
        in_camera = camera.camera_from_robot @ expected @ camera.robot_from_camera
        self._pose, self._expected = before @ in_camera, self._expected @ in_camera
        self._variances += mount**2 @ sigmas**2
        self.eyes = StereoFrame(view) if view else None
        outcome = self._use(self.eyes) if self.eyes else "missing"
        if isinstance(outcome, str):
            return VisualIncrement(expected, np.diag(sigmas**2), outcome)
        motion = camera.robot_from_camera @ inverse(before) @ self._pose @ camera.camera_from_robot
        back = adjoint(camera.robot_from_camera)
        return VisualIncrement(motion, back @ outcome @ back.T, None)

    def rays(self, features: TrackedFeatures) -> Matrix:
        """Homogeneous points in the last view's frame, as the whole window shows them."""
        return self.window.rays(features["id"]) @ inverse(self._seen_from).T

    def _use(self, eyes: StereoFrame) -> Matrix | str:
        """The step's covariance, or why there is none."""
        camera, tracker, window = self._camera, self.tracker, self.window
        had = len(tracker.features)
        points = window.rays(tracker.features["id"])
        rays = points @ inverse(self._pose).T
        guesses = camera.measure(rays)
        guesses[:, 2] = (points @ inverse(self._seen_from)[0]) / rays[:, 0]
        tracker.follow(eyes, guesses)
        covariance = self._locate() if len(tracker.features) >= FEWEST else None
        if covariance is None:
            self.rejected = tracker.features
            tracker.keep(np.zeros(len(tracker.features), bool))
            self.window = StereoWindow(camera, self._pose, window.offset)
            corners = self._keep_view(eyes)
            if len(tracker.features) >= FEWEST:
                return "untracked" if had else "starting"
            return "unmatched" if corners > 4 * FEWEST else "featureless"
        change = local(window.poses[-2], self._pose)
        far = np.linalg.norm(change[:3]) > KEY_DISTANCE * camera.baseline
        turned = np.linalg.norm(change[3:]) > KEY_TURN
        if far or turned or len(tracker.features) < KEY_SHARE * self._key_count:
            self._keep_view(eyes)
            return covariance
        # A robot that stands is measured against one view throughout, and so does not drift.
        window.drop_view()
        self._seen_from = self._pose
        return np.zeros((6, 6))

    def _locate(self) -> Matrix | None:
        """Put the view into the window. Returns the covariance of the step to it."""
        tracker, window = self.tracker, self.window
        features, key = tracker.features, window.poses[-1]
        ids, measurements = features["id"], measurements_of(features)
        variances = self.noise.variances(features["variances"])
        rays = window.rays(ids) @ inverse(key).T
        proven = features["age"] >= PROVEN_AGE
        matches = Matches(
            rays[:, 1:] / np.maximum(rays[:, :1], 1e-3),
            window.nearness_variances[np.searchsorted(window.ids, ids)],
            measurements - (0, 0, window.offset.pixels),
            2 * variances,
            region_votes(measurements, self._camera.focal) * np.where(proven, PROVEN_VOTES, 1.0),
        )
        sigmas = np.sqrt(self._variances) + JITTER
        motion = fit_motion(self._camera, matches, self._random, inverse(key) @ self._pose, sigmas)
        if motion is None or len(motion.agreeing) < FEWEST:
            return None
        kept = motion.misfits < CHI2_3DOF_99
        pose, link = key @ motion.earlier_from_later, (self._expected, sigmas)
        window.add_view(pose, link, ids[kept], measurements[kept], variances[kept])
        try:
            covariance, misfits = window.adjust()
        except np.linalg.LinAlgError:
            return None
        misfits = misfits[np.searchsorted(window.ids, ids[kept])]
        self.noise.learn(misfits)
        # What moves slowly agrees with each step, but not with the whole window.
        window.forget(ids[kept][misfits > WORST_MISFIT])
        kept[kept] = misfits <= WORST_MISFIT
        self._rejected["feature.outlier"] += int((~kept).sum())
        self.rejected = features[~kept]
        tracker.keep(kept)
        self._pose = window.poses[-1] = normalised(window.poses[-1])
        return covariance

    def _keep_view(self, eyes: StereoFrame) -> int:
        """Find new features where there are none. Returns the number of corners."""
        tracker, cells = self.tracker, min(eyes.left.size // CELL**2, MOST_CELLS)
        corners = eyes.corners(cells, measurements_of(tracker.features))
        new = eyes.features_at(corners)
        variances = self.noise.variances(new["variances"])
        self.window.add_points(tracker.add(new), measurements_of(new), variances)
        self._expected, self._variances = np.eye(4), np.zeros(6)
        self._seen_from, self._key_count = self._pose, len(tracker.features)
        return len(corners)
