"""All that is mapped and no longer changes with each frame. Landmarks and views belong to places,
and move with them."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.bearing_ekf.observations import DESCRIPTOR_SIZE
from robot_runtime.estimation.bearing_map.panoramas import VIEW
from robot_runtime.estimation.bearing_map.pose_graph import LINK, PLACE, PoseGraph
from robot_runtime.estimation.core.table import (
    Rows,
    Table,
    columns_of,
    require,
    require_covariances,
    rows_from,
)
from robot_runtime.geometry.covariance import rotations, transported

NOWHERE = -1
# What a landmark takes with it when it leaves the filter, and brings back; see `landmarks.RECORD`.
KEPT = [
    "id",
    "identified",
    "view_from",
    "view_to",
    "min_inverse_distance",
    "inverse_radius",
    "missed_m",
    "fused_at_m",
]
LANDMARK = np.dtype(
    [
        ("place", np.int64),  # NOWHERE in a row that is free
        ("position", np.float64, 2),
        ("covariance", np.float64, (2, 2)),  # relative to its place
        ("descriptor", np.float64, DESCRIPTOR_SIZE),
        *[(name, np.int64 if name in ("id", "identified") else np.float64) for name in KEPT],
    ]
)
_LAYOUTS = {"places": PLACE, "links": LINK, "landmarks": LANDMARK, "views": VIEW}


class Atlas:
    """A landmark keeps its row for as long as it is stored."""

    def __init__(self, places: Rows, links: Rows, landmarks: Rows, views: Rows) -> None:
        self.graph = PoseGraph(places, links)
        self.landmarks, self.views = Table(landmarks), Table(views)
        self._owned, self._seen_from = _by_place(landmarks), _by_place(views)
        self._free = self._owned.pop(NOWHERE, [])
        named = np.flatnonzero((landmarks["identified"] == 1) & (landmarks["place"] != NOWHERE))
        self.rows_by_name = dict(zip(landmarks["id"][named].tolist(), named.tolist(), strict=True))

    @classmethod
    def empty(cls) -> Self:
        return cls(*(np.zeros(0, layout) for layout in _LAYOUTS.values()))

    @classmethod
    def from_columns(cls, columns: Mapping[str, Rows]) -> Self:
        """Raises `InputError` for columns that `columns` cannot have given."""
        tables = {name: rows_from(name, layout, columns) for name, layout in _LAYOUTS.items()}
        for key in ("links.ends", "landmarks.place", "views.place"):
            require(((columns[key] >= 0) & (columns[key] < len(tables["places"]))).all(), key)
        for key in ("places.covariance", "links.covariance", "landmarks.covariance"):
            require_covariances(columns[key], key)
        landmarks = tables["landmarks"]
        require(np.isin(landmarks["identified"], (0, 1)).all(), "landmarks.identified")
        require(len(np.unique(landmarks[["id", "identified"]])) == len(landmarks), "landmarks.id")
        landmarks["fused_at_m"] = np.inf  # finding one of an earlier run closes no loop
        return cls(*tables.values())

    def columns(self) -> dict[str, Rows]:
        landmarks = self.landmarks.rows[self.landmarks.rows["place"] != NOWHERE]
        landmarks["fused_at_m"] = 0
        tables = self.graph.places.rows, self.graph.links.rows, landmarks, self.views.rows
        named = zip(_LAYOUTS, tables, strict=True)
        return {key: column for table in named for key, column in columns_of(*table).items()}

    def copy(self) -> Self:
        tables = self.graph.places, self.graph.links, self.landmarks, self.views
        return type(self)(*(table.rows.copy() for table in tables))

    def store(self, landmark: Any) -> None:
        row = self._free.pop() if self._free else self.landmarks.append()
        self.landmarks.rows[row] = landmark
        self._owned.setdefault(int(landmark["place"]), []).append(row)
        if landmark["identified"]:
            self.rows_by_name[int(landmark["id"])] = row

    def forget(self, row: int) -> None:
        landmark = self.landmarks.rows[row]
        self._owned[int(landmark["place"])].remove(row)
        if landmark["identified"]:
            del self.rows_by_name[int(landmark["id"])]
        landmark["place"] = NOWHERE
        self._free.append(row)

    def add_view(self, *view: Any) -> None:
        self._seen_from.setdefault(view[0], []).append(self.views.append(*view))

    def hand_over_views(self, old: int, new: int) -> None:
        rows = self._seen_from.pop(old, [])
        self.views.rows["place"][rows] = new
        self._seen_from.setdefault(new, []).extend(rows)

    def landmarks_of(self, places: Indices) -> Indices:
        return _gather(self._owned, places)

    def views_of(self, places: Indices) -> Indices:
        return _gather(self._seen_from, places)

    def on_the_map(self) -> Indices:
        """The rows of the landmarks on island 0."""
        places = self.landmarks.rows["place"]
        return np.flatnonzero((places != NOWHERE) & (self.graph.islands[places] == 0))

    def errors_at(self, places: Indices | int, positions: Matrix) -> Matrix:
        """What the uncertainty of their places adds to the covariances of these points."""
        rows = self.graph.places.rows
        offsets = positions - rows["pose"][places, :2]
        return transported(rows["covariance"][places], offsets)[:, :2, :2]

    def move_places(self, places: Rows) -> None:
        before, after = self.graph.poses, places["pose"]
        changes = after[:, 2] - before[:, 2]
        landmarks, turns = self.landmarks.rows, rotations(changes)[:, :2, :2]
        for rows in (landmarks, self.views.rows):
            owners = rows["place"]
            offsets = rows["position"] - before[owners, :2]
            rows["position"] = after[owners, :2] + (turns[owners] @ offsets[..., None])[..., 0]
        turns = turns[landmarks["place"]]
        landmarks["covariance"] = turns @ landmarks["covariance"] @ turns.swapaxes(1, 2)
        for end in ("view_from", "view_to"):
            landmarks[end] += changes[landmarks["place"]]
        self.graph.places.rows[:] = places


def _by_place(rows: Rows) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = {}
    for row, place in enumerate(rows["place"].tolist()):
        groups.setdefault(place, []).append(row)
    return groups


def _gather(groups: dict[int, list[int]], places: Indices) -> Indices:
    return np.array([row for place in places.tolist() for row in groups.get(place, ())], np.int64)
