"""Follows Harris points round the ring, from picture to picture.

Pyramidal alignment with the last picture finds a point roughly. Its pixel then comes from the
point's first template, under an affine warp, so errors do not add up from frame to frame.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.geometry.arrays import median
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.geometry.two_views import fit_rotation
from robot_runtime.vision.omni_points.body import BodyLearner
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import (
    AFFINE,
    CORRELATION,
    SHIFT,
    VARIANCE,
    VISIBLE,
    Warps,
    align,
    cut,
)
from robot_runtime.vision.omni_points.picture import (
    COLUMNS,
    RingLayout,
    RingPicture,
)
from robot_runtime.vision.omni_points.spacing import choose_corners, clear_of_earlier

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


@dataclass(frozen=True, slots=True, eq=False)
class Tracks:
    """The points of one picture. Ids rise, and a lost id never comes back."""

    ids: Indices
    rays: Matrix  # of unit length, from the viewpoint, in the robot's axes
    variances: Vector  # square radians, along either axis across the ray
    pixels: Matrix
    followed: int  # how many points were found again from the last picture
    last_from_this: Matrix  # the rotation since then, roughly: parallax is taken for noise


class RingTracker:
    """Follows points from picture to picture, and starts new ones where they are few."""

    def __init__(self, layout: RingLayout) -> None:
        self._layout = layout
        self._body = BodyLearner()
        self._tracks = np.zeros(0, TRACK)
        self._last: RingPicture | None = None
        self._last_from_this = np.eye(3)
        self._heading = 0.0
        self._next_id = 0

    def track(self, picture: RingPicture, last_from_this: Matrix | None = None) -> Tracks:
        """`last_from_this` predicts the rotation. The default is the last rotation."""
        if self._last is not None and len(self._tracks):
            predicted = self._last_from_this if last_from_this is None else last_from_this
            self._follow(self._last, picture, predicted)
        self._last = picture
        followed = len(self._tracks)
        self._heading += math.atan2(self._last_from_this[1, 0], self._last_from_this[0, 0])
        if (body := self._body.observe(picture, self._heading)) is not None:
            self._layout.hide(body)
        self._start_tracks(picture)
        return self._report(followed)

    def _follow(self, last: RingPicture, picture: RingPicture, predicted: Matrix) -> None:
        before = self._tracks
        after, found = _search(last, picture, before, predicted, before["parallax"])
        if found.mean() < PARAMETERS.compass_below_share:
            turn = _panorama_rotation(last, picture)
            other, other_found = _search(last, picture, before, turn, 0 * before["ray"])
            if other_found.sum() > found.sum():
                after, found = other, other_found
        if found.sum() < PARAMETERS.min_tracks:
            self._tracks = before[:0]
            self._last_from_this = np.eye(3)
            return

        # Points on the robot would vote for no rotation, so those that have moved are preferred.
        flow = _scene_flow((after["pixel"] - before["pixel"])[found], after["ray"][found])
        moved = found & _has_moved(before)
        voters = moved if flow and moved.sum() >= 2 * PARAMETERS.min_tracks else found
        turn = self._last_from_this = fit_rotation(
            before["ray"][voters], after["ray"][voters], PARAMETERS.rotation_kernel_rad
        )
        after["parallax"] = after["ray"] - before["ray"] @ turn
        if found.mean() < PARAMETERS.retry_below_share:
            lost = np.flatnonzero(~found)
            parallax = _nearest_parallax(after[found], before["ray"][lost] @ turn)
            after[lost], found[lost] = _search(last, picture, before[lost], turn, parallax)
            after["parallax"] = after["ray"] - before["ray"] @ turn
        after["flow"] += flow
        travel = np.hypot(*(after["pixel"] - after["origin"]).T)
        after["origin"][travel > PARAMETERS.stationary_px] = np.nan
        found[found] = clear_of_earlier(after["pixel"][found], PARAMETERS.merge_distance_px)
        self._tracks = after[found]

    def _start_tracks(self, picture: RingPicture) -> None:
        chosen = choose_corners(picture, self._tracks["pixel"].copy())
        if not chosen:
            return
        pixels = picture.refine_corners(picture.corners[chosen])
        identities = _identities(len(chosen))
        new = np.zeros(len(chosen), TRACK)
        new["id"] = -1
        new["pixel"] = new["origin"] = pixels
        new["warp"] = identities
        new["template"] = cut(picture.pyramid[0], pixels, identities, TEMPLATE)
        new["ray"], valid = self._layout.model.rays(pixels)
        if len(self._tracks):
            new["parallax"] = _nearest_parallax(self._tracks, new["ray"])
        self._tracks = np.concatenate([self._tracks, new[valid]])

    def _report(self, followed: int) -> Tracks:
        """Give ids to the tracks that are not suspected of being on the robot."""
        tracks, layout = self._tracks, self._layout
        reported = _has_moved(tracks) | (tracks["flow"] < PARAMETERS.scene_moved_px)
        fresh = np.flatnonzero(reported & (tracks["id"] < 0))
        tracks["id"][~reported] = -1
        tracks["id"][fresh] = self._next_id + np.arange(len(fresh))
        self._next_id += len(fresh)
        order = np.flatnonzero(reported)[np.argsort(tracks["id"][reported])]
        rays = tracks["ray"][order]
        variances = (
            PARAMETERS.min_sigma_px**2 + tracks["variance"][order] + tracks["inherited"][order]
        )
        variances *= (layout.model.ray_jacobians(rays) ** 2).sum(axis=(1, 2)) / 2
        pixels = tracks["pixel"][order] + layout.origin
        return Tracks(tracks["id"][order], rays, variances, pixels, followed, self._last_from_this)


def _search(
    last: RingPicture,
    picture: RingPicture,
    before: NDArray[np.void],
    turn: Matrix,
    parallax: Matrix,
) -> tuple[NDArray[np.void], Flags]:
    """The tracks as they would be in `picture`, and which of them are found there."""
    model = picture.layout.model
    rays = before["ray"] @ turn + parallax
    image_warps = model.pixel_jacobians(rays) @ turn.T @ model.ray_jacobians(before["ray"])
    invertible = np.abs(np.linalg.det(image_warps)) > 0.1
    image_warps[~invertible] = np.eye(2)
    pixels = _align_coarsely(last, picture, before["pixel"], model.pixels(rays)[0], image_warps)

    predicted_warps = image_warps @ before["warp"]
    warps, templates = predicted_warps.copy(), np.ascontiguousarray(before["template"])
    results = align(
        picture.pyramid[0], templates, pixels, warps, AFFINE, PARAMETERS.fine_tolerance_px
    )
    pixels, warps = np.nan_to_num(pixels).clip(-1e4, 1e4), np.nan_to_num(warps).clip(-9, 9)
    after = before.copy()
    after["pixel"], after["warp"] = pixels, warps
    after["ray"], found = model.rays(pixels)
    after["variance"] = PARAMETERS.correlated_pixels * results[:, VARIANCE]

    found &= invertible & (results[:, CORRELATION] > PARAMETERS.min_correlation)
    found &= results[:, VISIBLE] > PARAMETERS.min_visible_share
    found &= after["variance"] + after["inherited"] < PARAMETERS.max_sigma_px**2
    found &= picture.strengths_at(pixels) > PARAMETERS.faded_share * PARAMETERS.min_eigenvalue
    found &= np.abs(warps - predicted_warps).max(axis=(1, 2)) < PARAMETERS.max_warp_change

    stale = _is_stretched(warps) | (results[:, CORRELATION] < PARAMETERS.renewal_correlation)
    renewed = np.flatnonzero(found & stale)
    identities = _identities(len(renewed))
    after["template"][renewed] = cut(picture.pyramid[0], pixels[renewed], identities, TEMPLATE)
    after["warp"][renewed] = identities
    after["inherited"][renewed] += after["variance"][renewed]
    return after, found


def _align_coarsely(
    last: RingPicture, picture: RingPicture, starts: Matrix, pixels: Matrix, warps: Warps
) -> Matrix:
    """Improve the predicted `pixels` down the pyramid, with patches of the last picture."""
    inverses = np.linalg.inv(warps).astype(np.float64)
    identities = _identities(len(warps))
    for level in range(picture.layout.levels, 0, -1):
        scale = 2**level
        patches = cut(last.pyramid[level], starts / scale, inverses, PARAMETERS.coarse_template_px)
        coarse = pixels / scale
        results = align(
            picture.pyramid[level],
            patches,
            coarse,
            identities,
            SHIFT,
            PARAMETERS.coarse_tolerance_px,
        )
        aligned = results[:, [CORRELATION]] > PARAMETERS.min_coarse_correlation
        pixels = np.where(aligned, coarse * scale, pixels)
    return pixels


def _identities(count: int) -> Warps:
    return np.tile(np.eye(2), (count, 1, 1))


def _is_stretched(warps: Warps) -> Flags:
    """By the singular values, which are the scale plus and minus the shear."""
    a, b, c, d = warps.reshape(-1, 4).T
    scale, shear = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
    most = PARAMETERS.renewal_stretch
    return np.asarray((scale + shear > most) | (scale - shear < 1 / most))


def _has_moved(tracks: NDArray[np.void]) -> Flags:
    return np.asarray(np.isnan(tracks["origin"][:, 0]))


def _scene_flow(shifts: Matrix, rays: Matrix) -> float:
    """In pixels: the median over octants, since a passer-by moves only part of the ring."""
    steps = np.hypot(*shifts.T)
    octants = (np.arctan2(*rays[:, :2].T) // (math.tau / 8)).astype(np.int64) % 8
    sums, counts = np.bincount(octants, steps), np.bincount(octants)
    return max(median(sums[counts > 0] / counts[counts > 0]) - PARAMETERS.flow_noise_px, 0.0)


def _nearest_parallax(tracks: NDArray[np.void], rays: Matrix) -> Matrix:
    """The parallax of the track that is nearest to each ray."""
    return np.asarray(tracks["parallax"][(rays @ tracks["ray"].T).argmax(axis=1)])


def _panorama_rotation(last: RingPicture, picture: RingPicture) -> Matrix:
    """The rotation about the vertical at which two panoramas are most alike."""
    spectra = []
    for panorama in (last.panorama, picture.panorama):
        edges = np.nan_to_num(np.roll(panorama, 2, axis=1) - panorama)
        spectra.append(np.fft.rfft(np.tanh(5 * edges)))
    correlation = np.fft.irfft((spectra[0] * spectra[1].conj()).sum(axis=0))
    return rotation_from_vector(np.array([0, 0, correlation.argmax() * math.tau / COLUMNS]))
