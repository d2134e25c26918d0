"""Spreads new points round the ring, away from those that are tracked."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, borrowing, kernel
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.picture import BANDS, SECTORS, RingPicture


def choose_corners(picture: RingPicture, tracked: Matrix) -> Matrix:
    """Of `picture.corners`: the strongest of each empty sector, and then of the emptiest."""
    counts = np.bincount(picture.layout.sectors_at(tracked), minlength=SECTORS * BANDS)
    return spread(picture.corners, picture.layout.sectors_at(picture.corners), tracked, counts)


@borrowing
def _is_clear(pixels: Matrix, row: int, others: Matrix, count: int, gap: float) -> bool:
    """Whether a pixel is further than `gap` from the first `count` others."""
    x, y, near = pixels[row, 0], pixels[row, 1], False
    for other in range(count):  # with no exit, to be vectorised
        near |= (others[other, 0] - x) ** 2 + (others[other, 1] - y) ** 2 <= gap * gap
    return not near


@kernel
def spread(corners: Matrix, sectors: Indices, tracked: Matrix, counts: Indices) -> Matrix:
    """In each round, a sector that holds few enough points offers its first free corner.

    Only the first round, for the empty sectors, may pass the wanted number of tracks.
    """
    gap, most = PARAMETERS.new_spacing_px, PARAMETERS.max_tracks_in_sector
    offered, chosen = np.empty((most * len(counts), 2)), np.empty((most * len(counts), 2))
    offers = taken = 0
    for occupancy in range(most):
        earlier, has_offered = offers, np.zeros(len(counts), np.bool_)
        room = PARAMETERS.wanted_tracks - len(tracked) - taken if occupancy else len(counts)
        for n in range(len(corners)):
            sector = sectors[n]
            if offers - earlier >= room:
                break
            if has_offered[sector] or counts[sector] > occupancy:
                continue
            if not _is_clear(corners, n, tracked, len(tracked), gap):
                continue
            if not _is_clear(corners, n, offered, earlier, gap):
                continue
            if _is_clear(corners, n, offered, offers, gap):
                chosen[taken, 0], chosen[taken, 1] = corners[n, 0], corners[n, 1]
                counts[sector] += 1
                taken += 1
            offered[offers, 0], offered[offers, 1] = corners[n, 0], corners[n, 1]
            has_offered[sector] = True
            offers += 1
    return chosen[:taken]


@kernel
def clear_of_earlier(pixels: Matrix, gap: float) -> Flags:
    """Which pixels are further than `gap` from all those before them."""
    clear = np.zeros(len(pixels), np.bool_)
    for n in range(len(pixels)):
        clear[n] = _is_clear(pixels, n, pixels, n, gap)
    return clear
