"""The moments at which every camera saw the whole board, and why the others are left out."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from robot_runtime.calibration.boards.board import Board, Grey, find_corners
from robot_runtime.configuration.cameras.models import Floats, Size
from robot_runtime.errors import InputError
from robot_runtime.recording.pictures import read_picture

Shot = tuple[Path, ...]  # one picture for each camera
Finder = Callable[[Grey, Board], Floats | None]
Progress = Callable[[Sequence[Shot]], Iterable[Shot]]

FEWEST_VIEWS = 3
NO_BOARD = "the whole board is not found"


@dataclass(eq=False)
class Views:
    """The corners of each usable shot. Pictures are read again when needed, to save memory."""

    board: Board
    corners: dict[Shot, list[Floats]] = field(default_factory=dict)  # camera by camera
    sizes: dict[Shot, tuple[Size, ...]] = field(default_factory=dict)
    skipped: dict[Shot, str] = field(default_factory=dict)

    def search(
        self, shots: Sequence[Shot], finders: Sequence[Finder], progress: Progress = iter
    ) -> None:
        seen: set[bytes] = set()
        for shot in progress(shots):
            try:
                pictures = [read_picture(path) for path in shot]
            except InputError:
                self.skipped[shot] = "it cannot be read as a picture"
                continue
            # A copy would count as a view, and make the result look surer than it is.
            digest = hashlib.sha256(b"".join(each.tobytes() for each in pictures)).digest()
            if digest in seen:
                self.skipped[shot] = "it repeats another picture"
                continue
            seen.add(digest)
            self.sizes[shot] = tuple((each.shape[1], each.shape[0]) for each in pictures)
            found: list[Floats] = []
            for picture, finder in zip(pictures, finders, strict=True):
                if (corners := finder(picture, self.board)) is None:
                    self.skipped[shot] = NO_BOARD
                    break
                found.append(corners)
            else:
                self.corners[shot] = found
                self.skipped.pop(shot, None)
        for shot in [shot for shot in self.corners if self.sizes[shot] != self.size]:
            self.drop(shot, "its size is not that of the others")

    @property
    def size(self) -> tuple[Size, ...]:
        """Each camera's picture size."""
        return Counter(self.sizes[shot] for shot in self.corners or self.sizes).most_common(1)[0][0]

    @property
    def shots(self) -> list[Shot]:
        return list(self.corners)

    def of(self, camera: int) -> Floats:
        """Views by corners by 2."""
        return np.array([found[camera] for found in self.corners.values()])

    def drop(self, shot: Shot, reason: str) -> None:
        del self.corners[shot]
        self.skipped[shot] = reason

    def require_enough(self) -> None:
        if len(self.corners) >= FEWEST_VIEWS:
            return
        if not self.sizes:
            raise InputError("none of the files is a picture. Give PNG or JPEG files.")
        hint = "Take 10 or more, with the whole board sharp and in a different place in each"
        if not self.corners:
            hint = self._other_count() or "--board counts inner corners, where four squares meet"
        reasons = "".join(f"; in {n}, {why}" for why, n in Counter(self.skipped.values()).items())
        raise InputError(
            f"{len(self.corners)} views of a {self.board} board are of use, and {FEWEST_VIEWS} are "
            f"needed{reasons}. {hint}."
        )

    def _other_count(self) -> str | None:
        """A hint, if the user has counted squares in place of inner corners."""
        inner = replace(self.board, columns=self.board.columns - 1, rows=self.board.rows - 1)
        pictures = (read_picture(shot[0]) for shot in list(self.sizes)[:3])
        if min(inner.columns, inner.rows) >= 3 and any(
            find_corners(picture, inner, thorough=False) is not None for picture in pictures
        ):
            return f"Count the inner corners, and not the squares: --board {inner}"
        return None
