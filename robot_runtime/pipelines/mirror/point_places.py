"""The places of `omni-points`: which frames are stored, and which of them a frame shows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.pose_graph import Paths
from robot_runtime.estimation.core.table import Rows, require, rows_from
from robot_runtime.estimation.gaussian_sum_ekf.mapper import SubmapConstraint, SubmapMapper
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.submaps import PLACE_POINT, Submaps
from robot_runtime.estimation.omni.measurements import TrackMeasurements, corrected_rays, measure
from robot_runtime.estimation.slam.pose_hint import HintedRegion
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.place_verification import SIGNATURE, verify_place
from robot_runtime.vision.omni_points.features import packed, unpacked
from robot_runtime.vision.omni_points.places import PlaceIndex


@dataclass(frozen=True, slots=True, eq=False)
class RecognisedPlace:
    """A place that a frame shows, with the frame's observations of that place's landmarks."""

    place: int
    constraint: SubmapConstraint
    inlier_share: float  # of the place's points
    landmark_ids: Indices
    measurements: Matrix


class _NewPlace(NamedTuple):
    """A place whose pose is still in the filter, so that its points' depths still improve."""

    place: int
    step: int
    tracks: TrackMeasurements


class PointPlaceRecogniser:
    """Keeps an index of signatures, row for row with the places of `submaps`."""

    def __init__(
        self, submaps: Submaps, mapper: SubmapMapper, saved: Mapping[str, Rows] | None
    ) -> None:
        self._submaps = submaps
        self._mapper = mapper
        self._filter = mapper.filter
        self._index = PlaceIndex()
        if saved is not None:
            signatures = rows_from("places", SIGNATURE, saved)["signature"]
            valid = len(signatures) == len(submaps.places) and (signatures >= 0).all()
            require(valid, "places.signature")
            self._index = PlaceIndex(signatures)
        self._loaded = len(self._index)
        self._stored_at_m = np.full(self._loaded, -math.inf)
        self._centres: dict[int, Vector] = {}  # to which the rays of this run's places belong
        self._new: list[_NewPlace] = []

    def columns(self) -> dict[str, Rows]:
        return {"places.signature": self._index.signatures.copy()}

    def store(self, frame: MirrorFrame) -> None:
        """Make the frame of the filter's last step a place, if it is on new ground."""
        tracks = frame.measured
        if len(tracks.ids) < PARAMETERS.place_min_inliers or not self._mapper.mapping:
            return
        rivals = self._neighbours()
        duplicate = PARAMETERS.duplicate_signature_chi2
        if rivals is None or self._index.add(frame.signature, duplicate, rivals) is None:
            return
        points = np.zeros(len(tracks.ids), PLACE_POINT)
        points["id"] = -1
        points["ray"] = frame.tracks.rays
        points["inverse_depth"] = PARAMETERS.wide_inverse_depth
        points["sigma"] = PARAMETERS.wide_inverse_depth_sigma
        points["descriptor"] = packed(frame.features.descriptors)
        place = self._mapper.add_place(points)
        self._new.append(_NewPlace(place, self._filter.steps, tracks))
        self._centres[place] = np.zeros(2)
        self._stored_at_m = np.append(self._stored_at_m, self._mapper.distance_m)

    def refresh(self, frame: MirrorFrame) -> None:
        """After each step: give new places the filter's depths, and in turn one place its centre,
        so that a saved map has true rays."""
        ekf = self._filter
        self._new = [new for new in self._new if ekf.has_pose(new.step)]
        for place, step, tracks in self._new:
            rows = tracks.rows_of(ekf.state.landmarks["track"])
            slots = np.flatnonzero(rows >= 0)
            points = self._submaps.points_of(place)
            estimated = ekf.points(slots, step)
            for field in ("id", "inverse_depth", "sigma"):
                points[field][rows[slots]] = estimated[field]
        if self._centres:
            self._recentre(self._loaded + ekf.steps % len(self._centres), frame)

    def nearby(self, frame: MirrorFrame, paths: Paths, recent_too: bool) -> list[int]:
        """Of the places where the robot may be, the nearest and the most alike."""
        submaps = self._submaps.places.rows["keyframe"]
        distances = self._distances()
        own_covariance = self._mapper.map_from_camera.covariance
        covariances = (self._submaps.graph.covariances + own_covariance[:6, :6])[:, :3, :3]
        radii = PARAMETERS.place_range_m + PARAMETERS.unmodelled_drift * paths.distances
        radii += 3 * np.sqrt(np.trace(covariances, 0, 1, 2))
        old = self._mapper.distance_m - self._stored_at_m > PARAMETERS.recent_places_m
        near = np.flatnonzero((old | recent_too) & (distances < radii[submaps]))
        if not len(near):
            return []
        nearest = int(near[distances[near].argmin()])
        alike = int(self._index.query(frame.signature, 1, among=near)[0][0])
        connected = paths.distances[submaps[nearest]] <= PARAMETERS.loop_length_m
        expected = connected and distances[nearest] < PARAMETERS.place_range_m
        return list(dict.fromkeys([nearest, alike] if expected else [alike, nearest]))

    def anywhere(
        self, frame: MirrorFrame, attempt: int, region: HintedRegion | None = None
    ) -> list[int]:
        """The most alike of all places, or of those in a hint's `region`, and two of the next
        eight, which differ by the attempt."""
        among = np.flatnonzero(region.reaches(self._submaps.place_positions())) if region else None
        if among is not None and not len(among):
            return []
        ranked = self._index.query(frame.signature, 9, among)[0].tolist()
        start = 1 + 2 * (attempt % 4)
        return [*ranked[:1], *ranked[start : start + 2]]

    def verify(
        self, place: int, frame: MirrorFrame, newest_from_camera: UncertainPose
    ) -> RecognisedPlace | None:
        """`newest_from_camera` is the frame's pose from the filter's newest."""
        self._recentre(place, frame)
        points = self._submaps.points_of(place)
        limits = PARAMETERS.place_min_inliers, PARAMETERS.depth_relative_sigma
        descriptors = unpacked(points["descriptor"])
        verified = verify_place(points, descriptors, frame, self._filter.state.centre, *limits)
        if verified is None:
            return None
        if lengths(verified.place_from_camera.pose[:3, 3]) > 2 * PARAMETERS.place_range_m:
            return None
        row = self._submaps.places.rows[place]
        submap_from_place = with_covariance(row["pose"], row["covariance"])
        pose = submap_from_place @ verified.place_from_camera @ newest_from_camera.inverse()
        constraint = SubmapConstraint(int(row["keyframe"]), pose)
        ids = verified.points["id"]
        observations = ids[ids >= 0], verified.measurements[ids >= 0]
        return RecognisedPlace(place, constraint, len(ids) / len(points), *observations)

    def _distances(self) -> Vector:
        """From the camera to each place."""
        return lengths(self._submaps.place_positions() - self._mapper.map_from_camera.pose[:3, 3])

    def _neighbours(self) -> Indices | None:
        """The places in range, or None if one is too near for another. A place across a loop that
        is still open does not count."""
        distances = self._distances()
        if len(distances) and distances[-1] < PARAMETERS.place_spacing_m:
            return None
        along_graph = self._mapper.paths().distances[self._submaps.places.rows["keyframe"]]
        connected = along_graph <= PARAMETERS.loop_length_m
        neighbours = np.flatnonzero(connected & (distances < PARAMETERS.place_range_m))
        return None if (distances[neighbours] < PARAMETERS.place_spacing_m).any() else neighbours

    def _recentre(self, place: int, frame: MirrorFrame) -> None:
        """Correct a place's rays to the mirror centre that the filter now has."""
        if place in self._centres:
            points = self._submaps.points_of(place)
            centre = self._filter.state.centre
            measurements = measure(frame.model, points["ray"].astype(np.float64), 0.0)
            points["ray"] = corrected_rays(measurements, centre - self._centres[place])
            self._centres[place] = centre
