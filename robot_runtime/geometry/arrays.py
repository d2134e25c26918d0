"""Small things that NumPy lacks, or does slowly, for rows of vectors and of names."""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector


def lengths(vectors: NDArray[np.floating]) -> Vector:
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)), np.float64)


def times(matrices: Matrix, vectors: Matrix) -> Matrix:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def ranks_within(groups: Indices) -> Indices:
    """For each row, how many earlier rows are of its group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def one_to_one(costs: Vector, first: Indices, second: Indices) -> Indices:
    """The cheapest pairings that use nothing twice, cheapest first."""
    chosen = np.argsort(costs, kind="stable")
    for names in (first, second):
        chosen = chosen[np.sort(np.unique(names[chosen], return_index=True)[1])]
    return chosen
