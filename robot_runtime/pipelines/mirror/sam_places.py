"""How the places of `omni-sam` look, and where a picture lies from one that it shows."""

from collections.abc import Mapping

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.table import Rows, Table, columns_of, require, rows_from
from robot_runtime.estimation.omni_smoother.atlas import Atlas
from robot_runtime.estimation.omni_smoother.history import Fix
from robot_runtime.estimation.omni_smoother.smoother import Smoother
from robot_runtime.estimation.omni_smoother.views import views_of
from robot_runtime.estimation.omni_smoother.wide_baseline import locate, scale_between
from robot_runtime.geometry.cameras.mirror import MirrorModel
from robot_runtime.geometry.sim3 import IDENTITY, UncertainPose, scales, with_covariance
from robot_runtime.pipelines.mirror.pipeline import Sight
from robot_runtime.vision.omni_points import features as ring_features
from robot_runtime.vision.omni_points import places
from robot_runtime.vision.omni_points.features import DescribedPoints, verified_matches
from robot_runtime.vision.omni_points.parameters import PARAMETERS as OMNI_POINTS
from robot_runtime.vision.omni_points.places import PlaceIndex

LOOK = np.dtype([("descriptor", np.uint8, ring_features.LENGTH)])  # of each point
VIEW = np.dtype([("signature", np.float32, places.LENGTH)])  # of each place
FEWEST = 12  # points that must fit one pose
MOST_ALIKE = 2  # places that are tried for their looks, beside the nearest
SHARED = 3.0  # a fix's variance is this much larger than if its points erred independently
SLIDING = 0.02  # of its length, since a corner is found in another spot from further away
WHEELS_AGREE = 0.02**2  # the variance of the scale between two drives that both have wheels


def views_from(model: MirrorModel, rays: Matrix, variances: Vector | float) -> Matrix:
    """`variances` are in square radians."""
    slopes = model.pixel_jacobians(rays)
    return views_of(rays, slopes, np.sqrt(variances * (slopes**2).sum(axis=(1, 2)) / 2))


class Gallery:
    """Its rows are those of the atlas's places and points."""

    def __init__(self, atlas: Atlas, tables: Mapping[str, Rows] | None) -> None:
        self._atlas = atlas
        looks, views = np.zeros(0, LOOK), np.zeros(1, VIEW)
        if tables is not None:
            looks, views = rows_from("points", LOOK, tables), rows_from("places", VIEW, tables)
            require(len(looks) == len(atlas.points), "points.descriptor")
            signatures = views["signature"]
            sound = ((signatures >= 0) & (signatures <= 1)).all()
            require(len(views) == len(atlas.graph.places) and sound, "places.signature")
        self._looks, self._index = Table(looks), PlaceIndex(views["signature"])

    def tables(self) -> dict[str, Rows]:
        return {
            **columns_of("points", self._looks.rows),
            "places.signature": self._index.signatures.copy(),
        }

    def add(self, sight: Sight) -> None:
        self._index.add(sight.signature)
        self._looks.extend(sight.features.descriptors.view(LOOK)[:, 0])

    def likeliest(self, sight: Sight, among: Indices, nearest: bool = True) -> list[int]:
        """The places that look most like the sight, after the first of `among` if that is the
        `nearest`."""
        if len(among) <= MOST_ALIKE + nearest:
            return list(among.tolist())
        alike = self._index.query(sight.signature, MOST_ALIKE, among=among)[0]
        return [*among[: int(nearest)].tolist(), *alike.tolist()]

    def find(self, place: int, sight: Sight, smoother: Smoother) -> tuple[Fix, bool] | None:
        """The fix, if the sight shows this place, and whether its scale is known."""
        atlas, window, offset = self._atlas, smoother.window, smoother.offset
        rows = atlas.points_of(place)
        points, corners = atlas.points.rows[rows], sight.corners
        kept = DescribedPoints(points["ray"].copy(), self._looks.rows["descriptor"][rows])
        if (matched := verified_matches(kept, corners, FEWEST)) is None:
            return None
        points, views = (
            points[matched[0]],
            views_from(sight.model, corners.rays[matched[1]], OMNI_POINTS.detection_sigma_rad**2),
        )
        found = locate(points, views, matched[2], window.centre)
        if found is None or found.fits.sum() < max(FEWEST, 0.7 * len(points)):
            return None
        points, views, camera = points[found.fits], views[found.fits], found.camera
        unit = float(scales(atlas.graph.pose(place).pose))
        scale: tuple[float, float] | None = (1 / unit, WHEELS_AGREE)
        if atlas.scale_free or not smoother.movement.has_wheels:
            here = window.poses[-1] @ offset.pose
            scale = scale_between(points, views[:, :3], camera.pose, window, here)
        expected = atlas.map_from_keyframe or IDENTITY
        ratio, variance = scale or (float(scales(expected.pose)) / unit, 0.3**2)
        rescaled = with_covariance(np.diag([ratio, ratio, ratio, 1.0]), scale=variance)
        spread = SHARED * camera.covariance
        spread[:3, :3] += (SLIDING * np.linalg.norm(camera.pose[:3, 3])) ** 2 * np.eye(3)
        fix = UncertainPose(camera.pose, spread) @ rescaled @ offset.inverse()
        count = len(points) if offset is IDENTITY else 0
        return Fix(place, fix, points["name"][:count], views[:count]), scale is not None
