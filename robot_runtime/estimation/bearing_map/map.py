"""The stored map: keyframes, and the landmarks and panoramas that move with them."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.bearing_ekf.observations import DESCRIPTOR_SIZE
from robot_runtime.estimation.bearing_map.place_index import PANORAMA
from robot_runtime.estimation.core.groups import SE2
from robot_runtime.estimation.core.pose_graph import GraphSolution, PoseGraph
from robot_runtime.estimation.core.table import Rows, require
from robot_runtime.estimation.slam.keyframe_map import KeyframeMap, OwnedTable
from robot_runtime.geometry.covariance import rotations, transported

# The fields that a landmark has both here and in the filter; see `bearing_ekf.landmarks.RECORD`.
SHARED_FIELDS = np.dtype(
    [
        ("descriptor", np.float64, DESCRIPTOR_SIZE),
        ("id", np.int64),
        ("identified", np.int64),
        ("view_from", np.float64),
        ("view_to", np.float64),
        ("min_inverse_distance", np.float64),
        ("centre_jacobian", np.float64),
        ("missed_m", np.float64),
        ("fused_at_m", np.float64),
    ]
)
LANDMARK = np.dtype(
    [
        ("keyframe", np.int64),
        ("position", np.float64, 2),  # in the map frame
        ("covariance", np.float64, (2, 2)),  # relative to its keyframe
        *SHARED_FIELDS.descr,
    ]
)


class BearingMap:
    """A `KeyframeMap` with an index of the detector's ids.

    What is mapped while the robot is lost forms further components of the graph.
    """

    def __init__(self, saved: Mapping[str, Rows] | None = None) -> None:
        self._keyframes = KeyframeMap(SE2, {"landmarks": LANDMARK, "panoramas": PANORAMA}, saved)
        landmarks = self.landmarks.rows
        require(np.isin(landmarks["identified"], (0, 1)).all(), "landmarks.identified")
        require(len(np.unique(landmarks[["id", "identified"]])) == len(landmarks), "landmarks.id")
        landmarks["fused_at_m"] = np.inf  # finding a landmark of an earlier run closes no loop
        rows = np.flatnonzero(landmarks["identified"])
        self.rows_by_id = dict(zip(landmarks["id"][rows].tolist(), rows.tolist(), strict=True))

    @property
    def graph(self) -> PoseGraph:
        return self._keyframes.graph

    @property
    def landmarks(self) -> OwnedTable:
        return self._keyframes.tables["landmarks"]

    @property
    def panoramas(self) -> OwnedTable:
        return self._keyframes.tables["panoramas"]

    def columns(self) -> dict[str, Rows]:
        columns = self._keyframes.columns()
        columns["landmarks.fused_at_m"][:] = 0  # another run has another odometer
        return columns

    def copy(self) -> Self:
        duplicate = copy.copy(self)
        duplicate._keyframes = self._keyframes.copy()
        duplicate.rows_by_id = self.rows_by_id.copy()
        return duplicate

    def add_landmark(self, landmark: Any) -> None:
        row = self.landmarks.add(landmark)
        if landmark["identified"]:
            self.rows_by_id[int(landmark["id"])] = row

    def remove_landmark(self, row: int) -> None:
        landmark = self.landmarks.rows[row]
        if landmark["identified"]:
            del self.rows_by_id[int(landmark["id"])]
        self.landmarks.remove(row)

    def connected_landmarks(self) -> Indices:
        """The rows of those in the component of the origin."""
        rows = self.landmarks.used()
        return np.asarray(rows[self.graph.components[self.landmarks.rows["keyframe"][rows]] == 0])

    def landmarks_around(self, keyframe: int, path_length: float) -> Indices:
        return self.landmarks.of(self.graph.near(keyframe, path_length))

    def nearest_keyframe(self, among: Indices, position: Matrix) -> int:
        distances = np.hypot(*(self.graph.poses[among, :2] - position).T)
        return int(among[distances.argmin()])

    def keyframe_covariances(self, keyframes: Indices | int, positions: Matrix) -> Matrix:
        """What the uncertainty of their keyframes adds to the covariances of these points."""
        offsets = positions - self.graph.poses[keyframes, :2]
        return transported(self.graph.covariances[keyframes], offsets)[:, :2, :2]

    def apply(self, solution: GraphSolution) -> None:
        """Move the keyframes, and with them all that they own."""
        before, after = self.graph.poses, solution.poses
        turns = after[:, 2] - before[:, 2]
        after_from_before = rotations(turns)[:, :2, :2]
        landmarks = self.landmarks.rows
        for rows in (landmarks, self.panoramas.rows):
            owners = rows["keyframe"]
            offsets = (rows["position"] - before[owners, :2])[..., None]
            rows["position"] = after[owners, :2] + (after_from_before[owners] @ offsets)[..., 0]
        rotation = after_from_before[landmarks["keyframe"]]
        landmarks["covariance"] = rotation @ landmarks["covariance"] @ rotation.swapaxes(1, 2)
        for end in ("view_from", "view_to"):
            landmarks[end] += turns[landmarks["keyframe"]]
        self.graph.apply(solution)
