"""The mirror camera's measurement model: rays, with residuals in pixels.

A measurement is one row: a unit ray, the 2 by 3 Jacobian of the pixel in that ray, and the pixel's
sigma. `centre` is the mirror's true centre less the configured one, in pixels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.geometry.arrays import lengths, times
from robot_runtime.geometry.cameras.mirror import Flags, MirrorModel
from robot_runtime.geometry.sim3 import skews

RAY, PIXEL_JACOBIAN, PIXEL_SIGMA, MEASUREMENT_WIDTH = slice(0, 3), slice(3, 9), 9, 10
BEHIND_PX = 1e3  # the residual of a direction that points against its ray


@dataclass(frozen=True, slots=True, eq=False)
class TrackMeasurements:
    """One picture's tracks, in the order of their ids."""

    ids: Indices
    measurements: Matrix

    def __getitem__(self, rows: Indices | Flags) -> "TrackMeasurements":
        return TrackMeasurements(self.ids[rows], self.measurements[rows])

    def rows_of(self, ids: Indices) -> Indices:
        """The row of each of these tracks, or -1."""
        rows = np.searchsorted(self.ids, ids)
        return np.where(np.append(self.ids, -2)[rows] == ids, rows, -1)


class Reprojection(NamedTuple):
    """Predicted less measured pixels. The Jacobians are in the axes of the directions."""

    residuals: Matrix
    by_direction: Matrix
    by_rotation: Matrix  # of the camera


def measurements_of(rays: Matrix, pixel_jacobians: Matrix, sigmas: Vector | float) -> Matrix:
    sigmas = np.broadcast_to(sigmas, len(rays))
    return np.column_stack([rays, pixel_jacobians.reshape(-1, 6), sigmas])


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


def ray_jacobians(measurements: Matrix) -> Matrix:
    """The Jacobian of each ray in its pixel: the pseudo-inverse of `pixel_jacobians`."""
    jacobians = pixel_jacobians(measurements)
    transposed = jacobians.swapaxes(-1, -2)
    return np.asarray(transposed @ inverses_2x2(jacobians @ transposed))


def corrected_rays(measurements: Matrix, centre: Vector) -> Matrix:
    """The rays that the true mirror centre would have given."""
    rays = measurements[..., RAY] - ray_jacobians(measurements) @ centre
    return np.asarray(rays / lengths(rays)[..., None])


def reproject(
    measurements: Matrix, centre: Vector, rotations: Matrix, directions: Matrix
) -> Reprojection:
    """Compare `directions` of any length with what cameras with these `rotations` measured."""
    length = lengths(directions)[..., None] + 1e-12
    units = directions / length
    jacobians = pixel_jacobians(measurements) @ rotations.swapaxes(-1, -2)
    offsets = times(jacobians, units)
    by_unit = jacobians - offsets[..., None] * units[..., None, :]
    behind = (times(rotations, measurements[..., RAY]) * units).sum(axis=-1, keepdims=True) < 0
    residuals = np.where(behind, BEHIND_PX, offsets + centre)
    return Reprojection(residuals, by_unit / length[..., None], jacobians @ skews(units))


def determinants_2x2(symmetric: Matrix) -> Vector:
    return symmetric[..., 0, 0] * symmetric[..., 1, 1] - symmetric[..., 0, 1] ** 2


def inverses_2x2(symmetric: Matrix) -> Matrix:
    adjugates = symmetric[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.asarray(adjugates / determinants_2x2(symmetric)[..., None, None])
