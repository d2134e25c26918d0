"""Joly and Rives's minimal inverse-depth landmarks, and their reprojection factor.

A landmark is `anchor + direction / inverse depth`. The anchor is the position of the camera that
first observed the landmark: it is no variable, and only follows the estimate of that camera. The
variables are two angles of the direction and the inverse depth, which may pass through zero; or,
once the depth is well known, the three Euclidean coordinates.

A camera's pose has the viewpoint as its origin, and the robot's axes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector, borrowing, kernel
from robot_runtime.estimation.omni.measurements import (
    MEASUREMENT_WIDTH,
    PIXEL_JACOBIAN,
    PIXEL_SIGMA,
    RAY,
)
from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.triples import add, column_of, combined, cross, dot, read, scaled, write

# The columns of a table of landmarks. The prior is on the inverse depth, and its weight is 1/σ.
ANCHOR, DIRECTION = slice(0, 3), slice(3, 6)
INVERSE_DEPTH, PRIOR_MEAN, PRIOR_WEIGHT, EUCLIDEAN, LANDMARK_WIDTH = range(6, 11)
# The first columns of the blocks in an observation's Jacobian.
BY_TRANSLATION, BY_ROTATION, BY_LANDMARK, BY_CENTRE, JACOBIAN_WIDTH = 0, 3, 6, 9, 11
# Kernels index by first columns.
_ANCHOR, _DIRECTION = ANCHOR.start, DIRECTION.start
_RAY, _PIXEL_JACOBIAN = RAY.start, PIXEL_JACOBIAN.start

BEHIND_CHI2 = 1e4  # of a landmark that lies against its ray


@dataclass(frozen=True, slots=True, eq=False)
class RayObservations:
    """One row for each time that a camera observed a landmark."""

    poses: Indices
    landmarks: Indices
    measurements: Matrix

    def __getitem__(self, rows: Indices | Flags) -> "RayObservations":
        return RayObservations(self.poses[rows], self.landmarks[rows], self.measurements[rows])

    @staticmethod
    def joined(parts: Sequence["RayObservations"]) -> "RayObservations":
        none = np.zeros(0, np.int64)
        return RayObservations(
            np.concatenate([none, *(part.poses for part in parts)]),
            np.concatenate([none, *(part.landmarks for part in parts)]),
            np.vstack([np.zeros((0, MEASUREMENT_WIDTH)), *(part.measurements for part in parts)]),
        )


class FactorRows(NamedTuple):
    """Whitened rows under a robust loss, and the chi-square of each factor before that loss."""

    residuals: Vector
    jacobian: Matrix
    chi2: Vector


def new_landmarks(
    poses: Matrix, rays: Matrix, inverse_depths: Vector, sigmas: Vector | float = math.inf
) -> Matrix:
    """A table of landmarks along `rays`, from one pose or from a pose each."""
    table = np.zeros((len(rays), LANDMARK_WIDTH))
    table[:, ANCHOR] = poses[..., :3, 3]
    table[:, DIRECTION] = (poses[..., :3, :3] @ rays[:, :, None])[:, :, 0]
    table[:, INVERSE_DEPTH] = table[:, PRIOR_MEAN] = inverse_depths
    table[:, PRIOR_WEIGHT] = 1 / sigmas
    return table


def seen_from(table: Matrix, positions: Matrix) -> tuple[Matrix, Vector]:
    """Each landmark's direction from another position, and the factor on its inverse depth."""
    baselines = table[:, ANCHOR] - positions
    directions = table[:, DIRECTION] + table[:, INVERSE_DEPTH, None] * baselines
    factors = 1 / np.sqrt((directions**2).sum(axis=1) + 1e-12)
    return directions * factors[:, None], factors


def move_anchors(table: Matrix, anchors: Matrix) -> None:
    """Express the same points about other anchors."""
    table[:, DIRECTION], factors = seen_from(table, anchors)
    table[:, ANCHOR] = anchors
    table[:, INVERSE_DEPTH] *= factors
    table[:, PRIOR_MEAN] *= factors
    table[:, PRIOR_WEIGHT] /= factors


def is_linear(inverse_depths: Vector, sigmas: Vector) -> Flags:
    """Civera's index is 4 σ(depth) |cos parallax| / depth. The worst case, no parallax, is taken,
    since a mapped landmark may be observed from anywhere."""
    return np.asarray(4 * sigmas < PARAMETERS.linearity_index * inverse_depths)


def depth_prior_rows(table: Matrix) -> FactorRows:
    """One row for the prior on each inverse depth."""
    by_position = -(table[:, INVERSE_DEPTH, None] ** 2) * table[:, DIRECTION]
    jacobian = np.where(table[:, EUCLIDEAN, None] > 0, by_position, [0.0, 0.0, 1.0])
    residuals = (table[:, INVERSE_DEPTH] - table[:, PRIOR_MEAN]) * table[:, PRIOR_WEIGHT]
    return FactorRows(residuals, jacobian * table[:, PRIOR_WEIGHT, None], residuals**2)


def observation_rows(
    poses: Stack,
    table: Matrix,
    centre: Vector,
    observations: RayObservations,
    noise: float,
    kernel_scale: float,
) -> FactorRows:
    """Two rows for each observation, under Cauchy's loss. `noise` multiplies the pixel sigmas."""
    rows = observations.poses, observations.landmarks, observations.measurements
    return FactorRows(*_linearise(poses, table, centre, *rows, noise, kernel_scale))


@borrowing
def _tangent_basis(direction: Triple) -> tuple[Triple, Triple]:
    """The Jacobian of a unit direction in its two angles. The basis has no pole."""
    x, y, z = direction
    sign = 1.0 if z >= 0 else -1.0
    a = -1 / (sign + z)
    return (1 + sign * a * x * x, sign * a * x * y, -sign * x), (a * x * y, sign + a * y * y, -y)


@kernel
def retract_landmarks(table: Matrix, steps: Matrix) -> Matrix:
    """The table after a step in each landmark's three variables."""
    result = table.copy()
    for row in range(len(table)):
        inverse_depth = table[row, INVERSE_DEPTH]
        direction = read(table, row, _DIRECTION)
        step = read(steps, row, 0)
        if table[row, EUCLIDEAN] > 0:
            x, y, z = add(direction, inverse_depth, step)
            length = math.sqrt(x * x + y * y + z * z)
            result[row, INVERSE_DEPTH] = inverse_depth / length
        else:
            first, second = _tangent_basis(direction)
            x, y, z = add(direction, 1.0, add(scaled(step[0], first), step[1], second))
            length = math.sqrt(x * x + y * y + z * z)
            result[row, INVERSE_DEPTH] = inverse_depth + step[2]
        write(result, row, _DIRECTION, (x / length, y / length, z / length))
    return result


@kernel
def _linearise(
    poses: Stack, table: Matrix, centre: Vector, cameras: Indices, landmarks: Indices,
    measurements: Matrix, noise: float, kernel_scale: float,
) -> tuple[Vector, Matrix, Vector]:  # fmt: skip
    count = len(cameras)
    residuals = np.empty(2 * count)
    jacobian = np.empty((2 * count, JACOBIAN_WIDTH))
    chi2 = np.empty(count)
    for n in range(count):
        camera, landmark = cameras[n], landmarks[n]
        x_axis = column_of(poses, camera, 0)
        y_axis = column_of(poses, camera, 1)
        z_axis = column_of(poses, camera, 2)
        inverse_depth = table[landmark, INVERSE_DEPTH]
        direction = read(table, landmark, _DIRECTION)
        baseline = add(read(table, landmark, _ANCHOR), -1.0, column_of(poses, camera, 3))

        # The predicted ray, and its offset from the measured one in pixels.
        in_map = add(direction, inverse_depth, baseline)
        normaliser = 1 / math.sqrt(dot(in_map, in_map) + 1e-12)
        in_camera = dot(x_axis, in_map), dot(y_axis, in_map), dot(z_axis, in_map)
        ray = scaled(normaliser, in_camera)
        pixel_by_ray = (
            read(measurements, n, _PIXEL_JACOBIAN),
            read(measurements, n, _PIXEL_JACOBIAN + 3),
        )
        offset = dot(pixel_by_ray[0], ray), dot(pixel_by_ray[1], ray)

        sigma = noise * measurements[n, PIXEL_SIGMA]
        chi2[n] = ((offset[0] + centre[0]) ** 2 + (offset[1] + centre[1]) ** 2) / sigma**2
        weight = 1 / (sigma * math.sqrt(1 + chi2[n] / kernel_scale**2))
        if dot(read(measurements, n, _RAY), ray) < 0:
            chi2[n] = max(chi2[n], BEHIND_CHI2)
            weight = 0.0

        first, second = _tangent_basis(direction)
        for axis in range(2):
            row = 2 * n + axis
            residuals[row] = weight * (offset[axis] + centre[axis])
            by_ray = scaled(weight, add(pixel_by_ray[axis], -offset[axis], ray))
            x, y, z = scaled(normaliser, by_ray)  # by `in_camera`
            by_map = combined((x, y, z), x_axis, y_axis, z_axis)
            if table[landmark, EUCLIDEAN] > 0:
                by_landmark = scaled(inverse_depth, by_map)
            else:
                by_landmark = dot(by_map, first), dot(by_map, second), dot(by_map, baseline)
            write(jacobian, row, BY_TRANSLATION, scaled(-inverse_depth, (x, y, z)))
            write(jacobian, row, BY_ROTATION, cross(by_ray, ray))
            write(jacobian, row, BY_LANDMARK, by_landmark)
            jacobian[row, BY_CENTRE + axis] = weight
            jacobian[row, BY_CENTRE + 1 - axis] = 0.0
    return residuals, jacobian, chi2
