"""A chessboard, and its corners in a picture."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from robot_runtime.configuration.cameras.models import Floats
from robot_runtime.errors import InputError

Grey = NDArray[np.uint8]

SEARCHED_SIZE = 1300  # pixels along the longer side; a larger picture is first searched smaller
REACH = 0.55  # of a square: the pattern is symmetric further, but the outer squares may be cut
WIDEST_REACH = 12.0  # pixels; over more, a bend in the board would move the corner
FARTHEST_MOVE = 0.4  # of a square
EVEN_LIGHT = 4e4  # squared: two grey levels of noise, over light that changes by a hundredth


@dataclass(frozen=True, slots=True)
class Board:
    """A chessboard, counted in inner corners, where four squares meet."""

    columns: int
    rows: int
    square: float  # metres

    def __str__(self) -> str:
        return f"{self.columns}x{self.rows}"

    @property
    def points(self) -> Floats:
        """Row after row, about the board's middle."""
        rows, columns = np.indices((self.rows, self.columns)).reshape(2, -1)
        flat = np.column_stack([columns - columns.mean(), rows - rows.mean(), 0.0 * rows])
        return self.square * flat

    @property
    def numberings(self) -> list[NDArray[np.int64]]:
        """Every order in which a search may list the corners: from either end, and either face."""
        grid = np.arange(self.rows * self.columns).reshape(self.rows, self.columns)
        grids = [grid, grid.T] if self.rows == self.columns else [grid]
        return [each[::a, ::b].ravel() for each in grids for a in (1, -1) for b in (1, -1)]


def board_from(text: str, square: float) -> Board:
    """From --board and --square."""
    counts = re.fullmatch(r"\s*(\d{1,2})\s*[x×*,]\s*(\d{1,2})\s*", text.lower())
    if not counts or min(map(int, counts.groups())) < 3:
        raise InputError(
            f"--board {text}: count the inner corners, at least 3 each way, as in 7x6."
        )
    if not 0.001 <= square < 1:
        raise InputError(f"--square {square:g}: give a square's side in metres, such as 0.03.")
    return Board(int(counts[1]), int(counts[2]), square)


def find_corners(picture: Grey, board: Board, thorough: bool = True) -> Floats | None:
    """Every corner as column, row, to a pixel or so. None unless the whole board shows."""
    if min(picture.shape) < 32:
        return None
    pattern = board.columns, board.rows
    for scale, version in _versions(picture, thorough):
        found, corners = cv2.findChessboardCornersSB(
            version, pattern, None, cv2.CALIB_CB_EXHAUSTIVE
        )
        if not found and thorough:
            found, corners = cv2.findChessboardCorners(version, pattern)
        if found:
            return np.asarray((corners.reshape(-1, 2).astype(np.float64) + 0.5) / scale - 0.5)
    return None


def _versions(picture: Grey, thorough: bool) -> Iterator[tuple[float, cv2.typing.MatLike]]:
    """The picture, and then at a size and a contrast that show small or dim squares."""
    scale = min(1.0, SEARCHED_SIZE / max(picture.shape))
    yield scale, cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    if thorough:
        scale = min(2.0, 2 * SEARCHED_SIZE / max(picture.shape))
        larger = cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_CUBIC)
        yield scale, cv2.createCLAHE(3.0, (4, 4)).apply(larger)


def measure_corners(
    picture: Grey, board: Board, found: Floats, project: Callable[[Floats], Floats]
) -> Floats:
    """Each corner is the point about which the board's pattern is symmetric.

    A mirror bends the pattern, so that a search for straight edges is biased. `project` takes
    points of the board to pixels; it gives the bend, but not the answer. A corner that does not
    settle stays where it was `found`.
    """
    points, steps = board.points, board.square * np.eye(3)[:2]
    expected = project(points)
    sides = np.linalg.norm(project(points[:, None] + steps) - expected[:, None], axis=2)
    reach = np.minimum(REACH, WIDEST_REACH / np.maximum(sides, 1e-9))
    grid = np.mgrid[-7:8, -7:8].reshape(2, -1).T / 7
    half = grid[: len(grid) // 2]
    half = half[np.hypot(*half.T) <= 1]
    offsets = (reach[:, None] * half) @ steps
    pairs = project(np.stack([points[:, None] + offsets, points[:, None] - offsets]))
    smooth = cv2.GaussianBlur(picture.astype(np.float32), (0, 0), 0.7)
    planes = smooth, cv2.Sobel(smooth, -1, 1, 0) / 8, cv2.Sobel(smooth, -1, 0, 1) / 8
    weights, farthest = np.exp(-(half**2).sum(axis=1)), FARTHEST_MOVE * sides.mean(axis=1) + 1
    # The search may have slipped to another corner.
    moves = (found - expected) * (np.hypot(*(found - expected).T) < farthest)[:, None]
    start = moves.copy()
    for _ in range(10):
        places = np.moveaxis((pairs + moves[:, None])[..., ::-1], -1, 0)
        grey, across, down = (map_coordinates(p, places, order=1, mode="nearest") for p in planes)
        # Light that grows across the patch would pass for a shift, so it is solved for too.
        light = (grey[0] + grey[1])[..., None] * half
        design = np.dstack([across[0] - across[1], down[0] - down[1], light])
        weighted = (design * weights[:, None]).swapaxes(1, 2)
        normal = weighted @ design + np.diag([1e-6, 1e-6, EVEN_LIGHT, EVEN_LIGHT])
        step = np.linalg.solve(normal, weighted @ (grey[1] - grey[0])[..., None])[:, :2, 0]
        moves += step.clip(-1, 1)
        if np.abs(step).max() < 0.002:
            break
    settled = (np.hypot(*(moves - start).T) < farthest) & (np.abs(step).max(axis=1) < 0.05)
    return np.where(settled[:, None], expected + moves, found)
