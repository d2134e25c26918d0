"""Finds the robot on the atlas by what it sees.

The index of panoramas proposes places, the points around the robot must fit the points around
one of them, the drive since must allow it, and no other place may fit nearly as well. The same
answer must come twice, a stride apart.
"""

import cmath
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.bearing_ekf.landmarks import NOT_IN_MAP
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map import constellation
from robot_runtime.estimation.bearing_map.constellation import (
    EAST,
    HITS,
    NAME,
    ODDS,
    REAL,
    VARIANCE,
)
from robot_runtime.estimation.bearing_map.panoramas import most_alike
from robot_runtime.estimation.bearing_map.pose_graph import Routes
from robot_runtime.estimation.bearing_map.window import Window
from robot_runtime.estimation.core.table import Rows
from robot_runtime.geometry.covariance import transported
from robot_runtime.geometry.se2 import Triple, compose, wrap

CANDIDATES = 2, 5  # places tried in one search: on the map, and when lost
MOST_RIVALS = 30  # places tried before an answer that no drive supports is believed
SURVEY = 2.0  # sensor ranges
MOST_NEW, MOST_OLD = 40, 160  # points compared
SEEDS = 7, 14  # pairs that fits start from: of points, and of edges, of which more are missing
SHARP = 0.025, 0.015  # the deviation over the sensor's range: of a point, and of an edge
SHARP_NAMED = 0.06
# Points that must fit: where the drive leads, and anywhere.
PROOF_EDGES, PROOF_POINTS, PROOF_NAMES = (9, 13), (7, 9), (3, 3)
PROOF_AGAINST_WHEELS = 4  # ids, that outweigh the drive
# The log odds that a fit needs grow with the number of spots where chance could have made it.
ODDS_AT_ONE_SPOT, ODDS_PER_LOG_SPOTS = 6.0, 1.2
SPOT, SPOTS_PER_LANDMARK = 0.25, 30  # m² of the drive's gate; and with no drive, on the whole map
LEAD = 5.0  # log odds over any other place
ODDS_PER_ID = 2.0
# The drive's error: its covariance times the first, and the second times its length.
CAUTION, DRIFT = 2.0**2, 0.003
GATE = 16.0
SAME = 0.5, 0.15  # metres and radians within which two answers agree


@dataclass(frozen=True)
class Match:
    """The filter's frame, found on the atlas."""

    place: int
    atlas_from_filter: Triple
    covariance: Matrix  # of the robot's pose that this gives
    twins: Sequence[tuple[int | None, int]]  # an id in the filter, if any, and its row in the atlas
    score: float
    proven: bool
    driven: bool  # the drive leads there


def fewest_to_recognise(sees_edges: bool, named: bool) -> tuple[int, int]:
    return PROOF_NAMES if named else PROOF_EDGES if sees_edges else PROOF_POINTS


class Recogniser:
    """With `only_the_map`, other islands are not searched."""

    def __init__(self, window: Window, estimator: PlanarFilter, only_the_map: bool) -> None:
        self._window, self._filter, self._only_the_map = window, estimator, only_the_map
        self._earlier: list[Match] = []
        self._routes: tuple[tuple[int, int], Routes] | None = None
        self._survey, self._surveyed_at = (np.zeros(0, np.int64), np.zeros(0)), -math.inf

    def forget(self) -> None:
        """The filter's frame has changed."""
        self._earlier, self._routes, self._surveyed_at = [], None, -math.inf

    def search(self, spectrum: Rows | None, tied: bool) -> Generator[None, None, Match | None]:
        """It pauses before each place that it tries. Ids need no `spectrum`."""
        earlier, self._earlier = self._earlier, []
        matches: list[Match] = []
        for place in self._candidates(spectrum, tied, earlier):
            yield
            matches += self._verify(place)
        islands = self._window.atlas.graph.islands
        for match in sorted(matches, key=lambda match: (islands[match.place], -match.score)):
            if not any(self._agree(match, other) for other in self._earlier):
                self._earlier.append(match)
        if not self._earlier or not (best := self._earlier[0]).proven:
            return None
        if not (earlier and self._agree(best, earlier[0]) and self._leads(best, matches)):
            return None
        if spectrum is not None and not best.driven:
            # The index may have missed a twin, and nothing else would tell the two apart.
            for place in self._everywhere(best.place, spectrum):
                yield
                matches += self._verify(place)
                if not self._leads(best, matches):
                    self._earlier.insert(1, max(matches[-4:], key=lambda match: match.score))
                    return None
            return next(filter(partial(self._agree, best), self._verify(best.place)), None)
        return best

    def _leads(self, best: Match, matches: list[Match]) -> bool:
        """Twins' scores differ by how well each was mapped, so the lead must be a wide one."""
        islands, share = self._window.atlas.graph.islands, 1.0 if best.driven else 0.5
        return all(
            other.score < min(best.score - LEAD, share * best.score)
            for other in matches
            if islands[other.place] == islands[best.place] and not self._agree(best, other)
        )

    def _everywhere(self, place: int, spectrum: Rows) -> list[int]:
        """Places that cover this one's island, or on a large one all that looks most alike."""
        atlas, chosen = self._window.atlas, [place]
        among = atlas.views_of(np.flatnonzero(atlas.graph.islands == atlas.graph.islands[place]))
        ranked = most_alike(atlas.views.rows, among, spectrum, len(among))
        for other in dict.fromkeys(atlas.views.rows["place"][ranked].tolist()):
            gaps = np.hypot(*(atlas.graph.poses[chosen, :2] - atlas.graph.poses[other, :2]).T)
            if gaps.min() > 0.7 * self._window.reach:
                chosen.append(other)
            if len(chosen) > MOST_RIVALS:
                break
        return chosen[1:]

    def _candidates(self, spectrum: Rows | None, tied: bool, earlier: list[Match]) -> list[int]:
        window, atlas = self._window, self._window.atlas
        islands = atlas.graph.islands
        own = -1 if window.base is None else islands[window.base]
        open_places = islands == 0 if self._only_the_map else np.ones(len(islands), bool)
        if spectrum is not None:
            open_places &= islands != own
            open_places[self._within_the_drive()] = True
        open_places[window.near] &= not tied
        if spectrum is None:
            records = self._filter.landmarks.records
            ours = records["id"][(records["map_row"] == NOT_IN_MAP) & (records["confirmed"] == 1)]
            rows = [
                atlas.rows_by_name[name] for name in ours.tolist() if name in atlas.rows_by_name
            ]
            places = atlas.landmarks.rows["place"][rows[::-1]]
            places = places[open_places[places]]
        else:
            views, among = atlas.views.rows, atlas.views_of(np.flatnonzero(open_places))
            places = views["place"][most_alike(views, among, spectrum)] if len(among) else among
        fresh = list(dict.fromkeys(places.tolist()))[: CANDIDATES[bool(own)]]
        return list(dict.fromkeys([match.place for match in earlier[:3]] + fresh))

    def _within_the_drive(self) -> Indices:
        """The places that the robot may be at, for all that its drive says."""
        window, robot, odometer = (
            self._window,
            self._window.state.mean[:2],
            self._filter.robot.odometer,
        )
        poses = window.atlas.graph.poses
        if window.base is None:
            return np.zeros(0, np.int64)
        # The whole graph is searched only now and then, with a margin for the drive until the next.
        if odometer > self._surveyed_at + SURVEY * window.reach:
            routes, (east, north) = self._routes_from(window.base), robot - poses[window.base, :2]
            lever = np.array([[1, 0, -north], [0, 1, east]])
            variances = np.einsum("pij,ij->p", routes.errors, lever.T @ lever)
            variances += window.state.covariance[:2, :2].trace()
            radii = np.sqrt(GATE * (CAUTION * variances + (DRIFT * routes.lengths) ** 2))
            radii += window.reach / 2
            reached = np.hypot(*(poses[:, :2] - robot).T) < radii + SURVEY * window.reach
            places = np.flatnonzero(np.isfinite(radii) & reached)
            self._survey, self._surveyed_at = (places, radii[places]), odometer
        places, radii = self._survey
        return np.asarray(places[np.hypot(*(poses[places, :2] - robot).T) < radii])

    def _routes_from(self, base: int) -> Routes:
        graph = self._window.atlas.graph
        if self._routes is None or self._routes[0] != (base, len(graph.links) + len(graph.places)):
            self._routes = (base, len(graph.links) + len(graph.places)), graph.routes(base)
        return self._routes[1]

    def _verify(self, place: int) -> list[Match]:
        atlas = self._window.atlas
        records, new = self._around_the_robot()
        if not len(records):
            return []
        proof = fewest_to_recognise(
            self._filter.sensor.sees_edges, bool(records["identified"].all())
        )
        if len(records) < proof[0]:
            return []
        rows = self._around(place, records["map_row"])
        stored = atlas.landmarks.rows[rows]
        old = _points(stored, stored["position"], np.einsum("pii->p", stored["covariance"]) / 2)
        new[:, NAME], old[:, NAME] = _small_names(records, stored)
        seeds = SEEDS[self._filter.sensor.sees_edges]
        fits, partners = constellation.fit_constellation(new, old, max(proof[0] - 2, 3), seeds)
        matches = []
        for fit, chosen in zip(fits, partners, strict=True):
            if fit[HITS] and (fit[ODDS] > 0 or proof == PROOF_NAMES):
                hit = chosen >= 0
                matches.append(
                    self._judge(fit, records["id"][hit], rows[chosen[hit]], new[hit], proof)
                )
        return [match for match in matches if match]

    def _around(self, place: int, excluded: Indices) -> Indices:
        """The rows of the stored landmarks that may show from about this place."""
        atlas, reach = self._window.atlas, self._window.reach
        rows = atlas.landmarks_of(atlas.graph.near(place, 3 * reach))
        rows = rows[np.isin(rows, excluded, invert=True)]
        gaps = np.hypot(*(atlas.landmarks.rows["position"][rows] - atlas.graph.poses[place, :2]).T)
        count = np.clip(np.count_nonzero(gaps < 1.7 * reach), MOST_NEW, MOST_OLD)
        return rows[np.argsort(gaps, kind="stable")[:count]]

    def _judge(
        self, fit: Rows, ids: Indices, rows: Indices, points: Matrix, proof: tuple[int, int]
    ) -> Match | None:
        window, graph, named = self._window, self._window.atlas.graph, proof == PROOF_NAMES
        robot, stored = window.state.mean[:3], window.atlas.landmarks.rows[rows]
        there, turn = fit[EAST:HITS], cmath.phase(complex(*fit[REAL:EAST]))
        x, y, _ = compose((there[0], there[1], turn), (-robot[0], -robot[1], 0.0))
        owners = stored["place"]
        place = int(owners[np.hypot(*(graph.poses[owners, :2] - there).T).argmin()])
        covariance = _fit_covariance(points, stored, there)
        driven, spots = False, SPOTS_PER_LANDMARK * len(window.atlas.landmarks)
        if window.base is not None and graph.islands[window.base] == graph.islands[place]:
            spread, jump = self._drive_error(place, covariance), np.append(there - robot[:2], turn)
            driven = bool(jump @ np.linalg.solve(spread, jump) < GATE)
            if not (driven or (named and fit[HITS] >= PROOF_AGAINST_WHEELS)):
                return None
            spots = min(spots, math.pi * GATE * abs(np.linalg.det(spread[:2, :2])) ** 0.5 / SPOT)
        needed = ODDS_AT_ONE_SPOT + ODDS_PER_LOG_SPOTS * math.log1p(spots)
        proven = bool(fit[HITS] >= proof[not driven] and (named or fit[ODDS] >= needed))
        twins = list(zip(ids.tolist(), rows.tolist(), strict=True))
        score = float(ODDS_PER_ID * fit[HITS] if named else fit[ODDS])
        return Match(place, (float(x), float(y), turn), covariance, twins, score, proven, driven)

    def _drive_error(self, place: int, covariance: Matrix) -> Matrix:
        """The covariance of the jump onto a fit near this place, which has `covariance` itself."""
        window, state = self._window, self._window.state
        assert window.base is not None
        routes = self._routes_from(window.base)
        offset = state.mean[:2] - window.atlas.graph.poses[window.base, :2]
        spread = transported(routes.errors[place], offset) + state.covariance[:3, :3] + covariance
        drift = DRIFT * routes.lengths[place] * np.array([1.0, 1.0, 1 / (5 * window.reach)])
        return np.asarray(CAUTION * spread + np.diag(drift**2))

    def _around_the_robot(self) -> tuple[Rows, Matrix]:
        """The records of the landmarks that were just mapped or seen, and their points."""
        landmarks, reach = self._filter.landmarks, self._window.reach
        records, named = landmarks.records, landmarks.records["identified"] == 1
        offsets, variances = landmarks.relative_to_robot()
        driven = self._filter.robot.odometer - records["seen_at_m"]
        recent = (records["streak"] > 0) & (records["hits"] > 2 * FILTER.track_gap_frames)
        recent &= driven < (0.5 if self._filter.sensor.sees_edges else 2.0) * reach
        sharp = (
            variances
            < (np.where(named, SHARP_NAMED, SHARP[self._filter.sensor.sees_edges]) * reach) ** 2
        )
        rows = np.flatnonzero(recent & sharp)
        rows = rows[np.argsort(variances[rows], kind="stable")[:MOST_NEW]]
        return records[rows], _points(records[rows], offsets[rows], variances[rows])

    def _agree(self, one: Match, other: Match) -> bool:
        x, y, yaw = self._window.state.mean[:3].tolist()
        a, b = (compose(match.atlas_from_filter, (x, y, yaw)) for match in (one, other))
        islands = self._window.atlas.graph.islands
        close = math.dist(a[:2], b[:2]) < SAME[0] and abs(wrap(a[2] - b[2])) < SAME[1]
        return close and bool(islands[one.place] == islands[other.place])


def _small_names(ours: Rows, theirs: Rows) -> list[Indices]:
    """The same small number for the same id, which may be too wide for a float; zero for none."""
    ids, named = (np.append(ours[field], theirs[field]) for field in ("id", "identified"))
    return np.split((1 + np.unique(ids, return_inverse=True)[1]) * named, [len(ours)])


def _points(records: Rows, positions: Matrix, variances: Rows) -> Matrix:
    return np.column_stack([positions, variances, np.zeros(len(records)), records["descriptor"]])


def _fit_covariance(points: Matrix, stored: Rows, robot: Rows) -> Matrix:
    """The errors of neighbouring points are mostly shared, so many count for no more than three."""
    offsets = stored["position"] - robot
    variances = points[:, VARIANCE] + np.einsum("pii->p", stored["covariance"]) / 2
    weights = 1 / (variances + constellation.SAME_PLACE) * 3 / len(points)
    middle = weights @ offsets / weights.sum()
    spread = weights @ ((offsets - middle) ** 2).sum(axis=1)
    return transported(
        np.diag(1 / np.array([weights.sum(), weights.sum(), spread + 1e-3])), -middle
    )
