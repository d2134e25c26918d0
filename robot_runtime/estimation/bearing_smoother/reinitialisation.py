"""Puts a solved window in the place of a filter's Gaussian."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.checkpoint import IN_STATE
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    DIRECTION,
    INVERSE_DEPTH,
    anchor_slopes,
    points_from_rays,
)
from robot_runtime.estimation.core.ekf import POINT, RAY, STRETCH, YAW

# Relative errors of depth beyond which a point becomes a ray again: with an id, and without one,
# for which that may be the end. No landmark stays on the map beyond the second.
VAGUE, UNKNOWN = 0.15, 0.3


@dataclass(frozen=True, slots=True, eq=False)
class WindowMarginal:
    """Values, each with its Jacobian in the same few numbers, whose covariance is `joint`.

    The landmarks are in the filter's order. Their Jacobian has rows for the anchor's x and y, and
    for the direction and inverse depth from where the anchor is now.
    """

    pose: tuple[Vector, Matrix]
    calibration: tuple[Vector, Matrix]
    landmarks: tuple[Matrix, Matrix]
    joint: Matrix


def reinitialise(estimator: PlanarFilter, belief: WindowMarginal) -> None:
    state, landmarks, (rays, slopes) = estimator.state, estimator.landmarks, belief.landmarks
    # From the anchor as it moves, or the error of the whole map would pass for that of a depth.
    depths = slopes[:, INVERSE_DEPTH] + (anchor_slopes(rays)[:, 2:, None] * slopes[:, :2]).sum(
        axis=1
    )
    sigmas = np.sqrt(((depths @ belief.joint) * depths).sum(axis=1))
    vague = (
        sigmas > np.where(landmarks.records["identified"], VAGUE, UNKNOWN) * rays[:, INVERSE_DEPTH]
    )
    for row in np.flatnonzero(vague & (landmarks.anchors == NO_ANCHOR)).tolist():
        landmarks.records["anchor"][row] = landmarks.anchors[row] = state.allocate(POINT)
        state.kinds[landmarks.slots[row] // 2] = RAY
    landmarks.records["confirmed"][sigmas > UNKNOWN * rays[:, INVERSE_DEPTH]] = 0

    mean, jacobian = np.zeros(state.size), np.zeros((state.size, len(belief.joint)))
    mean[IN_STATE], jacobian[IN_STATE] = belief.calibration
    mean[: YAW + 1], jacobian[: YAW + 1] = belief.pose
    mean[STRETCH], jacobian[STRETCH] = 0.0, 0.0
    points = landmarks.anchors == NO_ANCHOR
    positions, turned = points_from_rays(rays[points])
    cells = _cells(landmarks.slots[points])
    mean[cells], jacobian[cells] = positions, turned @ slopes[points, DIRECTION:]

    # Rays that share an anchor in the filter all take that of the first.
    rays, slopes, anchors = rays[~points], slopes[~points], landmarks.anchors[~points]
    shared, first = np.unique(anchors, return_index=True)
    mean[_cells(shared)], jacobian[_cells(shared)] = rays[first, :2], slopes[first, :2]
    moved, turned = _seen_from(mean[_cells(anchors)], rays)
    cells = _cells(landmarks.slots[~points])
    mean[cells], jacobian[cells] = moved[:, DIRECTION:], turned @ slopes[:, DIRECTION:]
    jacobian[cells] += anchor_slopes(moved).reshape(-1, 2, 2) @ jacobian[_cells(anchors)]

    covariance = jacobian @ belief.joint @ jacobian.T
    state.mean[: state.size] = mean
    state.covariance[: state.size, : state.size] = (covariance + covariance.T) / 2


def _cells(slots: Indices) -> Indices:
    return slots[:, None] + np.arange(2)


def _seen_from(anchors: Matrix, rays: Matrix) -> tuple[Matrix, Matrix]:
    """The same landmarks from other anchors, and the Jacobian of their two numbers."""
    along, baseline = np.exp(1j * rays[:, DIRECTION]), (rays[:, :2] - anchors) @ [1, 1j]
    scaled = along + rays[:, INVERSE_DEPTH] * baseline
    nearness = rays[:, INVERSE_DEPTH] / np.abs(scaled)
    changes = np.column_stack([1j * along, baseline]) / scaled[:, None]
    slopes = np.stack([changes.imag, -nearness[:, None] * changes.real], axis=1)
    slopes[:, 1, 1] += 1 / np.abs(scaled)
    direction = rays[:, DIRECTION] + np.angle(scaled / along)
    return np.column_stack([anchors, direction, nearness]), slopes
