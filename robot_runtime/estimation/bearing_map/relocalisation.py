"""Finds a lost robot from single frames, so it works at rest and at the edge of the map.

It sweeps the tiles that the place index proposes, and those of a hint's region or else round the
spot of a kidnapping. The best poses are resected in several frames, and one must lead in all.
It is believed only if no other place has nearly the same geometry.
"""

import itertools
import math
from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS, correct_bearings
from robot_runtime.estimation.bearing_ekf.measurement import sensor_pose
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.loop_closure import PlaceMatch
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.bearing_map.resection import (
    BearingResection,
    CorrectedFrame,
    resect,
    sweep,
)
from robot_runtime.estimation.bearing_map.tiles import Tile, TileProposer
from robot_runtime.estimation.slam.pose_hint import Candidate, HintCheck, HintedRegion
from robot_runtime.geometry.covariance import transported
from robot_runtime.geometry.se2 import Triple, compose, inverse, wrap


class _Hypothesis(NamedTuple):
    keyframe: int
    map_from_filter: Triple


class FrameRelocaliser:
    """One search takes several frames, and uses the newest observations at each."""

    def __init__(self, active: ActiveKeyframes, estimator: PlanarFilter, hint: HintCheck) -> None:
        self._hint = hint
        self._region: HintedRegion | None = None  # that the present search began with
        self._active = active
        self._map = active.map
        self._filter = estimator
        self.tiles = TileProposer(active, estimator)
        self._observations: BearingObservations | None = None
        self._search: Generator[None, None, PlaceMatch | None] | None = None
        self._searches = 0
        self._look_alikes: list[_Hypothesis] = []  # followed from search to search

    def observe(self, observations: BearingObservations) -> PlaceMatch | None:
        """Call it at each frame while the robot is lost, or a hint has it elsewhere."""
        if self._hint.sought is not self._region:
            self._region = self._hint.sought
            self.restart()
        self._observations = observations
        self._search = self._search or self._new_search()
        try:
            next(self._search)
        except StopIteration as finished:
            self._search = None
            match: PlaceMatch | None = finished.value
            return match
        return None

    @property
    def is_ambiguous(self) -> bool:
        """Whether the last frames that were searched fit two places, and no hint chooses."""
        return len(self._look_alikes) > 1

    def restart(self) -> None:
        """The filter's frame has changed."""
        self._search = None
        self._searches = 0
        self._look_alikes = []

    def _new_search(self) -> Generator[None, None, PlaceMatch | None]:
        if self._searches >= PARAMETERS.eager_searches:
            yield from itertools.repeat(None, PARAMETERS.search_pause_frames)
        if self.is_ambiguous:
            yield from self._follow_look_alikes()
        if self.is_ambiguous:
            self._searches += 1
            return None
        # Stored shades are those of the last view, so they favour a twin that was mapped in the
        # other direction. A hint's region is small enough for every other search to do without.
        uses_shades = self._region is None or self._searches % 2 == 1
        if (frame := self._frame(uses_shades)) is None:
            return None
        self._searches += 1
        assert self._observations is not None
        tiles = self.tiles.for_search(self._observations, self._region)
        hypotheses = yield from self._sweep_tiles(frame, tiles)
        if not hypotheses:
            return None
        needed = PARAMETERS.kind(self._filter.sensor.sees_edges).relocalisation_log_odds
        for left in reversed(range(PARAMETERS.hypothesis_frames)):
            if not (left or self._region) and (yield from self._has_look_alike(hypotheses[0])):
                return None
            results = []
            for index, hypothesis in enumerate(hypotheses[::-1]):  # the best in the newest frame
                if index % PARAMETERS.tasks_per_frame == 0:
                    yield
                if (frame := self._frame(uses_shades)) is None:
                    return None
                results.append(self._resect(frame, hypothesis))
            results.sort(key=lambda result: -result[0].score)
            results = self._hint.narrow(results, partial(self._candidate, needed))
            if not results:
                return None
            resection, best = results[0]
            rivals = [(other.score, each) for other, each in results if self._differ(each, best)]
            rival_score = rivals[0][0] if rivals else 0.0
            if resection.score < max(needed, 2 * rival_score):
                return None
            hypotheses = [best, *(each for _, each in rivals)][: PARAMETERS.tasks_per_frame]
        return self._match(resection, best)

    def _has_look_alike(self, best: _Hypothesis) -> Generator[None, None, bool]:
        yield from self._seek_look_alikes([best])
        return any(self._differ(each, best) for each in self._look_alikes)

    def _follow_look_alikes(self) -> Generator[None, None, None]:
        """One that no longer fits may only have drifted, so a sweep must rule it out."""
        followed = self._fitting(self._look_alikes)
        if len(followed) > 1:
            self._look_alikes = followed
        else:
            yield from self._seek_look_alikes(followed)

    def _seek_look_alikes(self, known: list[_Hypothesis]) -> Generator[None, None, None]:
        """By geometry alone, since the shades may favour either of two twins."""
        while (frame := self._frame(uses_shades=False)) is None:
            yield
        assert self._observations is not None
        tiles = self.tiles.for_look_alikes(self._observations)
        swept = yield from self._sweep_tiles(frame, tiles)
        yield
        others = [each for each in swept if all(self._differ(each, one) for one in known)]
        self._look_alikes = self._fitting(known + others[: PARAMETERS.tasks_per_frame])

    def _fitting(self, hypotheses: list[_Hypothesis]) -> list[_Hypothesis]:
        """Those whose geometry fits this frame at least half as well as the best one's."""
        if (frame := self._frame(uses_shades=False)) is None:
            return hypotheses
        results = [self._resect(frame, each) for each in hypotheses]
        scores = [resection.score for resection, _ in results]
        least = max([*scores, PARAMETERS.edges.relocalisation_log_odds]) / 2
        return self._distinct([each for resection, each in results if resection.score > least], 1.0)

    def _candidate(self, needed: float, result: tuple[BearingResection, _Hypothesis]) -> Candidate:
        resection, hypothesis = result
        return Candidate(self._robot_by(hypothesis), resection.score, resection.score >= needed)

    def _robot_by(self, hypothesis: _Hypothesis) -> Triple:
        return compose(hypothesis.map_from_filter, self._active.robot_pose)

    def _sweep_tiles(
        self, frame: CorrectedFrame, tiles: list[Tile]
    ) -> Generator[None, None, list[_Hypothesis]]:
        """The distinct poses with the most votes, best first. A hint's region has its own."""
        sensor_from_filter = inverse(self._filter_from_sensor())
        voted = []
        for index, (keyframe, centre) in enumerate(tiles):
            if index % PARAMETERS.tasks_per_frame == 0:
                yield
            stored = self._map.landmarks.rows[self._around(keyframe)]
            for x, y, yaw, votes in sweep(frame, stored, centre).tolist():
                map_from_filter = compose((x, y, yaw), sensor_from_filter)
                voted.append((votes, _Hypothesis(keyframe, map_from_filter)))
        ranked = [hypothesis for _, hypothesis in sorted(voted, reverse=True)]
        if (region := self._region) is None:
            return self._distinct(ranked)
        inside = [each for each in ranked if region.contains(self._robot_by(each))]
        outside = self._distinct([each for each in ranked if each not in inside])
        return self._distinct(inside) + outside[: PARAMETERS.tasks_per_frame]

    def _distinct(self, ranked: list[_Hypothesis], share: float = 0.5) -> list[_Hypothesis]:
        distinct: list[_Hypothesis] = []
        for hypothesis in ranked[: 2 * PARAMETERS.hypotheses]:
            if all(self._differ(hypothesis, other, share) for other in distinct):
                distinct.append(hypothesis)
        return distinct[: PARAMETERS.hypotheses]

    def _resect(
        self, frame: CorrectedFrame, hypothesis: _Hypothesis
    ) -> tuple[BearingResection, _Hypothesis]:
        filter_from_sensor = self._filter_from_sensor()
        stored = self._map.landmarks.rows[self._around(hypothesis.keyframe)]
        guess = np.array(compose(hypothesis.map_from_filter, filter_from_sensor))
        resection = resect(frame, stored, guess)
        x, y, yaw = resection.pose.tolist()
        map_from_filter = compose((x, y, yaw), inverse(filter_from_sensor))
        return resection, _Hypothesis(hypothesis.keyframe, map_from_filter)

    def _match(self, resection: BearingResection, hypothesis: _Hypothesis) -> PlaceMatch:
        assert self._observations is not None
        rows = self._around(hypothesis.keyframe)[resection.landmarks]
        ids_by_bearing = self._ids_by_bearing()
        bearings = self._observations.bearings[resection.observations].tolist()
        duplicates = list(zip(map(ids_by_bearing.get, bearings), rows.tolist(), strict=True))
        sensor = resection.pose[:2]
        keyframe = self._map.nearest_keyframe(self._map.landmarks.rows["keyframe"][rows], sensor)
        robot = np.array(self._robot_by(hypothesis)[:2])
        covariance = transported(resection.covariance, robot - sensor)
        covariance = PARAMETERS.resection_inflation * covariance
        return PlaceMatch(
            keyframe, hypothesis.map_from_filter, covariance, duplicates, resection.score
        )

    def _ids_by_bearing(self) -> dict[float, int]:
        """The filter's landmarks that took this frame's observations."""
        association = self._filter.association
        used = association.used_observations() if association else None
        if used is None or used.ids is None:
            return {}
        return dict(zip(used.bearings.tolist(), used.ids.tolist(), strict=True))

    def _around(self, keyframe: int) -> Indices:
        length = PARAMETERS.neighbourhood_ranges * self._active.max_range
        return self._map.landmarks_around(keyframe, length)

    def _differ(self, one: _Hypothesis, other: _Hypothesis, share: float = 1.0) -> bool:
        filter_from_sensor = self._filter_from_sensor()
        first = compose(one.map_from_filter, filter_from_sensor)
        second = compose(other.map_from_filter, filter_from_sensor)
        metres = share * PARAMETERS.distinct_pose_m
        radians = metres / 3  # as much, for a landmark three metres away
        return (
            math.dist(first[:2], second[:2]) > metres or abs(wrap(first[2] - second[2])) > radians
        )

    def _filter_from_sensor(self) -> Triple:
        x, y, yaw = sensor_pose(self._active.state.mean, self._filter.mount)[0].tolist()
        return x, y, yaw

    def _frame(self, uses_shades: bool) -> CorrectedFrame | None:
        seen, state = self._observations, self._active.state
        assert seen is not None
        if not PARAMETERS.min_observations <= len(seen.bearings) <= PARAMETERS.max_observations:
            return None
        bearings, by_bias = correct_bearings(
            seen.bearings, seen.centre_jacobians, seen.tilt, state.mean
        )
        bias_covariance = state.covariance[BIAS, BIAS].copy()
        return CorrectedFrame(
            bearings,
            seen.variances,
            seen.descriptors,
            by_bias,
            bias_covariance,
            self._filter.sensor,
            uses_shades,
        )
