"""Planar bundle adjustment: key poses, the robot's calibration and landmarks.

The columns are three for each pose, then the calibration, then two for each landmark.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector
from robot_runtime.estimation.bearing_smoother.factors import BASIS, leg_rows, sight_rows
from robot_runtime.estimation.bearing_smoother.increments import CALIBRATION, WHEEL_TERMS
from robot_runtime.estimation.bearing_smoother.inverse_depth import sensor_poses, step_rays
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import Linearisation
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations

# Deviations at which a residual has half its weight.
LEG_SCALE, SIGHT_SCALE = 5.0, 2.5


@dataclass(frozen=True, slots=True, eq=False)
class PlanarEstimate:
    """One estimate of all the unknowns."""

    poses: Matrix
    calibration: Vector
    landmarks: Matrix


@dataclass(frozen=True, slots=True, eq=False)
class PlanarColumns:
    """Where the unknowns are. A constant's column is -1."""

    poses: IndexRows
    calibration: Indices
    landmarks: IndexRows

    @staticmethod
    def of(poses: int, landmarks: int, first_is_fixed: bool = True) -> "PlanarColumns":
        numbers = np.arange(3 * poses + CALIBRATION + 2 * landmarks)
        numbers[: 3 * first_is_fixed] = -1
        moving, calibration, fixed = np.split(numbers, [3 * poses, 3 * poses + CALIBRATION])
        return PlanarColumns(moving.reshape(-1, 3), calibration, fixed.reshape(-1, 2))


class PlanarPrior(Protocol):
    """Further rows, with the columns `indices`."""

    indices: IndexRows

    def rows(self, scene: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        """The cost, the Jacobian and the residuals."""


class PlanarBundle:
    """Each of `pairs` is a pose and a landmark, for one row of `bearings`.

    A landmark's anchor moves with the sensor at its pose in `hosts`.
    """

    def __init__(
        self, columns: PlanarColumns, legs: Matrix, pairs: IndexRows, bearings: Matrix,
        mount: Vector,
        hosts: Indices, priors: Sequence[PlanarPrior],
    ) -> None:  # fmt: skip
        self.columns, self.increments, self.pairs, self.bearings = columns, legs, pairs, bearings
        self.mount, self.hosts, self.priors = mount, hosts, priors
        self.odometry_kernel_scale, self.bearing_kernel_scale = LEG_SCALE, SIGHT_SCALE
        poses, calibration = columns.poses, columns.calibration
        self._mounts = np.broadcast_to(mount, (len(poses), 2)).copy()
        wheels = np.tile(calibration[:WHEEL_TERMS], (len(poses) - 1, 1))
        lens = np.tile(calibration[WHEEL_TERMS:][: bearings.shape[1] - BASIS], (len(pairs), 1))
        indices = [
            np.hstack([poses[:-1], poses[1:], wheels]).repeat(3, axis=0),
            np.hstack([poses[pairs[:, 0]], columns.landmarks[pairs[:, 1]], lens]),
            *(prior.indices for prior in priors),
        ]
        first = poses.size + CALIBRATION
        self.equations = NormalEquations(first + columns.landmarks.size, indices, first)

    def linearise(self, scene: PlanarEstimate) -> Linearisation:
        poses, calibration = scene.poses, scene.calibration
        costs, jacobians, residuals = zip(
            leg_rows(poses, calibration, self.increments, self.odometry_kernel_scale),
            sight_rows(
                poses, calibration, scene.landmarks, self._mounts, self.pairs, self.bearings,
                self.bearing_kernel_scale,
            ),
            *(prior.rows(scene) for prior in self.priors),
            strict=True,
        )  # fmt: skip
        return Linearisation(sum(costs), jacobians, residuals)

    def retract(self, scene: PlanarEstimate, step: Vector) -> PlanarEstimate:
        first = scene.poses.size
        poses = scene.poses + step[:first].reshape(-1, 3)
        mounts = self._mounts[self.hosts]
        before, after = (sensor_poses(at[self.hosts], mounts) for at in (scene.poses, poses))
        steps = step[first + CALIBRATION :].reshape(-1, 2)
        calibration = scene.calibration + step[first : first + CALIBRATION]
        return PlanarEstimate(poses, calibration, step_rays(scene.landmarks, steps, after - before))
