"""Places, and how each lies from its neighbours.

Places that links join form an island. Island 0 holds the origin and is the map; the others were
mapped while lost, each in a frame of its own.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from robot_runtime.compiled import Indices, Matrix, Vector, array_of, kernel
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.core.table import Rows, Table
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import Triple, between, wrap

PLACE = np.dtype([("pose", np.float64, 3), ("covariance", np.float64, (3, 3))])
PlaceRows = Annotated[Rows, array_of(PLACE, 1)]
# The second end's pose in the frame of the first, and its covariance in that frame.
LINK = np.dtype(
    [("ends", np.int64, 2), ("step", np.float64, 3), ("covariance", np.float64, (3, 3))]
)

LEAST_ERROR = np.diag([1e-3, 1e-3, 1e-4]) ** 2
DOUBT_LENGTH = 100.0  # metres that a link counts longer for each metre of its deviation
MOST_ROUNDS, SETTLED = 20, 1e-4


@dataclass(frozen=True)
class Routes:
    """From one place to each of the others, along the shortest chain of links."""

    lengths: Vector  # infinite on other islands
    errors: Matrix  # the covariance of where that chain puts the start, seen from its end


class PoseGraph:
    """A place's `covariance` is that of its pose on its island."""

    def __init__(self, places: Rows, links: Rows) -> None:
        self.places, self.links = Table(places), Table(links)
        self._joined: sparse.csr_array | None = None
        self.islands: Indices = np.zeros(0, np.int64)
        self._label_islands()

    @property
    def poses(self) -> Matrix:
        return self.places.rows["pose"]

    def pose(self, place: int) -> Triple:
        x, y, yaw = self.poses[place].tolist()
        return x, y, yaw

    def add_place(self, pose: Vector, covariance: Matrix, parent: int | None) -> int:
        """`covariance` is relative to `parent`. With none, the place founds an island."""
        if parent is None:
            total, island = LEAST_ERROR, self.islands.max(initial=-1) + 1
        else:
            total, island = covariance + self.error_at(parent, pose[:2]), self.islands[parent]
        self.islands, self._joined = np.append(self.islands, island), None
        place = self.places.append(pose, total)
        if parent is not None:
            self.link(parent, place, self.pose(place), covariance)
        return place

    def link(self, start: int, end: int, end_pose: Triple, covariance: Matrix) -> None:
        """Seen from `start` as it lies now, `end` is at `end_pose`, with this covariance."""
        turn = rotations(self.poses[start, 2])
        step = between(self.pose(start), end_pose)
        self.links.append((start, end), step, turn.T @ covariance @ turn + LEAST_ERROR)
        self._joined = None

    def error_at(self, place: int, position: Vector) -> Matrix:
        """The covariance of a pose at `position` that is rigidly tied to `place`."""
        return _error_at(self.places.rows, place, position[0], position[1])

    def near(self, place: int, length: float) -> Indices:
        """The places that short and certain links lead to."""
        lengths = csgraph.dijkstra(self._adjacency(), indices=place, limit=length)
        return np.flatnonzero(np.isfinite(lengths))

    def routes(self, place: int) -> Routes:
        lengths, before = csgraph.dijkstra(
            self._adjacency(), indices=place, return_predecessors=True
        )
        links, poses = self.links.rows, self.poses
        starts, ends = links["ends"].T
        turns = rotations(poses[starts, 2])
        own = transported(
            turns @ links["covariance"] @ turns.swapaxes(-1, -2), poses[place, :2] - poses[ends, :2]
        )
        errors = np.zeros((len(poses), 3, 3))
        for near_end, far_end in ((starts, ends), (ends, starts)):
            on_route = before[far_end] == near_end
            errors[far_end[on_route]] = own[on_route]
        order = np.argsort(lengths, kind="stable")
        _accumulate(errors.reshape(-1, 9), order, before.astype(np.int64))
        return Routes(lengths, errors)

    def relax(self, poses: Matrix) -> Generator[None, None, Rows]:
        """The places that fit the links best, from a first guess. It pauses after each round."""
        links, count = self.links.rows, len(poses)
        self._label_islands()
        columns = np.arange(3 * count).reshape(count, 3)
        roots = np.unique(self.islands, return_index=True)[1]
        columns[roots] = -1
        equations = NormalEquations(3 * count, [columns[links["ends"]].reshape(-1, 6).repeat(3, 0)])
        whiteners = np.linalg.inv(np.linalg.cholesky(links["covariance"]))
        for _ in range(MOST_ROUNDS):
            yield
            residuals, jacobians = linearise_links(poses, links)
            equations.factor([(whiteners @ jacobians).reshape(-1, 6)], 1e-9)
            step = equations.solve(equations.gradient([(whiteners @ residuals[..., None]).ravel()]))
            poses = poses - step.reshape(count, 3)
            if np.abs(step).max() < SETTLED:
                break
        yield
        places = np.zeros(count, PLACE)
        places["pose"] = poses
        places["covariance"] = equations.marginals(3 * np.arange(count), 3) + LEAST_ERROR
        places["covariance"][roots] = LEAST_ERROR
        return places

    def _label_islands(self) -> None:
        if len(self.places):
            self.islands = csgraph.connected_components(self._adjacency())[1].astype(np.int64)

    def _adjacency(self) -> sparse.csr_array:
        if self._joined is None:
            links, count = self.links.rows, len(self.places)
            spread = np.sqrt(links["covariance"][:, 0, 0] + links["covariance"][:, 1, 1])
            lengths = np.hypot(*links["step"][:, :2].T) + DOUBT_LENGTH * spread
            ends = np.concatenate([links["ends"], links["ends"][:, ::-1]])
            # Of two links between the same places the later counts: it is why there are two.
            keys, last = np.unique((ends @ [count, 1])[::-1], return_index=True)
            starts = keys.searchsorted(count * np.arange(count + 1)).astype(np.int32)
            chosen = (len(ends) - 1 - last) % max(len(links), 1)
            entries = lengths[chosen], (keys % count).astype(np.int32), starts
            self._joined = sparse.csr_array(entries, shape=(count, count))
        return self._joined


def linearise_links(poses: Matrix, links: Rows) -> tuple[Matrix, Matrix]:
    """Each link's residual, and its Jacobian in the poses of both ends."""
    starts, ends = poses[links["ends"][:, 0]], poses[links["ends"][:, 1]]
    back = rotations(starts[:, 2]).swapaxes(-1, -2)
    steps = (back @ (ends - starts)[..., None])[..., 0]
    jacobians = np.concatenate([-back, back], axis=2)
    jacobians[:, 0, 2], jacobians[:, 1, 2] = steps[:, 1], -steps[:, 0]
    residuals = steps - links["step"]
    residuals[:, 2] = wrap(residuals[:, 2])
    return residuals, jacobians


@kernel
def _error_at(places: PlaceRows, place: int, x: float, y: float) -> Matrix:
    """`transported`, for one pose: it is asked for every pose that is published."""
    error, pose = np.empty((3, 3)), places[place].pose
    lever, own = (pose[1] - y, x - pose[0], 0.0), places[place].covariance
    for r in range(3):
        for c in range(3):
            with_turn = own[r, 2] + lever[r] * own[2, 2]
            error[r, c] = own[r, c] + lever[r] * own[2, c] + with_turn * lever[c]
    return error


@kernel
def _accumulate(values: Matrix, order: Indices, before: Indices) -> None:
    for place in order:
        if before[place] >= 0:
            for column in range(values.shape[1]):
                values[place, column] += values[before[place], column]
