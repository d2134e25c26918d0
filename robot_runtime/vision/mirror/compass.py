"""How far a mirror picture has turned, from its pixels alone.

Driving shifts the two sides of the view in opposite ways, so the turn lies between the shifts of
any two opposite sectors. The median over such pairs needs neither forward nor the wheels.
"""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import IndexRows, Matrix, Picture, Vector, kernel
from robot_runtime.vision.mirror.panorama import Placing, Ring

BANDS, COLUMNS, SECTORS = 4, 360, 24
SPAN = (0.25, 0.95)  # of the ring's width: further in is the floor, and the robot itself
RINGS, STEPS = 3, 2  # samples in a cell, outwards and round
REACH = 45  # columns that the picture may have turned
PARALLAX = 10  # columns by which a sector's shift may differ from the whole's
CONTRAST = 0.06  # an edge with this much counts half as much as the strongest
LEAST_ENERGY, LEAST_LIKENESS, FEWEST_PAIRS = 0.3, 0.45, 3


@kernel
def _slopes(pixels: Picture, cells: IndexRows, usable: Matrix, slopes: Matrix) -> None:
    flat, greys = pixels.ravel(), np.empty(COLUMNS + 4)
    for band in range(BANDS):
        for column in range(COLUMNS):
            total = 0
            for sample in range(RINGS * STEPS):
                total += flat[np.uint64(cells[band * COLUMNS + column, sample])]
            greys[column + 2] = total / (RINGS * STEPS) + 8.0
        for end in range(2):
            greys[end], greys[COLUMNS + 2 + end] = greys[COLUMNS + end], greys[2 + end]
        for column in range(COLUMNS):
            before = greys[column] + 2 * greys[column + 1]
            after = greys[column + 4] + 2 * greys[column + 3]
            rise = after - before
            slopes[band, column] = (
                usable[band, column] * rise / (abs(rise) + CONTRAST * (after + before))
            )


@kernel
def _sector_shifts(earlier: Matrix, later: Matrix) -> Vector:
    """In columns; NaN for a sector that shows nothing, or something else."""
    width, places = COLUMNS // SECTORS, 2 * REACH + 1
    scores, energies = np.zeros((SECTORS, places), np.float32), np.zeros(SECTORS)
    wrapped = np.empty(COLUMNS + places, np.float32)
    for band in range(BANDS):
        for index in range(wrapped.size):
            wrapped[index] = later[band, (index + COLUMNS - REACH) % COLUMNS]
        for column in range(COLUMNS):
            slope, row, ahead = earlier[band, column], scores[column // width], wrapped[column:]
            energies[column // width] += slope * slope
            for place in range(places):
                row[place] += np.float32(slope) * ahead[place]
    whole = np.zeros(places)
    for sector in range(SECTORS):
        for place in range(places):
            whole[place] += max(scores[sector, place], 0.0) ** 2 / (energies[sector] + 1) ** 2
    middle, most = REACH, 0.0
    for place in range(2, places - 2):
        near = whole[place - 2] + whole[place - 1] + whole[place + 1] + whole[place + 2]
        if near + 2 * whole[place] > most:
            middle, most = place, near + 2 * whole[place]
    shifts = np.full(SECTORS, math.nan)
    for sector in range(SECTORS):
        other = (sector + 1) % SECTORS  # two together, so that no edge falls between
        for place in range(places):
            whole[place] = scores[sector, place] + scores[other, place]
        energy, best = energies[sector] + energies[other], middle
        for place in range(max(middle - PARALLAX, 1), min(middle + PARALLAX + 1, places - 1)):
            best = place if whole[place] > whole[best] else best
        left, peak, right = whole[best - 1], whole[best], whole[best + 1]
        if energy > LEAST_ENERGY and peak > max(left, right, LEAST_LIKENESS * energy):
            shifts[sector] = best - REACH + (left - right) / (2 * (left + right - 2 * peak))
    return shifts


class VisualCompass:
    """`slopes` is the last picture's contrast round each of the circles at `radii`.

    `place` is as in `Panorama`.
    """

    def __init__(
        self,
        ring: Ring,
        shape: tuple[int, ...],
        mask: NDArray[np.uint8] | None,
        place: Placing | None = None,
    ) -> None:
        inner, outer = ring.radii
        radii = (inner + (outer - inner) * np.linspace(*SPAN, BANDS * RINGS)).reshape(BANDS, RINGS)
        angles = (np.arange(COLUMNS * STEPS) - (STEPS - 1) / 2) * math.tau / (COLUMNS * STEPS)
        places = (place or ring.place)(radii[:, None, :, None], angles.reshape(COLUMNS, 1, STEPS))
        places = np.nan_to_num(places, nan=-1.0).reshape(BANDS * COLUMNS, RINGS * STEPS)
        columns, rows = np.rint([places.real, places.imag]).astype(np.int64)
        self._cells = rows.clip(0, shape[0] - 1) * shape[1] + columns.clip(0, shape[1] - 1)
        shows = (columns >= 0) & (columns < shape[1]) & (rows >= 0) & (rows < shape[0])
        shows &= (
            np.abs(np.abs(places - complex(*ring.centre)) - (inner + outer) / 2)
            < (outer - inner) / 2
        )
        if mask is not None:
            shows &= mask.ravel()[self._cells] > 127
        usable = shows.all(axis=1).reshape(BANDS, COLUMNS)
        self._usable = np.prod([np.roll(usable, by, axis=1) for by in range(-2, 3)], 0, np.float64)
        self._shape, self.radii = shape, radii.mean(axis=1)
        self.slopes, self._earlier = np.zeros((BANDS, COLUMNS)), np.zeros((BANDS, COLUMNS))

    def measure_turn(self, pixels: NDArray[np.uint8]) -> float:
        """The turn since the last look, clockwise on screen, or NaN if the two are not alike."""
        if pixels.shape != self._shape:  # the kernels do not check their bounds
            raise ValueError(f"expected an image of shape {self._shape}, not {pixels.shape}")
        self.slopes, self._earlier = self._earlier, self.slopes
        _slopes(np.ascontiguousarray(pixels), self._cells, self._usable, self.slopes)
        shifts, half = _sector_shifts(self._earlier, self.slopes).tolist(), SECTORS // 2
        pairs = zip(shifts[:half], shifts[half:], strict=True)
        both = sorted(shift for pair in pairs if not math.isnan(sum(pair)) for shift in pair)
        if (count := len(both) // 2) < FEWEST_PAIRS:
            return math.nan
        return float(both[count - 1] + both[count]) / 2 * math.tau / COLUMNS
