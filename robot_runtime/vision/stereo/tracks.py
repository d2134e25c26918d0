"""Features followed through time in the left picture, and matched in the right."""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.vision.stereo.corners import find_corners, search_scale
from robot_runtime.vision.stereo.disparity import (
    DISPARITY,
    refine_disparities,
    search_disparities,
    surroundings,
)
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.patches import (
    DISSIMILARITY,
    FAILED,
    PIXEL,
    RADIUS,
    SIDE,
    VARIANCE,
    WARP,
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
        ("placement", np.float64, 6),  # see `patches`
        ("growth", np.float64),  # the logarithm of the scale change since the template was cut
        ("surface", np.float64, 3),  # see `disparity`
        ("variances", np.float64, 2),  # from the alignment's residuals
        ("template", np.float32, (SIDE, SIDE)),
    ]
)

OF_PIXEL, OF_DISPARITY = range(2)  # a feature's `variances`
_MEAN_SQUARE_OFFSET = RADIUS * (RADIUS + 1) / 3  # in a window


def measurements_of(features: TrackedFeatures) -> Matrix:
    """Rows of column, row and disparity."""
    return _centres(
        features["placement"].copy(), features["surface"].copy(), features["growth"].copy()
    )


@kernel
def _centres(placements: Matrix, surfaces: Matrix, growths: Vector) -> Matrix:
    """The windows' centres, corrected for perspective.

    The near side of a slanted window grows more than the far side. An affine warp cannot follow
    that, and shifts towards the near side: on a floor, enough to bias the scale.
    """
    results = np.empty((growths.size, 3))
    for index in range(growths.size):
        column, row, a, b, c, d = placements[index]
        disparity, by_column, by_row = surfaces[index]
        share = _MEAN_SQUARE_OFFSET * -math.expm1(-growths[index]) / max(disparity, 3.0)
        across, down = share * (a * by_column + c * by_row), share * (b * by_column + d * by_row)
        across, down = a * across + b * down, c * across + d * down
        results[index, 0], results[index, 1] = column - across, row - down
        results[index, 2] = disparity - by_column * across - by_row * down
    return results


class StereoFrame:
    """A rectified pair, smoothed, and the measurements that can be made in it."""

    def __init__(self, view: RectifiedPair) -> None:
        self.view = view
        self.left, self.right = view.smooth

    def corners(self, cells: int, taken: Matrix) -> Matrix:
        """Columns and rows, the strongest first. See `find_corners`."""
        return find_corners(self.view.corner_strength, self.left.shape, cells, taken)[:, :2].copy()

    def holds(self, pixels: Matrix) -> NDArray[np.bool_]:
        """Whether there is room for a window round each pixel."""
        half = np.array(self.left.shape[::-1]) / 2
        return np.asarray((np.abs(pixels - half) < half - RADIUS).all(axis=1))

    def disparities(self, pixels: Matrix, both_ways: bool = False) -> Matrix:
        """In whole pixels, or NaN. `both_ways` also searches the negative ones."""
        widest = round(PARAMETERS.max_disparity_share * self.left.shape[1])
        least = -widest if both_ways else -2
        return search_disparities(self.left, self.right, pixels, least, widest)

    def features_at(self, pixels: Matrix) -> TrackedFeatures:
        """New features, without ids, at those of the pixels that match in the right picture."""
        features = np.zeros(len(pixels), FEATURE)
        features["placement"] = upright(pixels)
        features["template"] = cut(self.left, pixels)
        features = features[_are_corners(features["template"])]
        features["surface"][:, DISPARITY] = self.disparities(features["placement"][:, PIXEL].copy())
        matched = self.match(features)
        # Until a feature has been tracked, its pixel is taken to be as precise as its disparity.
        features["variances"][:, OF_PIXEL] = features["variances"][:, OF_DISPARITY]
        return np.asarray(features[matched])

    def align(self, features: TrackedFeatures, warp_sigma: float) -> Matrix:
        """Improve the features' placements. Returns their dissimilarities."""
        placements = features["placement"].copy()
        results = align(self.left, features["template"].copy(), placements, warp_sigma)
        valid = np.isfinite(placements).all(axis=1)
        features["placement"][valid] = placements[valid]
        features["variances"][:, OF_PIXEL] = results[:, VARIANCE]
        return np.where(valid, results[:, DISSIMILARITY], FAILED)

    def match(self, features: TrackedFeatures) -> NDArray[np.bool_]:
        """Refine the features' disparities. Returns which of them are valid."""
        pixels, surfaces = features["placement"][:, PIXEL].copy(), features["surface"].copy()
        results = refine_disparities(self.left, self.right, pixels, surfaces)
        features["surface"] = surfaces
        features["variances"][:, OF_DISPARITY] = results[:, VARIANCE]
        valid = results[:, DISSIMILARITY] < PARAMETERS.max_track_dissimilarity
        valid &= surfaces[:, DISPARITY] > PARAMETERS.min_disparity_px
        if (mask := self.view.mask) is not None:
            columns, rows = pixels[valid].astype(np.int64).T
            valid[valid] = mask[rows, columns] > 0
        return np.asarray(valid)

    def in_right(self, pixels: Matrix, guesses: Matrix) -> tuple[Matrix, Vector]:
        """The pixels that match near their `guesses` in the right picture, and their rows there."""
        templates, placements = cut(self.left, pixels), upright(guesses)
        results = align(self.right, templates, placements, PARAMETERS.warp_sigma)
        found = results[:, DISSIMILARITY] < PARAMETERS.max_track_dissimilarity
        found &= _are_corners(templates)
        return pixels[found], placements[found, 1]

    def on_one_surface(
        self, features: TrackedFeatures, disparity_at_a_metre: float
    ) -> NDArray[np.bool_]:
        """Herath's filter. Where a near edge crosses a far one, the corner is no fixed point."""
        own = features["surface"][:, [DISPARITY]]
        around = surroundings(self.left, self.right, measurements_of(features))
        around = np.where(np.isnan(around), own, around)
        depths = disparity_at_a_metre / np.maximum(around, 0.01)
        flat = depths.std(1) < PARAMETERS.max_depth_deviation_m
        return np.asarray(flat | (around.std(1) < PARAMETERS.noise_disparity_px))


class StereoTracker:
    """Tracks features: roughly by pyramidal KLT, and then exactly by their warped templates.

    The template is the first view of the feature, so the position does not drift.
    """

    def __init__(self) -> None:
        self.features: TrackedFeatures = np.zeros(0, FEATURE)
        self.next_id = 0
        self._previous: Grey | None = None

    def follow(self, frame: StereoFrame, guesses: Matrix) -> None:
        """`guesses` has each feature's predicted column, row and scale change; NaN if behind."""
        scale = search_scale(frame.left)
        picture = frame.view.left
        if scale > 1:
            picture = np.asarray(cv2.pyrDown(picture), np.uint8)
        previous, self._previous = self._previous, picture
        height, width = frame.left.shape
        near = (np.abs(guesses[:, PIXEL] - (width / 2, height / 2)) < (width, height)).all(axis=1)
        self.features = features = self.features[near]
        if previous is None or not len(features):
            return
        predicted, growth = guesses[near, PIXEL], guesses[near, 2:].clip(0.5, 2.0)
        starts = features["placement"][:, PIXEL]
        rough = scale * track_roughly(previous, picture, starts / scale, predicted / scale)
        features["placement"][:, WARP] *= growth
        features["surface"][:, DISPARITY] *= growth[:, 0]
        features["growth"] += np.log(growth[:, 0])
        features["age"] += 1
        spare = features.copy()
        kept = _refine(frame, features, rough)
        # A coarse level is easily dragged off by a neighbour, where the prediction may be good.
        retried = ~kept & (np.abs(rough - predicted).max(axis=1) > 1) & frame.holds(predicted)
        if retried.any():
            spare = spare[retried]
            kept[retried] = _refine(frame, spare, predicted[retried])
            features[retried] = spare
        self.features = features[kept]
        _renew_templates(frame, self.features)

    def add(self, features: TrackedFeatures) -> Indices:
        """Start to track these features of the newest frame. Returns their ids."""
        ids = features["id"] = self.next_id + np.arange(len(features))
        self.next_id += len(features)
        self.features = np.concatenate([self.features, features])
        return ids

    def keep(self, chosen: NDArray[np.bool_]) -> None:
        self.features = self.features[chosen]


def track_roughly(previous: Grey, picture: Grey, starts: Matrix, guesses: Matrix) -> Matrix:
    """OpenCV's pyramidal KLT. A point that it loses keeps its guess."""
    ends, found, _ = cv2.calcOpticalFlowPyrLK(
        previous,
        picture,
        starts.astype(np.float32),
        guesses.astype(np.float32),
        winSize=(PARAMETERS.coarse_window_px, PARAMETERS.coarse_window_px),
        maxLevel=max(int(np.log2(picture.shape[1] / PARAMETERS.coarsest_width_px)), 1),
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.1),
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.where(found > 0, ends, guesses)


def _are_corners(templates: Templates) -> NDArray[np.bool_]:
    """A template that is dominated by one edge would slide along the edge."""
    across = (templates[:, 1:-1, 2:] - templates[:, 1:-1, :-2]).reshape(-1, (SIDE - 2) ** 2)
    down = (templates[:, 2:, 1:-1] - templates[:, :-2, 1:-1]).reshape(across.shape)
    xx, xy, yy = (
        np.einsum("ij,ij->i", *pair) for pair in ((across,) * 2, (across, down), (down,) * 2)
    )
    return np.asarray(xx * yy - xy**2 > PARAMETERS.min_roundness * (xx + yy) ** 2)


def _refine(frame: StereoFrame, features: TrackedFeatures, starts: Matrix) -> NDArray[np.bool_]:
    """Align the features from `starts`, in both pictures. Returns which of them are found."""
    features["placement"][:, PIXEL] = starts
    kept = frame.align(features, PARAMETERS.warp_sigma) < PARAMETERS.max_track_dissimilarity
    corrections = np.abs(features["placement"][:, PIXEL] - starts).max(axis=1, initial=0)
    return np.asarray(kept & (corrections < PARAMETERS.max_correction_px) & frame.match(features))


def _renew_templates(frame: StereoFrame, features: TrackedFeatures) -> None:
    """Cut afresh the templates whose warps have stretched too far."""
    lengths = np.linalg.norm(features["placement"][:, WARP].reshape(-1, 2, 2), axis=1)
    stretches = np.abs(np.log(np.maximum(lengths, 1e-9))).max(1, initial=0)
    stale = stretches > np.log(PARAMETERS.renewal_stretch)
    if stale.any():
        measurements = measurements_of(features[stale])
        pixels = measurements[:, PIXEL].copy()
        features["surface"][stale, DISPARITY] = measurements[:, 2]
        features["growth"][stale] = 0.0
        features["placement"][stale] = upright(pixels)
        features["template"][stale] = cut(frame.left, pixels)
