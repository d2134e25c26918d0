"""Submaps, and how each lies from its neighbours. The first is held where it is."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.core.table import Rows, Table
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.sim3 import (
    UncertainPose,
    adjoints,
    between,
    between_factor,
    from_tangents,
    rigid,
    whiteners,
    with_covariance,
)

_POSE = [("pose", np.float64, (4, 4)), ("covariance", np.float64, (6, 6))]
SUBMAP = np.dtype(_POSE)  # its base in the map frame
LINK = np.dtype([("ends", np.int64, 2), *_POSE])  # the second's base in the frame of the first's

LEAST_ERROR = np.diag([1e-3] * 3 + [1e-4] * 3) ** 2
MOST_ROUNDS, SETTLED = 10, 1e-4


def held(row: Rows) -> UncertainPose:
    return with_covariance(row["pose"].copy(), row["covariance"])


def fields(pose: UncertainPose) -> tuple[Matrix, Matrix]:
    """As it is stored. However vague it is along one axis, its covariance has a factor."""
    spread = pose.covariance[:6, :6]
    return rigid(pose.pose), spread + LEAST_ERROR + 1e-10 * spread.trace() * np.eye(6)


@dataclass(frozen=True, slots=True, eq=False)
class Routes:
    """From one submap to each of the others, along the shortest chain of links."""

    lengths: Vector
    before: Indices


class SubmapGraph:
    def __init__(self, submaps: Rows, links: Rows) -> None:
        self.submaps, self.links = Table(submaps), Table(links)

    @property
    def poses(self) -> Matrix:
        return self.submaps.rows["pose"]

    def submap(self, number: int) -> UncertainPose:
        return held(self.submaps.rows[number])

    def add(self, parent: int, base: UncertainPose) -> int:
        """A submap whose base is at `base` in the parent's frame."""
        number = self.submaps.append(*fields(self.submap(parent) @ base))
        self.link(parent, number, base)
        return number

    def link(self, first: int, second: int, first_from_second: UncertainPose) -> None:
        self.links.append((first, second), *fields(first_from_second))

    def routes(self, start: int) -> Routes:
        links, count = self.links.rows, len(self.submaps)
        entries = lengths(links["pose"][:, :3, 3]) + 1e-3, tuple(links["ends"].T.astype(np.int32))
        found, before = csgraph.dijkstra(
            sparse.csr_array(entries, shape=(count, count)), False, start, True
        )
        return Routes(found, before.astype(np.int64))

    def relative(self, routes: Routes, start: int, end: int) -> UncertainPose:
        """end_from_start, as sure as the links along the route make it."""
        on_route, at = np.zeros(len(self.submaps), bool), end
        while at != start:
            on_route[at], at = True, routes.before[at]
        links = self.links.rows
        first, second = links["ends"].T
        links = links[
            (on_route[first] & (routes.before[first] == second))
            | (on_route[second] & (routes.before[second] == first))
        ]
        carry = adjoints(between(self.poses[start], self.poses[links["ends"][:, 1]]))[:, :6, :6]
        spread = (carry @ links["covariance"] @ carry.swapaxes(1, 2)).sum(axis=0)
        return with_covariance(between(self.poses[end], self.poses[start]), spread)

    def relax(self) -> Generator[None, None, None]:
        """Move the submaps to where they fit the links best. It pauses after each round.

        Nothing changes until the end. Submaps that are added meanwhile move with the last before.
        """
        links, poses, count = self.links.rows.copy(), self.poses.copy(), len(self.submaps)
        columns = np.append(np.full(6, -1), np.arange(6 * count - 6)).reshape(count, 6)
        equations = NormalEquations(
            6 * count - 6, [columns[links["ends"]].reshape(-1, 12).repeat(6, 0)]
        )
        weights, (first, second) = whiteners(links["covariance"]), links["ends"].T
        for _ in range(MOST_ROUNDS):
            yield
            errors, jacobian = between_factor(poses[first], poses[second], links["pose"], weights)
            equations.factor([jacobian.reshape(-1, 12)], 1e-9)
            step = -equations.solve(equations.gradient([errors.ravel()]))
            poses[1:] = rigid(poses[1:] @ from_tangents(step.reshape(-1, 6)))
            if np.abs(step).max() < SETTLED:
                break
        yield
        spreads = equations.marginals(columns[1:, 0], 6) + LEAST_ERROR
        if np.isfinite(poses.sum() + spreads.sum()):
            self.poses[count:] = poses[-1] @ between(self.poses[count - 1], self.poses[count:])
            self.poses[:count], self.submaps.rows["covariance"][1:count] = poses, spreads
