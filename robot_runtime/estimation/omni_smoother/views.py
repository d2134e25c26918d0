"""Rays as they were measured, and how far a direction is from one, in pixels.

A view is a row: a unit ray, the 2 by 3 Jacobian of its pixel, and that pixel's deviation over the
noise that all share. `centre` is the mirror's true centre less the one by which the rays were made.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.geometry.arrays import lengths, times
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.sim3 import skews

WIDTH = 10
BEHIND = 1e3  # pixels that a direction counts as off, if it is against its ray


@dataclass(frozen=True, slots=True, eq=False)
class Tracked:
    """One picture's tracks, with rising ids."""

    ids: Indices
    views: Matrix
    variances: Vector  # square pixels

    def __getitem__(self, rows: Indices | Flags) -> "Tracked":
        return Tracked(self.ids[rows], self.views[rows], self.variances[rows])

    def rows_of(self, ids: Indices) -> Indices:
        """Where each of these tracks is, or -1."""
        rows = np.searchsorted(self.ids, ids)
        return np.where(np.append(self.ids, -2)[rows] == ids, rows, -1)


def views_of(rays: Matrix, pixel_jacobians: Matrix, sigmas: Vector | None = None) -> Matrix:
    sigmas = np.ones(len(rays)) if sigmas is None else sigmas
    return np.column_stack([rays, pixel_jacobians.reshape(-1, 6), sigmas])


def slopes_of(views: Matrix) -> Matrix:
    return views[..., 3:9].reshape(*views.shape[:-1], 2, 3)


def inverses(matrices: Matrix) -> tuple[Matrix, Vector]:
    """Of symmetric 2 by 2 matrices, with their determinants."""
    areas = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / areas[..., None, None], areas


def ray_jacobians(views: Matrix) -> Matrix:
    """The Jacobian of each ray in its pixel."""
    slopes = slopes_of(views).swapaxes(-1, -2)
    return np.asarray(slopes @ inverses(slopes.swapaxes(-1, -2) @ slopes)[0])


def true_rays(views: Matrix, centre: Vector) -> Matrix:
    rays = views[..., :3] - ray_jacobians(views) @ centre
    return np.asarray(rays / lengths(rays)[..., None])


def misses(views: Matrix, centre: Vector, turns: Matrix, towards: Matrix) -> tuple[Matrix, ...]:
    """Where a camera with the rotation `turns` should see a direction, less where it did.

    Also the Jacobians in `towards`, which may have any length, and in a turn of the camera. Both
    are in the axes that `towards` is in.
    """
    length = lengths(towards)[..., None] + 1e-12
    units, slopes = towards / length, slopes_of(views) @ turns.swapaxes(-1, -2)
    off = times(slopes, units)
    by_unit = slopes - off[..., None] * units[..., None, :]
    behind = (times(turns, views[..., :3]) * units).sum(axis=-1, keepdims=True) < 0
    errors = np.where(behind, BEHIND, off + centre)
    return errors, by_unit / length[..., None], slopes @ skews(units)
