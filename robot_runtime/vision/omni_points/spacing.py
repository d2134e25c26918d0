"""Spreads new points round the ring, away from those that are tracked."""

import numpy as np

from robot_runtime.compiled import Matrix, kernel
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.picture import BANDS, SECTORS, RingPicture


def choose_corners(picture: RingPicture, tracked: Matrix) -> list[int]:
    """Rows of `picture.corners`: the strongest of each empty sector, and then of the emptiest."""
    counts = np.bincount(picture.layout.sectors(tracked), minlength=SECTORS * BANDS)
    sectors = picture.layout.sectors(picture.corners)
    wanted, gap = PARAMETERS.wanted_tracks - len(tracked), PARAMETERS.new_spacing_px
    free = np.flatnonzero(counts[sectors] < (PARAMETERS.max_tracks_in_sector if wanted > 0 else 1))
    free = free[clear_of(picture.corners[free], tracked, gap)]
    chosen: list[int] = []
    for occupancy in range(PARAMETERS.max_tracks_in_sector):
        candidates = free[counts[sectors[free]] <= occupancy]
        best = np.sort(candidates[np.unique(sectors[candidates], return_index=True)[1]])
        if occupancy > 0:
            best = best[: max(wanted - len(chosen), 0)]
        if not len(best):
            continue
        corners = picture.corners[best]
        best = best[clear_of_earlier(corners, gap)]
        chosen += best.tolist()
        counts[sectors[best]] += 1
        free = free[clear_of(picture.corners[free], corners, gap)]
    return chosen


def clear_of(pixels: Matrix, others: Matrix, gap: float) -> Flags:
    """Which pixels are further than `gap` from all the `others`."""
    return _are_clear(pixels, others, gap, False)


def clear_of_earlier(pixels: Matrix, gap: float) -> Flags:
    """Which pixels are further than `gap` from all those before them."""
    return _are_clear(pixels, pixels, gap, True)


@kernel
def _are_clear(pixels: Matrix, others: Matrix, gap: float, only_earlier: bool) -> Flags:
    clear = np.empty(len(pixels), np.bool_)
    for n in range(len(pixels)):
        x, y = pixels[n, 0], pixels[n, 1]
        near = False
        for other in range(n if only_earlier else len(others)):  # with no exit, to be vectorised
            near |= (others[other, 0] - x) ** 2 + (others[other, 1] - y) ** 2 <= gap * gap
        clear[n] = not near
    return clear
