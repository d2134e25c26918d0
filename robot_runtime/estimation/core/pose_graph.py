"""A pose graph in any group: keyframe poses, joined by edges that measure relative poses.

Each connected component has a frame of its own, fixed by its first node. Component 0 is the map.
"""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from robot_runtime.compiled import Indices, Matrix, Parameters, Stack, Vector, kernel
from robot_runtime.estimation.core.groups import Group
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.core.table import Rows, Table
from robot_runtime.geometry import sim3


@dataclass(frozen=True, eq=False)
class PoseGraphParameters(Parameters):
    # Metres that an edge counts longer for each metre of its deviation, so paths prefer sure edges.
    length_per_sigma: float = 100.0
    max_iterations: int = 20  # of Gauss-Newton; a loop needs three to five
    converged_step: float = 1e-4  # metres or radians, far under any edge's deviation
    damping: float = 1e-9  # keeps the columns of held nodes regular


PARAMETERS = PoseGraphParameters()


def node_layout(group: Group) -> list[Any]:
    """map_from_keyframe, and its marginal covariance within its component."""
    square = (group.dof, group.dof)
    return [("pose", np.float64, group.pose_shape), ("covariance", np.float64, square)]


def edge_layout(group: Group) -> list[Any]:
    """Two nodes, first_from_second, and its covariance."""
    return [("ends", np.int64, 2), *node_layout(group)]


class Paths(NamedTuple):
    """The shortest paths from one node to each of the others."""

    lengths: Vector  # infinite to other components
    covariances: Stack  # of the start's pose relative to each node, summed along the path
    distances: Vector  # as `lengths`, in plain metres; zero to other components


class GraphSolution(NamedTuple):
    """For the nodes that the graph had when the optimisation began."""

    poses: Matrix
    covariances: Stack


class PoseGraph:
    """Nodes may have more fields than `node_layout`'s, which the graph leaves alone."""

    def __init__(self, group: Group, nodes: Rows, edges: Rows) -> None:
        self.group = group
        self.nodes = Table(nodes)
        self.edges = Table(edges)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def poses(self) -> Matrix:
        return self.nodes.rows["pose"]

    @property
    def covariances(self) -> Stack:
        return self.nodes.rows["covariance"]

    @cached_property
    def components(self) -> Indices:
        """Of each node, numbered in the order of their first nodes."""
        if not len(self):
            return np.zeros(0, np.int64)
        return np.asarray(csgraph.connected_components(self._adjacency)[1], np.int64)

    def add_node(self, pose: Matrix, covariance: Matrix, *more_fields: Any) -> int:
        self._forget_structure()
        return self.nodes.append(pose, covariance, *more_fields)

    def add_edge(self, first: int, second: int, pose: Matrix, covariance: Matrix) -> int:
        """`pose` is first_from_second."""
        edge = self.edges.append()
        self.edges.rows["ends"][edge] = first, second
        self.set_edge(edge, pose, covariance)
        return edge

    def set_edge(self, edge: int, pose: Matrix, covariance: Matrix) -> None:
        self._forget_structure()
        self.edges.rows["pose"][edge] = pose
        self.edges.rows["covariance"][edge] = covariance + self.group.covariance_floor

    def remove_last_edge(self) -> None:
        self._forget_structure()
        self.edges = Table(self.edges.rows[:-1])

    def count_edges(self, one: int, other: int) -> int:
        """Between two nodes, in either direction."""
        ends = np.sort(self.edges.rows["ends"])
        return int((ends == sorted((one, other))).all(axis=1).sum())

    def near(self, node: int, length: float) -> Indices:
        """The nodes within this length of path."""
        lengths = csgraph.dijkstra(self._adjacency, indices=node, limit=length)
        return np.flatnonzero(np.isfinite(lengths))

    def paths_from(self, node: int) -> Paths:
        lengths, parents = csgraph.dijkstra(self._adjacency, indices=node, return_predecessors=True)
        edges, poses = self.edges.rows, self.poses
        firsts, seconds = edges["ends"].T
        added = self.group.transport(
            edges["covariance"], poses[firsts], poses[seconds], poses[node]
        )
        covariances = np.zeros_like(self.covariances)
        edge_metres = np.hypot.reduce(self.group.positions(edges["pose"]), axis=1)
        distances = np.zeros(len(self))
        for near_end, far_end in ((firsts, seconds), (seconds, firsts)):
            on_path = parents[far_end] == near_end
            covariances[far_end[on_path]] = added[on_path]
            distances[far_end[on_path]] = edge_metres[on_path]
        order = np.argsort(lengths, kind="stable")
        for values in (covariances, distances):
            _sum_along_tree(values.reshape(len(self), -1), order, parents.astype(np.int64))
        return Paths(lengths, covariances, distances)

    def apply(self, solution: GraphSolution) -> None:
        count = len(solution.poses)
        self.poses[:count] = solution.poses
        self.covariances[:count] = solution.covariances

    def _forget_structure(self) -> None:
        vars(self).pop("_adjacency", None)
        vars(self).pop("components", None)

    @cached_property
    def _adjacency(self) -> sparse.csr_array:
        edges, count = self.edges.rows, len(self)
        shifts = self.group.positions(edges["pose"])
        variances = edges["covariance"].diagonal(0, 1, 2)[:, : shifts.shape[1]].sum(axis=1)
        lengths = np.hypot.reduce(shifts, axis=1) + PARAMETERS.length_per_sigma * np.sqrt(variances)
        ends = np.concatenate([edges["ends"], edges["ends"][:, ::-1]])
        # Of two edges between the same nodes the later counts, since it was added to correct one.
        keys, from_the_end = np.unique((ends @ [count, 1])[::-1], return_index=True)
        chosen = (len(ends) - 1 - from_the_end) % max(len(edges), 1)
        row_starts = keys.searchsorted(count * np.arange(count + 1)).astype(np.int32)
        entries = lengths[chosen], (keys % count).astype(np.int32), row_starts
        return sparse.csr_array(entries, shape=(count, count))


class GraphOptimisation:
    """Gauss-Newton on a copy of a graph, in stages, so that no frame takes long.

    In Sim(3), `scale_information` is each node's prior that its log scale is zero.
    """

    def __init__(
        self, graph: PoseGraph, guess: Matrix | None = None, scale_information: Vector | None = None
    ) -> None:
        self._group = graph.group
        self._edges = graph.edges.rows.copy()
        self._roots = np.unique(graph.components, return_index=True)[1]
        self._root_covariances = graph.covariances[self._roots]
        poses = graph.poses.copy() if guess is None else guess
        scale_weights = None if scale_information is None else np.sqrt(scale_information)
        self._stages = self._solve(poses, scale_weights)

    def advance(self, stages: int = 1) -> GraphSolution | None:
        """Each stage takes time in proportion to the nodes. The last returns the solution, or
        raises `LinAlgError` if there is no finite one."""
        try:
            for _ in range(stages):
                next(self._stages)
        except StopIteration as finished:
            solution: GraphSolution = finished.value
            return solution
        return None

    def _solve(
        self, poses: Matrix, scale_weights: Vector | None
    ) -> Generator[None, None, GraphSolution]:
        group, edges, count = self._group, self._edges, len(poses)
        columns = np.arange(group.dof * count).reshape(count, group.dof)
        columns[self._roots, : group.gauge_dof] = -1
        pattern = [columns[edges["ends"]].reshape(-1, 2 * group.dof).repeat(group.dof, axis=0)]
        if scale_weights is not None:
            pattern.append(columns[:, -1:].copy())
        equations = NormalEquations(columns.size, pattern)
        whiteners = sim3.whiteners(edges["covariance"])
        firsts, seconds = edges["ends"].T
        for _ in range(PARAMETERS.max_iterations):
            yield
            residual, jacobian = group.between_factor(
                poses[firsts], poses[seconds], edges["pose"], whiteners
            )
            residuals, jacobians = [residual.ravel()], [jacobian.reshape(-1, 2 * group.dof)]
            if scale_weights is not None:
                residuals.append(scale_weights * np.log(sim3.scales(poses)))
                jacobians.append(scale_weights[:, None])
            equations.factor(jacobians, PARAMETERS.damping)
            step = -equations.solve(equations.gradient(residuals))
            poses = group.retract(poses, step.reshape(count, group.dof))
            if np.abs(step).max() < PARAMETERS.converged_step:
                break
        yield
        free = np.delete(np.arange(count), self._roots)
        covariances = np.empty((count, group.dof, group.dof))
        covariances[free] = (
            equations.marginals(group.dof * free, group.dof) + group.covariance_floor
        )
        covariances[self._roots] = self._root_covariances
        if not np.isfinite(poses.sum() + covariances.sum()):
            raise np.linalg.LinAlgError("the pose graph has no finite solution")
        return GraphSolution(poses, covariances)


@kernel
def _sum_along_tree(values: Matrix, order: Indices, parents: Indices) -> None:
    """Add to each node's row those of its ancestors. `order` has parents before children."""
    for node in order:
        if parents[node] >= 0:
            for column in range(values.shape[1]):
                values[node, column] += values[parents[node], column]
