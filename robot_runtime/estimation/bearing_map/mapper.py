"""Keeps the filter small, and on the map: what happens between a filter and its atlas."""

import copy
from collections.abc import Generator, Mapping

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.errors import InputError
from robot_runtime.estimation.bearing_ekf.landmarks import NOT_IN_MAP, POSE, FilterLandmarks
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_ekf.state_transforms import make_relative
from robot_runtime.estimation.bearing_map.atlas import Atlas
from robot_runtime.estimation.bearing_map.closure import join, step_onto
from robot_runtime.estimation.bearing_map.exchange import Exchange
from robot_runtime.estimation.bearing_map.glance import Glance
from robot_runtime.estimation.bearing_map.named_glance import NamedGlance
from robot_runtime.estimation.bearing_map.panoramas import spectrum_of
from robot_runtime.estimation.bearing_map.recognition import Match, Recogniser, fewest_to_recognise
from robot_runtime.estimation.bearing_map.trail import Trail
from robot_runtime.estimation.bearing_map.window import Window
from robot_runtime.estimation.core.table import Rows

Work = Generator[None, None, None]

BUDGET = 130  # landmarks in the filter, beyond which those out of sight leave it
FEW = 30  # landmarks
STRIDE = 0.04  # of the sensor's range, between two rounds of upkeep
SURE = 0.025  # of the sensor's range: the deviation of a landmark that is kept unfinished
TYING = 2  # stored landmarks in view that tie the robot to the map
ADRIFT = 0.3  # metres of deviation, gathered blind, beyond which look-alikes can be confused


class Mapper:
    """With the `tables` of an earlier run, the robot starts lost."""

    def __init__(
        self, estimator: PlanarFilter, tables: Mapping[str, Rows] | None, frozen: bool
    ) -> None:
        self.atlas = Atlas.empty() if tables is None else Atlas.from_columns(tables)
        self._frozen = frozen
        self._work: Work | None = None
        self._closing = False  # the work moves the atlas, so nothing else may touch it
        self._kept_at = -np.inf  # the odometer at the last upkeep
        self._held: float | None = None  # the position's variance when observations last held it
        self.relocalisations = 0
        self.carried_at = -np.inf  # the stamp of the first frame after the last carry
        self.moves = 0  # of the filter's frame
        self.trail: Trail | None = None
        self._attach(estimator)
        if tables is not None and not self._recognisable(len(self.atlas.on_the_map())):
            if frozen:
                raise InputError("it has too few landmarks to localise on. Map again, for longer.")
            estimator.rejected["map.too_small"] += 1  # the robot would be lost on it for ever
            self.atlas, tables = Atlas.empty(), None
            self._attach(estimator)
        if tables is None:
            self._window.set_base(self.atlas.graph.add_place(np.zeros(3), np.zeros((3, 3)), None))
        else:
            estimator.landmarks.next_id = min(int(self.atlas.landmarks.rows["id"].max()) + 1, 2**62)

    @property
    def lost(self) -> bool:
        return self._filter.kidnap.lost or self._off_the_map()

    def _off_the_map(self) -> bool:
        return self._window.base is None or self.atlas.graph.islands.item(self._window.base) != 0

    def adopt(self, estimator: PlanarFilter) -> None:
        """Go on with a new filter, which stands where the old one did."""
        base = self._window.base
        self._attach(estimator)
        self._window.set_base(base)

    def update(self, observations: BearingObservations, tracking: bool) -> None:
        """Call it after each frame that the filter has observed. No call does much."""
        estimator, window, landmarks = self._filter, self._window, self._filter.landmarks
        odometer, stride = estimator.robot.odometer, STRIDE * window.reach
        if landmarks.removed_map_rows or landmarks.marginalised:
            self._exchange.keep_books(may_forget=self._tied())
        if estimator.kidnap.confirmed:
            self._lose()
        if estimator.kidnap.failures:
            return
        if tracking:
            self._held = estimator.state.covariance.item(0, 0) + estimator.state.covariance.item(
                1, 1
            )
        elif self._adrift():
            self._cut_loose()
        if self._work is not None and next(self._work, True):
            self._work, self._closing = None, False
        glance = self._glance if observations.ids is None else self._named_glance
        if self._off_the_map() and not self._closing:
            if len(observations.bearings) and (observations.ids is None) == bool(
                self.atlas.rows_by_name
            ):
                estimator.rejected["map.ids_differ"] += 1  # one has ids and the other has none
            if match := glance.look(observations):
                self._work, self._closing = self._close(match), True
        if odometer >= self._kept_at + stride and not self._closing:
            self._kept_at = odometer
            self._keep_up(observations, tracking)

    def error_at(self, position: Vector) -> Matrix | None:
        """What the atlas adds to the filter's covariance of a pose, if anything."""
        base = self._window.base
        return self.atlas.graph.error_at(base, position) if base else None

    @property
    def base(self) -> int | None:
        return self._window.base

    def note_frame(self) -> None:
        """Extend the trail, if one is kept. Call it after every frame, readable or not."""
        if self.trail is not None:
            base = None if self._filter.kidnap.failures else self._window.base
            self.trail.note(self._filter.state.mean[:3], base)

    def landmarks(self) -> tuple[Indices, Matrix, Matrix]:
        """The ids, positions and covariances of the confirmed landmarks on the map."""
        stored, active = self.atlas.landmarks.rows[self._only_stored()], self._active()
        spreads = stored["covariance"] + self.atlas.errors_at(stored["place"], stored["position"])
        positions, covariances = self._filter.landmarks.estimates(active)
        if self._window.base:
            covariances += self.atlas.errors_at(self._window.base, positions)
        return (
            np.concatenate([stored["id"], self._filter.landmarks.records["id"][active]]),
            np.concatenate([stored["position"], positions]),
            np.concatenate([spreads, covariances]),
        )

    def count(self) -> int:
        return len(self._only_stored()) + len(self._active())

    def snapshot(self) -> dict[str, Rows]:
        """The atlas as it would be if all in the filter were stored now."""
        if self._frozen:
            return self.atlas.columns()
        state = self._filter.state.compact(spare=2)
        atlas, landmarks = self.atlas.copy(), self._filter.landmarks.copy(state)
        window = copy.deepcopy(self._window, {id(self.atlas): atlas, id(self._window.state): state})
        self._store_all(window, landmarks)
        return atlas.columns()

    def _attach(self, estimator: PlanarFilter) -> None:
        self._filter = estimator
        self._window = Window(estimator.state, self.atlas, estimator.sensor.max_range)
        self._exchange = Exchange(self._window, estimator.landmarks, estimator.sensor, self._frozen)
        self._recogniser = Recogniser(self._window, estimator, only_the_map=self._frozen)
        self._glance = Glance(self._window, estimator)
        self._named_glance = NamedGlance(self._window, estimator)
        self._kept_at = -np.inf
        self._work, self._closing, self._held = None, False, None

    def _active(self) -> Indices:
        """The rows of the filter's landmarks that the map shows as the filter has them."""
        records = self._filter.landmarks.records
        shown = (records["confirmed"] == 1) & (records["map_row"] == NOT_IN_MAP)
        return np.flatnonzero(shown & (not self._off_the_map() and not self._frozen))

    def _only_stored(self) -> Indices:
        rows, ids = self.atlas.on_the_map(), self._filter.landmarks.records["id"][self._active()]
        if not (len(rows) and len(ids)):
            return rows
        return rows[np.isin(self.atlas.landmarks.rows["id"][rows], ids, invert=True)]

    def _tied(self) -> bool:
        return self._filter.robot.odometer - self._window.tied_at < 3 * STRIDE * self._window.reach

    def _keep_up(self, observations: BearingObservations, tracking: bool) -> None:
        window, odometer = self._window, self._filter.robot.odometer
        supports_submaps = self._filter.supports_submaps
        if supports_submaps:
            self._note_tie()
        window.follow(
            odometer, may_found=supports_submaps and not self._frozen and self._outgrown()
        )
        if supports_submaps:
            self._shed()
            if len(self.atlas.landmarks):
                self._exchange.recall_expected(odometer)
        named = observations.ids is not None
        keeps = tracking and not named and not self._frozen and window.lacks_view()
        searches = supports_submaps and self._work is None and len(self.atlas.landmarks) > 0
        spectrum = spectrum_of(observations) if keeps or (searches and not named) else None
        if searches:
            self._work = self._recognise(spectrum)
        if keeps and spectrum is not None:
            window.add_view(spectrum)

    def _outgrown(self) -> bool:
        """A few landmarks are best kept in one filter, with all their correlations."""
        if self._window.base != 0 or self._window.visits or self._filter.sensor.sees_edges:
            return True
        return self.count() > FEW

    def _note_tie(self) -> None:
        window, records = self._window, self._filter.landmarks.records
        held = (records["map_row"] != NOT_IN_MAP) & (records["frames_unseen"] <= 1)
        held &= (records["streak"] >= FILTER.probation_frames) & (records["missed_m"] == 0)
        if np.count_nonzero(held) >= TYING:
            window.tied_at = self._filter.robot.odometer
            places = self.atlas.landmarks.rows["place"][records["map_row"][held]]
            gaps = np.hypot(*(self.atlas.graph.poses[places, :2] - window.state.mean[:2]).T)
            if (nearest := int(places[gaps.argmin()])) != window.base:
                window.set_base(nearest)

    def _shed(self) -> None:
        window, landmarks = self._window, self._filter.landmarks
        odometer = self._filter.robot.odometer
        budget = min(BUDGET, 0.7 * landmarks.capacity)
        if max(len(landmarks.records), len(self.atlas.landmarks)) > budget:
            self._exchange.retire_idle(odometer)
        crowded = len(landmarks.records) > budget
        if len(window.visits) > 1 or (window.visits and self._tied()):
            oldest = window.oldest()
            far = np.hypot(*(window.pose_of(oldest)[:2] - window.state.mean[:2])) > window.reach
            passed = oldest.left_at < window.tied_at
            if len(window.visits) >= FILTER.max_keyframe_clones or (far and (crowded or passed)):
                self._exchange.retire_idle(odometer)
                window.settle(oldest)
                self._exchange.retire_idle(odometer)

    def _store_all(self, window: Window, landmarks: FilterLandmarks) -> None:
        exchange = Exchange(window, landmarks, self._filter.sensor, self._frozen)
        if window.base is None and not self._recognisable(landmarks.records["confirmed"].sum()):
            window.abandon()
        points = (landmarks.records["confirmed"] == 1) & (landmarks.anchors == NO_ANCHOR)
        whole = window.base == 0 and len(window.atlas.graph.places) == 1 and not window.visits
        if whole and np.count_nonzero(points) > 2:
            window.settle_amid(landmarks.slots[points])
        exchange.retire(np.arange(len(landmarks.records)))
        while window.visits:
            window.settle(window.oldest())
            exchange.retire(np.arange(len(landmarks.records)))

    def _recognisable(self, count: int) -> bool:
        named = bool(self.atlas.rows_by_name) or self._filter.landmarks.records["identified"].any()
        return count >= fewest_to_recognise(self._filter.sensor.sees_edges, bool(named))[1]

    def _lose(self) -> None:
        """The view fits nothing: the robot has been moved. What it mapped until then is kept."""
        landmarks = self._filter.landmarks
        kidnap = self._filter.kidnap
        self.carried_at = kidnap.first_stamp
        if self.trail is not None:
            self.trail.cut(kidnap.failures - 1)
        kidnap.clear()
        if not self._off_the_map() and not self._recognisable(self.count()):
            self._filter.rejected["map.too_small"] += 1  # to be found again
            landmarks.remove(np.arange(len(landmarks.records)))
            return
        was_on_the_map = not self._off_the_map()
        self._drop_filter()
        if was_on_the_map:
            self._glance.note_loss()
        make_relative(self._filter.state, POSE)
        self._window.set_base(None)
        self._window.current, self._window.tied_at = None, -np.inf

    def _adrift(self) -> bool:
        if self._held is None or not (
            self._filter.sensor.sees_edges and self._filter.supports_submaps
        ):
            return False
        covariance = self._filter.state.covariance
        return bool(covariance[0, 0] + covariance[1, 1] - self._held > ADRIFT**2)

    def _cut_loose(self) -> None:
        """After a blind drive only recognition may lead back to the old landmarks."""
        window = self._window
        self._drop_filter()
        if self._frozen:
            window.near = window.near[:0]
        elif window.base is not None:
            window.found(self._filter.robot.odometer)
            window.settle(window.visits[0])

    def _drop_filter(self) -> None:
        # The newest landmarks are the ones that the robot is likeliest to be found again by.
        records, variances = (
            self._filter.landmarks.records,
            self._filter.landmarks.relative_to_robot()[1],
        )
        sure = (variances < (SURE * self._window.reach) ** 2) & (
            records["hits"] >= FILTER.hits_to_confirm
        )
        records["confirmed"] |= sure & (
            records["view_to"] - records["view_from"] > FILTER.min_parallax_rad
        )
        self._store_all(self._window, self._filter.landmarks)
        self._forget_leads()
        self._work, self._closing, self._held = None, False, None

    def _forget_leads(self) -> None:
        for searcher in (self._recogniser, self._glance, self._named_glance):
            searcher.forget()

    def _recognise(self, spectrum: Rows | None) -> Work:
        if match := (yield from self._recogniser.search(spectrum, self._tied())):
            yield from self._close(match)

    def _close(self, match: Match) -> Work:
        self._closing = True
        yield
        window, was_lost, odometer = self._window, self.lost, self._filter.robot.odometer
        known = match.place in window.near and match.driven
        islands = self.atlas.graph.islands
        same_island = window.base is not None and islands[window.base] == islands[match.place]
        displaced = same_island and not match.driven
        atlas_from_filter = match.atlas_from_filter
        if self._frozen or window.base is None or displaced:
            window.abandon()
        elif window.visits or self._tied():
            atlas_from_filter = yield from join(window, self._exchange, match, odometer)
        step_onto(window, self._exchange, self._filter, match, atlas_from_filter)
        self.moves += 1
        if self.trail is not None:
            self.trail.move(atlas_from_filter)
        self._forget_leads()
        if (was_lost and not self.lost) or displaced:
            self.relocalisations += 1
        elif not known and not self.lost:
            self._filter.note_revisit(np.inf)
