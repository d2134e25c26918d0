"""SIFT points that both eyes see."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.vision.stereo.disparity import refine_disparities
from robot_runtime.vision.stereo.octaves import Octaves
from robot_runtime.vision.stereo.rectified import Grey, RectifiedPair
from robot_runtime.vision.stereo.sift_points import points_in

MOST = 400  # points in one picture: the strongest, so that a dim room gives as many as a bright one
LARGEST = 200_000  # pixels; a larger picture is searched at half its width, or less
ROW_SLACK, SIZE_SLACK = 1.2, 1.4  # between the eyes: pixels, and a ratio
LARGEST_DISPARITY = 0.2  # of the picture's width
ALIKE, CLEARLY = 300.0, 0.8  # a descriptor distance, and its ratio to the next best
MOST_UNLIKE = 0.3  # of the two eyes' patches
LOOSEST, STRAYS = 0.4, 2.0  # pixels: a refined disparity's deviation, and how far it has moved
# A measurement's deviations in pixels: the least, and per pixel of the disparity's own.
SHARPEST, PER_BLUR = np.array([0.07, 0.1, 0.02]), np.array([2.0, 0.6, 1.0])


@dataclass(frozen=True, slots=True, eq=False)
class SiftFeatures:
    """One row for each point that both eyes see."""

    measurements: Matrix  # column, row, disparity
    blurs: Vector  # the disparity's variance, as its patch shows it
    descriptors: NDArray[np.float32]  # of the left eye: 128 numbers, 512 long
    found: int  # points in the poorer of the two pictures

    @property
    def variances(self) -> Matrix:
        """Of the measurements. A patch that blurs the disparity blurs the position too."""
        return np.asarray((SHARPEST + np.sqrt(self.blurs)[:, None] * PER_BLUR) ** 2)


class StereoSift:
    """Descriptors are upright: a ground robot does not roll, and so they tell more apart."""

    def __init__(self) -> None:
        self._octaves: Octaves | None = None

    def extract(self, view: RectifiedPair) -> SiftFeatures:
        left, right, seen, scale = view.left, view.right, view.mask, 1
        while left.size > LARGEST:
            left, right, scale = _halved(left), _halved(right), 2 * scale
            seen = None if seen is None else seen[::2, ::2].copy()
        if self._octaves is None or self._octaves.shape != left.shape:
            self._octaves = Octaves(left.shape)
        ours, descriptors = points_in(self._octaves.of(left), seen, MOST)
        theirs, others = points_in(self._octaves.of(right), seen, MOST)
        first, second = pair_eyes(ours, descriptors, theirs, others, left.shape[1])
        pixels, rough = scale * ours[first, :2], scale * (ours[first, 0] - theirs[second, 0])
        disparities, variances, sound = _refined(view, pixels, rough, scale)
        measurements = np.column_stack([pixels, disparities])[sound]
        found = min(len(ours), len(theirs))
        return SiftFeatures(measurements, variances[sound], descriptors[first[sound]], found)


def _halved(picture: Grey) -> Grey:
    return np.asarray(cv2.pyrDown(picture), np.uint8)


def _refined(
    view: RectifiedPair, pixels: Matrix, rough: Vector, scale: int
) -> tuple[Vector, Vector, NDArray[np.bool_]]:
    """Two SIFT positions differ by half a pixel of noise; a patch gives a much finer disparity."""
    surfaces = np.column_stack([rough, np.zeros((len(rough), 2))])
    fits = refine_disparities(*view.smooth, pixels, surfaces)
    disparities = surfaces[:, 0]
    sound = (fits[:, 0] < MOST_UNLIKE) & (fits[:, 1] < (scale * LOOSEST) ** 2)
    sound &= (np.abs(disparities - rough) < scale * STRAYS) & (disparities > -0.5)
    return disparities, fits[:, 1], sound


def pair_eyes(
    left: Matrix, descriptors: NDArray[np.float32], right: Matrix, others: NDArray[np.float32],
    width: int,
) -> tuple[Indices, Indices]:  # fmt: skip
    """Points on one row and of one size, each of which is clearly the other's best."""
    first, second = np.nonzero(np.abs(left[:, None, 1] - right[:, 1]) < ROW_SLACK)
    disparities = left[first, 0] - right[second, 0]
    possible = (disparities > -1) & (disparities < LARGEST_DISPARITY * width)
    possible &= np.abs(np.log(left[first, 2] / right[second, 2])) < np.log(SIZE_SLACK)
    first, second = first[possible], second[possible]
    distances = np.linalg.norm(descriptors[first] - others[second], axis=1)
    good = distances < ALIKE
    for names in (first, second):
        order = np.lexsort((distances, names))
        rivals = names[order[1:]] == names[order[:-1]]
        good[order[1:][rivals]] = False
        good[order[:-1][rivals & (distances[order[:-1]] > CLEARLY * distances[order[1:]])]] = False
    return first[good], second[good]
