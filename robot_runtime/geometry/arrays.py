"""Small things that NumPy lacks, or does slowly, for rows of vectors and of names."""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector

_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


def lengths(vectors: NDArray[np.floating]) -> Vector:
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)), np.float64)


def times(matrices: Matrix, vectors: Matrix) -> Matrix:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def crosses(first: Matrix, second: Matrix) -> Matrix:
    """As `np.cross`, in a third of the time."""
    return np.asarray(
        first.take(_NEXT, -1) * second.take(_LAST, -1)
        - first.take(_LAST, -1) * second.take(_NEXT, -1)
    )


def median(values: Vector) -> float:
    """As `np.median`, in a tenth of the time."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def joined(*records: NDArray[np.void]) -> NDArray[np.void]:
    """As `np.concatenate` for whole arrays of one record type, which that copies field by field."""
    return np.concatenate([each.view(np.uint8) for each in records]).view(records[0].dtype)


def are_among(names: Indices, others: Indices) -> NDArray[np.bool_]:
    """As `np.isin`, in a fifth of the time."""
    ordered = np.sort(others)
    return ordered.searchsorted(names, "left") < ordered.searchsorted(names, "right")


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
