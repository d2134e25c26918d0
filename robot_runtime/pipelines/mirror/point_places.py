"""The places of `omni-points`: which pictures are stored, and how they are recognised."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.table import Rows, require, rows_from
from robot_runtime.estimation.gaussian_sum_ekf.atlas import PLACE_POINT
from robot_runtime.estimation.gaussian_sum_ekf.graph import Routes
from robot_runtime.estimation.gaussian_sum_ekf.mapper import (
    LOOP_LENGTH,
    SubmapConstraint,
    SubmapMapper,
)
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import CENTRE
from robot_runtime.estimation.omni.measurements import (
    TrackMeasurements,
    corrected_rays,
    measurements_of,
)
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import inverse, local
from robot_runtime.geometry.sim3 import UncertainPose
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.place_verification import verify_place
from robot_runtime.vision.omni_points.features import (
    packed,
    unpacked,
)
from robot_runtime.vision.omni_points.places import LENGTH, PlaceIndex

SIGNATURE = np.dtype([("signature", np.float32, LENGTH)])
SPACING, DUPLICATE = 1.2, 2e-4  # between places: in metres, and by χ²
RECENT = 10.0  # metres of driving in which a place is no news
REACH, DRIFT = 2.0, 0.01  # metres at which a place is still known, and more for each of the route
FEWEST = 16  # matches that one pose explains
STRONG = 0.25  # of a place's points, for a fix that nothing else supports
GATE, SURE = 40.0, 0.3  # a squared distance; metres of deviation below which one fix is enough
AGREEMENT = np.array([0.3] * 3 + [0.05] * 3)  # between two fixes


@dataclass(frozen=True, slots=True, eq=False)
class Recognition:
    place: int
    fix: SubmapConstraint
    share: float  # of the place's points that were found
    ids: Indices  # those of them that are landmarks, and how they were seen
    measurements: Matrix


class PointPlaceRecogniser:
    def __init__(
        self, mapper: SubmapMapper, saved: Mapping[str, Rows] | None, rejected: Counter[str]
    ) -> None:
        self._mapper, self._rejected, self.index = mapper, rejected, PlaceIndex()
        if saved is not None:
            signatures = rows_from("places", SIGNATURE, saved)["signature"]
            sound = len(signatures) == len(mapper.atlas.places) and (signatures >= 0).all()
            require(sound, "places.signature")
            self.index = PlaceIndex(signatures)
        self._stored_at = np.full(len(self.index), -math.inf)  # by the odometer
        self._loaded, self._centres = len(self.index), list[Vector]()  # by which rays were made
        self._open: list[
            tuple[int, int, TrackMeasurements]
        ] = []  # places whose pose the filter still has
        self._unconfirmed: Matrix | None = None  # map_from_filter
        self._searches = 0

    @property
    def confirming(self) -> bool:
        return self._unconfirmed is not None

    def keep(self, frame: MirrorFrame, tracked: TrackMeasurements, storing: bool) -> None:
        """After each step of the filter. A place learns its points' depths in the next few."""
        mapper = self._mapper
        if storing and mapper.maps and len(tracked.ids) >= FEWEST and self._is_new(frame):
            points = np.zeros(len(tracked.ids), PLACE_POINT)
            points["id"], points["inverse_depth"], points["sigma"] = (
                -1,
                PARAMETERS.wide_inverse_depth,
                PARAMETERS.wide_inverse_depth_sigma,
            )
            points["descriptor"] = packed(frame.features.descriptors)
            self._open.append((len(mapper.atlas.places), mapper.filter.steps, tracked))
            points["ray"] = tracked.measurements[:, :3]
            mapper.add_place(points)
            self._centres.append(np.zeros(2))
            self._stored_at = np.append(self._stored_at, mapper.odometer)
        estimator, state = mapper.filter, mapper.filter.state
        self._open = [entry for entry in self._open if estimator.has_pose(entry[1])]
        for place, step, then in self._open:
            points, rows = mapper.atlas.points_of(place), then.rows_of(state.landmarks["track"])
            known = estimator.points(np.flatnonzero(rows >= 0), step)
            for name in ("id", "inverse_depth", "sigma"):
                points[name][rows[rows >= 0]] = known[name]
        if self._centres:  # in turn, so that a saved map has them right
            self._recentred(self._loaded + estimator.steps % len(self._centres), frame)

    def recognise(
        self, frame: MirrorFrame, since: UncertainPose, adrift: bool
    ) -> Recognition | None:
        """Look for the sight among the places, and move the robot if that is beyond doubt.

        `since` is from the filter's newest pose. `adrift`: the robot may have been carried.
        """
        mapper = self._mapper
        routes = None if mapper.submap is None else mapper.atlas.graph.routes(mapper.submap)
        found = None
        for place in [] if routes is None else self._within_reach(frame, routes, adrift):
            if found := self._verify(place, frame, since):
                break
        if found is None and (routes is None or adrift):
            tried = (self._verify(place, frame, since) for place in self._anywhere(frame))
            found = max(filter(None, tried), key=lambda one: one.share, default=None)
        if found is None:
            self._unconfirmed = None
            return None
        if routes is not None and (doubt := self._doubt(found.fix, routes)) is not None:
            if doubt > SURE and not self._confirms(found.fix):
                return None
            mapper.correct(found.fix, routes)
        elif (routes is None or adrift) and found.share >= STRONG:
            if not self._confirms(found.fix):
                return None
            mapper.relocalise(found.fix)
        else:
            self._rejected["loop.implausible"] += 1
            self._unconfirmed = None
            return None
        self._unconfirmed = None
        return found

    def _recentred(self, place: int, frame: MirrorFrame) -> Rows:
        """The place's points, with their rays moved to the centre that the filter now has."""
        points = self._mapper.atlas.points_of(place)
        if (own := place - self._loaded) >= 0:
            rays, centre = (
                points["ray"].astype(np.float64),
                self._mapper.filter.state.mean.calibration[CENTRE],
            )
            measurements = measurements_of(rays, frame.model.pixel_jacobians(rays), 1.0)
            points["ray"], self._centres[own] = (
                corrected_rays(measurements, centre - self._centres[own]),
                centre,
            )
        return points

    def _is_new(self, frame: MirrorFrame) -> bool:
        """If it is, the index has taken it. A place across an open loop is no rival."""
        mapper, atlas = self._mapper, self._mapper.atlas
        assert mapper.submap is not None
        apart = lengths(atlas.place_positions() - mapper.in_map().pose[:3, 3])
        if len(apart) and apart[-1] < SPACING:
            return False
        joined = atlas.graph.routes(mapper.submap).lengths[atlas.places.rows["submap"]]
        rivals = np.flatnonzero((joined <= LOOP_LENGTH) & (apart < REACH))
        if (apart[rivals] < SPACING).any():
            return False
        return self.index.add(frame.signature, DUPLICATE, rivals) is not None

    def _within_reach(self, frame: MirrorFrame, routes: Routes, adrift: bool) -> list[int]:
        """Of the places where the robot may be, the nearest and the most alike."""
        mapper, atlas = self._mapper, self._mapper.atlas
        here, submaps = mapper.in_map(), atlas.places.rows["submap"]
        apart = lengths(atlas.place_positions() - here.pose[:3, 3])
        spreads = atlas.graph.submaps.rows["covariance"][:, :3, :3] + here.covariance[:3, :3]
        reach = REACH + DRIFT * routes.lengths + 3 * np.sqrt(np.trace(spreads, 0, 1, 2))
        old = adrift | (mapper.odometer - self._stored_at > RECENT)
        near = np.flatnonzero(old & (apart < reach[submaps]))
        if not len(near):
            return []
        nearest = int(near[apart[near].argmin()])
        alike = int(self.index.query(frame.signature, 1, among=near)[0][0])
        tied = routes.lengths[submaps[nearest]] <= LOOP_LENGTH and apart[nearest] < REACH
        return list(dict.fromkeys([nearest, alike] if tied else [alike, nearest]))

    def _anywhere(self, frame: MirrorFrame) -> list[int]:
        """The most alike, and in turn two of the next."""
        ranked = self.index.query(frame.signature, 9)[0].tolist()
        self._searches += not self.confirming
        start = 1 + 2 * ((self._searches - 1) % 4)
        return [*ranked[:1], *ranked[start : start + 2]]

    def _verify(self, place: int, frame: MirrorFrame, since: UncertainPose) -> Recognition | None:
        mapper, points = self._mapper, self._recentred(place, frame)
        verified = verify_place(
            points,
            unpacked(points["descriptor"]),
            frame,
            mapper.filter.state.centre,
            FEWEST,
            PARAMETERS.depth_relative_sigma,
        )
        if verified is None or lengths(verified.place_from_camera.pose[:3, 3]) > 2 * REACH:
            return None
        fix = mapper.fix_from(place, verified.place_from_camera @ since.inverse())
        ids = verified.points["id"]
        return Recognition(
            place, fix, len(ids) / len(points), ids[ids >= 0], verified.measurements[ids >= 0]
        )

    def _doubt(self, fix: SubmapConstraint, routes: Routes) -> float | None:
        """How unsure the robot was of its position there, or None if it cannot be there."""
        expected = self._mapper.expected(routes, fix.submap)
        spread = (expected.covariance + fix.pose.covariance)[:6, :6]
        drift = DRIFT * routes.lengths[fix.submap] * np.array([0.2] * 3 + [0.01] * 3)
        off = local(expected.pose, fix.pose.pose)
        if off @ np.linalg.solve(spread + np.diag((drift + AGREEMENT / 10) ** 2), off) > GATE:
            return None
        return math.sqrt(spread[:3, :3].trace()) + float(drift[0])

    def _confirms(self, fix: SubmapConstraint) -> bool:
        """Whether the last picture said the same."""
        in_filter = self._mapper.filter.state.pose
        pose = self._mapper.atlas.graph.poses[fix.submap] @ fix.pose.pose
        last, self._unconfirmed = self._unconfirmed, pose @ inverse(in_filter)
        return last is not None and bool((np.abs(local(last @ in_filter, pose)) < AGREEMENT).all())
