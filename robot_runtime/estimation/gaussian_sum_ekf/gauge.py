"""The seven directions that rays cannot observe: the map's translation, rotation and scale."""

from typing import Annotated

import numpy as np

from robot_runtime.compiled import Matrix, Stack, Vector, floats, kernel
from robot_runtime.estimation.gaussian_sum_ekf.observation import RHO, U, V, axes_of
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    CALIBRATION_SIZE,
    FIRST_LANDMARK,
    OmniEkfMean,
    OmniEkfState,
    landmark_columns,
    pose_columns,
)
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.triples import add, column_of, combined, cross, dot, read, scaled, write

RIGID, SCALE, GAUGE_SIZE = slice(0, 6), 6, 7


def nullspace(state: OmniEkfState, mean: OmniEkfMean, pivot: Vector) -> Matrix:
    """The seven directions at `mean`, in columns. Rotation and scale are about `pivot`."""
    anchors, axes = state.landmarks["anchor"].copy(), state.landmarks["axes"].copy()
    return _nullspace(mean.poses, mean.points, anchors, axes, (pivot[0], pivot[1], pivot[2]))


@kernel
def _nullspace(
    poses: Stack, points: Matrix, anchors: Matrix, axes: Stack, pivot: Annotated[Triple, floats(3)]
) -> Matrix:
    result = np.zeros((FIRST_LANDMARK + 3 * len(points), GAUGE_SIZE))
    for n in range(len(poses)):
        offset = add(column_of(poses, n, 3), -1.0, pivot)
        for r in range(3):
            row, i, j = CALIBRATION_SIZE + 6 * n + r, (r + 1) % 3, (r + 2) % 3
            result[row, r] = result[row + 3, r + 3] = 1.0
            result[row, 3 + i], result[row, 3 + j] = offset[j], -offset[i]
            result[row, SCALE] = offset[r]
    for n in range(len(points)):
        ray, first, second = axes_of(axes, n)
        baseline = add(read(anchors, n, 0), -1.0, pivot)
        direction = add(ray, 1.0, combined(read(points, n, 0), first, second, baseline))
        # The Jacobian of each of the landmark's variables in its direction.
        by_u, by_v = add(first, -points[n, U], ray), add(second, -points[n, V], ray)
        for r, by_direction in enumerate((by_u, by_v, scaled(-points[n, RHO], ray))):
            row = FIRST_LANDMARK + 3 * n + r
            write(result, row, 0, scaled(points[n, RHO], by_direction))
            write(result, row, 3, cross(direction, by_direction))
            result[row, SCALE] = dot(by_direction, direction)
    return result


def gauge_coordinates(state: OmniEkfState) -> Matrix:
    """A left inverse of `nullspace`, which gives the part of an error along each direction.

    The rigid part is the newest pose's error. The scale is the weighted mean of the depths'
    relative errors, or while few depths are known, the relative error of the longest baseline.
    """
    position = state.pose[:3, 3]
    newest = pose_columns(state.newest)
    coordinates = np.zeros((GAUGE_SIZE, state.size))
    coordinates[np.arange(6), newest] = 1.0
    slots = state.with_depth()
    baselines = state.mean.poses[:, :3, 3] - position
    longest = int(lengths(baselines).argmax())
    length = lengths(baselines)[longest]
    if len(slots) < PARAMETERS.min_depths_for_scale and length > PARAMETERS.min_baseline_m:
        coordinates[SCALE, pose_columns(longest)[:3]] = baselines[longest] / length**2
        coordinates[SCALE, newest[:3]] = -baselines[longest] / length**2
    elif len(slots):
        inverse_depths = state.mean.points[slots, RHO]
        directions = state.directions(state.mean, slots, position)
        weights = (inverse_depths / state.inverse_depth_sigmas()[slots]) ** 2
        radial = directions * (weights / weights.sum() / lengths(directions) ** 2)[:, None]
        jacobians = state.direction_jacobians(
            slots, position + directions / inverse_depths[:, None]
        )
        coordinates[SCALE, landmark_columns(slots)] = (radial[:, None] @ jacobians)[:, 0]
        coordinates[SCALE, newest[:3]] = -inverse_depths @ radial
    return coordinates


def rebase(state: OmniEkfState) -> None:
    """Make all errors relative to the newest pose. The mean does not change."""
    rigid = nullspace(state, state.mean, state.pose[:3, 3])[:, RIGID]
    state.transform_covariance(-rigid, gauge_coordinates(state)[RIGID])
