"""Learns where the robot sees itself: edges that stay put in the picture while it turns."""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Canvas, kernel
from robot_runtime.vision.lines.edges import Shorts
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.mirror.headings import RecentHeadings


@kernel
def _find_edges(gradient: Shorts, threshold: float, previous: Canvas, present: Canvas) -> float:
    """Mark the strong pixels. Returns the share of them that were strong last time too."""
    level = np.int16(threshold)
    strong = repeated = 0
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
def _update_mask(present: Canvas, evidence: Canvas, allowed: Canvas, usable: Canvas) -> None:
    """Add `present` to the `evidence`. `usable` becomes the `allowed` cells clear of the mast."""
    columns, margin = present.shape[1], PARAMETERS.mast_margin_columns
    clear = np.empty(columns + 2 * margin, np.uint8)
    for row in range(present.shape[0]):
        now, votes, given, out = present[row], evidence[row], allowed[row], usable[row]
        for i in range(columns):
            votes[i] = min(
                max(np.int16(votes[i] + 2 * now[i]) - 1, 0), PARAMETERS.mast_max_evidence
            )
        for i in range(columns):
            clear[i + margin] = votes[i] < PARAMETERS.mast_masked_evidence
        for i in range(margin):
            clear[i], clear[columns + margin + i] = clear[columns + i], clear[margin + i]
        for i in range(columns):
            out[i] = given[i] & clear[i] & clear[i + margin] & clear[i + 2 * margin]


class MastLearner:
    """Narrows a panorama's usable cells to those that show the world."""

    def __init__(self, allowed: NDArray[np.uint8]) -> None:
        self._allowed, self._usable = allowed, allowed.copy()
        self._evidence = np.zeros_like(allowed)
        self._previous, self._present = np.zeros_like(allowed), np.zeros_like(allowed)
        self._headings = RecentHeadings()

    def observe(self, gradient: Shorts, threshold: float, heading: float) -> NDArray[np.uint8]:
        """The usable cells after this frame."""
        if self._headings.add_if_new(heading):
            repeated = _find_edges(gradient, threshold, self._previous, self._present)
            # Wheels that spin under an unchanged picture must not make the world a mast.
            if repeated < PARAMETERS.mast_max_repeated_share:
                _update_mask(self._present, self._evidence, self._allowed, self._usable)
            self._previous, self._present = self._present, self._previous
        return self._usable
