"""The whole estimator: wheels, particles and places."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.compass.anchor import Correction, Heading
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.fastslam.association import SiftObservations
from robot_runtime.estimation.fastslam.filter import FastSlamFilter, FastSlamUpdate
from robot_runtime.estimation.fastslam.inverse_depth import to_points
from robot_runtime.estimation.fastslam.landmarks import saved_landmarks
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.place_recognition import SiftLocation, SiftPlaceRecognizer
from robot_runtime.estimation.fastslam.places import Places, as_triple, saved_graph
from robot_runtime.estimation.fastslam.wheels import Wheels
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import between, compose, wrap
from robot_runtime.messages import Event, EventKind

SEARCH_EVERY = 3  # views
LOOP_VIEWS, LOST_VIEWS = 2, 3  # that find the same
LOOP_GATE = 60.0  # chi-square: wide, as a loop is how an error beyond the covariance is mended
# After this long unheld and this little driving, the view should be the same, unless carried.
CARRY_SECONDS, CARRY_METRES, CARRY_RADIANS = 0.5, 0.3, 0.3
FAMILIAR, RICH = 15, 30  # confirmed landmarks in the view before, and features in the view after
STRANGE_VIEWS = 3  # in a row, in which nothing is found again
CARRIED = 0.5  # metres of unseen motion, which is no mere slip
NOTABLE = 0.05  # metres or radians of slip, which are announced
SLIP_PAUSE = 1.0  # s between two episodes
# Travel between two headings from a compass: to the particles, or to the graph, which costs more.
BLIND_STRIDE, GRAPH_STRIDE = 0.25, 3.0
ANY_POSITION = 1e3**2


class ParticleSlam:
    """While it is `lost` it follows the wheels, searches the map and adds nothing to it."""

    def __init__(
        self, configuration: Configuration, camera: StereoCamera, path: OdometryBuffer,
        tables: Mapping[str, Rows] | None,
    ) -> None:  # fmt: skip
        settings, self._frozen = configuration.particles, configuration.map.frozen
        random = np.random.default_rng(settings.seed)
        self.places = Places(None if tables is None else saved_graph(tables))
        saved = None if tables is None else saved_landmarks(tables, len(self.places.near))
        self.filter = FastSlamFilter(camera, settings, saved, self._frozen, random)
        self.wheels = Wheels(path, configuration.wheels.noise)
        self.landmarks = self.filter.landmarks
        self._search = SiftPlaceRecognizer(camera, self.landmarks, self.filter.tilt, random)
        self.lost = tables is not None
        self.events: list[Event] = []
        self._previous: Vector | None = None  # the pose one step ago, if the camera held it
        self._held = (math.inf, np.zeros(3))  # when and where many landmarks last held the pose
        self._strange = 0
        self._steering = False  # the graph is being solved for a heading, not for a loop
        self._slipped_at = -math.inf
        self._slip: Vector | None = None  # summed over an episode; None once it is announced

    def advance(self, stamp: float) -> None:
        """To a frame that shows nothing."""
        self.filter.predict(*self.wheels.step(stamp))
        self.wheels.miss()
        self._previous = None

    def observe(self, stamp: float, view: SiftObservations) -> FastSlamUpdate | None:
        """None if the robot is lost, or may be."""
        filter_, places, earlier = self.filter, self.places, self._previous
        filter_.predict(*self.wheels.step(stamp))
        self.landmarks.next_frame()
        if self.lost:
            self._relocalise(stamp, view)
            earlier = None
        expected = filter_.pose
        step = None if self.lost else self._track(stamp, view)
        pose = filter_.pose
        if step and step.fit and not step.fit.slipped and earlier is not None:
            turn = rotations(earlier[2])
            seen = np.array(between(as_triple(earlier), as_triple(step.fit.pose)))
            self.wheels.learn(stamp, seen, 2 * turn.T @ step.fit.pose_covariance @ turn)
        else:
            self.wheels.miss()
        self._previous = step.fit.pose if step and step.fit else None
        if step is None:
            return None
        if step.fit and step.fit.slipped:
            self._note_slip(stamp, _change(expected, pose), unseen=earlier is None)
        self._keep_place(stamp, step)
        if places.closing:
            self._relax(stamp)
        elif self._search.streak or self.landmarks.frame % SEARCH_EVERY == 0:
            self._seek_loop(stamp, view)
        return step

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        """The pose at a time on the wheels' clock, and its covariance in the map."""
        filter_, (step, noise) = self.filter, self.wheels.forecast(time)
        pose = filter_.pose
        error = (
            self.places.error_at(pose[:2])
            + PARAMETERS.fit_scale * filter_.fit_covariance
            + filter_.pending_noise
        )
        turn = rotations(pose[2])
        step = turn @ step
        return pose + step, transported(error, step[:2]) + turn @ noise @ turn.T

    def heading(self) -> Heading:
        """Where landmarks hold the pose it can only turn with them, which takes the graph."""
        filter_, pose = self.filter, self.filter.pose
        variance = float(self.places.error_at(pose[:2])[2, 2] + filter_.pending_noise[2, 2])
        blind = self._previous is None
        return Heading(float(pose[2]), variance, filter_.pending_noise[2, 2] if blind else variance)

    def steering_stride(self) -> float | None:
        """The travel that is wanted between two headings, or None if none can be taken now."""
        if self.lost or self._strange or self.places.closing:
            return None
        return BLIND_STRIDE if self._previous is None else GRAPH_STRIDE

    def steer(self, correction: Correction) -> None:
        """By a measurement of the movable part of `heading`."""
        filter_, places, pose = self.filter, self.places, self.filter.pose
        if self._previous is None:
            filter_.update_heading(*correction)
        elif places.current and not self._frozen and not self._search.streak:
            places.add_drift(pose[:2], filter_.take_pending_noise())
            self._steering = True
            noise = np.diag([ANY_POSITION, ANY_POSITION, correction.variance])
            places.close(pose, 0, pose + np.array([0, 0, correction.residual]), noise)

    def map(self) -> tuple[Indices, Matrix, Matrix]:
        """Ids, positions and covariances, with the error of each one's place."""
        rows = self.landmarks.published()
        rows = rows[np.argsort(self.landmarks.ids(rows))]
        points, covariances = to_points(self.landmarks.estimates(rows))
        places = self.places.graph.places.rows[self.landmarks.keyframes(rows)]
        shared = transported(places["covariance"], points[:, :2] - places["pose"][:, :2])
        covariances *= PARAMETERS.fit_scale
        covariances[:, :2, :2] += shared[:, :2, :2]
        return self.landmarks.ids(rows), points, covariances

    def tables(self) -> dict[str, Rows]:
        return self.landmarks.columns() | self.places.columns()

    def _track(self, stamp: float, view: SiftObservations) -> FastSlamUpdate | None:
        filter_, nearby = self.filter, self.landmarks.of_keyframes(self.places.near)
        association = filter_.associate(view, nearby)
        if not association.fit and (found := self._search.query(nearby, view)):
            before, doubt = filter_.pose, filter_.pending_noise + PARAMETERS.slip_covariance
            change = _change(before, found.pose)
            filter_.reset(before + change, PARAMETERS.slip_covariance + found.covariance)
            association = filter_.associate(view, nearby)
            if association.fit and association.on_map:
                slipped = bool(change @ np.linalg.solve(doubt, change) > PARAMETERS.jump_gate_chi2)
                association = association._replace(fit=replace(association.fit, slipped=slipped))
            else:
                association = association._replace(fit=None)
                filter_.reset(before, doubt)
        if not association.fit and self._may_be_carried(stamp, view):
            self._strange += 1
            if self._strange >= STRANGE_VIEWS:
                self.lost, self._search.streak = True, 0
                self.places.abandon()
                self.events.append(Event(stamp, "lost"))
            return None
        self._strange = 0
        return filter_.update(view, association, self.places.current)

    def _note_slip(self, stamp: float, change: Vector, unseen: bool) -> None:
        if stamp - self._slipped_at > SLIP_PAUSE:
            self._slip = np.zeros(3)
        self._slipped_at = stamp
        if self._slip is None:
            return
        self._slip += change
        if np.linalg.norm(self._slip) > NOTABLE:
            carried_off = unseen and math.hypot(*change[:2]) > CARRIED
            kind: EventKind = "relocalisation" if carried_off else "wheel_slip"
            self._announce(stamp, kind, np.zeros(3), self._slip)
            self._slip = None

    def _may_be_carried(self, stamp: float, view: SiftObservations) -> bool:
        time, pose = self._held
        x, y, turn = self.filter.pose - pose
        still = math.hypot(x, y) < CARRY_METRES and abs(turn) < CARRY_RADIANS
        suspect = self._strange > 0 or (still and stamp - time > CARRY_SECONDS)
        return suspect and len(view.measurements) >= RICH

    def _keep_place(self, stamp: float, step: FastSlamUpdate) -> None:
        """New landmarks inherit the pose's error, and pass it on."""
        filter_, places, pose = self.filter, self.places, self.filter.pose
        held_by = self.landmarks.keyframes(step.used.rows)
        if self.landmarks.is_confirmed(step.used.rows).sum() >= FAMILIAR:
            self._held = stamp, pose
        elif step.fit:
            self._held = math.inf, pose
        if self._frozen:
            if len(held_by) and (place := int(np.bincount(held_by).argmax())) != places.current:
                places.settle(place, pose[:2], np.zeros((3, 3)))
            return
        if len(step.added):
            turnover = (
                len(step.added) / (len(step.used) + len(step.added)) if len(step.used) else 0.0
            )
            places.add_drift(
                pose[:2],
                PARAMETERS.inherited_scale * turnover * filter_.fit_covariance
                + filter_.take_pending_noise(),
            )
        places.visit(pose, held_by, PARAMETERS.fit_scale * filter_.fit_covariance)

    def _relocalise(self, stamp: float, view: SiftObservations) -> None:
        found = self._search.query(self.landmarks.confirmed(), view)
        self._search.note(found, self.filter.pose)
        if found and self._search.streak >= LOST_VIEWS:
            self._go_to(stamp, found)

    def _go_to(self, stamp: float, found: SiftLocation) -> None:
        self._announce(stamp, "relocalisation", self.filter.pose, found.pose)
        self.filter.reset(found.pose, PARAMETERS.fit_scale * found.covariance)
        self.places.settle(found.keyframe, found.pose[:2], np.zeros((3, 3)))
        self.lost, self._search.streak, self._strange = False, 0, 0
        self._previous, self._held = None, (math.inf, found.pose)

    def _seek_loop(self, stamp: float, view: SiftObservations) -> None:
        filter_, places, landmarks = self.filter, self.places, self.landmarks
        pose = filter_.pose
        rows = landmarks.of_keyframes(places.within_sight(pose, filter_.pending_noise))
        found = self._search.query(np.setdiff1d(rows, landmarks.active), view)
        if found:
            change = _change(pose, found.pose)
            error = (
                places.error_from(np.array([found.keyframe]), pose[:2])[0] + filter_.pending_noise
            )
            if (
                change @ np.linalg.solve(error + PARAMETERS.fit_scale * found.covariance, change)
                > LOOP_GATE
            ):
                found = None
        self._search.note(found, pose)
        if not found or self._search.streak < LOOP_VIEWS:
            return
        self._search.streak = 0
        if self._frozen:
            self._go_to(stamp, found)
        else:
            places.add_drift(pose[:2], filter_.take_pending_noise())
            self._steering = False
            places.close(pose, found.keyframe, found.pose, PARAMETERS.fit_scale * found.covariance)

    def _relax(self, stamp: float) -> None:
        """The graph is solved over a few views, in which the robot goes on in the old frame."""
        filter_, places = self.filter, self.places
        if (before := places.relax()) is None:
            return
        pose, place = filter_.pose, places.current
        local = between(as_triple(before[place]), as_triple(pose))
        moved = np.array(compose(places.graph.pose(place), local))
        filter_.reset(moved, filter_.pending_noise + PARAMETERS.fit_scale * filter_.fit_covariance)
        self.landmarks.move_with_keyframes(before, places.graph.poses)
        self._previous, self._held = None, (self._held[0], moved)
        if not self._steering:
            self._announce(stamp, "loop_closure", pose, moved)

    def _announce(self, stamp: float, kind: EventKind, before: Vector, after: Vector) -> None:
        x, y, turn = _change(before, after).tolist()
        self.events.append(Event(stamp, kind, (x, y, 0.0), turn))


def _change(before: Vector, after: Vector) -> Vector:
    x, y, turn = after - before
    return np.array([x, y, wrap(turn)])
