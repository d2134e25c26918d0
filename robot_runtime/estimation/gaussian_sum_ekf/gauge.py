"""The seven directions that rays cannot observe: the map's translation, rotation and scale."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    CALIBRATION_SIZE,
    RHO,
    OmniEkfMean,
    OmniEkfState,
    landmark_columns,
    pose_columns,
    rigid_jacobians,
)
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.sim3 import skews

RIGID, SCALE, GAUGE_SIZE = slice(0, 6), 6, 7


def nullspace(state: OmniEkfState, mean: OmniEkfMean, pivot: Vector) -> Matrix:
    """The seven directions at `mean`, in columns. Rotation and scale are about `pivot`."""
    offsets = mean.poses[:, :3, 3] - pivot
    by_scale = np.hstack([offsets, 0 * offsets])[..., None]
    poses = np.concatenate([rigid_jacobians(offsets), by_scale], axis=2)

    points = mean.points[..., None]
    directions = state.directions(mean, slice(None), pivot)
    motions = [points[:, RHO, None] * np.eye(3), -skews(directions), directions[..., None]]
    in_own_axes = state.landmarks["axes"] @ np.concatenate(motions, axis=2)
    landmarks = -points * in_own_axes[:, :1]
    landmarks[:, :RHO] += in_own_axes[:, 1:]

    blocks = np.zeros((CALIBRATION_SIZE, GAUGE_SIZE)), poses, landmarks
    return np.vstack([block.reshape(-1, GAUGE_SIZE) for block in blocks])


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
