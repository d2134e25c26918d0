"""Follows Harris points round the ring, from picture to picture.

The last picture's pyramid brings a point near. Its place then comes from the patch that it had
when it was first seen, under an affine warp, so errors do not add up from frame to frame.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.geometry.arrays import median
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.geometry.two_views import fit_rotation
from robot_runtime.vision.omni_points.body import BodyLearner
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import (
    AFFINE,
    LIKENESS,
    SEEN,
    SHIFT,
    VARIANCE,
    align,
    cut,
)
from robot_runtime.vision.omni_points.picture import (
    BANDS,
    COLUMNS,
    SECTORS,
    WEAKEST,
    RingLayout,
    RingPicture,
)

WANTED = 110  # tracks; beyond them, only an empty sector gets a new one
MOST_IN_SECTOR = 5
APART, MERGED = 8.0, 3.0  # pixels: from a new point to the others; between two that are one
TEMPLATE, COARSE = 15, 11  # pixels across, with the border
LOST_BELOW, RENEWED_BELOW = 0.82, 0.93  # correlation with the template
STRETCH = 1.25  # of a template, either way, at which it is renewed
FADED = 0.5  # of the weakest new corner
LEAST_SIGMA, WORST_SIGMA = 0.2, 0.9  # pixels
CORRELATED = 8.0  # smoothing makes so many pixels share their noise
# A point that keeps within the first many pixels while the scene moves by the second may be on
# the robot. It is followed, but not reported until it moves.
FIXED, SCENE_MOVED = 0.8, 4.0
JITTER = 0.4  # pixels a frame that noise alone may seem to move a still scene

TRACK = np.dtype(
    [
        ("id", np.int64),  # negative while it is not reported
        ("pixel", np.float64, 2),
        ("ray", np.float64, 3),
        ("parallax", np.float64, 3),  # the ray's last step, less the turn's part
        ("template", np.float32, (TEMPLATE, TEMPLATE)),
        ("warp", np.float64, (2, 2)),
        ("variance", np.float64),  # square pixels, of the last alignment
        ("inherited", np.float64),  # and of those at which the template was renewed
        ("origin", np.float64, 2),  # NaN once it has left its first pixel
        ("flow", np.float64),  # of the scene, since it was first seen
    ]
)


@dataclass(frozen=True, slots=True, eq=False)
class Tracks:
    """The points of one picture. Ids rise, and one that has been absent never comes back."""

    ids: Indices
    rays: Matrix  # of unit length, from the viewpoint, in the robot's axes
    variances: Vector  # square radians, along either axis across the ray
    pixels: Matrix
    followed: int  # how many points were found again from the last picture
    last_from_this: Matrix  # the turn since then, roughly: parallax is taken for noise


class RingTracker:
    def __init__(self, layout: RingLayout) -> None:
        self._layout, self._body = layout, BodyLearner()
        self._tracks = np.zeros(0, TRACK)
        self._last: RingPicture | None = None
        self._turn, self._heading = np.eye(3), 0.0
        self._next_id = 0

    def track(self, picture: RingPicture, last_from_this: Matrix | None = None) -> Tracks:
        """`last_from_this` is a guess at the turn. With none, the last turn is the guess."""
        if self._last is not None and len(self._tracks):
            self._follow(
                self._last, picture, self._turn if last_from_this is None else last_from_this
            )
        followed, self._last = len(self._tracks), picture
        self._heading += math.atan2(self._turn[1, 0], self._turn[0, 0])
        if (body := self._body.look(picture, self._heading)) is not None:
            self._layout.hide(body)
        self._replenish(picture)
        return self._report(followed)

    def _follow(self, last: RingPicture, picture: RingPicture, guess: Matrix) -> None:
        before = self._tracks
        after, found = self._search(last, picture, before, guess, before["parallax"])
        if found.mean() < 0.6:
            other = self._search(last, picture, before, _compass(last, picture), 0 * before["ray"])
            after, found = other if other[1].sum() > found.sum() else (after, found)
        if found.sum() < PARAMETERS.min_tracks:
            self._tracks, self._turn = before[:0], np.eye(3)
            return
        moved = found & np.isnan(before["origin"][:, 0])
        flow = _scene_flow((after["pixel"] - before["pixel"])[found], after["ray"][found])
        voters = moved if flow and moved.sum() >= 2 * PARAMETERS.min_tracks else found
        self._turn = turn = fit_rotation(before["ray"][voters], after["ray"][voters], 0.01)
        after["parallax"] = after["ray"] - before["ray"] @ turn
        if found.mean() < 0.9:  # the rest may have moved as their neighbours did
            missed = np.flatnonzero(~found)
            parallax = _nearest(after[found], before["ray"][missed] @ turn)
            after[missed], found[missed] = self._search(
                last, picture, before[missed], turn, parallax
            )
            after["parallax"] = after["ray"] - before["ray"] @ turn
        after["flow"] += flow
        after["origin"][np.hypot(*(after["pixel"] - after["origin"]).T) > FIXED] = np.nan
        found[found] = _stand_apart(after["pixel"][found], MERGED)  # the older of two stays
        self._tracks = after[found]

    def _search(
        self, last: RingPicture, picture: RingPicture, before: NDArray[np.void], turn: Matrix,
        parallax: Matrix,
    ) -> tuple[NDArray[np.void], Flags]:  # fmt: skip
        """The tracks as they would be in `picture`, and which of them are found there."""
        model, after = self._layout.model, before.copy()
        turned = before["ray"] @ turn
        pixels = model.pixels(turned + parallax)[0]
        spin = (
            model.pixel_jacobians(turned + parallax) @ turn.T @ model.ray_jacobians(before["ray"])
        )
        sound = np.abs(np.linalg.det(spin)) > 0.1
        spin[~sound] = np.eye(2)
        back, plain = np.linalg.inv(spin).astype(np.float64), np.tile(np.eye(2), (len(spin), 1, 1))
        for level in range(self._layout.levels, 0, -1):
            patches = cut(last.pyramid[level], before["pixel"] / 2**level, back, COARSE)
            coarse = pixels / 2**level
            fits = align(picture.pyramid[level], patches, coarse, plain, SHIFT, 0.1)
            pixels = np.where(fits[:, [LIKENESS]] > 0.7, coarse * 2**level, pixels)
        warps, templates = spin @ before["warp"], np.ascontiguousarray(before["template"])
        fits = align(picture.pyramid[0], templates, pixels, warps, AFFINE, 0.03)
        pixels, warps = np.nan_to_num(pixels).clip(-1e4, 1e4), np.nan_to_num(warps).clip(-9, 9)
        after["pixel"], after["warp"] = pixels, warps
        after["ray"], found = model.rays(pixels)
        after["variance"] = CORRELATED * fits[:, VARIANCE]
        found &= sound & (fits[:, LIKENESS] > LOST_BELOW) & (fits[:, SEEN] > 0.85)
        found &= after["variance"] + after["inherited"] < WORST_SIGMA**2
        found &= picture.strengths_at(pixels) > FADED * WEAKEST  # else it may slide along an edge
        found &= np.abs(warps - spin @ before["warp"]).max(axis=(1, 2)) < 0.5
        a, b, c, d = warps.reshape(-1, 4).T
        scale, shear = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
        worn = (scale + shear > STRETCH) | (scale - shear < 1 / STRETCH)
        worn = found & (worn | (fits[:, LIKENESS] < RENEWED_BELOW))
        after["template"][worn] = cut(picture.pyramid[0], pixels[worn], plain[worn], TEMPLATE)
        after["warp"][worn] = np.eye(2)
        after["inherited"][worn] += after["variance"][worn]
        return after, found

    def _replenish(self, picture: RingPicture) -> None:
        """The strongest corner of each empty sector, and then of the emptiest."""
        layout, tracks = self._layout, self._tracks
        counts = np.bincount(layout.sectors(tracks["pixel"]), minlength=SECTORS * BANDS)
        sectors = layout.sectors(picture.corners)
        free = np.flatnonzero(counts[sectors] < (MOST_IN_SECTOR if len(tracks) < WANTED else 1))
        free = free[_are_clear(picture.corners[free], tracks["pixel"].copy(), APART, False)]
        chosen: list[int] = []
        for crowd in range(MOST_IN_SECTOR):
            open_ = free[counts[sectors[free]] <= crowd]
            best = np.sort(open_[np.unique(sectors[open_], return_index=True)[1]])
            best = best[: max(WANTED - len(tracks) - len(chosen), 0)] if crowd else best
            if not len(best):
                continue
            corners = picture.corners[best]
            best = best[_stand_apart(corners, APART)]
            chosen += best.tolist()
            counts[sectors[best]] += 1
            free = free[_are_clear(picture.corners[free], corners, APART, False)]
        if not chosen:
            return
        new = np.zeros(len(chosen), TRACK)
        pixels, plain = (
            picture.apexes(picture.corners[chosen]),
            np.tile(np.eye(2), (len(new), 1, 1)),
        )
        new["id"], new["pixel"], new["origin"], new["warp"] = -1, pixels, pixels, plain
        new["template"] = cut(picture.pyramid[0], pixels, plain, TEMPLATE)
        new["ray"], valid = layout.model.rays(pixels)
        if len(tracks):
            new["parallax"] = _nearest(tracks, new["ray"])
        self._tracks = np.concatenate([tracks, new[valid]])

    def _report(self, followed: int) -> Tracks:
        tracks, layout = self._tracks, self._layout
        shown = np.isnan(tracks["origin"][:, 0]) | (tracks["flow"] < SCENE_MOVED)
        fresh = np.flatnonzero(shown & (tracks["id"] < 0))
        tracks["id"][~shown], tracks["id"][fresh] = -1, self._next_id + np.arange(len(fresh))
        self._next_id += len(fresh)
        order = np.flatnonzero(shown)[np.argsort(tracks["id"][shown])]
        rays = tracks["ray"][order]
        variances = LEAST_SIGMA**2 + tracks["variance"][order] + tracks["inherited"][order]
        variances *= (layout.model.ray_jacobians(rays) ** 2).sum(axis=(1, 2)) / 2
        pixels = tracks["pixel"][order] + layout.origin
        return Tracks(tracks["id"][order], rays, variances, pixels, followed, self._turn)


@kernel
def _are_clear(pixels: Matrix, others: Matrix, gap: float, only_earlier: bool) -> Flags:
    """Which are further than `gap` from all the others."""
    clear = np.empty(len(pixels), np.bool_)
    for n in range(len(pixels)):
        x, y, near = pixels[n, 0], pixels[n, 1], 0
        for other in range(n if only_earlier else len(others)):
            near += (others[other, 0] - x) ** 2 + (others[other, 1] - y) ** 2 <= gap * gap
        clear[n] = near == 0
    return clear


def _stand_apart(pixels: Matrix, gap: float) -> Flags:
    """From all that come before them."""
    return _are_clear(pixels, pixels, gap, True)


def _scene_flow(shifts: Matrix, rays: Matrix) -> float:
    """In pixels. The scene moves all round the ring, and a walker in only a part of it."""
    steps = np.hypot(*shifts.T)
    octants = (np.arctan2(*rays[:, :2].T) // (math.tau / 8)).astype(np.int64) % 8
    sums, counts = np.bincount(octants, steps), np.bincount(octants)
    return max(median(sums[counts > 0] / counts[counts > 0]) - JITTER, 0.0)


def _nearest(tracks: NDArray[np.void], rays: Matrix) -> Matrix:
    """The parallax of the track that is nearest to each ray."""
    return np.asarray(tracks["parallax"][(rays @ tracks["ray"].T).argmax(axis=1)])


def _compass(last: RingPicture, picture: RingPicture) -> Matrix:
    """The turn about the vertical at which two panoramas are most alike."""
    spectra = []
    for panorama in (last.panorama, picture.panorama):
        edges = np.nan_to_num(np.roll(panorama, 2, axis=1) - panorama)
        spectra.append(np.fft.rfft(np.tanh(5 * edges)))
    likeness = np.fft.irfft((spectra[0] * spectra[1].conj()).sum(axis=0))
    return rotation_from_vector(np.array([0, 0, likeness.argmax() * math.tau / COLUMNS]))
