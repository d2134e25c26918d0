"""Keeps the rows of a stereo pair level with each other, as a knock or the warmth moves the eyes.

A row that is off by one pixel biases the disparity of every slanted edge.
"""

import cv2
import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame, track_roughly

CELLS, FEWEST = 150, 20
FIRST_VIEWS, EVERY = 4, 20  # that are measured
LEAST, MOST = 0.2, 6.0  # pixels of offset that are corrected
SCATTER = 0.3  # pixels, of a sound match's row


class RowAligner:
    """`offset`: how much lower the right picture is in its middle, and still more at its edge."""

    def __init__(self) -> None:
        self.offset: Vector = np.zeros(2)
        self._information, self._pull = np.zeros((2, 2)), np.zeros(2)
        self._views = self._measured = 0

    def align(self, view: RectifiedPair) -> RectifiedPair:
        if self._measured < FIRST_VIEWS or self._views % EVERY == 0:
            self._measure(self._shifted(view))
        self._views += 1
        return self._shifted(view)

    def _shifted(self, view: RectifiedPair) -> RectifiedPair:
        if not self.offset.any():
            return view
        (height, width), (middle, edge) = view.right.shape, self.offset
        warp = np.array([[1, 0, 0], [2 * edge / width, 1, middle - edge]])
        flags, border = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
        right = cv2.warpAffine(view.right, warp, (width, height), flags=flags, borderMode=border)
        return RectifiedPair(view.left, np.asarray(right, np.uint8), view.mask)

    def _measure(self, view: RectifiedPair) -> None:
        eyes = StereoFrame(view)
        corners = eyes.corners(CELLS, np.empty((0, 2)))
        if len(corners) < FEWEST:
            return
        self._measured += 1
        starts, rows = eyes.in_right(
            corners, track_roughly(view.left, view.right, corners, corners)
        )
        design = np.column_stack([np.ones(len(rows)), 2 * starts[:, 0] / view.left.shape[1] - 1])
        fit = _robust_line(design, rows - starts[:, 1] + design @ self.offset)
        if fit is None:
            return
        self._information, self._pull = 0.9 * self._information + fit[0], 0.9 * self._pull + fit[1]
        estimate = np.linalg.solve(self._information, self._pull).astype(np.float64)
        sigmas = np.sqrt(np.linalg.inv(self._information).diagonal())
        if self.offset.any() or (np.abs(estimate) > LEAST + 2 * sigmas).any():
            self.offset = estimate.clip(-MOST, MOST)


def _robust_line(design: Matrix, values: Vector) -> tuple[Matrix, Vector] | None:
    """The normal equations of the values near the line, unless they are too few."""
    if len(values) < FEWEST:
        return None
    line = np.array([np.median(values), 0.0])
    for reach in (8, 4, 2, 2):
        weights = np.maximum(1 - ((values - design @ line) / (reach * SCATTER)) ** 2, 0) ** 2
        weighted = design.T * weights / SCATTER**2
        information, pull = weighted @ design + np.eye(2), weighted @ values
        line = np.linalg.solve(information, pull)
    return (information, pull) if weights.sum() > max(FEWEST / 2, len(values) / 3) else None
