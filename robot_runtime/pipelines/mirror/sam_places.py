"""The places of `omni-sam`: which of them a frame shows, and at what pose and scale."""

from collections.abc import Mapping

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.core.table import Rows, require, rows_from
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.estimation.omni.measurements import RAY
from robot_runtime.estimation.omni_smoother.history import PlaceConstraint
from robot_runtime.estimation.omni_smoother.mapper import WindowMapper
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.place_map import PlaceMap
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother
from robot_runtime.estimation.omni_smoother.wide_baseline import ScaleRatio, scale_ratio
from robot_runtime.estimation.slam.pose_hint import Candidate
from robot_runtime.geometry.se3 import planar_from_pose
from robot_runtime.geometry.sim3 import IDENTITY, rigid, scales, with_covariance
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.place_verification import SIGNATURE, VerifiedPlace, verify_place
from robot_runtime.vision.omni_points.places import PlaceIndex


class SamPlaceRecogniser:
    """Keeps an index of signatures, row for row with the places of the map."""

    def __init__(
        self,
        places: PlaceMap,
        mapper: WindowMapper,
        smoother: OmniSmoother,
        motion: CameraMotion,
        saved: Mapping[str, Rows] | None,
    ) -> None:
        self._places = places
        self._mapper = mapper
        self._smoother = smoother
        self._motion = motion
        rows = np.zeros(1, SIGNATURE) if saved is None else rows_from("keyframes", SIGNATURE, saved)
        signatures = rows["signature"]
        valid = ((signatures >= 0) & (signatures <= 1)).all()
        require(valid and len(signatures) == len(places), "keyframes.signature")
        self._index = PlaceIndex(signatures)

    def columns(self) -> dict[str, Rows]:
        return {"keyframes.signature": self._index.signatures.copy()}

    def store(self, frame: MirrorFrame, landmark_ids: Indices) -> int:
        """Make the newest keyframe a place."""
        self._index.add(frame.signature)
        return self._mapper.add_place(landmark_ids, frame.features.descriptors)

    def most_alike(self, frame: MirrorFrame, among: Indices) -> list[int]:
        count = PARAMETERS.alike_places
        alike = (
            among if len(among) <= count else self._index.query(frame.signature, count, among)[0]
        )
        return list(alike.tolist())

    def verify(self, place: int, frame: MirrorFrame) -> PlaceConstraint | None:
        points = self._places.points_of(np.array([place]))
        centre = self._smoother.window.centre
        limits = PARAMETERS.place_min_inliers, PARAMETERS.depth_relative_sigma
        verified = verify_place(points, points["descriptor"], frame, centre, *limits)
        if verified is None:
            return None
        measured_scale = self._measure_scale(place, verified)
        ratio, variance = measured_scale or self._predict_scale(place)
        rescaling = with_covariance(np.diag([ratio, ratio, ratio, 1.0]), scale=variance)
        offset = self._smoother.offset
        pose = verified.place_from_camera @ rescaling @ offset.inverse()
        count = len(verified.points) if offset is IDENTITY else 0
        observations = verified.points["id"][:count], verified.measurements[:count]
        return PlaceConstraint(place, pose, measured_scale is not None, *observations)

    def candidate(self, found: PlaceConstraint) -> Candidate:
        """The robot's pose at this frame, for a hint to be compared with."""
        map_from_keyframe = self._places.pose(found.place).pose @ found.place_from_keyframe.pose
        camera = rigid(map_from_keyframe @ self._smoother.offset.pose)
        return Candidate(planar_from_pose(camera @ self._motion.camera_from_robot))

    def _measure_scale(self, place: int, verified: VerifiedPlace) -> ScaleRatio | None:
        if self._motion.model.has_odometry and not self._places.scale_free:
            return ScaleRatio(1 / self._unit(place), PARAMETERS.metric_scale_sigma**2)
        window = self._smoother.window
        rays = verified.measurements[:, RAY]
        camera = window.poses[-1] @ self._smoother.offset.pose
        return scale_ratio(verified.points, rays, verified.place_from_camera.pose, window, camera)

    def _predict_scale(self, place: int) -> ScaleRatio:
        own_unit = float(scales((self._mapper.map_from_keyframe or IDENTITY).pose))
        return ScaleRatio(own_unit / self._unit(place), PARAMETERS.unknown_scale_sigma**2)

    def _unit(self, place: int) -> float:
        return float(scales(self._places.pose(place).pose))
