"""The place index: histograms of a panorama's Gaussian derivatives, compared by χ².

Derivatives are taken round the vertical and along it, and counted in bands of elevation. So a
signature changes with the place, but not with the heading.
"""

import cv2
import numpy as np

from robot_runtime.compiled import Indices, Vector, summing_kernel
from robot_runtime.vision.omni_points.patches import Line, Plane

Signature = Line

# These define a signature, which saved maps hold.
SCALES = (1.0, 2.5)  # of the Gaussians, in the panorama's pixels
ORDERS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
BANDS, BINS = 4, 7
LENGTH = len(SCALES) * len(ORDERS) * BANDS * BINS
FAINT, STRONG = 0.006, 0.15  # of a derivative; the bins widen from the first to the second
WRAP = 10  # columns repeated at each end
_STRONGEST = np.float32(np.arcsinh(STRONG / FAINT))


def signature_of(panorama: Plane) -> Signature:
    """The histograms, which sum to 1. NaN in the panorama is left out."""
    finite = np.isfinite(panorama)
    around = [
        cv2.copyMakeBorder(part, 0, 0, WRAP, WRAP, cv2.BORDER_WRAP)
        for part in (np.where(finite, panorama, 0), finite.astype(np.float32))
    ]
    weights = np.array(around[1], np.float32)
    weights[:, :WRAP] = weights[:, -WRAP:] = 0
    counts = []
    for scale in SCALES:
        grey, weight = (cv2.GaussianBlur(part, (0, 0), scale) for part in around)
        smooth = grey / np.maximum(weight, 1e-6)
        for x, y in ORDERS:
            gain = scale ** (x + y) * 2.0 ** (x + y - 4) / FAINT
            derivatives = cv2.Sobel(smooth, cv2.CV_32F, x, y, scale=gain)
            shares = np.asarray(np.arcsinh(derivatives) / _STRONGEST, np.float32)
            counts.append(band_histograms(shares, weights))
    whole = np.concatenate(counts)
    return np.asarray(whole / max(whole.sum(), 1), np.float32)


@summing_kernel
def band_histograms(shares: Plane, weights: Plane) -> Vector:
    """Values from -1 to 1 are interpolated between two bins of their row's band.

    A row is summed once for each bin, which vectorises where a scatter would not.
    """
    counts, one = np.zeros(BANDS * BINS), np.float32(1)
    for r in range(len(shares)):
        for k in range(BINS):
            total = np.float32(0)
            for c in range(shares.shape[1]):
                at = (min(max(shares[r, c], -one), one) + one) * np.float32((BINS - 1.001) / 2)
                total += weights[r, c] * max(one - abs(at - np.float32(k)), np.float32(0))
            counts[r * BANDS // len(shares) * BINS + k] += total
    return counts


@summing_kernel
def chi_square(stored: Plane, signature: Signature) -> Vector:
    """From 0 for the same histograms to 1 for ones that share no bin."""
    distances = np.empty(len(stored))
    for n in range(len(stored)):
        row, total = stored[n], np.float32(0)
        for i in range(signature.size):
            gap = row[i] - signature[i]
            total += gap * gap / (row[i] + signature[i] + np.float32(1e-12))
        distances[n] = total / 2
    return distances


class PlaceIndex:
    """The signatures of places, numbered in the order in which they were added."""

    def __init__(self, signatures: Plane | None = None) -> None:
        empty = np.zeros((0, LENGTH), np.float32)
        self._storage = self.signatures = empty if signatures is None else signatures.copy()

    def __len__(self) -> int:
        return len(self.signatures)

    def add(
        self, signature: Signature, duplicate: float = 0.0, among: Indices | None = None
    ) -> int | None:
        """The new place, or None if a place (of `among`, if given) is nearer than `duplicate`."""
        rivals = self.signatures if among is None else self.signatures[among]
        if duplicate and (chi_square(rivals, signature) < duplicate).any():
            return None
        count = len(self)
        if count == len(self._storage):
            room = np.zeros((count // 2 + 16, LENGTH), np.float32)
            self._storage = np.concatenate([self.signatures, room])
        self._storage[count] = signature
        self.signatures = self._storage[: count + 1]
        return count

    def query(
        self, signature: Signature, most: int, among: Indices | None = None
    ) -> tuple[Indices, Vector]:
        """The most alike places and their distances, nearest first."""
        distances = chi_square(self.signatures, signature)
        places = np.arange(len(distances)) if among is None else among[among < len(distances)]
        if len(places) > most:
            places = places[np.argpartition(distances[places], most)[:most]]
        places = places[np.lexsort((places, distances[places]))]
        return places, distances[places]
