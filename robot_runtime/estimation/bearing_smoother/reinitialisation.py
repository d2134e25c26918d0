"""Replaces a filter's Gaussian by the marginal of a solved window."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Stack, Vector
from robot_runtime.estimation.bearing_ekf.landmarks import FilterLandmarks
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.checkpoint import CALIBRATION_IN_STATE, cells_at
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    ANCHOR,
    DIRECTION,
    INVERSE_DEPTH,
    RAY,
    anchor_jacobians,
    points_from_rays,
)
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import STRETCH


@dataclass(frozen=True, slots=True, eq=False)
class WindowMarginal:
    """Estimates, each with its Jacobian in a few shared variables of the given `covariance`.

    The calibration is the first of those variables. The landmarks are in the filter's order. Their
    Jacobians have rows for the anchor, and for the ray from where the anchor is now.
    """

    pose: Vector
    pose_jacobian: Matrix
    calibration: Vector
    landmarks: Matrix
    landmark_jacobians: Stack
    covariance: Matrix


def reinitialise(estimator: PlanarFilter, marginal: WindowMarginal) -> None:
    state, landmarks = estimator.state, estimator.landmarks
    _demote_uncertain(landmarks, marginal)
    variables = len(marginal.covariance)
    mean, jacobian = np.zeros(state.size), np.zeros((state.size, variables))
    mean[:3], jacobian[:3] = marginal.pose, marginal.pose_jacobian
    mean[CALIBRATION_IN_STATE] = marginal.calibration
    jacobian[CALIBRATION_IN_STATE] = np.eye(len(marginal.calibration), variables)
    mean[STRETCH] = jacobian[STRETCH] = 0.0

    points = landmarks.anchors == NO_ANCHOR
    cells = cells_at(landmarks.slots[points])
    mean[cells], by_ray = points_from_rays(marginal.landmarks[points])
    jacobian[cells] = by_ray @ marginal.landmark_jacobians[points, RAY]

    # Rays that share an anchor in the filter all take the anchor of the first.
    rays, ray_jacobians = marginal.landmarks[~points], marginal.landmark_jacobians[~points]
    anchors = landmarks.anchors[~points]
    shared, first = np.unique(anchors, return_index=True)
    mean[cells_at(shared)] = rays[first, ANCHOR]
    jacobian[cells_at(shared)] = ray_jacobians[first, ANCHOR]
    rays, by_ray = _reanchored(rays, mean[cells_at(anchors)])
    cells = cells_at(landmarks.slots[~points])
    mean[cells] = rays[:, RAY]
    jacobian[cells] = by_ray @ ray_jacobians[:, RAY]
    jacobian[cells] += anchor_jacobians(rays) @ jacobian[cells_at(anchors)]

    covariance = jacobian @ marginal.covariance @ jacobian.T
    state.mean[: state.size] = mean
    state.covariance[: state.size, : state.size] = (covariance + covariance.T) / 2


def _demote_uncertain(landmarks: FilterLandmarks, marginal: WindowMarginal) -> None:
    """Points whose depth has turned out to be poorly known become rays again."""
    jacobians = marginal.landmark_jacobians
    # The depth is from the anchor as it moves, or the whole map's error would count as the depth's.
    by_anchor = anchor_jacobians(marginal.landmarks)[:, 1, :, None]
    of_depths = jacobians[:, INVERSE_DEPTH] + (by_anchor * jacobians[:, ANCHOR]).sum(axis=1)
    sigmas = np.sqrt(((of_depths @ marginal.covariance) * of_depths).sum(axis=1))
    inverse_depths = marginal.landmarks[:, INVERSE_DEPTH]
    limits = np.where(
        landmarks.records["identified"],
        PARAMETERS.max_identified_depth_error,
        PARAMETERS.max_depth_error,
    )
    uncertain = sigmas > limits * inverse_depths
    for row in np.flatnonzero(uncertain & (landmarks.anchors == NO_ANCHOR)).tolist():
        landmarks.make_ray(row)
    landmarks.records["confirmed"][sigmas > PARAMETERS.max_depth_error * inverse_depths] = 0


def _reanchored(rays: Matrix, anchors: Matrix) -> tuple[Matrix, Stack]:
    """The same landmarks from other anchors, and the new rays' Jacobians in the old ones."""
    unit = np.exp(1j * rays[:, DIRECTION])
    baseline = (rays[:, ANCHOR] - anchors) @ [1, 1j]
    scaled = unit + rays[:, INVERSE_DEPTH] * baseline
    inverse_depth = rays[:, INVERSE_DEPTH] / np.abs(scaled)
    changes = np.column_stack([1j * unit, baseline]) / scaled[:, None]
    jacobians = np.stack([changes.imag, -inverse_depth[:, None] * changes.real], axis=1)
    jacobians[:, 1, 1] += 1 / np.abs(scaled)
    direction = rays[:, DIRECTION] + np.angle(scaled / unit)
    return np.column_stack([anchors, direction, inverse_depth]), jacobians
