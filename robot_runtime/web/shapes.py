"""Landmarks and tiles in the form that static/scene.js takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

UPPER = [0, 1, 2, 4, 5, 8]  # of a flat 3 by 3
LARGEST = 1e12  # a number beyond this is a fault, and would only upset a drawing


def rounded(values: NDArray[Any], digits: int = 4) -> Any:
    """Lists with that many significant digits, which print short."""
    sizes = np.floor(np.log10(np.maximum(np.abs(values), 1e-12)))
    factors = 10.0 ** np.maximum(digits - 1 - sizes, 0)
    return (np.round(values * factors) / factors).tolist()


def landmark_rows(
    ids: Sequence[int], positions: NDArray[Any], covariances: NDArray[Any]
) -> list[list[Any]]:
    """Those that are not finite are left out."""
    upper = covariances.reshape(-1, 9)[:, UPPER]
    sound = (np.abs(positions) < LARGEST).all(axis=1) & (np.abs(upper) < LARGEST).all(axis=1)
    names = [drawn_id(name) for name, kept in zip(ids, sound.tolist(), strict=True) if kept]
    rows = zip(names, positions[sound].round(3).tolist(), rounded(upper[sound]), strict=True)
    return [[name, *position, *spread] for name, position, spread in rows]


def drawn_id(name: int) -> int | str:
    """JavaScript would round a long one."""
    return name if abs(name) < 2**53 else str(name)


def tile(
    column: int, row: int, size: float, free: NDArray[np.bool_], occupied: NDArray[np.bool_]
) -> dict[str, Any]:
    """`size` is the whole tile's side, in metres."""
    kinds = np.where(occupied, 2, free).ravel()
    starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    runs = 3 * np.diff(starts, append=len(kinds)) + kinds[starts]
    return {"column": column, "row": row, "size": size, "side": len(free), "runs": runs.tolist()}
