"""The `stereo-klt` pipeline: Herath, Kodagoda and Dissanayake's EKF on tracked stereo features."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.stereo.history import StereoRunHistory
from robot_runtime.estimation.stereo.observations import NO_OBSERVATIONS
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap
from robot_runtime.estimation.stereo_ekf.parameters import PARAMETERS
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se2 import Triple, between, compose, wrap
from robot_runtime.messages import Event, EventKind, Map, Pose
from robot_runtime.pipelines.common.planar_pose import ANYWHERE, planar_pose, tracking_state
from robot_runtime.pipelines.common.verdicts import Verdicts
from robot_runtime.pipelines.interface import Refined, SavedMap
from robot_runtime.pipelines.stereo.klt_recognition import (
    KltLocalMap,
    KltPlaceRecognizer,
    KltRecognition,
)
from robot_runtime.pipelines.stereo.klt_tracking import (
    KltLandmarkTracker,
    KltUpdate,
)
from robot_runtime.pipelines.stereo.pipeline import SCALE_SIGMA, StereoPipeline
from robot_runtime.vision.stereo.appearance import APPEARANCE, check_appearances
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame, measurements_of

MOST_REVIVED = 20  # landmarks of the map that are followed at once
MOST_SAVED_PLACES = 500
TURNS = 3
LOOP_AGE, LOOP_GAP, LOOP_LANDMARKS = 15.0, 5.0, 3  # of travel: unseen, and since the last loop
CARRY_SECONDS, CARRY_TRAVEL, UNSURE_FOR = 1.0, 0.3, 8.0  # blind so long, and wheels so still
AGREEING = np.array([0.3, 0.3, 0.1])  # two recognitions, in metres and radians
SLIP_PAUSE = 2.0  # s between two reports of slip
FLOOR = np.diag([0.01, 0.01, 0.002]) ** 2  # what the shaking of the head leaves open


class KltPipeline(StereoPipeline):
    """`validates` and `sifts` switch the paper's two noise filters, for its comparison."""

    def __init__(
        self, configuration: Configuration, saved: SavedMap | None = None, validates: bool = True,
        sifts: bool = True,
    ) -> None:  # fmt: skip
        super().__init__(configuration)
        stored = len(saved.tables.get("keyframes.pose", np.zeros(0)).ravel()) // 3 if saved else 0
        most = max(configuration.filter.max_landmarks // 5, min(stored, MOST_SAVED_PLACES))
        self._filter = StereoEkf(
            self._head.camera, self._timeline.path, configuration.wheels.noise,
            most + 2 * (PARAMETERS.max_tracked + MOST_REVIVED), self._rejected, validates,
        )  # fmt: skip
        self._places = EkfKeyframeMap(self._filter, most, APPEARANCE.descr)
        self._frozen = saved if configuration.map.frozen else None
        self._loaded = saved.landmarks if saved else None
        if saved:
            self._places.load(saved.tables, self._frozen is not None)
            check_appearances(self._places.landmarks)
        self._landmarks = KltLandmarkTracker(self._filter, self._places, self._rejected, sifts)
        self._recall = KltPlaceRecognizer(self._filter, self._places)
        self._history: StereoRunHistory | None = None
        self._lost = saved is not None
        self._outcome: KltUpdate | None = None
        self._seen = NO_OBSERVATIONS
        self._unsure_until = self._looped_at = self._slipped_at = -math.inf
        self._tracked_travel, self._map_in_view = 0.0, False
        self._offer: tuple[Vector, Vector] | None = None  # a recognised pose, and the filter's then
        self._map_error = np.zeros((3, 3))  # of a frozen map, where the robot is

    def map(self) -> Map:
        if self._frozen:
            return self._frozen.landmarks
        landmarks = self._all_landmarks()
        points, covariances = self._places.marginals(landmarks)
        covariances += scale_covariance(points, SCALE_SIGMA)
        return Map(max(self._advanced_to, 0.0), landmarks["id"].copy(), points, covariances)

    def snapshot(self) -> SavedMap:
        if self._frozen:
            return self._frozen
        tables = self._places.tables(self._all_landmarks())
        return SavedMap(self._configuration.pipeline, self.map(), tables)

    def remember(self) -> None:
        self._history = StereoRunHistory(self._head.camera, planar=True, loaded=self._loaded)

    def refine(self) -> Refined:
        assert self._history is not None
        return Refined(*self._history.refine(self._filter.disparity_offset))

    def _observe(self, time: float, view: RectifiedPair) -> str | None:
        estimator, landmarks, eyes = self._filter, self._landmarks, StereoFrame(view)
        estimator.predict(time)
        self._watch.check_delay(time, estimator.robot.delay, estimator.robot.delay_sigma)
        expected = estimator.state.mean[:3].copy()
        self._outcome = landmarks.update(time, eyes)
        self._seen = self._outcome.observations
        agreeing = len(self._seen.ids)
        if estimator.slipping:
            if time - self._slipped_at > SLIP_PAUSE:
                self._report(time, "wheel_slip", expected)
            self._slipped_at = time
        self._suspect_carry(time, agreeing)
        # The chores take turns, which keeps every step short.
        turn, corners = self._frames % TURNS, 0
        if turn == 0 or agreeing < PARAMETERS.max_tracked // 2:
            self._retire(eyes)
            landmarks.initialise_candidates(eyes)
            corners = landmarks.detect_candidates(eyes)
        if (self._lost or estimator.travel < self._unsure_until) and (turn == 2 or self._offer):
            self._search_anywhere(time, eyes)
        if not self._lost and turn == 1 and self._map_in_view:
            self._recognise(time, eyes)
        landmarks.end_frame()
        if agreeing >= PARAMETERS.min_inliers:
            return None
        if len(landmarks.features) >= PARAMETERS.min_inliers:
            return "untracked" if self._tracked_at > -math.inf else "starting"
        return "unmatched" if corners > PARAMETERS.max_tracked else "featureless"

    def _verdicts(self) -> Verdicts:
        outcome, features = self._outcome, self._landmarks.features
        assert outcome is not None
        found = measurements_of(features[~np.isin(features["id"], outcome.tracks)])
        verdicts = self._all_new(np.vstack([outcome.measurements, found]))
        known, agree = np.flatnonzero(outcome.is_landmark), outcome.inliers[outcome.is_landmark]
        verdicts.reject(np.flatnonzero(~outcome.inliers))
        verdicts.reject(known, outcome.ids)
        measured = self._head.camera.rays(outcome.measurements[known[agree]])[:, :3]
        expected = outcome.in_camera[agree]
        verdicts.match(known[agree], outcome.ids[agree], measured, expected)
        return verdicts

    def _retire(self, eyes: StereoFrame) -> None:
        """Leave the lost landmarks to the map."""
        if self._lost:
            return self._landmarks.marginalise_ended(None)
        if mapping := not self._frozen and self._filter.travel >= self._unsure_until:
            self._places.choose_reference()
        near = self._recall.local_map(eyes.left.shape)
        self._map_in_view = bool(near.candidates.any())
        return self._landmarks.marginalise_ended(near if mapping else None)

    def _recognise(self, time: float, eyes: StereoFrame) -> None:
        """Take up the landmarks of the map that are in view."""
        near, before = self._recall.local_map(eyes.left.shape), self._filter.state.mean[:3].copy()
        adrift = len(self._landmarks.reactivated_pixels()) < LOOP_LANDMARKS
        if adrift and (found := self._recall.find_loop(eyes, near)):
            self._places.close_loop(found.constraint)
            self._note_contact(time, found.rows, before)
        else:
            self._note_contact(time, self._revive(eyes, near), before)

    def _revive(self, eyes: StereoFrame, near: KltLocalMap) -> Indices:
        taken = self._landmarks.reactivated_pixels()
        features, rows = self._recall.search_by_projection(
            eyes, near, taken, MOST_REVIVED - len(taken)
        )
        if len(rows):
            self._landmarks.reactivate(features, rows)
        return rows

    def _note_contact(self, time: float, rows: Indices, before: Vector) -> None:
        """These landmarks of the map have been recognised."""
        travel, places = self._filter.travel, self._places
        if len(rows) >= LOOP_LANDMARKS:
            self._unsure_until = -math.inf
        old = int((places.travel_since_seen(rows) > LOOP_AGE).sum())
        in_loop = travel - self._looped_at < LOOP_GAP
        if old >= LOOP_LANDMARKS and not in_loop:
            self._report(time, "loop_closure", before)
        if old >= (1 if in_loop else LOOP_LANDMARKS):
            self._looped_at = travel
        if self._frozen and len(rows):
            own = 3 * int(places.landmarks["keyframe"][rows[0]]) + np.arange(3)
            self._map_error = self._frozen.tables["keyframes.covariance"][np.ix_(own, own)]

    def _suspect_carry(self, time: float, agreeing: int) -> None:
        """A robot that stood blind for a while may have been somewhere else when it saw again."""
        if agreeing < PARAMETERS.min_inliers:
            return
        travel, blind = self._filter.travel, time - self._tracked_at
        if CARRY_SECONDS < blind < math.inf and travel - self._tracked_travel < CARRY_TRAVEL:
            self._unsure_until = travel + UNSURE_FOR
        self._tracked_travel = travel

    def _search_anywhere(self, time: float, eyes: StereoFrame) -> None:
        """The robot moves to a recognised place when a second view agrees."""
        found, pose = self._recall.find_anywhere(eyes), self._filter.state.mean[:3].copy()
        offer, self._offer = self._offer, (found.constraint.pose, pose) if found else None
        if found is None or offer is None:
            return
        if _agree(
            found.constraint.pose, compose(tuple(offer[0]), between(tuple(offer[1]), tuple(pose)))
        ):
            if self._lost or not _agree(found.constraint.pose, pose):
                self._relocalise(time, found)
            self._offer, self._unsure_until = None, -math.inf

    def _relocalise(self, time: float, found: KltRecognition) -> None:
        before = self._filter.state.mean[:3].copy()
        self._landmarks.drop_all()
        self._places.relocalise(found.constraint)
        self._lost, self._looped_at = False, self._filter.travel
        self._report(time, "relocalisation", before)

    def _report(self, time: float, kind: EventKind, before: Vector) -> None:
        x, y, turn = (self._filter.state.mean[:3] - before).tolist()
        self._announce(Event(time, kind, (x, y, 0.0), float(wrap(turn))))
        if self._compass:
            self._compass.note(kind, self._heading_variance())

    def _steer(self) -> None:
        if self._compass and not self._lost and self._filter.travel >= self._unsure_until:
            self._compass.correct(self._filter.robot, self._heading_variance())

    def _heading_variance(self) -> float:
        return float(self._filter.state.covariance[2, 2] + self._map_error[2, 2])

    def _advance(self, time: float) -> None:
        self._filter.predict(time)

    def _pose(self, time: float, predicted: bool) -> Pose:
        pose, covariance = self._filter.robot.forecast(time)
        covariance = ANYWHERE if self._lost else covariance + self._map_error + FLOOR
        if self._compass:
            covariance = self._compass.widened(covariance)
        held = self._holds(time) and self._filter.travel >= self._unsure_until
        state = tracking_state(held, self._has_begun(), covariance[2, 2])
        state = "lost" if self._lost else state
        wheels = self._timeline.wheels_at(time)
        result = planar_pose(time, pose, covariance, SCALE_SIGMA**2, state, wheels, predicted)
        if self._history is not None and not predicted:
            self._history.note(result, *self._seen)
            self._seen = NO_OBSERVATIONS
        return result

    def _landmark_count(self) -> int:
        return (
            len(self._places.landmarks) + len(self._landmarks.unstored_landmarks()) * self._maps()
        )

    def _all_landmarks(self) -> Rows:
        stored = self._places.landmarks
        return (
            np.concatenate([stored, self._landmarks.unstored_landmarks()])
            if self._maps()
            else stored
        )

    def _maps(self) -> bool:
        sure = not self._lost and self._filter.travel >= self._unsure_until
        return sure and not self._frozen and self._places.reference is not None

    def _calibration(self) -> dict[str, float]:
        return self._filter.calibration()


def _agree(first: Vector, second: Vector | Triple) -> bool:
    offset = first - second
    return bool((np.abs([offset[0], offset[1], wrap(offset[2])]) < AGREEING).all())
