"""SIFT points matched between the two pictures of a stereo pair."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.vision.stereo.disparity import DISPARITY, refine_disparities
from robot_runtime.vision.stereo.octaves import Octaves
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.patches import DISSIMILARITY, VARIANCE
from robot_runtime.vision.stereo.rectified import Grey, RectifiedPair
from robot_runtime.vision.stereo.sift_points import points_in

_COLUMN, _ROW, _SIZE = range(3)  # of a point


@dataclass(frozen=True, slots=True, eq=False)
class SiftFeatures:
    """One row for each point that is matched between the two pictures."""

    measurements: Matrix  # column, row, disparity
    patch_variances: Vector  # of the disparity, from its patch's residuals
    descriptors: NDArray[np.float32]  # in the left picture: 128 numbers, 512 long
    found: int  # points in the poorer of the two pictures

    @property
    def variances(self) -> Matrix:
        """Of the measurements. A patch that blurs the disparity blurs the position too."""
        sigmas = np.sqrt(self.patch_variances)[:, None] * PARAMETERS.sift_sigma_gains
        return np.asarray((sigmas + PARAMETERS.sift_min_sigmas_px) ** 2)


class StereoSift:
    """The extractor. Descriptors are upright: a ground robot does not roll."""

    def __init__(self) -> None:
        self._octaves: Octaves | None = None

    def extract(self, view: RectifiedPair) -> SiftFeatures:
        left, right, mask = view.left, view.right, view.mask
        scale = 1
        while left.size > PARAMETERS.large_picture_px:
            left, right = _halved(left), _halved(right)
            scale *= 2
            mask = None if mask is None else mask[::2, ::2].copy()
        if self._octaves is None or self._octaves.shape != left.shape:
            self._octaves = Octaves(left.shape)
        left_points, descriptors = points_in(self._octaves.of(left), mask, PARAMETERS.sift_points)
        right_points, others = points_in(self._octaves.of(right), mask, PARAMETERS.sift_points)
        first, second = match_stereo(left_points, descriptors, right_points, others, left.shape[1])
        pixels = scale * left_points[first, :_SIZE]
        rough = scale * (left_points[first, _COLUMN] - right_points[second, _COLUMN])
        disparities, variances, valid = _refined(view, pixels, rough, scale)
        measurements = np.column_stack([pixels, disparities])[valid]
        found = min(len(left_points), len(right_points))
        return SiftFeatures(measurements, variances[valid], descriptors[first[valid]], found)


def _halved(picture: Grey) -> Grey:
    return np.asarray(cv2.pyrDown(picture), np.uint8)


def _refined(
    view: RectifiedPair, pixels: Matrix, rough: Vector, scale: int
) -> tuple[Vector, Vector, NDArray[np.bool_]]:
    """Two SIFT positions differ by half a pixel of noise; a patch gives a much finer disparity."""
    surfaces = np.column_stack([rough, np.zeros((len(rough), 2))])
    results = refine_disparities(*view.smooth, pixels, surfaces)
    disparities = surfaces[:, DISPARITY]
    valid = results[:, DISSIMILARITY] < PARAMETERS.sift_max_dissimilarity
    valid &= results[:, VARIANCE] < (scale * PARAMETERS.sift_max_sigma_px) ** 2
    valid &= np.abs(disparities - rough) < scale * PARAMETERS.sift_max_correction_px
    valid &= disparities > PARAMETERS.min_disparity_px
    return disparities, results[:, VARIANCE], valid


def match_stereo(
    left: Matrix,
    descriptors: NDArray[np.float32],
    right: Matrix,
    others: NDArray[np.float32],
    width: int,
) -> tuple[Indices, Indices]:
    """Points on one row and of one size, which pass the ratio test in both pictures."""
    first, second = np.nonzero(
        np.abs(left[:, None, _ROW] - right[:, _ROW]) < PARAMETERS.sift_row_tolerance_px
    )
    disparities = left[first, _COLUMN] - right[second, _COLUMN]
    possible = (disparities > -1) & (disparities < PARAMETERS.sift_max_disparity_share * width)
    size_ratios = left[first, _SIZE] / right[second, _SIZE]
    possible &= np.abs(np.log(size_ratios)) < np.log(PARAMETERS.sift_size_ratio)
    first, second = first[possible], second[possible]
    distances = np.linalg.norm(descriptors[first] - others[second], axis=1)
    good = distances < PARAMETERS.sift_max_distance
    for points in (first, second):
        order = np.lexsort((distances, points))
        better, worse = order[:-1], order[1:]
        same_point = points[better] == points[worse]
        ambiguous = distances[better] > PARAMETERS.sift_distance_ratio * distances[worse]
        good[worse[same_point]] = False
        good[better[same_point & ambiguous]] = False
    return first[good], second[good]
