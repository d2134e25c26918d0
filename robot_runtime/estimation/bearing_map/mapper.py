"""Keeps the bearing filter on the map: it closes loops, and relocalises after a kidnapping."""

from collections.abc import Generator, Mapping

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.errors import InputError
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.id_relocalisation import IdRelocaliser
from robot_runtime.estimation.bearing_map.loop_closure import PlaceMatch, close_loop, move_onto_map
from robot_runtime.estimation.bearing_map.map import BearingMap
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.bearing_map.place_index import spectrum_of
from robot_runtime.estimation.bearing_map.recognition import PlaceRecogniser
from robot_runtime.estimation.bearing_map.relocalisation import FrameRelocaliser
from robot_runtime.estimation.bearing_map.submap import ActiveSubmap
from robot_runtime.estimation.bearing_map.trajectory import AnchoredTrajectory
from robot_runtime.estimation.core import planar_graph
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine

Task = Generator[None, None, None]  # slow work, of which each frame does one stage
LARGEST_ID = 2**62


class BearingMapper:
    """With the `saved` tables of an earlier run, the robot starts lost."""

    def __init__(
        self,
        estimator: PlanarFilter,
        tracking: TrackingStateMachine,
        saved: Mapping[str, Rows] | None,
        frozen: bool,
    ) -> None:
        self.map = BearingMap(saved)
        self.corrections = 0  # how often the filter has been moved onto a recognised place
        self.trajectory: AnchoredTrajectory | None = None
        self._tracking = tracking
        self._frozen = frozen
        self._stamp = -np.inf  # of the present frame
        self._maintained_at_m = -np.inf  # the odometer at the last round of maintenance
        self._attach(estimator)
        if saved is None:
            self._start_map()
        elif self.submap.is_recognisable(len(self.map.connected_landmarks())):
            estimator.landmarks.next_id = min(
                int(self.map.landmarks.rows["id"].max()) + 1, LARGEST_ID
            )
        elif frozen:
            raise InputError("it has too few landmarks to localise on. Map again, for longer.")
        else:  # the robot would be lost on it for ever
            estimator.rejected["map.too_small"] += 1
            self.map = BearingMap()
            self._attach(estimator)
            self._start_map()
            tracking.start_new_map()

    @property
    def base_keyframe(self) -> int | None:
        """The keyframe that the filter's errors are relative to."""
        return self._keyframes.base

    def update(self, stamp: float, observations: BearingObservations, tracked: bool) -> bool:
        """After each frame that the filter has observed. Returns whether the filter was moved."""
        self._stamp, corrections = stamp, self.corrections
        self.submap.transfer.update_map(may_remove=self.submap.anchored)
        self._watch_blind_driving(tracked)
        if self._task is not None and next(self._task, True):
            self._end_task()
        # A hint may say that the robot is in a look-alike of this place, which ids would rule out.
        disputed = self._tracking.hint.sought is not None and observations.ids is None
        disputed = disputed and self._keyframes.component == 0 and self._filter.supports_submaps
        if (self._keyframes.component != 0 or disputed) and not self._closing_loop:
            self._relocalise(observations)
        odometer = self._filter.robot.odometer
        due_at = self._maintained_at_m + PARAMETERS.maintenance_ranges * self._keyframes.max_range
        if odometer >= due_at and not self._closing_loop:
            self._maintained_at_m = odometer
            self.submap.follow_robot()
            self._recognise(observations, tracked)
        elif disputed:  # at rest too
            self._recognise(observations, tracked=False)
        return self.corrections > corrections

    def skip(self) -> None:
        """After the filter has been predicted with no observations."""
        if not (self._closing_loop or self._tracking.kidnap_suspected):
            self._watch_blind_driving(tracked=False)

    def lose_map(self, stamp: float) -> None:
        """The robot has been kidnapped. What it mapped until then is kept."""
        self.submap.transfer.update_map(may_remove=self.submap.anchored)
        if self.trajectory is not None:
            self.trajectory.cut(self._filter.kidnap.failures - 1)
        self._filter.kidnap.clear()
        was_on_map = self._keyframes.component == 0
        if was_on_map and not self.submap.is_recognisable(self.submap.landmark_count()):
            self._filter.rejected["map.too_small"] += 1  # so it starts again where it thinks it is
            self._filter.landmarks.remove(np.arange(len(self._filter.landmarks.records)))
            self._tracking.lose_origin(stamp)
            return
        self._empty_filter()
        if was_on_map:
            self._frame_relocaliser.tiles.note_kidnapping()
        self._keyframes.leave_map()
        self._tracking.lose_map(stamp)

    def search_afresh(self) -> None:
        """While off the map: forget the filter's landmarks, and what the searches have found."""
        self._filter.landmarks.remove(np.arange(len(self._filter.landmarks.records)))
        self._restart_searches()
        self._end_task()

    def replace_filter(self, estimator: PlanarFilter) -> None:
        """Go on with a new filter, which stands where the old one did."""
        base = self.base_keyframe
        self._attach(estimator)
        self._keyframes.set_base(base)

    def keyframe_covariance(self, position: Vector) -> Matrix | float:
        """What the base's uncertainty adds to the filter's covariance of a pose."""
        base = self.base_keyframe
        return planar_graph.covariance_at(self.map.graph, base, position) if base else 0.0

    def keep_trajectory(self) -> None:
        self.trajectory = AnchoredTrajectory(self.map.graph)

    def extend_trajectory(self) -> None:
        """After every frame, readable or not."""
        if self.trajectory is not None:
            base = None if self._tracking.kidnap_suspected else self.base_keyframe
            self.trajectory.add(self._filter.state.mean[:3], base)

    def _attach(self, estimator: PlanarFilter) -> None:
        self._filter = estimator
        self.submap = ActiveSubmap(estimator, self.map, self._frozen)
        self._keyframes = self.submap.keyframes
        hint = self._tracking.hint
        self._recogniser = PlaceRecogniser(self._keyframes, estimator, self._frozen, hint)
        self._frame_relocaliser = FrameRelocaliser(self._keyframes, estimator, hint)
        self._id_relocaliser = IdRelocaliser(self._keyframes, estimator)
        self._maintained_at_m = -np.inf
        self._tracked_variance: float | None = None  # the position's, at the last tracked frame
        self._end_task()

    def _start_map(self) -> None:
        self._keyframes.set_base(planar_graph.add_root(self.map.graph, np.zeros(3)))

    def _end_task(self) -> None:
        self._task: Task | None = None
        self._closing_loop = False  # the task moves the map, so nothing else may touch it

    def _watch_blind_driving(self, tracked: bool) -> None:
        """After a long blind drive, only recognition may lead back to the old edges."""
        covariance = self._filter.state.covariance
        variance = covariance.item(0, 0) + covariance.item(1, 1)
        if tracked:
            self._tracked_variance = variance
            return
        confusable = self._filter.sensor.sees_edges and self._filter.supports_submaps
        if self._tracked_variance is None or not confusable:
            return
        if variance - self._tracked_variance > PARAMETERS.blind_sigma_m**2:
            self._empty_filter()
            if self._frozen:
                self._keyframes.forget_neighbourhood()
            elif self.base_keyframe is not None:
                self._keyframes.clone_robot(self._filter.robot.odometer)
                self._keyframes.store(self._keyframes.oldest())
                self._tracked_variance = 0.0  # the filter's errors are relative to that keyframe

    def _empty_filter(self) -> None:
        self.submap.empty_filter()
        self._restart_searches()
        self._end_task()
        self._tracked_variance = None

    def _restart_searches(self) -> None:
        hint = self._tracking.hint
        self._recogniser = PlaceRecogniser(self._keyframes, self._filter, self._frozen, hint)
        self._frame_relocaliser.restart()
        self._id_relocaliser.restart()

    def _relocalise(self, observations: BearingObservations) -> None:
        has_ids = observations.ids is not None
        if len(observations.bearings) and has_ids != bool(self.map.rows_by_id):
            self._filter.rejected["map.ids_differ"] += 1  # the map has ids, or the detector
        relocaliser = self._id_relocaliser if has_ids else self._frame_relocaliser
        if match := relocaliser.observe(observations):
            self._task = self._correct(match)
            self._closing_loop = True

    def _recognise(self, observations: BearingObservations, tracked: bool) -> None:
        """Begin a search, and add the frame's panorama to the place index if that lacks one."""
        has_ids = observations.ids is not None
        indexes = tracked and not (has_ids or self._frozen) and self._keyframes.lacks_panorama()
        searches = self._filter.supports_submaps and not self._task and len(self.map.landmarks) > 0
        spectrum = spectrum_of(observations) if (indexes or searches) and not has_ids else None
        if searches:
            self._task = self._search(spectrum)
        if indexes and spectrum is not None:
            self._keyframes.add_panorama(spectrum)

    def _search(self, spectrum: Rows | None) -> Task:
        match = yield from self._recogniser.search(spectrum, self.submap.anchored)
        if match and not self._frame_relocaliser.is_ambiguous:
            yield from self._correct(match)

    def _correct(self, match: PlaceMatch) -> Task:
        """Close the loop in the graph, if the robot has mapped its way here. Move the filter."""
        self._closing_loop = True
        yield
        keyframes, transfer = self._keyframes, self.submap.transfer
        is_neighbour = match.expected and match.keyframe in keyframes.near
        same_component = keyframes.component == self.map.graph.components[match.keyframe]
        kidnapped = same_component and not match.expected
        map_from_filter = match.map_from_filter
        if self._frozen or self.base_keyframe is None or kidnapped:
            keyframes.drop_clones()
        elif keyframes.clones or self.submap.anchored:
            odometer = self._filter.robot.odometer
            map_from_filter = yield from close_loop(keyframes, transfer, match, odometer)
        move_onto_map(keyframes, transfer, self._filter, match, map_from_filter)
        self.corrections += 1
        if self.trajectory is not None:
            self.trajectory.transform(map_from_filter)
        self._restart_searches()
        self._report_correction(kidnapped, is_neighbour)

    def _report_correction(self, kidnapped: bool, is_neighbour: bool) -> None:
        jump = self._filter.correction()
        if self._keyframes.component != 0:
            self._tracking.lose_map(self._stamp)
        elif self._tracking.off_map or kidnapped:
            self._tracking.relocalise(self._stamp, jump)
        else:
            closes_loop = not is_neighbour and self._filter.count_revisit(np.inf)
            self._tracking.correct(self._stamp, jump, closes_loop)
