"""One view's step of the particle filter: pair, draw, weigh, update, resample, add landmarks."""

from dataclasses import dataclass, replace

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.configuration.particles import ParticleSettings
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.fastslam.association import SLIPPING, Association, Pairs, Sight
from robot_runtime.estimation.fastslam.cloud import Cloud, Sightings
from robot_runtime.estimation.fastslam.consensus import Consensus, Fit, trust
from robot_runtime.estimation.fastslam.landmarks import ENTERED, MISSED, Landmarks
from robot_runtime.estimation.fastslam.rays import cast, recast
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import rotations, transported

TRACKED = 4  # views of a candidate before it enters
IN_VIEW = 70  # landmarks, beyond which none enters
MOST_USED = 120  # landmarks in one view
APART = 0.05  # radians between a new landmark and the others in view


@dataclass(frozen=True, slots=True, eq=False)
class Step:
    """What a view did."""

    fit: Fit | None  # None: the pose is the wheels'
    slipped: bool
    rows: Indices  # the landmarks that hold the pose
    entered: Indices
    ids: Indices  # of both
    seen: Sight  # their features
    features: Indices  # where the features of `rows` are in the view
    residuals: Matrix  # of those: measured less expected
    refused: Indices  # features that look like a landmark near them, but fit nothing


class Tracker:
    """`doubt` is the motion noise that no particle has drawn yet, in the map's axes.

    It gathers while no landmark is seen: drawing it then would spread the particles with nothing
    to choose between them.
    """

    def __init__(
        self, camera: StereoCamera, settings: ParticleSettings, saved: Rows | None, frozen: bool,
        random: np.random.Generator,
    ) -> None:  # fmt: skip
        self._camera, self._informed, self._frozen = camera, settings.proposal == "view", frozen
        self.cloud, self.consensus = Cloud(camera, settings.count, random), Consensus(camera)
        self.landmarks = Landmarks(
            settings.max_landmarks, settings.distance, self.cloud, saved, frozen
        )
        self._association = Association(self.landmarks, self.consensus)
        self.doubt = np.zeros((3, 3))
        self.hold = np.zeros((3, 3))  # of the pose against the landmarks that last held it
        self._unseen = np.zeros((3, 3))  # the noise of the motion since the last view

    def move(self, step: Vector, noise: Matrix) -> None:
        """By the wheels. `noise` is in the robot's frame."""
        before = self.cloud.pose
        self.cloud.move(step)
        turn, offset = rotations(before[2]), (self.cloud.pose - before)[:2]
        noise = turn @ noise @ turn.T
        self.doubt = transported(self.doubt, offset) + noise
        self._unseen = transported(self._unseen, offset) + noise

    def steer(self, residual: float, variance: float) -> None:
        """A measurement of the heading, for a pose that no landmarks hold."""
        gain = self.doubt[2] / (self.doubt[2, 2] + variance)
        self.cloud.poses += gain * residual
        self.doubt = self.doubt - np.outer(gain, self.doubt[2])
        unseen = self._unseen[2]
        self._unseen = self._unseen - np.outer(unseen, unseen) / (unseen[2] + variance)

    def jump(self, pose: Vector, doubt: Matrix) -> None:
        """Start afresh from one pose and one map."""
        self.landmarks.share_all()
        self.cloud.gather(pose)
        self.doubt, self._unseen = doubt.copy(), doubt.copy()

    def pair(self, view: Sight, nearby: Indices) -> tuple[Pairs, tuple[Fit, bool] | None]:
        """The possible pairings, and the fit if landmarks hold the pose. Nothing changes."""
        landmarks, pose, doubt = self.landmarks, self.cloud.pose, self.doubt + self.hold
        rows = np.union1d(nearby, landmarks.active)
        pairs = self._association.neighbours(rows, view, pose, doubt)
        mapped = pairs[np.flatnonzero(landmarks.stages[pairs.rows] == ENTERED)]
        return pairs, self._association.agree(mapped, view, pose, doubt)

    def bridge(self, view: Sight, pairs: Pairs) -> tuple[Fit, bool] | None:
        """The fit to the last view's features, candidates too, when landmarks are too few."""
        ages = self.landmarks.view - self.landmarks.rows["seen"][pairs.rows]
        recent = pairs[np.flatnonzero(ages <= MISSED)]
        return self._association.agree(recent, view, self.cloud.pose, self._unseen)

    def use(
        self, view: Sight, pairs: Pairs, agreed: tuple[Fit, bool] | None, mapped: bool, place: int
    ) -> Step:
        """`mapped`: the fit is to landmarks. New landmarks belong to `place`."""
        landmarks, cloud = self.landmarks, self.cloud
        fit, slipped = agreed or (self.consensus.prior(cloud.pose, self._unseen), False)
        level = replace(view, measurements=self.consensus.level(view.measurements, fit))
        alike = np.zeros(len(view.measurements), bool)
        alike[pairs.features[landmarks.stages[pairs.rows] == ENTERED]] = True
        pairs, misfits, shifts, residuals = self._association.accept(pairs, level, fit)
        alike[pairs.features], known = False, landmarks.stages[pairs.rows] == ENTERED
        used = np.flatnonzero(known)[: MOST_USED if mapped else 0]
        held, waiting = pairs[used], pairs[np.flatnonzero(~known)]
        landmarks.mark(pairs.rows)
        if mapped:
            self._filter(held.rows, level[held.features], misfits[used], shifts[used], fit, slipped)
        elif agreed:
            cloud.poses += fit.pose - cloud.pose
            self.doubt = self.doubt - self._unseen + fit.spread
        if agreed:
            self.consensus.learn(fit)
        for learning in (waiting,) if self._frozen else (waiting, held):
            landmarks.learn(learning.rows, view.descriptors[learning.features])
        self._follow_candidates(level, pairs, waiting)
        entering = waiting[self._ripe(waiting, level.measurements, held)]
        if len(entering.rows):
            self._enter(entering.rows, level[entering.features], place)
        self._unseen = np.zeros((3, 3))
        ids = landmarks.rows["id"][np.append(held.rows, entering.rows)]
        seen = view[np.append(held.features, entering.features)]
        return Step(
            fit if agreed else None, slipped, held.rows, entering.rows, ids, seen, held.features,
            residuals[used], np.flatnonzero(alike),
        )  # fmt: skip

    def _filter(
        self, rows: Indices, seen: Sight, misfits: Vector, shifts: Matrix, fit: Fit, slipped: bool
    ) -> None:
        landmarks, cloud = self.landmarks, self.cloud
        cloud.resample()
        variances = seen.variances / trust(misfits)[:, None]
        anchors = landmarks.rows["anchor"][rows]
        sightings = Sightings(landmarks.slots(rows), anchors, seen.measurements, variances, shifts)
        noise = self.doubt + SLIPPING if slipped else self.doubt
        if self._informed:
            cloud.draw_from_view(noise, sightings, fit.pose - cloud.pose)
        else:
            cloud.draw_from_wheels(noise, sightings)
        if not self._frozen:
            cloud.update(sightings)
            landmarks.average(rows)
        self.doubt, self.hold = np.zeros((3, 3)), fit.spread

    def _enter(self, rows: Indices, seen: Sight, place: int) -> None:
        pose, measurements = self.cloud.pose, self.consensus.upright(seen.measurements)
        anchors, rays, covariances = cast(self._camera, pose, measurements, seen.variances)
        self.landmarks.place(rows, anchors, rays, covariances)
        self.landmarks.enter(rows, place, recast(anchors, rays, pose, self.cloud.poses))

    def _follow_candidates(self, level: Sight, pairs: Pairs, waiting: Pairs) -> None:
        """Each feature that is no landmark is a candidate, expected next where it is now."""
        landmarks, free = self.landmarks, np.ones(len(level.measurements), bool)
        free[pairs.features] = False
        fresh = np.flatnonzero(free)
        rows = np.append(waiting.rows, landmarks.propose(level.descriptors[fresh]))
        seen = level[np.append(waiting.features, fresh)[: len(rows)]]
        landmarks.place(
            rows, *cast(self._camera, self.cloud.pose, seen.measurements, seen.variances)
        )

    def _ripe(self, waiting: Pairs, level: Matrix, held: Pairs) -> Indices:
        """The candidates that have lasted and fill a gap in the view, the steadiest first."""
        ripe = np.flatnonzero(self.landmarks.rows["sightings"][waiting.rows] >= TRACKED)
        pixels, chosen = level[waiting.features[ripe], :2] @ (1, 1j), list[int]()
        apart, taken = APART * self._camera.focal, level[held.features]
        open_ = (np.abs(pixels[:, None] - taken[:, :2] @ (1, 1j)) > apart).all(axis=1)
        while not self._frozen and open_.any() and len(taken) + len(chosen) < IN_VIEW:
            chosen.append(int(open_.argmax()))
            open_ &= np.abs(pixels - pixels[chosen[-1]]) > apart
        return ripe[chosen]
