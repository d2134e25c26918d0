"""Keeps the rows of a stereo pair aligned, as a knock or warmth moves the two cameras.

A row that is off by one pixel biases the disparity of every slanted edge.
"""

import math

import cv2
import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame, track_roughly

_LINE, _CURVED = slice(0, 2), slice(2, 6)  # the terms of `_polynomials`


class RowAligner:
    """Learns and removes the right picture's vertical offset, which is linear in the column.

    `offset` is the rows by which that picture is lower in its middle, and the extra at its edge.
    `epipolar_error` is the RMS of the smooth offset that no such line removes, in pixels.
    """

    def __init__(self) -> None:
        self.offset: Vector = np.zeros(2)
        self._information, self._information_vector = np.zeros((2, 2)), np.zeros(2)
        self._views = self._measured = 0
        self.epipolar_error = 0.0
        self.knocks = 0  # sudden changes of the offset
        self._curved_information, self._curved_vector = np.zeros((4, 4)), np.zeros(4)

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
        design = _polynomials(starts, view.left.shape)
        offsets = rows - starts[:, 1] + design[:, _LINE] @ self.offset
        if fit := _robust_fit(design[:, _LINE], offsets):
            self._update_offset(*fit)
        if fit := _robust_fit(design, offsets):
            self._update_epipolar_error(*fit)

    def _update_offset(self, information: Matrix, information_vector: Vector) -> None:
        change = abs(np.linalg.solve(information, information_vector)[0] - self.offset[0])
        # A line through curved offsets depends on where the corners are.
        if self._information.any() and change > PARAMETERS.row_knock_px + self.epipolar_error:
            self._information[:], self._information_vector[:] = 0.0, 0.0
            self.knocks += 1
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

    def _update_epipolar_error(self, information: Matrix, information_vector: Vector) -> None:
        """Each view's line is marginalised, since a knock changes it."""
        gain = np.linalg.solve(information[_LINE, _LINE], information[_LINE, _CURVED]).T
        self._curved_information *= PARAMETERS.epipolar_memory
        self._curved_information += (information[_CURVED] - gain @ information[_LINE])[:, _CURVED]
        self._curved_vector *= PARAMETERS.epipolar_memory
        self._curved_vector += information_vector[_CURVED] - gain @ information_vector[_LINE]
        covariance = np.linalg.inv(self._curved_information)
        terms = covariance @ self._curved_vector
        # Noise adds its variance to the squares of the terms.
        self.epipolar_error = math.sqrt(max(terms @ terms - covariance.trace(), 0.0))


def _polynomials(pixels: Matrix, shape: tuple[int, ...]) -> Matrix:
    """Legendre's, up to the second degree. The curved ones have an RMS of 1 over the picture."""
    x, y = (2 * pixels / shape[::-1] - 1).T
    squares = [math.sqrt(5) / 2 * (3 * each**2 - 1) for each in (x, y)]
    return np.column_stack([np.ones(len(x)), x, math.sqrt(3) * y, 3 * x * y, *squares])


def _robust_fit(design: Matrix, values: Vector) -> tuple[Matrix, Vector] | None:
    """The normal equations under Tukey's kernel, unless the inliers are too few."""
    if len(values) < PARAMETERS.row_min_corners:
        return None
    prior = np.eye(design.shape[1])
    terms = np.median(values) * prior[0]
    for scale in (8, 4, 2, 2):
        residuals = (values - design @ terms) / (scale * PARAMETERS.row_sigma_px)
        weights = np.maximum(1 - residuals**2, 0) ** 2
        weighted = design.T * weights / PARAMETERS.row_sigma_px**2
        information, information_vector = weighted @ design + prior, weighted @ values
        terms = np.linalg.solve(information, information_vector)
    enough = weights.sum() > max(PARAMETERS.row_min_corners / 2, len(values) / 3)
    return (information, information_vector) if enough else None
