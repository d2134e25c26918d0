"""Geometric verification: the landmarks around the robot must fit those around a keyframe."""

import cmath
import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.loop_closure import PlaceMatch
from robot_runtime.estimation.bearing_map.odometry_gate import OdometryGate
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.bearing_map.registration import (
    DESCRIPTOR,
    EAST,
    IMAGINARY,
    INLIERS,
    LABEL,
    LOG_ODDS,
    NORTH,
    REAL,
    VARIANCE,
    register_points,
)
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.slam.pose_hint import HintCheck
from robot_runtime.geometry.covariance import transported
from robot_runtime.geometry.se2 import Triple, compose

INDEPENDENT_POINTS = 3  # neighbours' errors are mostly shared, so all count for no more than these


def inliers_needed(sees_edges: bool, by_ids: bool, expected: bool) -> int:
    """To prove a pose. It is `expected` if the odometry leads there."""
    if by_ids:
        return PARAMETERS.id_inliers
    kind = PARAMETERS.kind(sees_edges)
    return kind.inliers_near if expected else kind.inliers_anywhere


class PlaceVerifier:
    """Registers the filter's best recent landmarks with the stored ones."""

    def __init__(
        self, active: ActiveKeyframes, estimator: PlanarFilter, gate: OdometryGate, hint: HintCheck
    ) -> None:
        self._hint = hint
        self._active = active
        self._map = active.map
        self._filter = estimator
        self._gate = gate
        self._sees_edges = estimator.sensor.sees_edges
        self._kind = PARAMETERS.kind(self._sees_edges)

    def verify(self, keyframe: int, uses_shades: bool = True) -> list[PlaceMatch]:
        """Each distinct way in which the two sets fit, and that the odometry does not rule out."""
        records, query = self._query_points()
        by_ids = bool(records["identified"].all())
        fewest = inliers_needed(self._sees_edges, by_ids, expected=True)
        if len(records) < fewest:
            return []
        rows = self._stored_around(keyframe, excluded=records["map_row"])
        stored = self._map.landmarks.rows[rows]
        mapped = _points(stored, stored["position"], _variances(stored))
        query[:, LABEL], mapped[:, LABEL] = _labels(records, stored)
        if not uses_shades:  # only the polarity is left
            query[:, DESCRIPTOR + 1 :] = mapped[:, DESCRIPTOR + 1 :] = 0.0
        # A solution just short of a proof still counts as a rival.
        solutions, partners = register_points(query, mapped, max(fewest - 2, 3), self._kind.seeds)
        matches = []
        for solution, partner in zip(solutions, partners, strict=True):
            if solution[INLIERS] and (solution[LOG_ODDS] > 0 or by_ids):
                inliers = partner >= 0
                ids, variances = records["id"][inliers], query[inliers, VARIANCE]
                matches.append(
                    self._match(solution, ids, variances, rows[partner[inliers]], by_ids)
                )
        return [match for match in matches if match]

    def _query_points(self) -> tuple[Rows, Matrix]:
        """The records of the landmarks that were just observed, best first, and their points."""
        landmarks, max_range = self._filter.landmarks, self._active.max_range
        records = landmarks.records
        offsets, variances = landmarks.relative_to_robot()
        age = self._filter.robot.odometer - records["seen_at_m"]
        usable = (records["streak"] > 0) & (records["hits"] > 2 * FILTER.track_gap_frames)
        usable &= age < self._kind.max_age_ranges * max_range
        max_sigmas = np.where(
            records["identified"], PARAMETERS.id_max_sigma_ranges, self._kind.max_sigma_ranges
        )
        rows = np.flatnonzero(usable & (variances < (max_sigmas * max_range) ** 2))
        rows = rows[np.argsort(variances[rows], kind="stable")[: PARAMETERS.max_query_points]]
        return records[rows], _points(records[rows], offsets[rows], variances[rows])

    def _stored_around(self, keyframe: int, excluded: Indices) -> Indices:
        """The rows of the stored landmarks that may be visible from about this keyframe."""
        max_range = self._active.max_range
        rows = self._map.landmarks_around(keyframe, PARAMETERS.map_path_ranges * max_range)
        rows = rows[np.isin(rows, excluded, invert=True)]
        offsets = self._map.landmarks.rows["position"][rows] - self._map.graph.poses[keyframe, :2]
        distances = np.hypot(*offsets.T)
        within = np.count_nonzero(distances < PARAMETERS.map_radius_ranges * max_range)
        count = np.clip(within, PARAMETERS.max_query_points, PARAMETERS.max_map_points)
        return rows[np.argsort(distances, kind="stable")[:count]]

    def _match(
        self, solution: Vector, ids: Indices, variances: Vector, rows: Indices, by_ids: bool
    ) -> PlaceMatch | None:
        """`ids`, `variances` and `rows` are those of the solution's inliers."""
        stored, robot = self._map.landmarks.rows[rows], self._active.robot_position
        position = solution[[EAST, NORTH]]
        turn = cmath.phase(complex(solution[REAL], solution[IMAGINARY]))
        x, y, _ = compose((position[0], position[1], turn), (-robot[0], -robot[1], 0.0))
        keyframe = self._map.nearest_keyframe(stored["keyframe"], position)
        covariance = _pose_covariance(variances + _variances(stored), stored["position"] - position)

        expected = False
        spots = float(PARAMETERS.spots_per_landmark * len(self._map.landmarks))
        if self._active.component == self._map.graph.components[keyframe]:
            gate = self._gate.innovation_covariance(keyframe, covariance)
            limit = PARAMETERS.odometry_gate_chi2
            innovation = np.append(position - robot, turn)
            expected = bool(innovation @ np.linalg.solve(gate, innovation) < limit)
            overrules = by_ids and len(ids) >= PARAMETERS.id_inliers_against_odometry
            if expected or overrules:
                area = math.pi * limit * abs(np.linalg.det(gate[:2, :2])) ** 0.5
                spots = min(spots, area / PARAMETERS.spot_m2)
            elif by_ids or not self._is_hinted((float(x), float(y), turn)):
                return None

        needed_odds = PARAMETERS.log_odds_at_one_spot
        needed_odds += PARAMETERS.log_odds_per_log_spots * math.log1p(spots)
        proven = solution[INLIERS] >= inliers_needed(self._sees_edges, by_ids, expected)
        proven = bool(proven and (by_ids or solution[LOG_ODDS] >= needed_odds))
        score = PARAMETERS.log_odds_per_id * solution[INLIERS] if by_ids else solution[LOG_ODDS]
        duplicates = list(zip(ids.tolist(), rows.tolist(), strict=True))
        map_from_filter = float(x), float(y), turn
        return PlaceMatch(
            keyframe, map_from_filter, covariance, duplicates, float(score), proven, expected
        )

    def _is_hinted(self, map_from_filter: Triple) -> bool:
        """A hint may overrule the odometry, on the map that it refers to."""
        region, robot = self._hint.sought, compose(map_from_filter, self._active.robot_pose)
        return region is not None and self._active.component == 0 and region.contains(robot)


def _variances(stored: Rows) -> Vector:
    """Per axis."""
    return np.asarray(np.einsum("pii->p", stored["covariance"]) / 2)


def _labels(query: Rows, stored: Rows) -> list[Indices]:
    """The same small number for the same id, which may be too wide for a float; zero for none."""
    ids = np.append(query["id"], stored["id"])
    identified = np.append(query["identified"], stored["identified"])
    labels = np.where(identified, 1 + np.unique(ids, return_inverse=True)[1], 0)
    return np.split(labels, [len(query)])


def _points(records: Rows, positions: Matrix, variances: Vector) -> Matrix:
    return np.column_stack([positions, variances, np.zeros(len(records)), records["descriptor"]])


def _pose_covariance(variances: Vector, offsets: Matrix) -> Matrix:
    """Of a pose that is fitted to points at these offsets from it."""
    weights = 1 / (variances + PARAMETERS.point_sigma_m**2) * INDEPENDENT_POINTS / len(variances)
    centroid = weights @ offsets / weights.sum()
    inertia = weights @ ((offsets - centroid) ** 2).sum(axis=1)
    information = np.array([weights.sum(), weights.sum(), inertia + 1e-3])
    return transported(np.diag(1 / information), -centroid)
