"""Follows Harris points round the ring, from picture to picture."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.geometry.arrays import joined, median
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.rotation_fit import fit_rotation
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.vision.omni_points.body import BodyLearner
from robot_runtime.vision.omni_points.harris import refine_corners
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import (
    cut,
    identity_warps,
)
from robot_runtime.vision.omni_points.picture import (
    COLUMNS,
    RingLayout,
    RingPicture,
)
from robot_runtime.vision.omni_points.search import TEMPLATE, TRACK, search
from robot_runtime.vision.omni_points.spacing import choose_corners, clear_of_earlier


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
        self._body = BodyLearner(layout)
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
        after, found = search(last, picture, before, predicted, before["parallax"])
        if found.mean() < PARAMETERS.compass_below_share:
            turn = _panorama_rotation(last, picture)
            other, other_found = search(last, picture, before, turn, 0 * before["ray"])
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
            parallax = _nearest_parallax(after.compress(found), before["ray"][lost] @ turn)
            after[lost], found[lost] = search(last, picture, before.take(lost), turn, parallax)
            after["parallax"] = after["ray"] - before["ray"] @ turn
        after["flow"] += flow
        travel = np.hypot(*(after["pixel"] - after["origin"]).T)
        after["origin"][travel > PARAMETERS.stationary_px] = np.nan
        found[found] = clear_of_earlier(after["pixel"][found], PARAMETERS.merge_distance_px)
        self._tracks = after.compress(found)

    def _start_tracks(self, picture: RingPicture) -> None:
        corners = choose_corners(picture, self._tracks["pixel"].copy())
        if not len(corners):
            return
        pixels = refine_corners(picture.smooth, corners)
        identities = identity_warps(len(corners))
        new = np.zeros(len(corners), TRACK)
        new["id"] = -1
        new["pixel"] = new["origin"] = pixels
        new["warp"] = identities
        new["template"] = cut(picture.pyramid[0], pixels, identities, TEMPLATE)
        new["ray"], valid = self._layout.model.rays(pixels)
        if len(self._tracks):
            new["parallax"] = _nearest_parallax(self._tracks, new["ray"])
        self._tracks = joined(self._tracks, new.compress(valid))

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


def _has_moved(tracks: NDArray[np.void]) -> Flags:
    return np.asarray(np.isnan(tracks["origin"][:, 0]))


def _scene_flow(shifts: Matrix, rays: Matrix) -> float:
    """In pixels: the median over octants, since a passer-by moves only part of the ring."""
    steps = np.hypot(*shifts.T)
    octants = (np.arctan2(rays[:, 0], rays[:, 1]) * (8 / math.tau) + 8).astype(np.int64) % 8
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
