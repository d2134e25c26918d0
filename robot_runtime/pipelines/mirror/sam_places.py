"""How the places of `omni-sam` look, and where a picture lies from one that it shows."""

from collections.abc import Mapping

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.core.table import Rows, Table, columns_of, require, rows_from
from robot_runtime.estimation.omni_smoother.atlas import PlaceMap
from robot_runtime.estimation.omni_smoother.history import PlaceConstraint
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother
from robot_runtime.estimation.omni_smoother.wide_baseline import scale_ratio
from robot_runtime.geometry.sim3 import IDENTITY, scales, with_covariance
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.place_verification import verify_place
from robot_runtime.vision.omni_points import features as ring_features
from robot_runtime.vision.omni_points import places
from robot_runtime.vision.omni_points.places import PlaceIndex

LOOK = np.dtype([("descriptor", np.uint8, ring_features.LENGTH)])  # of each point
VIEW = np.dtype([("signature", np.float32, places.LENGTH)])  # of each place
FEWEST = 12  # points that must fit one pose
MOST_ALIKE = 2  # places that are tried for their looks, beside the nearest
WHEELS_AGREE = 0.02**2  # the variance of the scale between two drives that both have wheels


class SamPlaceRecogniser:
    """Its rows are those of the atlas's places and points."""

    def __init__(self, atlas: PlaceMap, tables: Mapping[str, Rows] | None) -> None:
        self._atlas = atlas
        descriptors, measurements = np.zeros(0, LOOK), np.zeros(1, VIEW)
        if tables is not None:
            descriptors, measurements = (
                rows_from("points", LOOK, tables),
                rows_from("places", VIEW, tables),
            )
            require(len(descriptors) == len(atlas.points), "points.descriptor")
            signatures = measurements["signature"]
            sound = ((signatures >= 0) & (signatures <= 1)).all()
            require(len(measurements) == len(atlas.graph.places) and sound, "places.signature")
        self._looks, self._index = Table(descriptors), PlaceIndex(measurements["signature"])

    def tables(self) -> dict[str, Rows]:
        return {
            **columns_of("points", self._looks.rows),
            "places.signature": self._index.signatures.copy(),
        }

    def add(self, frame: MirrorFrame) -> None:
        self._index.add(frame.signature)
        self._looks.extend(frame.features.descriptors.view(LOOK)[:, 0])

    def likeliest(self, frame: MirrorFrame, among: Indices, nearest: bool = True) -> list[int]:
        """The places that look most like the sight, after the first of `among` if that is the
        `nearest`."""
        if len(among) <= MOST_ALIKE + nearest:
            return list(among.tolist())
        alike = self._index.query(frame.signature, MOST_ALIKE, among=among)[0]
        return [*among[: int(nearest)].tolist(), *alike.tolist()]

    def find(
        self, place: int, frame: MirrorFrame, smoother: OmniSmoother
    ) -> tuple[PlaceConstraint, bool] | None:
        """The fix, if the sight shows this place, and whether its scale is known."""
        atlas, window, offset = self._atlas, smoother.window, smoother.offset
        rows = atlas.points_of(place)
        descriptors = self._looks.rows["descriptor"][rows]
        verified = verify_place(
            atlas.points.rows[rows],
            descriptors,
            frame,
            window.centre,
            FEWEST,
            PARAMETERS.depth_relative_sigma,
        )
        if verified is None:
            return None
        points, measurements, camera = (
            verified.points,
            verified.measurements,
            verified.place_from_camera,
        )
        unit = float(scales(atlas.graph.pose(place).pose))
        scale: tuple[float, float] | None = (1 / unit, WHEELS_AGREE)
        if atlas.scale_free or not smoother.movement.has_wheels:
            here = window.poses[-1] @ offset.pose
            scale = scale_ratio(points, measurements[:, :3], camera.pose, window, here)
        expected = atlas.map_from_keyframe or IDENTITY
        ratio, variance = scale or (float(scales(expected.pose)) / unit, 0.3**2)
        rescaled = with_covariance(np.diag([ratio, ratio, ratio, 1.0]), scale=variance)
        fix = camera @ rescaled @ offset.inverse()
        count = len(points) if offset is IDENTITY else 0
        return PlaceConstraint(
            place, fix, points["id"][:count], measurements[:count]
        ), scale is not None
