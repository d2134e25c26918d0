"""Learns where the robot sees itself: edges that stay put in the picture while it turns."""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, kernel
from robot_runtime.geometry.se2 import wrap
from robot_runtime.vision.lines.edges import Shorts

TURN_BETWEEN_LOOKS = 0.15  # radians; far more than an edge is wide
HEADINGS_REMEMBERED = 4  # weaving between two headings shows the same far edges again and again
MASKED_FROM = 6  # evidence: one up for a look that has the edge, one down for one that has not
MOST_EVIDENCE = 16  # so that a mast that is taken off is forgotten within two turns' worth
SPREAD = 2  # columns masked on each side, for a mast that shakes


@kernel
def _find_edges(gradient: Shorts, threshold: float, previous: Canvas, present: Canvas) -> float:
    """Mark the strong pixels. Returns the share of them that were strong last time too."""
    level, strong, repeated = np.int16(threshold), 0, 0
    for row in range(present.shape[0]):
        values, before, now = gradient[row], previous[row], present[row]
        for i in range(now.size):
            now[i] = np.int16(abs(values[i + 1])) >= level
        row_strong = row_repeated = np.uint16(0)
        for i in range(now.size):
            row_strong = np.uint16(row_strong + now[i])
            row_repeated = np.uint16(row_repeated + (now[i] & before[i]))
        strong, repeated = strong + int(row_strong), repeated + int(row_repeated)
    return repeated / max(strong, 1)


@kernel
def _weigh(present: Canvas, evidence: Canvas, allowed: Canvas, usable: Canvas) -> None:
    columns = present.shape[1]
    clear = np.empty(columns + 2 * SPREAD, np.uint8)
    for row in range(present.shape[0]):
        now, votes, given, out = present[row], evidence[row], allowed[row], usable[row]
        for i in range(columns):
            votes[i] = min(max(np.int16(votes[i] + 2 * now[i]) - 1, 0), MOST_EVIDENCE)
        for i in range(columns):
            clear[i + SPREAD] = votes[i] < MASKED_FROM
        for i in range(SPREAD):
            clear[i], clear[columns + SPREAD + i] = clear[columns + i], clear[SPREAD + i]
        for i in range(columns):
            out[i] = given[i] & clear[i] & clear[i + SPREAD] & clear[i + 2 * SPREAD]


class MastLearner:
    """Narrows a panorama's usable cells to those that show the world."""

    def __init__(self, allowed: NDArray[np.uint8]) -> None:
        self._allowed, self._usable = allowed, allowed.copy()
        self._evidence = np.zeros_like(allowed)
        self._previous, self._present = np.zeros_like(allowed), np.zeros_like(allowed)
        self._headings: list[float] = []

    def observe(self, gradient: Shorts, threshold: float, heading: float) -> NDArray[np.uint8]:
        """The usable cells after this frame."""
        if all(abs(wrap(heading - earlier)) > TURN_BETWEEN_LOOKS for earlier in self._headings):
            self._headings = [heading, *self._headings][:HEADINGS_REMEMBERED]
            repeated = _find_edges(gradient, threshold, self._previous, self._present)
            # Wheels that spin under an unchanged picture must not make the world a mast.
            if repeated < 0.7:
                _weigh(self._present, self._evidence, self._allowed, self._usable)
            self._previous, self._present = self._present, self._previous
        return self._usable
