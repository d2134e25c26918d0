"""How far a mirror picture has turned, from its pixels alone.

Driving shifts the two sides of the view in opposite ways, so the turn lies between the shifts of
any two opposite sectors. The median over such pairs needs neither forward nor the wheels.
"""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import IndexRows, Matrix, Picture, Vector, inlined, kernel
from robot_runtime.vision.mirror.panorama import PixelLookup, Ring, nearest_offsets
from robot_runtime.vision.mirror.parameters import PARAMETERS

BANDS, COLUMNS, SECTORS = 4, 360, 24
RINGS, STEPS = 3, 2  # samples in a cell, outwards and round
_SHIFTS = 2 * PARAMETERS.max_turn_columns + 1


@kernel
def _normalised_gradients(
    pixels: Picture, cells: IndexRows, usable: Matrix, gradients: Matrix
) -> None:
    """Round each band. They saturate at ±1, so that exposure and strong edges matter little."""
    flat = pixels.ravel()
    greys = np.empty(COLUMNS + 4)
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
            gradients[band, column] = (
                usable[band, column]
                * rise
                / (abs(rise) + PARAMETERS.half_contrast * (after + before))
            )


@inlined
def _correlate(earlier: Matrix, later: Matrix) -> tuple[NDArray[np.float32], Vector]:
    """Each sector's correlation at every shift, and its energy in the earlier picture."""
    width, most = COLUMNS // SECTORS, PARAMETERS.max_turn_columns
    scores, energies = np.zeros((SECTORS, _SHIFTS), np.float32), np.zeros(SECTORS)
    wrapped = np.empty(COLUMNS + _SHIFTS, np.float32)
    for band in range(BANDS):
        for index in range(wrapped.size):
            wrapped[index] = later[band, (index + COLUMNS - most) % COLUMNS]
        for column in range(COLUMNS):
            gradient = earlier[band, column]
            row, ahead = scores[column // width], wrapped[column:]
            energies[column // width] += gradient * gradient
            for shift in range(_SHIFTS):
                row[shift] += np.float32(gradient) * ahead[shift]
    return scores, energies


@inlined
def _common_shift(scores: NDArray[np.float32], energies: Vector) -> int:
    """The index of the shift near which most sectors correlate well."""
    total = np.zeros(_SHIFTS)
    for sector in range(SECTORS):
        for shift in range(_SHIFTS):
            total[shift] += max(scores[sector, shift], 0.0) ** 2 / (energies[sector] + 1) ** 2
    best, best_score = PARAMETERS.max_turn_columns, 0.0
    for shift in range(2, _SHIFTS - 2):
        near = total[shift - 2] + total[shift - 1] + total[shift + 1] + total[shift + 2]
        if near + 2 * total[shift] > best_score:
            best, best_score = shift, near + 2 * total[shift]
    return best


@kernel
def _sector_shifts(earlier: Matrix, later: Matrix) -> Vector:
    """In columns; NaN for a sector that is plain, or whose content has changed."""
    scores, energies = _correlate(earlier, later)
    common = _common_shift(scores, energies)
    first = max(common - PARAMETERS.parallax_columns, 1)
    last = min(common + PARAMETERS.parallax_columns, _SHIFTS - 2)
    shifts, pair = np.full(SECTORS, math.nan), np.empty(_SHIFTS)
    for sector in range(SECTORS):
        other = (sector + 1) % SECTORS  # two together, so that no edge falls between
        for shift in range(_SHIFTS):
            pair[shift] = scores[sector, shift] + scores[other, shift]
        best = common
        for shift in range(first, last + 1):
            best = shift if pair[shift] > pair[best] else best
        left, peak, right = pair[best - 1], pair[best], pair[best + 1]
        energy = energies[sector] + energies[other]
        is_peak = peak > max(left, right, PARAMETERS.min_sector_correlation * energy)
        if is_peak and energy > PARAMETERS.min_sector_energy:
            vertex = (left - right) / (2 * (left + right - 2 * peak))
            shifts[sector] = best - PARAMETERS.max_turn_columns + vertex
    return shifts


class VisualCompass:
    """Measures the turn between consecutive pictures. `pixels_at` is as in `Panorama`.

    `gradients` are the last picture's, round each of the circles at `radii`.
    """

    def __init__(
        self,
        ring: Ring,
        shape: tuple[int, ...],
        mask: NDArray[np.uint8] | None,
        pixels_at: PixelLookup | None = None,
    ) -> None:
        inner, outer = ring.radii
        shares = np.linspace(*PARAMETERS.compass_span, BANDS * RINGS).reshape(BANDS, RINGS)
        radii = inner + (outer - inner) * shares
        angles = (np.arange(COLUMNS * STEPS) - (STEPS - 1) / 2) * math.tau / (COLUMNS * STEPS)
        pixels_at = pixels_at or ring.pixels_at
        pixels = pixels_at(radii[:, None, :, None], angles.reshape(COLUMNS, 1, STEPS))
        pixels = np.nan_to_num(pixels, nan=-1.0).reshape(BANDS * COLUMNS, RINGS * STEPS)
        self._shape = shape
        self._cells = nearest_offsets(pixels, shape)
        self._usable = self._usable_cells(pixels, ring, mask)
        self.radii = radii.mean(axis=1)
        self.gradients, self._earlier = np.zeros((BANDS, COLUMNS)), np.zeros((BANDS, COLUMNS))

    def measure_turn(self, pixels: NDArray[np.uint8]) -> float:
        """The turn since the last picture, clockwise on screen, or NaN if the two are not alike."""
        if pixels.shape != self._shape:  # the kernels do not check their bounds
            raise ValueError(f"expected an image of shape {self._shape}, not {pixels.shape}")
        self.gradients, self._earlier = self._earlier, self.gradients
        pixels = np.ascontiguousarray(pixels)
        _normalised_gradients(pixels, self._cells, self._usable, self.gradients)
        shifts = _sector_shifts(self._earlier, self.gradients).tolist()
        pairs = zip(shifts[: SECTORS // 2], shifts[SECTORS // 2 :], strict=True)
        paired = sorted(shift for pair in pairs if not math.isnan(sum(pair)) for shift in pair)
        count = len(paired) // 2
        if count < PARAMETERS.min_sector_pairs:
            return math.nan
        return float(paired[count - 1] + paired[count]) / 2 * math.tau / COLUMNS

    def _usable_cells(
        self, pixels: NDArray[np.complex128], ring: Ring, mask: NDArray[np.uint8] | None
    ) -> Matrix:
        """1 where every sample under the gradient's five taps shows the world, and else 0."""
        height, width = self._shape
        columns, rows = np.rint([pixels.real, pixels.imag])
        radii = np.abs(pixels - complex(*ring.centre))
        visible = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
        visible &= (ring.radii[0] < radii) & (radii < ring.radii[1])
        if mask is not None:
            visible &= mask.ravel()[self._cells] > 127
        usable = visible.all(axis=1).reshape(BANDS, COLUMNS)
        taps = [np.roll(usable, by, axis=1) for by in range(-2, 3)]
        return np.asarray(np.prod(taps, 0, np.float64))
