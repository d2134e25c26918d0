"""The atlas when it is new, and as the tables of a saved map."""

from collections.abc import Mapping

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.table import Rows, Table, columns_of, require, rows_from
from robot_runtime.estimation.omni_smoother.atlas import PlaceMap
from robot_runtime.estimation.omni_smoother.graph import EDGE, FLOOR, PLACE, PlaceGraph
from robot_runtime.estimation.omni_smoother.points import POINT
from robot_runtime.geometry.sim3 import scales

FIRST_SCALE = 0.03  # the deviation of the scale that the wheels give in their first metre


def new_atlas(origin: Matrix, scale_noise: float) -> PlaceMap:
    """Its one place is the camera at the start, and has no points. It is scale-free."""
    places = Table(np.zeros(0, PLACE))
    places.append(origin, FLOOR, 1 / FLOOR[6, 6], 0)
    return PlaceMap(
        PlaceGraph(places, Table(np.zeros(0, EDGE))), Table(np.zeros(0, POINT)), True, scale_noise
    )


def give_scale(atlas: PlaceMap) -> None:
    """Wheels have been heard, while the atlas is still new."""
    origin = atlas.graph.places.rows[0]
    origin["covariance"][6, 6], origin["scale_weight"] = FIRST_SCALE**2, FIRST_SCALE**-2
    atlas.scale_free = False


def tables_of(atlas: PlaceMap) -> dict[str, Rows]:
    return {
        **columns_of("places", atlas.graph.places.rows),
        **columns_of("edges", atlas.graph.edges.rows),
        **columns_of("points", atlas.points.rows),
        "scale_free": np.array([atlas.scale_free], np.uint8),
    }


def atlas_from(tables: Mapping[str, Rows], scale_noise: float) -> PlaceMap:
    """Raises InputError for tables that no run can have left."""
    places, edges = rows_from("places", PLACE, tables), rows_from("edges", EDGE, tables)
    points, free = rows_from("points", POINT, tables), tables.get("scale_free")
    require(
        free is not None and free.dtype == np.uint8 and free.tolist() in ([0], [1]), "scale_free"
    )
    require(len(places) and _are_poses(places["pose"]), "places.pose")
    require(_are_poses(edges["step"]), "edges.step")
    # A place's covariance comes from inverting the whole graph, and is only as exact as that.
    rounding = 1e-8 * np.abs(places["covariance"]).max(axis=(1, 2), keepdims=True) * np.eye(7)
    require(_are_covariances(places["covariance"] + rounding), "places.covariance")
    require(_are_covariances(edges["covariance"]), "edges.covariance")
    weights, ends = places["scale_weight"], places["points_end"]
    require((weights >= 0).all() and weights[0] > 0, "places.scale_weight")
    require(
        ends[0] == 0 and (ends[1:] >= ends[:-1]).all() and ends[-1] == len(points),
        "places.points_end",
    )
    for end in ("first", "second"):
        require(((edges[end] >= 0) & (edges[end] < len(places))).all(), f"edges.{end}")
    # Each place was made with an edge from an earlier one, so all hang together.
    reached = np.unique(edges["second"][edges["first"] < edges["second"]])
    require(
        len(reached) == len(places) - 1 and (edges["first"] != edges["second"]).all(),
        "edges.second",
    )
    require(np.allclose(np.linalg.norm(points["ray"], axis=1), 1, atol=1e-3), "points.ray")
    require((points["sigma"] > 1e-12).all(), "points.sigma")
    require(((points["id"] >= 0) & (points["id"] < 2**53)).all(), "points.id")
    graph = PlaceGraph(Table(places), Table(edges))
    return PlaceMap(graph, Table(points), bool(tables["scale_free"][0]), scale_noise)


def _are_poses(poses: Matrix) -> bool:
    sizes = scales(poses)
    if not ((sizes > 1e-4) & (sizes < 1e4)).all():
        return False
    turns = poses[:, :3, :3] / sizes[:, None, None]
    upright = np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-4)
    return (
        upright
        and np.allclose(poses[:, 3], [0, 0, 0, 1])
        and bool((np.linalg.det(turns) > 0).all())
    )


def _are_covariances(covariances: Matrix) -> bool:
    try:
        np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        return False
    return np.allclose(covariances, covariances.swapaxes(1, 2))
