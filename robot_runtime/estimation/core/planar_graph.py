"""An SE(2) pose graph, for filters whose poses and covariances are in the map's axes."""

from typing import Annotated

import numpy as np

from robot_runtime.compiled import Matrix, Vector, array_of, kernel
from robot_runtime.estimation.core.groups import SE2
from robot_runtime.estimation.core.pose_graph import PoseGraph, node_layout
from robot_runtime.estimation.core.table import Rows
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple, between

PlanarNodes = Annotated[Rows, array_of(np.dtype(node_layout(SE2)), 1)]


def pose_of(graph: PoseGraph, node: int) -> Triple:
    x, y, yaw = graph.poses[node].tolist()
    return x, y, yaw


def add_root(graph: PoseGraph, pose: Vector) -> int:
    """The first node of a new component."""
    return graph.add_node(pose, SE2.covariance_floor)


def add_child(graph: PoseGraph, parent: int, pose: Vector, covariance: Matrix) -> int:
    """`covariance` is that of the new pose relative to the parent's."""
    node = graph.add_node(pose, covariance + covariance_at(graph, parent, pose))
    constrain(graph, parent, node, pose_of(graph, node), covariance)
    return node


def constrain(graph: PoseGraph, first: int, second: int, pose: Triple, covariance: Matrix) -> None:
    """Add an edge: with `first` where it is now, `second` is at `pose` in the map."""
    map_from_first = rotations(graph.poses[first, 2])
    first_from_second = np.array(between(pose_of(graph, first), pose))
    graph.add_edge(first, second, first_from_second, map_from_first.T @ covariance @ map_from_first)


def covariance_at(graph: PoseGraph, node: int, position: Vector) -> Matrix:
    """The covariance of a pose at `position` that is rigidly attached to `node`."""
    return _covariance_at(graph.nodes.rows, node, position[0], position[1])


@kernel
def _covariance_at(nodes: PlanarNodes, node: int, x: float, y: float) -> Matrix:
    """`transported` for one pose. It is compiled since every published pose needs it."""
    pose, covariance = nodes[node].pose, nodes[node].covariance
    by_yaw = (pose[1] - y, x - pose[0], 0.0)
    result = np.empty((3, 3))
    for r in range(3):
        for c in range(3):
            with_yaw = covariance[r, 2] + by_yaw[r] * covariance[2, 2]
            result[r, c] = covariance[r, c] + by_yaw[r] * covariance[2, c] + with_yaw * by_yaw[c]
    return result
