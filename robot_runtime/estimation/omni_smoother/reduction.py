"""The normal equations of a few poses, with the landmarks eliminated. They are dense.

The columns are the mirror's centre, and then six for each pose.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.omni_smoother.bundle import REACH, Links, link_rows
from robot_runtime.estimation.omni_smoother.landmarks import (
    OF_CENTRE,
    OF_LANDMARK,
    Sightings,
    prior_rows,
    rows_of,
)
from robot_runtime.geometry.cholesky import factorise, whiten
from robot_runtime.geometry.sim3 import whiteners

POSES = 2  # the first pose's column
SLACK = 1e-6  # keeps a landmark that has lost its sightings solvable


@dataclass(frozen=True, slots=True, eq=False)
class Reduced:
    """The last row and column of `products`, and the last column of `ties`, are the gradient."""

    products: Matrix
    roots: Matrix  # of each landmark's covariance, given the poses: its transpose times itself
    ties: Matrix  # of the landmarks to the columns, times `roots`
    squares: Vector  # of each sighting's error

    def landmark_steps(self, step: Vector) -> Matrix:
        """Those that go with a step in the columns."""
        pulls = (self.ties @ np.append(step, 1.0)).reshape(-1, 1, 3)
        return np.ascontiguousarray(-(pulls @ self.roots)[:, 0])


def reduce(
    poses: Matrix, table: Matrix, centre: Vector, sightings: Sightings, links: Links
) -> Reduced:
    size, count = POSES + 6 * len(poses) + 1, len(table)
    errors, slopes, squares = rows_of(poses, table, centre, sightings, 1.0, REACH)
    prior_errors, prior_slopes = prior_rows(table)
    own = prior_slopes[:, :, None] * prior_slopes[:, None] + SLACK * np.eye(3)
    products, ties = np.zeros((size, size)), np.zeros((3 * count, size))
    ties[:, -1] = (prior_slopes * prior_errors[:, None]).ravel()
    _gather(
        errors, slopes, sightings.poses, sightings.landmarks, products, own.reshape(-1, 3), ties
    )
    if np.isnan(roots := _roots(own)).any():
        raise np.linalg.LinAlgError("a landmark has no covariance")
    ties = (roots @ ties.reshape(count, 3, size)).reshape(-1, size)
    products -= ties.T @ ties
    link_errors, link_slopes, _ = link_rows(poses, links, whiteners(links.covariances))
    rows = np.zeros((len(link_errors), 6, size))
    rows[:, :, -1] = link_errors
    for row, slope, first in zip(rows, link_slopes, POSES + 6 * links.firsts, strict=True):
        row[:, first : first + 12] = slope  # each leads to the next pose
    flat = rows.reshape(-1, size)
    return Reduced(products + flat.T @ flat, roots, ties, squares)


@kernel
def _gather(
    errors: Vector, slopes: Matrix, cameras: Indices, landmarks: Indices, products: Matrix,
    own: Matrix, ties: Matrix,
) -> None:  # fmt: skip
    columns, values = np.empty(9, np.int64), np.empty(9)
    columns[6], columns[7], columns[8] = 0, 1, len(products) - 1
    for row in range(len(errors)):
        for c in range(6):
            columns[c], values[c] = POSES + 6 * cameras[row // 2] + c, slopes[row, c]
        values[6], values[7], values[8] = (
            slopes[row, OF_CENTRE],
            slopes[row, OF_CENTRE + 1],
            errors[row],
        )
        for r in range(9):
            for c in range(9):
                products[columns[r], columns[c]] += values[r] * values[c]
        for r in range(3):
            at, value = 3 * landmarks[row // 2] + r, slopes[row, OF_LANDMARK + r]
            for c in range(9):
                ties[at, columns[c]] += value * values[c]
            for c in range(3):
                own[at, c] += value * slopes[row, OF_LANDMARK + c]


@kernel
def _roots(informations: Stack) -> Stack:
    """As `whiteners`, which calls LAPACK twice for each. NaN where there is none."""
    roots, column = np.full(informations.shape, np.nan), np.empty(3)
    for n in range(len(roots)):
        factor = informations[n].copy()
        for c in range(3 if factorise(factor) else 0):
            for r in range(3):
                column[r] = r == c
            whiten(factor, column)
            for r in range(3):
                roots[n, r, c] = column[r]
    return roots
