"""Finds tracked points again in the next picture.

Pyramidal alignment with the last picture finds a point roughly. Its pixel then comes from the
point's first template, under an affine warp, so errors do not add up from frame to frame.
"""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Stack, Vector, borrowing, kernel
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import (
    AFFINE,
    CORRELATION,
    SHIFT,
    VARIANCE,
    VISIBLE,
    Plane,
    Warps,
    align,
    cut,
    identity_warps,
)
from robot_runtime.vision.omni_points.picture import RingPicture

TEMPLATE = 15  # pixels across, with the border
TRACK = np.dtype(
    [
        ("id", np.int64),  # negative while it is not reported
        ("pixel", np.float64, 2),
        ("ray", np.float64, 3),
        ("parallax", np.float64, 3),  # the ray's last step, less the rotation's part
        ("template", np.float32, (TEMPLATE, TEMPLATE)),
        ("warp", np.float64, (2, 2)),
        ("variance", np.float64),  # square pixels, of the last alignment
        ("inherited", np.float64),  # the sum of the variances at each renewal of the template
        ("origin", np.float64, 2),  # the first pixel, or NaN once the point has left it
        ("flow", np.float64),  # pixels that the scene has moved since the first frame
    ]
)


def search(
    last: RingPicture,
    picture: RingPicture,
    before: NDArray[np.void],
    turn: Matrix,
    parallax: Matrix,
) -> tuple[NDArray[np.void], Flags]:
    """The tracks as they would be in `picture`, and which of them are found there."""
    model = picture.layout.model
    predicted = model.project(before["ray"] @ turn + parallax)
    image_warps = predicted.pixel_jacobians @ turn.T @ model.ray_jacobians(before["ray"])
    inverses, invertible = _inverted(image_warps)
    pixels = _align_coarsely(last, picture, before["pixel"], predicted.pixels, inverses)

    predicted_warps = image_warps @ before["warp"]
    warps, templates = predicted_warps.copy(), np.ascontiguousarray(before["template"])
    results = align(
        picture.pyramid[0], templates, pixels, warps, AFFINE, PARAMETERS.fine_tolerance_px
    )
    inherited = before["inherited"].copy()
    found, stale = _judged(results, pixels, warps, predicted_warps, inherited, picture.strengths)
    after = before.take(np.arange(len(before)))  # `copy` goes field by field
    after["pixel"], after["warp"] = pixels, warps
    after["ray"], valid = model.rays(pixels)
    after["variance"] = PARAMETERS.correlated_pixels * results[:, VARIANCE]
    found &= valid & invertible

    renewed = np.flatnonzero(found & stale)
    identities = identity_warps(len(renewed))
    after["template"][renewed] = cut(picture.pyramid[0], pixels[renewed], identities, TEMPLATE)
    after["warp"][renewed] = identities
    after["inherited"][renewed] += after["variance"][renewed]
    return after, found


def _align_coarsely(
    last: RingPicture, picture: RingPicture, starts: Matrix, pixels: Matrix, last_from_this: Warps
) -> Matrix:
    """Improve the predicted `pixels` down the pyramid, with patches of the last picture."""
    identities, size = identity_warps(len(starts)), PARAMETERS.coarse_template_px
    for level in range(picture.layout.levels, 0, -1):
        scale = 2**level
        patches = cut(last.pyramid[level], starts / scale, last_from_this, size)
        coarse, tolerance = pixels / scale, PARAMETERS.coarse_tolerance_px
        results = align(picture.pyramid[level], patches, coarse, identities, SHIFT, tolerance)
        aligned = results[:, CORRELATION, None] > PARAMETERS.min_coarse_correlation
        pixels = np.where(aligned, coarse * scale, pixels)
    return pixels


@borrowing
def _entries(warps: Stack, n: int) -> tuple[float, float, float, float]:
    return warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1]


@borrowing
def _set_entries(warps: Stack, n: int, entries: tuple[float, float, float, float]) -> None:
    warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1] = entries


@kernel
def _inverted(warps: Warps) -> tuple[Warps, Flags]:
    """The inverses, and which warps have one. The others become the identity."""
    inverses, invertible = np.empty(warps.shape), np.zeros(len(warps), np.bool_)
    for n in range(len(warps)):
        a, b, c, d = _entries(warps, n)
        invertible[n] = abs(a * d - b * c) > 0.1
        if not invertible[n]:
            a, b, c, d = 1.0, 0.0, 0.0, 1.0
            _set_entries(warps, n, (a, b, c, d))
        scale = 1 / (a * d - b * c)
        _set_entries(inverses, n, (scale * d, -scale * b, -scale * c, scale * a))
    return inverses, invertible


@kernel
def _judged(
    results: Matrix, pixels: Matrix, warps: Warps, predicted_warps: Warps, inherited: Vector,
    strengths: Plane,
) -> tuple[Flags, Flags]:  # fmt: skip
    """Which alignments have succeeded, and which need a new template. A pixel that has left the
    picture is set to zero, so that it is finite."""
    found, stale = np.zeros(len(pixels), np.bool_), np.zeros(len(pixels), np.bool_)
    for n in range(len(pixels)):
        column, row = pixels[n, 0] / 2 + 0.5, pixels[n, 1] / 2 + 0.5
        if not (0 <= row < strengths.shape[0] and 0 <= column < strengths.shape[1]):
            pixels[n, 0] = pixels[n, 1] = 0.0
            continue
        correlation = results[n, CORRELATION]
        variance = PARAMETERS.correlated_pixels * results[n, VARIANCE] + inherited[n]
        found[n] = (
            (correlation > PARAMETERS.min_correlation)
            & (results[n, VISIBLE] > PARAMETERS.min_visible_share)
            & (variance < PARAMETERS.max_sigma_px**2)
            & (
                strengths[int(row), int(column)]
                > PARAMETERS.faded_share * PARAMETERS.min_eigenvalue
            )
        )
        for r in range(2):
            for c in range(2):
                found[n] &= (
                    abs(warps[n, r, c] - predicted_warps[n, r, c]) < PARAMETERS.max_warp_change
                )
        # The singular values are the scale plus and minus the shear.
        xx, xy, yx, yy = _entries(warps, n)
        scale, shear = math.hypot(xx + yy, yx - xy) / 2, math.hypot(xx - yy, yx + xy) / 2
        most = PARAMETERS.renewal_stretch
        stretched = (scale + shear > most) | (scale - shear < 1 / most)
        stale[n] = stretched | (correlation < PARAMETERS.renewal_correlation)
    return found, stale
