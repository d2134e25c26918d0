"""Finds a lost robot from single frames, where the index of panoramas points and round the spot
where it was lost. It works at rest, and at the edge of the map, where little is mapped twice."""

import itertools
import math
from collections.abc import Generator

import numpy as np

from robot_runtime.compiled import Indices, Vector
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS, correct_bearings
from robot_runtime.estimation.bearing_ekf.measurement import sensor_pose
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.panoramas import most_alike, spectrum_of
from robot_runtime.estimation.bearing_map.recognition import Match
from robot_runtime.estimation.bearing_map.resection import APART, TILE, Fix, View, resect, sweep
from robot_runtime.estimation.bearing_map.window import Window
from robot_runtime.geometry.covariance import transported
from robot_runtime.geometry.se2 import Triple, between, compose, wrap

FEWEST, MOST = 8, 150  # observations
PROPOSALS = 6  # tiles that the index may propose
TILES_AROUND = 4  # along each side of the square round the spot
SEARCHES_AROUND = 6.0  # metres driven from there, after which it has left the square
SWEEPS_PER_FRAME, FITS_PER_FRAME, GUESSES = 3, 3, 9
PROOF = 14.0, 24.0  # log odds: of points, which are sought only round the spot, and of edges
EAGER, PAUSE = 12, 15  # searches that follow each other at once, and frames between later ones
FRAMES = 3  # in all of which they must be reached, and be twice those of any other pose
SHARED = 3.0**2  # neighbours share their errors, so a fix's covariance is taken times this
_ORIGIN = (0.0, 0.0, 0.0)

Lead = tuple[int, Triple]  # a place, and atlas_from_filter


class Glance:
    """A search is spread over frames."""

    def __init__(self, window: Window, estimator: PlanarFilter) -> None:
        self._window, self._filter = window, estimator
        self._spot: tuple[int, Vector, float] | None = None  # a place, a position, the odometer
        self._observations: BearingObservations | None = None
        self._work: Generator[None, None, Match | None] | None = None
        self._searches = 0

    def look(self, observations: BearingObservations) -> Match | None:
        """Call it at each frame while the robot is lost."""
        self._observations, self._work = observations, self._work or self._search()
        try:
            next(self._work)
        except StopIteration as end:
            self._work = None
            match: Match | None = end.value
            return match
        return None

    def forget(self) -> None:
        """The filter's frame has changed."""
        self._work, self._searches = None, 0

    def note_loss(self) -> None:
        """The robot was on the map here, and has been moved."""
        if (base := self._window.base) is not None:
            self._spot = base, self._window.state.mean[:2].copy(), self._filter.robot.odometer

    def _search(self) -> Generator[None, None, Match | None]:
        for _ in range(PAUSE if self._searches >= EAGER else 0):
            yield
        if (view := self._view()) is None:
            return None
        self._searches += 1
        guesses = yield from self._guess(view)
        leads, fixes = [lead for _, lead in guesses[:GUESSES]], list[tuple[Fix, Lead]]()
        for _ in range(FRAMES):
            fixes.clear()
            for index, lead in enumerate(leads[::-1]):  # the best last, in the newest frame
                if index % FITS_PER_FRAME == 0:
                    yield
                if (view := self._view()) is None:
                    return None
                fixes.append(self._fit(view, lead))
            fixes.sort(key=lambda entry: -entry[0].score)
            if not fixes:
                return None
            best = fixes[0]
            rivals = [entry for entry in fixes if self._differ(entry[1], best[1])]
            rival = rivals[0][0].score if rivals else 0.0
            if best[0].score < max(PROOF[self._filter.sensor.sees_edges], 2 * rival):
                return None
            leads = [lead for _, lead in (best, *rivals[: FITS_PER_FRAME - 1])]
        return self._match(view, *fixes[0])

    def _guess(self, view: View) -> Generator[None, None, list[tuple[float, Lead]]]:
        """Best first."""
        atlas, sensor, guesses = self._window.atlas, self._sensor(), []
        for index, (place, centre) in enumerate(self._tiles()):
            if index % SWEEPS_PER_FRAME == 0:
                yield
            stored = atlas.landmarks.rows[self._around(place)]
            for x, y, yaw, votes in sweep(view, stored, centre).tolist():
                guesses.append((votes, (place, compose((x, y, yaw), between(sensor, _ORIGIN)))))
        distinct: list[tuple[float, Lead]] = []
        for guess in sorted(guesses, reverse=True)[: 2 * GUESSES]:
            if all(self._differ(guess[1], other[1], APART / 2) for other in distinct):
                distinct.append(guess)
        return distinct

    def _tiles(self) -> list[tuple[int, Vector]]:
        assert self._observations is not None
        atlas, tiles = self._window.atlas, list[tuple[int, Vector]]()
        if self._spot and self._filter.robot.odometer - self._spot[2] < SEARCHES_AROUND:
            offsets = TILE * (np.arange(TILES_AROUND) - (TILES_AROUND - 1) / 2)
            place, spot, _ = self._spot
            tiles += [(place, spot + offset) for offset in itertools.product(offsets, repeat=2)]
        views, most = atlas.views.rows, len(tiles) + PROPOSALS
        among = np.flatnonzero(atlas.graph.islands[views["place"]] == 0)
        # Bare bearings make too poor an index to be sure of proposing a place's twin.
        if len(among) and self._filter.sensor.sees_edges:
            for row in most_alike(views, among, spectrum_of(self._observations))[: 3 * PROPOSALS]:
                position = views["position"][row].copy()
                fresh = all(np.abs(position - centre).max() > TILE / 3 for _, centre in tiles)
                if fresh and len(tiles) < most:
                    tiles.append((int(views["place"][row]), position))
        return tiles

    def _fit(self, view: View, lead: Lead) -> tuple[Fix, Lead]:
        sensor, stored = self._sensor(), self._window.atlas.landmarks.rows[self._around(lead[0])]
        fix = resect(view, stored, np.array(compose(lead[1], sensor)))
        x, y, yaw = fix.pose.tolist()
        return fix, (lead[0], compose((x, y, yaw), between(sensor, _ORIGIN)))

    def _match(self, view: View, fix: Fix, lead: Lead) -> Match:
        assert self._observations is not None
        atlas, association = self._window.atlas, self._filter.association
        used = association.used_observations() if association else None
        rows = self._around(lead[0])[fix.landmarks]
        names = {}
        if used is not None and used.ids is not None:
            names = dict(zip(used.bearings.tolist(), used.ids.tolist(), strict=True))
        own = [
            names.get(bearing) for bearing in self._observations.bearings[fix.observations].tolist()
        ]
        places = atlas.landmarks.rows["place"][rows]
        place = places[np.hypot(*(atlas.graph.poses[places, :2] - fix.pose[:2]).T).argmin()]
        x, y, yaw = self._window.state.mean[:3].tolist()
        offset = np.array(compose(lead[1], (x, y, yaw))[:2]) - fix.pose[:2]
        twins = list(zip(own, rows.tolist(), strict=True))
        covariance = SHARED * transported(fix.covariance, offset)
        return Match(int(place), lead[1], covariance, twins, fix.score, proven=True, driven=False)

    def _around(self, place: int) -> Indices:
        atlas = self._window.atlas
        return atlas.landmarks_of(atlas.graph.near(place, 4 * self._window.reach))

    def _differ(self, one: Lead, other: Lead, metres: float = APART) -> bool:
        a, b = (compose(lead[1], self._sensor()) for lead in (one, other))
        return math.dist(a[:2], b[:2]) > metres or abs(wrap(a[2] - b[2])) > metres / 3

    def _sensor(self) -> Triple:
        x, y, yaw = sensor_pose(self._window.state.mean, self._filter.mount)[0].tolist()
        return x, y, yaw

    def _view(self) -> View | None:
        seen, state, sensor = self._observations, self._window.state, self._filter.sensor
        if seen is None or not FEWEST <= len(seen.bearings) <= MOST:
            return None
        bearings, basis = correct_bearings(seen.bearings, seen.inverse_radii, seen.tilt, state.mean)
        return View(
            bearings, seen.variances, seen.descriptors, basis,
            state.covariance[BIAS, BIAS].copy(), sensor.half_view, sensor.max_range,
            sensor.sees_edges,
        )  # fmt: skip
