"""Landmarks of three parameters, and the rays in which they are seen.

A landmark is `anchor + direction / inverse depth`. The anchor is where the camera was when it
first saw the landmark. It is not estimated, only moved with the estimate of that camera. What is
estimated is two angles of the direction and the inverse depth, which may be zero or pass through
it; or, once the depth is well known, the three Euclidean coordinates.

A camera's pose has the viewpoint as its origin, and the robot's axes.
"""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, borrowing, kernel
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se2 import Triple

# The columns of a table of landmarks. GUESS and FIRMNESS are the mean of a prior on the inverse
# depth, and one over its deviation.
ANCHOR, DIRECTION = slice(0, 3), slice(3, 6)
INVERSE_DEPTH, GUESS, FIRMNESS, EUCLIDEAN, COLUMNS = 6, 7, 8, 9, 10
# The columns of a sighting's Jacobian: the camera's pose, the landmark, the mirror's centre.
OF_LANDMARK, OF_CENTRE, WIDTH = 6, 9, 11

LINEAR = 0.1  # Civera's linearity index, below which a depth is as good as Gaussian
BEHIND = 1e4  # the squared error of a landmark that lies against its ray


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """One row for each time that a camera saw a landmark."""

    poses: Indices
    landmarks: Indices
    views: Matrix  # see `panoramic.views`

    def __getitem__(self, rows: Indices | Flags) -> "Sightings":
        return Sightings(self.poses[rows], self.landmarks[rows], self.views[rows])


def new_landmarks(poses: Matrix, rays: Matrix, guesses: Vector, sigmas: Vector) -> Matrix:
    """Each along its ray, from one pose or from a pose each."""
    table = np.zeros((len(rays), COLUMNS))
    table[:, ANCHOR] = poses[..., :3, 3]
    table[:, DIRECTION] = (poses[..., :3, :3] @ rays[:, :, None])[:, :, 0]
    table[:, INVERSE_DEPTH], table[:, GUESS], table[:, FIRMNESS] = guesses, guesses, 1 / sigmas
    return table


def seen_from(table: Matrix, places: Matrix) -> tuple[Matrix, Vector]:
    """The direction of each landmark from another place, and its inverse depth's factor."""
    towards = table[:, DIRECTION] + table[:, INVERSE_DEPTH, None] * (table[:, ANCHOR] - places)
    factors = 1 / np.sqrt((towards**2).sum(axis=1) + 1e-12)
    return towards * factors[:, None], factors


def move_anchors(table: Matrix, anchors: Matrix) -> None:
    """The landmarks stay where they are."""
    table[:, DIRECTION], factors = seen_from(table, anchors)
    table[:, ANCHOR] = anchors
    table[:, INVERSE_DEPTH] *= factors
    table[:, GUESS] *= factors
    table[:, FIRMNESS] /= factors


def is_linear(inverse_depths: Vector, sigmas: Vector) -> Flags:
    """The index is 4 σ(depth) |cos parallax| / depth. It is taken at its worst, with no parallax,
    since a landmark in the map may be seen from anywhere."""
    return np.asarray(4 * sigmas < LINEAR * inverse_depths)


def prior_rows(table: Matrix) -> tuple[Vector, Matrix]:
    """The whitened error of each inverse depth against its guess, and its Jacobian."""
    along = -(table[:, INVERSE_DEPTH, None] ** 2) * table[:, DIRECTION]
    slopes = np.where(table[:, EUCLIDEAN, None] > 0, along, [0.0, 0.0, 1.0])
    errors = (table[:, INVERSE_DEPTH] - table[:, GUESS]) * table[:, FIRMNESS]
    return errors, slopes * table[:, FIRMNESS, None]


@borrowing
def _across(x: float, y: float, z: float) -> tuple[Triple, Triple]:
    """The ways in which a direction's two angles move it. They have no pole."""
    sign = 1.0 if z >= 0 else -1.0
    a = -1 / (sign + z)
    return (1 + sign * a * x * x, sign * a * x * y, -sign * x), (a * x * y, sign + a * y * y, -y)


@kernel
def stepped(table: Matrix, steps: Matrix) -> Matrix:
    """After a step in each landmark's three parameters."""
    result = table.copy()
    for row in range(len(table)):
        inverse, euclidean = table[row, INVERSE_DEPTH], table[row, EUCLIDEAN] > 0
        first, second = _across(table[row, 3], table[row, 4], table[row, 5])
        for c in range(3):
            turned = steps[row, 0] * first[c] + steps[row, 1] * second[c]
            result[row, 3 + c] += inverse * steps[row, c] if euclidean else turned
        length = math.sqrt(result[row, 3] ** 2 + result[row, 4] ** 2 + result[row, 5] ** 2)
        for c in range(3):
            result[row, 3 + c] /= length
        result[row, INVERSE_DEPTH] = inverse / length if euclidean else inverse + steps[row, 2]
    return result


@kernel
def sighting_rows(
    poses: Matrix, table: Matrix, centre: Vector, cameras: Indices, landmarks: Indices,
    views: Matrix, noise: float, reach: float,
) -> tuple[Vector, Matrix, Vector]:  # fmt: skip
    """Two whitened rows for each sighting: their errors and Jacobian, and its squared error.

    `poses` are flattened to 16. `centre` is the mirror's true centre less that by which the rays
    were made, and `noise` a deviation, both in pixels. The rows are weighed by Cauchy's loss,
    which halves an error of `reach` deviations; the squares are not.
    """
    count = len(cameras)
    errors, slopes, squares = np.empty(2 * count), np.empty((2 * count, WIDTH)), np.empty(count)
    for n in range(count):
        p, k = cameras[n], landmarks[n]
        inverse, euclidean = table[k, INVERSE_DEPTH], table[k, EUCLIDEAN] > 0
        back = table[k, 0] - poses[p, 3], table[k, 1] - poses[p, 7], table[k, 2] - poses[p, 11]
        east, north = table[k, 3] + inverse * back[0], table[k, 4] + inverse * back[1]
        up = table[k, 5] + inverse * back[2]
        shrink = 1 / math.sqrt(east * east + north * north + up * up + 1e-12)
        x = (poses[p, 0] * east + poses[p, 4] * north + poses[p, 8] * up) * shrink
        y = (poses[p, 1] * east + poses[p, 5] * north + poses[p, 9] * up) * shrink
        z = (poses[p, 2] * east + poses[p, 6] * north + poses[p, 10] * up) * shrink
        off = (
            views[n, 3] * x + views[n, 4] * y + views[n, 5] * z,
            views[n, 6] * x + views[n, 7] * y + views[n, 8] * z,
        )
        sigma = noise * views[n, 9]
        square = ((off[0] + centre[0]) ** 2 + (off[1] + centre[1]) ** 2) / sigma**2
        weight = 1 / (sigma * math.sqrt(1 + square / reach**2))
        if views[n, 0] * x + views[n, 1] * y + views[n, 2] * z < 0:
            square, weight = max(square, BEHIND), 0.0
        squares[n] = square
        first, second = _across(table[k, 3], table[k, 4], table[k, 5])
        for r in range(2):
            row = 2 * n + r
            errors[row] = weight * (off[r] + centre[r])
            a = weight * (views[n, 3 + 3 * r] - off[r] * x)
            b = weight * (views[n, 4 + 3 * r] - off[r] * y)
            c = weight * (views[n, 5 + 3 * r] - off[r] * z)
            slopes[row, 3], slopes[row, 4], slopes[row, 5] = (
                b * z - c * y,
                c * x - a * z,
                a * y - b * x,
            )
            a, b, c = a * shrink, b * shrink, c * shrink
            slopes[row, 0], slopes[row, 1], slopes[row, 2] = (
                -inverse * a,
                -inverse * b,
                -inverse * c,
            )
            east = poses[p, 0] * a + poses[p, 1] * b + poses[p, 2] * c
            north = poses[p, 4] * a + poses[p, 5] * b + poses[p, 6] * c
            up = poses[p, 8] * a + poses[p, 9] * b + poses[p, 10] * c
            if euclidean:
                slopes[row, 6], slopes[row, 7] = inverse * east, inverse * north
                slopes[row, 8] = inverse * up
            else:
                slopes[row, 6] = east * first[0] + north * first[1] + up * first[2]
                slopes[row, 7] = east * second[0] + north * second[1] + up * second[2]
                slopes[row, 8] = east * back[0] + north * back[1] + up * back[2]
            slopes[row, OF_CENTRE + r], slopes[row, OF_CENTRE + 1 - r] = weight, 0.0
    return errors, slopes, squares


def rows_of(
    poses: Matrix, table: Matrix, centre: Vector, sightings: Sightings, noise: float, reach: float
) -> tuple[Vector, Matrix, Vector]:
    return sighting_rows(
        poses.reshape(-1, 16), table, centre, sightings.poses, sightings.landmarks,
        sightings.views, noise, reach,
    )  # fmt: skip
