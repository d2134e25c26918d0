"""Keeps the rows of a stereo pair aligned, as a knock or warmth moves the two cameras.

A row that is off by one pixel biases the disparity of every slanted edge.
"""

import cv2
import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame, track_roughly


class RowAligner:
    """Learns and removes the right picture's vertical offset, which is linear in the column.

    `offset` is the rows by which that picture is lower in its middle, and the extra at its edge.
    """

    def __init__(self) -> None:
        self.offset: Vector = np.zeros(2)
        self._information, self._information_vector = np.zeros((2, 2)), np.zeros(2)
        self._views = self._measured = 0

    def align(self, view: RectifiedPair) -> RectifiedPair:
        starting = self._measured < PARAMETERS.row_first_frames
        if starting or self._views % PARAMETERS.row_period_frames == 0:
            self._measure(self._shifted(view))
        self._views += 1
        return self._shifted(view)

    def _shifted(self, view: RectifiedPair) -> RectifiedPair:
        if not self.offset.any():
            return view
        height, width = view.right.shape
        middle, edge = self.offset
        warp = np.array([[1, 0, 0], [2 * edge / width, 1, middle - edge]])
        flags, border = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
        right = cv2.warpAffine(view.right, warp, (width, height), flags=flags, borderMode=border)
        return RectifiedPair(view.left, np.asarray(right, np.uint8), view.mask)

    def _measure(self, view: RectifiedPair) -> None:
        frame = StereoFrame(view)
        corners = frame.corners(PARAMETERS.row_cells, np.empty((0, 2)))
        if len(corners) < PARAMETERS.row_min_corners:
            return
        self._measured += 1
        starts, rows = frame.in_right(
            corners, track_roughly(view.left, view.right, corners, corners)
        )
        design = np.column_stack([np.ones(len(rows)), 2 * starts[:, 0] / view.left.shape[1] - 1])
        fit = _robust_line(design, rows - starts[:, 1] + design @ self.offset)
        if fit is None:
            return
        information, information_vector = fit
        self._information = PARAMETERS.row_memory * self._information + information
        self._information_vector *= PARAMETERS.row_memory
        self._information_vector += information_vector
        estimate = np.linalg.solve(self._information, self._information_vector).astype(np.float64)
        sigmas = np.sqrt(np.linalg.inv(self._information).diagonal())
        if (
            self.offset.any()
            or (np.abs(estimate) > PARAMETERS.min_row_offset_px + 2 * sigmas).any()
        ):
            self.offset = estimate.clip(-PARAMETERS.max_row_offset_px, PARAMETERS.max_row_offset_px)


def _robust_line(design: Matrix, values: Vector) -> tuple[Matrix, Vector] | None:
    """The normal equations of a line under Tukey's kernel, unless the inliers are too few."""
    if len(values) < PARAMETERS.row_min_corners:
        return None
    line = np.array([np.median(values), 0.0])
    for scale in (8, 4, 2, 2):
        residuals = (values - design @ line) / (scale * PARAMETERS.row_sigma_px)
        weights = np.maximum(1 - residuals**2, 0) ** 2
        weighted = design.T * weights / PARAMETERS.row_sigma_px**2
        information, information_vector = weighted @ design + np.eye(2), weighted @ values
        line = np.linalg.solve(information, information_vector)
    enough = weights.sum() > max(PARAMETERS.row_min_corners / 2, len(values) / 3)
    return (information, information_vector) if enough else None
