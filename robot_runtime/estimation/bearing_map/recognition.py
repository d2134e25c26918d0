"""Place recognition while the robot drives.

The place index proposes keyframes, and each is verified geometrically. The best match is believed
if it is proven, no other place fits nearly as well, and the search before gave the same pose. A
hint adds the keyframes of its region, and rules out the look-alikes elsewhere.
"""

from collections.abc import Generator

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.bearing_ekf.landmarks import NOT_IN_MAP
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.loop_closure import PlaceMatch
from robot_runtime.estimation.bearing_map.odometry_gate import OdometryGate
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.bearing_map.place_index import most_alike
from robot_runtime.estimation.bearing_map.registration import SOLUTIONS
from robot_runtime.estimation.bearing_map.verification import PlaceVerifier
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer, poses_agree
from robot_runtime.estimation.slam.pose_hint import Candidate, HintCheck
from robot_runtime.geometry.se2 import Triple, compose

Search = Generator[None, None, PlaceMatch | None]


class PlaceRecogniser:
    """Make a new one when the filter's frame changes. If `frozen`, it searches component 0 only."""

    def __init__(
        self, active: ActiveKeyframes, estimator: PlanarFilter, frozen: bool, hint: HintCheck
    ) -> None:
        self._hint = hint
        self._active = active
        self._map = active.map
        self._filter = estimator
        self._frozen = frozen
        self._gate = OdometryGate(active)
        self._verifier = PlaceVerifier(active, estimator, self._gate, hint)
        self._confirmer = LoopConfirmer(tolerance=PARAMETERS.confirmation_tolerance)
        self._last_matches: list[PlaceMatch] = []  # distinct ones, best first

    def search(self, spectrum: Rows | None, anchored: bool) -> Search:
        """It pauses before each keyframe that it verifies. Ids need no `spectrum`.

        While the robot is `anchored` to the map, its own neighbourhood is not searched.
        """
        matches: list[PlaceMatch] = []
        for keyframe in self._candidates(spectrum, anchored):
            yield
            matches += self._verifier.verify(keyframe)
        self._last_matches = self._distinct(matches)
        allowed = matches if spectrum is None else self._allowed(matches)  # an id outweighs a hint
        if not allowed:
            self._confirmer.miss()
            return None
        best = self._distinct(allowed)[0]
        confirmed = self._confirmer.confirm(self._robot_by(best), self._active.robot_pose)
        if not (best.proven and confirmed and self._is_unambiguous(best, allowed)):
            return None
        if spectrum is None or best.expected:
            return best
        return (yield from self._rule_out_look_alikes(best, matches, spectrum))

    def _rule_out_look_alikes(
        self, best: PlaceMatch, matches: list[PlaceMatch], spectrum: Rows
    ) -> Search:
        """The index may have missed a look-alike, and without odometry nothing else tells.

        Stored shades may favour either of two twins, so geometry alone judges where it can.
        """
        uses_shades = True
        if self._filter.sensor.sees_edges:
            yield
            if by_geometry := self._again(best, uses_shades=False):
                matches.append(by_geometry)
                best, uses_shades = by_geometry, False
        for keyframe in self._rivals(best.keyframe, spectrum):
            yield
            matches += self._verifier.verify(keyframe, uses_shades)
            allowed = self._allowed(matches)
            if not (
                any(match is best for match in allowed) and self._is_unambiguous(best, allowed)
            ):
                rival = max(matches[-SOLUTIONS:], key=lambda match: match.score)
                self._last_matches.insert(1, rival)
                return None
        return self._again(best)  # the robot has driven on meanwhile

    def _again(self, match: PlaceMatch, uses_shades: bool = True) -> PlaceMatch | None:
        fresh = self._verifier.verify(match.keyframe, uses_shades)
        return next((each for each in fresh if self._same_pose(match, each)), None)

    def _allowed(self, matches: list[PlaceMatch]) -> list[PlaceMatch]:
        """By a hint, which says nothing of what has been mapped while the robot was lost."""
        on_map = [match for match in matches if self._component(match) == 0]
        others = [match for match in matches if self._component(match) != 0]
        return others + self._hint.narrow(
            on_map, lambda match: Candidate(self._robot_by(match), match.score, match.proven)
        )

    def _hinted_keyframes(self, spectrum: Rows | None) -> list[int]:
        if (region := self._hint.sought) is None or spectrum is None:
            return []
        graph, spacing = self._map.graph, PARAMETERS.keyframe_spacing_ranges
        near = region.reaches(graph.poses, spacing * self._active.max_range)
        keyframes = np.flatnonzero(near & (graph.components == 0))
        ranked = self._ranked(keyframes, spectrum, PARAMETERS.shortlist)
        return list(dict.fromkeys(ranked.tolist()))[: PARAMETERS.hinted_candidates]

    def _candidates(self, spectrum: Rows | None, anchored: bool) -> list[int]:
        active, components = self._active, self._map.graph.components
        allowed = components == 0 if self._frozen else np.ones(len(components), bool)
        if spectrum is not None:  # an id is proof anywhere, and appearance only within the gate
            allowed &= components != active.component
            allowed[self._gate.reachable_keyframes(self._filter.robot.odometer)] = True
        if anchored:
            allowed[active.near] = False
        if spectrum is None:
            ranked = self._owners_of_new_ids()
            ranked = ranked[allowed[ranked]]
        else:
            ranked = self._ranked(np.flatnonzero(allowed), spectrum, PARAMETERS.shortlist)
        on_map = active.component == 0
        count = PARAMETERS.candidates_on_map if on_map else PARAMETERS.candidates_when_lost
        retried = [match.keyframe for match in self._last_matches[: PARAMETERS.retried_candidates]]
        alike = list(dict.fromkeys(ranked.tolist()))[:count]
        return list(dict.fromkeys(retried + alike + self._hinted_keyframes(spectrum)))

    def _owners_of_new_ids(self) -> Indices:
        """The keyframes of stored landmarks that the filter has mapped again, newest first."""
        records, rows_by_id = self._filter.landmarks.records, self._map.rows_by_id
        ids = records["id"][(records["map_row"] == NOT_IN_MAP) & (records["confirmed"] == 1)]
        rows = [rows_by_id[each] for each in ids.tolist()[::-1] if each in rows_by_id]
        return np.asarray(self._map.landmarks.rows["keyframe"][rows])

    def _ranked(self, keyframes: Indices, spectrum: Rows, most: int) -> Indices:
        """The owners of these keyframes' panoramas, the most alike first."""
        panoramas = self._map.panoramas
        rows = panoramas.of(keyframes)
        rows = most_alike(panoramas.rows, rows, spectrum, most) if len(rows) else rows
        return np.asarray(panoramas.rows["keyframe"][rows])

    def _rivals(self, keyframe: int, spectrum: Rows) -> list[int]:
        """Keyframes that cover this one's component, or on a large one all that are most alike."""
        graph, chosen = self._map.graph, [keyframe]
        component = np.flatnonzero(graph.components == graph.components[keyframe])
        ranked = self._ranked(component, spectrum, len(self._map.panoramas))
        for other in dict.fromkeys(ranked.tolist()):
            distances = np.hypot(*(graph.poses[chosen, :2] - graph.poses[other, :2]).T)
            if distances.min() > PARAMETERS.rival_spacing_ranges * self._active.max_range:
                chosen.append(other)
            if len(chosen) > PARAMETERS.max_rivals:
                break
        return chosen[1:]

    def _distinct(self, matches: list[PlaceMatch]) -> list[PlaceMatch]:
        """One for each pose: those of the oldest component first, and there the best."""
        distinct: list[PlaceMatch] = []
        for match in sorted(matches, key=lambda match: (self._component(match), -match.score)):
            if not any(self._same_pose(match, other) for other in distinct):
                distinct.append(match)
        return distinct

    def _is_unambiguous(self, best: PlaceMatch, matches: list[PlaceMatch]) -> bool:
        """Look-alikes' scores differ by how well each was mapped, so the margin must be wide."""
        limit = best.score - PARAMETERS.log_odds_margin
        if not best.expected:
            limit = min(limit, best.score / 2)
        return all(
            other.score < limit
            for other in matches
            if self._component(other) == self._component(best) and not self._same_pose(best, other)
        )

    def _same_pose(self, one: PlaceMatch, other: PlaceMatch) -> bool:
        tolerance = PARAMETERS.confirmation_tolerance
        close = poses_agree(self._robot_by(one), self._robot_by(other), tolerance)
        return close and self._component(one) == self._component(other)

    def _robot_by(self, match: PlaceMatch) -> Triple:
        return compose(match.map_from_filter, self._active.robot_pose)

    def _component(self, match: PlaceMatch) -> int:
        return int(self._map.graph.components[match.keyframe])
