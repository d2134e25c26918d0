"""The mirror camera's measurement model: rays, with residuals in pixels.

A measurement is one row: a unit ray, the 2 by 3 Jacobian of the pixel in that ray, and the pixel's
sigma. `centre` is the mirror's true centre less the configured one, in pixels.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, kernel
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.cameras.mirror import Flags, MirrorModel
from robot_runtime.geometry.triples import dot, read

RAY, PIXEL_JACOBIAN, PIXEL_SIGMA, MEASUREMENT_WIDTH = slice(0, 3), slice(3, 9), 9, 10
_PIXEL_JACOBIAN = PIXEL_JACOBIAN.start  # for kernels


@dataclass(frozen=True, slots=True, eq=False)
class TrackMeasurements:
    """One picture's tracks, in the order of their ids."""

    ids: Indices
    measurements: Matrix

    def __getitem__(self, rows: Indices | Flags) -> "TrackMeasurements":
        return TrackMeasurements(self.ids[rows], self.measurements[rows])

    def rows_of(self, ids: Indices) -> Indices:
        """The row of each of these tracks, or -1."""
        rows = self.ids.searchsorted(ids)
        rows[self.ids.searchsorted(ids, "right") == rows] = -1
        return rows


def measurements_of(rays: Matrix, pixel_jacobians: Matrix, sigmas: Vector | float) -> Matrix:
    rows = np.empty((len(rays), MEASUREMENT_WIDTH))
    rows[:, RAY], rows[:, PIXEL_SIGMA] = rays, sigmas
    rows[:, PIXEL_JACOBIAN] = pixel_jacobians.reshape(-1, 6)
    return rows


def measure(model: MirrorModel, rays: Matrix, variances: Vector | float) -> Matrix:
    """The measurements of rays whose `variances` are in square radians."""
    jacobians = model.pixel_jacobians(rays)
    return measurements_of(
        rays, jacobians, np.sqrt(variances * (jacobians**2).sum(axis=(1, 2)) / 2)
    )


def pixel_variances(measurements: Matrix) -> Vector:
    return measurements[..., PIXEL_SIGMA] ** 2


def pixel_jacobians(measurements: Matrix) -> Matrix:
    return measurements[..., PIXEL_JACOBIAN].reshape(*measurements.shape[:-1], 2, 3)


@kernel
def ray_jacobians(measurements: Matrix) -> Stack:
    """The Jacobian of each ray in its pixel: the pseudo-inverse of `pixel_jacobians`."""
    result = np.empty((len(measurements), 3, 2))
    for n in range(len(measurements)):
        across = read(measurements, n, _PIXEL_JACOBIAN)
        down = read(measurements, n, _PIXEL_JACOBIAN + 3)
        xx, xy, yy = dot(across, across), dot(across, down), dot(down, down)
        scale = 1 / (xx * yy - xy * xy)
        for k in range(3):
            result[n, k, 0] = scale * (yy * across[k] - xy * down[k])
            result[n, k, 1] = scale * (xx * down[k] - xy * across[k])
    return result


def corrected_rays(measurements: Matrix, centre: Vector) -> Matrix:
    """The rays that the true mirror centre would have given."""
    rays = measurements[:, RAY] - ray_jacobians(measurements) @ centre
    return np.asarray(rays / lengths(rays)[:, None])
