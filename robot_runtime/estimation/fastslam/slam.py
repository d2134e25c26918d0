"""The whole estimator: wheels, particles and places."""

import math
from collections.abc import Mapping

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.compass.anchor import Correction, Heading
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.fastslam.association import SLIPPING, Sight
from robot_runtime.estimation.fastslam.landmarks import CONFIRMED, saved_landmarks
from robot_runtime.estimation.fastslam.places import Places, as_triple, saved_graph
from robot_runtime.estimation.fastslam.search import Found, Search
from robot_runtime.estimation.fastslam.tracker import Step, Tracker
from robot_runtime.estimation.fastslam.wheels import Wheels
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import between, compose, wrap
from robot_runtime.messages import Event, EventKind

# A fit takes its landmarks' errors as independent, and they are not. Measured: see the docs.
OVERLAP = 2.0  # the pose's variance against the landmarks, over the fit's
INHERITED = 2.5  # the variance that a new generation of landmarks adds, over the fit's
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
SURE_DEPTH = 0.25  # the relative deviation of a landmark's distance, if it is published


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
        self.tracker = Tracker(camera, settings, saved, self._frozen, random)
        self.wheels = Wheels(path, configuration.wheels.noise)
        self.landmarks = self.tracker.landmarks
        self._search = Search(camera, self.landmarks, self.tracker.consensus, random)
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
        self.tracker.move(*self.wheels.step(stamp))
        self.wheels.miss()
        self._previous = None

    def observe(self, stamp: float, view: Sight) -> Step | None:
        """None if the robot is lost, or may be."""
        tracker, places, earlier = self.tracker, self.places, self._previous
        tracker.move(*self.wheels.step(stamp))
        self.landmarks.next_view()
        if self.lost:
            self._relocalise(stamp, view)
            earlier = None
        expected = tracker.cloud.pose
        step = None if self.lost else self._track(stamp, view)
        pose = tracker.cloud.pose
        if step and step.fit and not step.slipped and earlier is not None:
            turn = rotations(earlier[2])
            seen = np.array(between(as_triple(earlier), as_triple(step.fit.pose)))
            self.wheels.learn(stamp, seen, 2 * turn.T @ step.fit.spread @ turn)
        else:
            self.wheels.miss()
        self._previous = step.fit.pose if step and step.fit else None
        if step is None:
            return None
        if step.slipped:
            self._note_slip(stamp, _change(expected, pose), unseen=earlier is None)
        self._keep_place(stamp, step)
        if places.closing:
            self._relax(stamp)
        elif self._search.streak or self.landmarks.view % SEARCH_EVERY == 0:
            self._seek_loop(stamp, view)
        return step

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        """The pose at a time on the wheels' clock, and its covariance in the map."""
        tracker, (step, noise) = self.tracker, self.wheels.forecast(time)
        pose = tracker.cloud.pose
        error = self.places.error_at(pose[:2]) + OVERLAP * tracker.hold + tracker.doubt
        turn = rotations(pose[2])
        step = turn @ step
        return pose + step, transported(error, step[:2]) + turn @ noise @ turn.T

    def heading(self) -> Heading:
        """Where landmarks hold the pose it can only turn with them, which takes the graph."""
        tracker, pose = self.tracker, self.tracker.cloud.pose
        variance = float(self.places.error_at(pose[:2])[2, 2] + tracker.doubt[2, 2])
        blind = self._previous is None
        return Heading(float(pose[2]), variance, tracker.doubt[2, 2] if blind else variance)

    def steering_stride(self) -> float | None:
        """The travel that is wanted between two headings, or None if none can be taken now."""
        if self.lost or self._strange or self.places.closing:
            return None
        return BLIND_STRIDE if self._previous is None else GRAPH_STRIDE

    def steer(self, correction: Correction) -> None:
        """By a measurement of the movable part of `heading`."""
        tracker, places, pose = self.tracker, self.places, self.tracker.cloud.pose
        if self._previous is None:
            tracker.steer(*correction)
        elif places.current and not self._frozen and not self._search.streak:
            places.add_drift(pose[:2], tracker.doubt)
            tracker.doubt, self._steering = np.zeros((3, 3)), True
            noise = np.diag([ANY_POSITION, ANY_POSITION, correction.variance])
            places.close(pose, 0, pose + np.array([0, 0, correction.residual]), noise)

    def published(self) -> Indices:
        """The confirmed landmarks whose distance is known."""
        rows, table = self.landmarks.confirmed(), self.landmarks.rows
        sure = table["covariance"][rows, 2, 2] < (SURE_DEPTH * table["ray"][rows, 2]) ** 2
        return np.asarray(rows[sure])

    def map(self) -> tuple[Indices, Matrix, Matrix]:
        """Ids, positions and covariances, with the error of each one's place."""
        rows, table = self.published(), self.landmarks.rows
        rows = rows[np.argsort(table["id"][rows])]
        points, covariances = self.landmarks.points(rows)
        places = self.places.graph.places.rows[table["place"][rows]]
        shared = transported(places["covariance"], points[:, :2] - places["pose"][:, :2])
        covariances *= OVERLAP
        covariances[:, :2, :2] += shared[:, :2, :2]
        return table["id"][rows], points, covariances

    def tables(self) -> dict[str, Rows]:
        return self.landmarks.columns() | self.places.columns()

    def _track(self, stamp: float, view: Sight) -> Step | None:
        tracker, nearby = self.tracker, self.landmarks.in_places(self.places.near)
        pairs, agreed = tracker.pair(view, nearby)
        mapped = agreed is not None
        agreed = agreed or tracker.bridge(view, pairs)
        if not agreed and (found := self._search.glance(nearby, view)):  # the wheels are far off
            before, doubt = tracker.cloud.pose, tracker.doubt + SLIPPING
            change = _change(before, found.pose)
            tracker.jump(before + change, SLIPPING + found.covariance)
            pairs, agreed = tracker.pair(view, nearby)
            if agreed:
                mapped, agreed = (
                    True,
                    (agreed[0], bool(change @ np.linalg.solve(doubt, change) > 9)),
                )
            else:
                tracker.jump(before, doubt)
        if not agreed and self._may_be_carried(stamp, view):
            self._strange += 1
            if self._strange >= STRANGE_VIEWS:
                self.lost, self._search.streak = True, 0
                self.places.abandon()
                self.events.append(Event(stamp, "lost"))
            return None
        self._strange = 0
        return tracker.use(view, pairs, agreed, mapped, self.places.current)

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

    def _may_be_carried(self, stamp: float, view: Sight) -> bool:
        time, pose = self._held
        x, y, turn = self.tracker.cloud.pose - pose
        still = math.hypot(x, y) < CARRY_METRES and abs(turn) < CARRY_RADIANS
        suspect = self._strange > 0 or (still and stamp - time > CARRY_SECONDS)
        return suspect and len(view.measurements) >= RICH

    def _keep_place(self, stamp: float, step: Step) -> None:
        """New landmarks inherit the pose's error, and pass it on."""
        tracker, places, pose = self.tracker, self.places, self.tracker.cloud.pose
        held_by = self.landmarks.rows["place"][step.rows]
        if (self.landmarks.rows["sightings"][step.rows] >= CONFIRMED).sum() >= FAMILIAR:
            self._held = stamp, pose
        elif step.fit:
            self._held = math.inf, pose
        if self._frozen:
            if len(held_by) and (place := int(np.bincount(held_by).argmax())) != places.current:
                places.settle(place, pose[:2], np.zeros((3, 3)))
            return
        if len(step.entered):
            turnover = len(step.entered) / len(step.ids) if len(step.rows) else 0.0
            places.add_drift(pose[:2], INHERITED * turnover * tracker.hold + tracker.doubt)
            tracker.doubt = np.zeros((3, 3))
        places.visit(pose, held_by, OVERLAP * tracker.hold)

    def _relocalise(self, stamp: float, view: Sight) -> None:
        found = self._search.glance(self.landmarks.confirmed(), view)
        self._search.note(found, self.tracker.cloud.pose)
        if found and self._search.streak >= LOST_VIEWS:
            self._go_to(stamp, found)

    def _go_to(self, stamp: float, found: Found) -> None:
        self._announce(stamp, "relocalisation", self.tracker.cloud.pose, found.pose)
        self.tracker.jump(found.pose, OVERLAP * found.covariance)
        self.places.settle(found.place, found.pose[:2], np.zeros((3, 3)))
        self.lost, self._search.streak, self._strange = False, 0, 0
        self._previous, self._held = None, (math.inf, found.pose)

    def _seek_loop(self, stamp: float, view: Sight) -> None:
        tracker, places, landmarks = self.tracker, self.places, self.landmarks
        pose = tracker.cloud.pose
        rows = landmarks.in_places(places.within_sight(pose, tracker.doubt))
        found = self._search.glance(np.setdiff1d(rows, landmarks.active), view)
        if found:
            change = _change(pose, found.pose)
            error = places.error_from(np.array([found.place]), pose[:2])[0] + tracker.doubt
            if change @ np.linalg.solve(error + OVERLAP * found.covariance, change) > LOOP_GATE:
                found = None
        self._search.note(found, pose)
        if not found or self._search.streak < LOOP_VIEWS:
            return
        self._search.streak = 0
        if self._frozen:
            self._go_to(stamp, found)
        else:
            places.add_drift(pose[:2], tracker.doubt)
            tracker.doubt, self._steering = np.zeros((3, 3)), False
            places.close(pose, found.place, found.pose, OVERLAP * found.covariance)

    def _relax(self, stamp: float) -> None:
        """The graph is solved over a few views, in which the robot goes on in the old frame."""
        tracker, places = self.tracker, self.places
        if (before := places.relax()) is None:
            return
        pose, place = tracker.cloud.pose, places.current
        local = between(as_triple(before[place]), as_triple(pose))
        moved = np.array(compose(places.graph.pose(place), local))
        tracker.jump(moved, tracker.doubt + OVERLAP * tracker.hold)
        self.landmarks.follow(before, places.graph.poses)
        self._previous, self._held = None, (self._held[0], moved)
        if not self._steering:
            self._announce(stamp, "loop_closure", pose, moved)

    def _announce(self, stamp: float, kind: EventKind, before: Vector, after: Vector) -> None:
        x, y, turn = _change(before, after).tolist()
        self.events.append(Event(stamp, kind, (x, y, 0.0), turn))


def _change(before: Vector, after: Vector) -> Vector:
    x, y, turn = after - before
    return np.array([x, y, wrap(turn)])
