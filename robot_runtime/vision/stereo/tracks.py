"""Features followed through time in the left picture, and matched in the right."""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.vision.stereo.corners import LARGE, find_corners
from robot_runtime.vision.stereo.disparity import (
    refine_disparities,
    search_disparities,
    surroundings,
)
from robot_runtime.vision.stereo.patches import (
    FAILED,
    RADIUS,
    SIDE,
    Templates,
    align,
    cut,
    upright,
)
from robot_runtime.vision.stereo.rectified import Grey, RectifiedPair

TrackedFeatures = NDArray[Any]  # rows of FEATURE
FEATURE = np.dtype(
    [
        ("id", np.int64),
        ("age", np.int64),  # frames since it was found
        ("placement", np.float64, 6),
        ("growth", np.float64),  # its logarithm, since the template was cut
        ("surface", np.float64, 3),
        ("variances", np.float64, 2),  # of the pixel and of the disparity, as the fit shows them
        ("template", np.float32, (SIDE, SIDE)),
    ]
)

ROUNDNESS = 0.08  # about the least ratio of the two eigenvalues of a template
MOST_UNLIKE = 0.2
SHAPE_GIVE = 0.04  # by which a template's shape changes unforeseen between two frames
RENEWED_AT = 1.45  # stretch or shrinkage of a template
FARTHEST = -0.5  # pixels of disparity; the far distance is at zero, give or take
WIDEST_SHARE = 0.16  # of the picture's width that a disparity may be
COARSE_WINDOW, COARSEST_WIDTH = 8, 40  # pixels
STRAYS = 2.5  # pixels between the coarse and the fine position
DEPTH_SPREAD = 0.2  # metres: Herath's bound round a feature
DISPARITY_SPREAD = 0.3  # pixels; far away, less than this is noise whatever its metres
_SPREAD = RADIUS * (RADIUS + 1) / 3  # the mean square of an offset in a window


def measurements_of(features: TrackedFeatures) -> Matrix:
    """Rows of column, row and disparity."""
    return _centres(
        features["placement"].copy(), features["surface"].copy(), features["growth"].copy()
    )


@kernel
def _centres(placements: Matrix, surfaces: Matrix, growths: Vector) -> Matrix:
    """Perspective makes the near side of a slanted window grow more than the far side.

    An affine warp cannot, and so leans to the near side: on a floor, enough to bias the scale.
    """
    results = np.empty((growths.size, 3))
    for index in range(growths.size):
        column, row, a, b, c, d = placements[index]
        disparity, by_column, by_row = surfaces[index]
        share = _SPREAD * -math.expm1(-growths[index]) / max(disparity, 3.0)
        across, down = share * (a * by_column + c * by_row), share * (b * by_column + d * by_row)
        across, down = a * across + b * down, c * across + d * down
        results[index, 0], results[index, 1] = column - across, row - down
        results[index, 2] = disparity - by_column * across - by_row * down
    return results


class StereoFrame:
    """One view, smoothed, with what can be measured in it."""

    def __init__(self, view: RectifiedPair) -> None:
        self.view, (self.left, self.right) = view, view.smooth

    def corners(self, cells: int, taken: Matrix) -> Matrix:
        """Columns and rows, the strongest first. See `find_corners`."""
        return find_corners(self.view.corner_strength, self.left.shape, cells, taken)[:, :2].copy()

    def holds(self, pixels: Matrix) -> NDArray[np.bool_]:
        """Whether there is room for a window round each."""
        half = np.array(self.left.shape[::-1]) / 2
        return np.asarray((np.abs(pixels - half) < half - RADIUS).all(axis=1))

    def disparities(self, pixels: Matrix, both_ways: bool = False) -> Matrix:
        """Whole pixels, or NaN."""
        widest = round(WIDEST_SHARE * self.left.shape[1])
        least = -widest if both_ways else -2
        return search_disparities(self.left, self.right, pixels, least, widest)

    def features_at(self, pixels: Matrix) -> TrackedFeatures:
        """New features, without ids, at those of the pixels that the right eye sees too."""
        features = np.zeros(len(pixels), FEATURE)
        features["placement"], features["template"] = upright(pixels), cut(self.left, pixels)
        features = features[_are_corners(features["template"])]
        features["surface"][:, 0] = self.disparities(features["placement"][:, :2].copy())
        matched = self.match(features)
        features["variances"][:, 0] = features["variances"][:, 1]  # until it has been tracked
        return np.asarray(features[matched])

    def align(self, features: TrackedFeatures, give: float) -> Matrix:
        """Align the templates from where they lie. Returns their dissimilarities."""
        placements = features["placement"].copy()
        fits = align(self.left, features["template"].copy(), placements, give)
        sound = np.isfinite(placements).all(axis=1)
        features["placement"][sound], features["variances"][:, 0] = placements[sound], fits[:, 1]
        return np.where(sound, fits[:, 0], FAILED)

    def match(self, features: TrackedFeatures) -> NDArray[np.bool_]:
        """Refine the surfaces, and tell which are sound."""
        pixels, surfaces = features["placement"][:, :2].copy(), features["surface"].copy()
        fits = refine_disparities(self.left, self.right, pixels, surfaces)
        features["surface"], features["variances"][:, 1] = surfaces, fits[:, 1]
        sound = (fits[:, 0] < MOST_UNLIKE) & (surfaces[:, 0] > FARTHEST)
        if (seen := self.view.mask) is not None:
            columns, rows = pixels[sound].astype(np.int64).T
            sound[sound] = seen[rows, columns] > 0
        return np.asarray(sound)

    def in_right(self, pixels: Matrix, guesses: Matrix) -> tuple[Matrix, Vector]:
        """The pixels that the right eye sees near these guesses, on any row, and those rows."""
        templates, placements = cut(self.left, pixels), upright(guesses)
        found = align(self.right, templates, placements, SHAPE_GIVE)[:, 0] < MOST_UNLIKE
        found &= _are_corners(templates)
        return pixels[found], placements[found, 1]

    def on_one_surface(
        self, features: TrackedFeatures, disparity_at_a_metre: float
    ) -> NDArray[np.bool_]:
        """Herath's filter. Where a near edge crosses a far one, the corner is no fixed point."""
        own = features["surface"][:, :1]
        around = surroundings(self.left, self.right, measurements_of(features))
        around = np.where(np.isnan(around), own, around)
        depths = disparity_at_a_metre / np.maximum(around, 0.01)
        return np.asarray((depths.std(1) < DEPTH_SPREAD) | (around.std(1) < DISPARITY_SPREAD))


class StereoTracker:
    """Pyramidal KLT finds each feature roughly, and its template, warped, then exactly.

    The template is the first view of the feature, so the position does not creep.
    """

    def __init__(self) -> None:
        self.features: TrackedFeatures = np.zeros(0, FEATURE)
        self.next_id = 0
        self._previous: Grey | None = None

    def follow(self, eyes: StereoFrame, guesses: Matrix) -> None:
        """`guesses` has each feature's expected column, row and growth; NaN if out of sight."""
        picture, shrunk = eyes.view.left, 1 + (eyes.left.size > LARGE)
        picture = np.asarray(cv2.pyrDown(picture), np.uint8) if shrunk > 1 else picture
        previous, self._previous = self._previous, picture
        height, width = eyes.left.shape
        near = (np.abs(guesses[:, :2] - (width / 2, height / 2)) < (width, height)).all(axis=1)
        features, guesses = self.features[near], guesses[near]
        self.features = features
        if previous is None or not len(features):
            return
        ends = guesses[:, :2]
        rough = track_roughly(
            previous, picture, features["placement"][:, :2] / shrunk, ends / shrunk
        )
        growth = guesses[:, 2:].clip(0.5, 2.0)
        features["placement"][:, 2:] *= growth
        features["surface"][:, :1] *= growth
        features["growth"] += np.log(growth[:, 0])
        features["age"] += 1
        spare = features.copy()
        kept = _settle(eyes, features, shrunk * rough)
        # A coarse level is easily dragged off by a neighbour, where the guess itself may be good.
        retried = ~kept & (np.abs(shrunk * rough - ends).max(axis=1) > 1) & eyes.holds(ends)
        if retried.any():
            spare = spare[retried]
            kept[retried], features[retried] = _settle(eyes, spare, ends[retried]), spare
        self.features = features = features[kept]
        shapes = features["placement"][:, 2:].reshape(-1, 2, 2)
        stretches = np.abs(np.log(np.maximum(np.linalg.norm(shapes, axis=1), 1e-9))).max(
            1, initial=0
        )
        if (worn := stretches > np.log(RENEWED_AT)).any():
            measurements = measurements_of(features[worn])
            pixels, features["surface"][worn, 0] = measurements[:, :2].copy(), measurements[:, 2]
            features["growth"][worn] = 0.0
            features["placement"][worn] = upright(pixels)
            features["template"][worn] = cut(eyes.left, pixels)

    def add(self, features: TrackedFeatures) -> Indices:
        """Follow these too, from the view that was last followed into. Returns their ids."""
        ids = features["id"] = self.next_id + np.arange(len(features))
        self.next_id += len(features)
        self.features = np.concatenate([self.features, features])
        return ids

    def keep(self, chosen: NDArray[np.bool_]) -> None:
        self.features = self.features[chosen]


def track_roughly(previous: Grey, picture: Grey, starts: Matrix, guesses: Matrix) -> Matrix:
    ends, found, _ = cv2.calcOpticalFlowPyrLK(
        previous, picture, starts.astype(np.float32), guesses.astype(np.float32),
        winSize=(COARSE_WINDOW, COARSE_WINDOW),
        maxLevel=max(int(np.log2(picture.shape[1] / COARSEST_WIDTH)), 1),
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.1),
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )  # fmt: skip
    return np.where(found > 0, ends, guesses)


def _are_corners(templates: Templates) -> NDArray[np.bool_]:
    """A template that is ruled by one edge would slide along it."""
    across = (templates[:, 1:-1, 2:] - templates[:, 1:-1, :-2]).reshape(-1, (SIDE - 2) ** 2)
    down = (templates[:, 2:, 1:-1] - templates[:, :-2, 1:-1]).reshape(across.shape)
    xx, xy, yy = (
        np.einsum("ij,ij->i", *pair) for pair in ((across,) * 2, (across, down), (down,) * 2)
    )
    return np.asarray(xx * yy - xy**2 > ROUNDNESS * (xx + yy) ** 2)


def _settle(eyes: StereoFrame, features: TrackedFeatures, starts: Matrix) -> NDArray[np.bool_]:
    features["placement"][:, :2] = starts
    kept = eyes.align(features, SHAPE_GIVE) < MOST_UNLIKE
    kept &= np.abs(features["placement"][:, :2] - starts).max(axis=1, initial=0) < STRAYS
    return np.asarray(kept & eyes.match(features))
