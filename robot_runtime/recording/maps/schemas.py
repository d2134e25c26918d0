"""The names under which each pipeline's tables are stored, apart from those in memory.

Each schema maps a stored column to the name that the pipeline has for it today. Stored names never
change. To store other columns, or to give one another meaning, add a migration: that raises the
schema's version.

Each stored array is one column, named `table.column`. A `place` or `submap` column is a row of that
table, whose row 0 is the origin. `ends` are two such rows, and a link's `step` or `pose` is the
second's pose in the frame of the first. A planar pose is x, y and yaw, and any other is 4 by 4.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Tables = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Schema:
    """`migrations[n]` turns the stored tables of version n + 1 into those of the next."""

    columns: Mapping[str, str]
    migrations: tuple[Callable[[Tables], Tables], ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def stored_name(self, name: str) -> str:
        return next((stored for stored, own in self.columns.items() if own == name), name)

    def stored(self, tables: Tables) -> Tables:
        return {self.stored_name(name): column for name, column in tables.items()}

    def loaded(self, tables: Tables, version: int) -> Tables:
        for migrate in self.migrations[version - 1 :] if tables else ():
            tables = migrate(tables)
        return {self.columns.get(name, name): column for name, column in tables.items()}


def _table(name: str, columns: str, in_memory: str = "", /, **renamed: str) -> dict[str, str]:
    """`in_memory` and `renamed` are for a table and for columns that have another name there."""
    own = in_memory or name
    return {f"{name}.{each}": f"{own}.{renamed.get(each, each)}" for each in columns.split()}


def _omni_sam_ends_and_owners(tables: Tables) -> Tables:
    """Version 1 had an edge's ends in two columns, and the row at which each place's points end.
    Columns that make no sense are left out, so that the pipeline refuses the map."""
    migrated = dict(tables)
    none = np.zeros((0, 0))
    first, second, ends = (
        migrated.pop(key, none) for key in ("edges.first", "edges.second", "places.points_end")
    )
    if first.ndim == 1 and first.shape == second.shape:
        migrated["edges.ends"] = np.column_stack([first, second])
    count = tables.get("points.name", none).size
    if ends.ndim == 1 and (ends[1:] >= ends[:-1]).all() and ends[-1:].tolist() == [count]:
        migrated["points.place"] = np.searchsorted(ends, np.arange(count), side="right")
    return migrated


_APPEARANCE = {"outline": "descriptor", "slopes": "disparity_gradient"}
# Positions are in the frame of the origin, or of their component of the graph. A landmark's
# covariance is relative to its place. `named` is 1 for a detector's id. `view_from` and `view_to`
# bound the directions along which it was seen, `farthest` is an inverse distance, `missed` is in
# metres, and `fused_at` is always 0. `views` holds the harmonics of the place index's panoramas.
_BEARING_ONLY = Schema(
    _table("places", "pose covariance", "keyframes")
    | _table("links", "ends step covariance", "edges", step="pose")
    | _table(
        "landmarks",
        "place position covariance appearance id named "
        "view_from view_to farthest lever missed fused_at",
        place="keyframe",
        appearance="descriptor",
        named="identified",
        farthest="min_inverse_distance",
        lever="centre_jacobian",
        missed="missed_m",
        fused_at="fused_at_m",
    )
    | _table("views", "place position magnitudes phases", "panoramas", place="keyframe")
)
SCHEMAS = {
    "omni-lines": _BEARING_ONLY,
    "bearings": _BEARING_ONLY,
    # A pose is the viewpoint's, with the robot's axes. Its covariance is of a shift and a turn in
    # its own frame. Places and landmarks are in their submap's frame, and points in their place's.
    # `end` is one past a place's last point. A point's `id` is its landmark's or -1, its `sigma`
    # is of the inverse depth, and its descriptor is 128 values of 4 bits.
    "omni-points": Schema(
        _table("submaps", "pose covariance", "keyframes")
        | _table("links", "ends pose covariance", "edges")
        | _table("places", "submap end pose covariance signature", submap="keyframe")
        | _table(
            "points", "id ray nearness sigma looks", nearness="inverse_depth", looks="descriptor"
        )
        | _table("landmarks", "id submap position covariance", submap="keyframe")
    ),
    # A pose is map from camera, with its scale in the rotation's part. Its covariance is of a
    # shift, a rotation vector and the scale's logarithm, in its own frame. Place 0 has no points.
    # `scale_weight` is one over the variance with which the wheels make a place's scale 1. Points
    # are in their place's frame, and `repeated` is 1 if an earlier place has the point too.
    "omni-sam": Schema(
        _table(
            "places",
            "pose covariance scale_weight signature",
            "keyframes",
            scale_weight="scale_information",
        )
        | _table("edges", "ends step covariance", step="pose")
        | _table(
            "points",
            "place name ray inverse_depth sigma repeated descriptor",
            place="keyframe",
            name="id",
        )
        | {"scale_free": "scale_free"},
        (_omni_sam_ends_and_owners,),
    ),
    # Points are in the map frame. `template` is 13 by 13 grey levels, and `outline` is 7 by 7
    # numbers of unit length. The last three columns say how the template was seen: 1, y/x, z/x and
    # 1/x in the camera, the disparity's change per column and row, and the camera's rotation.
    "stereo-odometry": Schema(
        _table(
            "landmarks",
            "id point covariance template outline ray slopes map_from_camera",
            **_APPEARANCE,
        )
    ),
    # The same, but points are in their place's frame, and the places have one joint covariance.
    "stereo-klt": Schema(
        _table("places", "pose covariance", "keyframes")
        | _table(
            "landmarks",
            "id place point covariance misses template outline ray slopes map_from_camera",
            place="keyframe",
            misses="failed_searches",
            **_APPEARANCE,
        )
    ),
    # `anchor` is x, y, z and heading of the first observation, and `ray` is y/x, z/x and 1/x in
    # that frame. `mean` and `deviation` are of the landmark's descriptors, in 128 bytes each.
    "stereo-particles": Schema(
        _table(
            "landmarks",
            "id place sightings anchor ray covariance mean deviation",
            place="keyframe",
            sightings="observations",
        )
        | _table("places", "pose covariance", "keyframes")
        | _table("links", "ends step covariance", "edges", step="pose")
    ),
}


def schema_of(pipeline: str) -> Schema:
    """A pipeline with no tables has the empty one."""
    return SCHEMAS.get(pipeline, Schema({}))
