"""The graph of places. Each has a scale of its own, which drifts where no wheels give it."""

from collections.abc import Iterator

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.core.table import Table
from robot_runtime.geometry.sim3 import (
    UncertainPose,
    between_factor,
    from_tangents,
    scales,
    whiteners,
)

PLACE = np.dtype(
    [
        ("pose", np.float64, (4, 4)),  # map_from_camera
        ("covariance", np.float64, (7, 7)),
        ("scale_weight", np.float64),  # one over the variance with which wheels make its scale 1
        ("points_end", np.int64),  # its points follow those of the place before
    ]
)
EDGE = np.dtype(
    [
        ("first", np.int64),
        ("second", np.int64),
        ("step", np.float64, (4, 4)),
        ("covariance", np.float64, (7, 7)),
    ]
)
FLOOR = 1e-10 * np.eye(7)
MOST_ROUNDS, SETTLED = 10, 0.5  # a round that gains less squared error is the last


class PlaceGraph:
    """The first place is the map's origin, and is held."""

    def __init__(self, places: Table, edges: Table) -> None:
        self.places, self.edges = places, edges

    def pose(self, place: int) -> UncertainPose:
        row = self.places.rows[place]
        return UncertainPose(row["pose"].copy(), row["covariance"].copy())

    def edges_between(self, first: int, second: int) -> int:
        a, b = self.edges.rows["first"], self.edges.rows["second"]
        return int((((a == first) & (b == second)) | ((a == second) & (b == first))).sum())

    def set_edge(self, edge: int, step: UncertainPose) -> None:
        self.edges.rows["step"][edge] = step.pose
        self.edges.rows["covariance"][edge] = step.covariance + FLOOR

    def hang(self, place: int, pose: UncertainPose, scale_weight: float) -> None:
        """Set a place that only one edge leads to, as optimising would, but for the others."""
        spread, placed = pose.covariance + FLOOR, pose.pose.copy()
        if scale_weight:
            spread -= np.outer(spread[6], spread[6]) / (spread[6, 6] + 1 / scale_weight)
            placed[:3, :3] /= scales(placed)
        row = self.places.rows[place]
        row["pose"], row["covariance"], row["scale_weight"] = placed, spread, scale_weight

    def optimise(self) -> Iterator[None]:
        """Yields between its stages, each of which takes time in proportion to the places.
        Nothing changes before the last, and no place may be added until then."""
        edges, places = self.edges.rows.copy(), self.places.rows
        poses, count, root = places["pose"].copy(), len(places), np.sqrt(places["scale_weight"])
        columns = (np.arange(7 * count) - 6).clip(-1).reshape(-1, 7)  # of the first, only the scale
        joined = np.hstack([columns[edges["first"]], columns[edges["second"]]]).repeat(7, axis=0)
        weights = whiteners(edges["covariance"])
        yield
        equations = NormalEquations(7 * count - 6, [joined, columns[:, 6:].copy()])
        for _ in range(MOST_ROUNDS):
            yield
            errors, jacobian = between_factor(
                poses[edges["first"]], poses[edges["second"]], edges["step"], weights
            )
            equations.factor([jacobian.reshape(-1, 14), root[:, None]], 1e-9)
            gradient = equations.gradient([errors.ravel(), root * np.log(scales(poses))])
            step = -equations.solve(gradient)
            changes: Matrix = np.append(np.zeros(6), step).reshape(-1, 7)
            poses = poses @ from_tangents(changes / max(np.abs(changes[:, 3:]).max(), 1.0))
            if -step @ gradient < SETTLED:
                break
        yield
        covariances = equations.marginals(columns[1:, 0].copy(), 7)
        if not (np.isfinite(poses).all() and np.isfinite(covariances).all()):
            raise np.linalg.LinAlgError("the graph has no finite solution")
        places["pose"], places["covariance"][1:] = poses, covariances + FLOOR
