"""Planar bundle adjustment: keyframe poses, the robot's calibration and landmarks.

The columns are three for each pose, then the calibration, then two for each landmark.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector
from robot_runtime.estimation.bearing_smoother.factors import (
    BIAS_JACOBIAN,
    bearing_factors,
    odometry_factors,
)
from robot_runtime.estimation.bearing_smoother.increments import CALIBRATION, WHEEL_TERMS
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    KEYFRAME,
    LANDMARK,
    retract_rays,
    sensor_poses,
)
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import Linearisation
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations

ODOMETRY, BEARINGS = range(2)  # the first groups of rows in a linearisation; the priors' follow


@dataclass(frozen=True, slots=True, eq=False)
class PlanarEstimate:
    """One estimate of all the unknowns."""

    poses: Matrix
    calibration: Vector
    landmarks: Matrix


@dataclass(frozen=True, slots=True, eq=False)
class PlanarColumns:
    """The column of each unknown in the normal equations. A constant's is -1."""

    poses: IndexRows
    calibration: Indices
    landmarks: IndexRows

    @staticmethod
    def of(poses: int, landmarks: int, first_is_fixed: bool = True) -> "PlanarColumns":
        columns = np.arange(3 * poses + CALIBRATION + 2 * landmarks)
        if first_is_fixed:
            columns[:3] = -1
        of_poses, calibration, of_rays = np.split(columns, [3 * poses, 3 * poses + CALIBRATION])
        return PlanarColumns(of_poses.reshape(-1, 3), calibration, of_rays.reshape(-1, 2))


class PlanarPrior(Protocol):
    """Further rows of a bundle, whose Jacobian has the columns `indices`."""

    indices: IndexRows

    def linearise(self, estimate: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        """The cost, the Jacobian and the residuals."""


@dataclass(eq=False)
class PlanarBundle:
    """The least-squares problem. Its measurements and kernels may change between two solutions."""

    columns: PlanarColumns
    increments: Matrix
    pairs: IndexRows  # a keyframe and a landmark, for each row of `bearings`
    bearings: Matrix
    mount: Vector  # the sensor's x and y on the robot: once, or for each keyframe
    hosts: Indices  # the keyframe with which each landmark's anchor moves
    priors: Sequence[PlanarPrior]
    odometry_kernel_scale: float = PARAMETERS.odometry_kernel_scale
    bearing_kernel_scale: float = PARAMETERS.bearing_kernel_scale

    def __post_init__(self) -> None:
        poses, landmarks, pairs = self.columns.poses, self.columns.landmarks, self.pairs
        self._mounts = np.broadcast_to(self.mount, (len(poses), 2)).copy()
        wheels, bias = np.split(self.columns.calibration, [WHEEL_TERMS])
        wheels = np.tile(wheels, (len(poses) - 1, 1))
        bias = np.tile(bias[: self.bearings.shape[1] - BIAS_JACOBIAN], (len(pairs), 1))
        self.indices = [  # the Jacobian's columns, for each group of rows
            np.hstack([poses[:-1], poses[1:], wheels]).repeat(3, axis=0),
            np.hstack([poses[pairs[:, KEYFRAME]], landmarks[pairs[:, LANDMARK]], bias]),
            *(prior.indices for prior in self.priors),
        ]
        first = poses.size + CALIBRATION
        self.equations = NormalEquations(first + landmarks.size, self.indices, first)

    def linearise(self, estimate: PlanarEstimate) -> Linearisation:
        poses, calibration = estimate.poses, estimate.calibration
        odometry = odometry_factors(poses, calibration, self.increments, self.odometry_kernel_scale)
        bearings = bearing_factors(
            poses, calibration, estimate.landmarks, self._mounts, self.pairs, self.bearings,
            self.bearing_kernel_scale,
        )  # fmt: skip
        priors = (prior.linearise(estimate) for prior in self.priors)
        costs, jacobians, residuals = zip(odometry, bearings, *priors, strict=True)
        return Linearisation(sum(costs), jacobians, residuals)

    def retract(self, estimate: PlanarEstimate, step: Vector) -> PlanarEstimate:
        first = estimate.poses.size
        poses = estimate.poses + step[:first].reshape(-1, 3)
        calibration = estimate.calibration + step[first : first + CALIBRATION]
        mounts = self._mounts[self.hosts]
        shifts = sensor_poses(poses[self.hosts], mounts)
        shifts -= sensor_poses(estimate.poses[self.hosts], mounts)
        ray_steps = step[first + CALIBRATION :].reshape(-1, 2)
        landmarks = retract_rays(estimate.landmarks, ray_steps, shifts)
        return PlanarEstimate(poses, calibration, landmarks)
