"""The pose and tilt that most pairings agree on, in the particles' mean map.

A planar robot still rocks, by more than a feature's error. The roll and pitch of each view are
estimated here once for all particles, which then get the measurements of a level camera.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.fastslam.rays import foresee
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import CHI2_3DOF_99

Estimates = tuple[Matrix, Matrix, Matrix]  # anchors, rays, covariances

TAILS = 4.0  # degrees of freedom of the Student's t that the errors follow
ANNEALING = (100.0, 15.0, 3.0, 1.0, 1.0)  # times the errors' variance, while the pose is found
NOISE_RANGE = (0.5, 50.0)  # times the variances that come with the measurements
FIRST_TILT, LEAST_TILT, MOST_TILT = 0.005, 0.0005, 0.03  # radians
LEARNING, LEANING = 0.03, 0.1  # of the way, in each view
RIGHTING = 0.6  # of the map's lean, which new landmarks are rid of
MEDIAN_SQUARE = 0.455  # of a unit Gaussian


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    state: Vector  # x, y, yaw, roll, pitch
    covariance: Matrix  # of those five
    agrees: NDArray[np.bool_]  # of each pairing
    surprises: Matrix  # each agreeing residual's square over its variance

    @property
    def pose(self) -> Vector:
        return self.state[:3]

    @property
    def spread(self) -> Matrix:
        return self.covariance[:3, :3]


class Consensus:
    """Learns the `noise` by which the measurements' variances are multiplied, and the rocking."""

    def __init__(self, camera: StereoCamera) -> None:
        self._camera = camera
        self.noise, self.rocking = np.full(3, 2.0), np.full(2, FIRST_TILT**2)
        self._lean = np.zeros(2)

    def foresee(
        self, pose: Vector, estimates: Estimates, variances: Matrix, shifts: Matrix | None = None
    ) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """The measurements, their slopes in the pose, and their covariances: S, and P Hᵀ."""
        camera, (anchors, rays, covariances) = self._camera, estimates
        shifts = np.zeros_like(rays) if shifts is None else shifts
        model = camera.optics, camera.camera_from_robot
        expected, by_pose, by_ray = foresee(*model, pose, anchors, rays, shifts)
        shared = covariances @ by_ray.swapaxes(1, 2)
        return expected, by_pose, by_ray @ shared + variances[..., None] * np.eye(3), shared

    def tilt_slopes(self, measurements: Matrix) -> Matrix:
        """The Jacobian of each measurement in the robot's roll and pitch."""
        camera = self._camera
        left, up = ((camera.centre - measurements[:, :2]) / camera.focal).T
        slopes = np.zeros((len(left), 3, 3))  # in a turn about each of the camera's axes
        slopes[:, 0, 0], slopes[:, 0, 1], slopes[:, 0, 2] = -up, -left * up, 1 + left**2
        slopes[:, 1, 0], slopes[:, 1, 1], slopes[:, 1, 2] = left, -1 - up**2, left * up
        slopes[:, :2] *= camera.focal
        slopes[:, 2, 1], slopes[:, 2, 2] = measurements[:, 2] * up, -measurements[:, 2] * left
        return np.asarray(slopes @ camera.camera_from_robot[:3, :2])

    def level(self, measurements: Matrix, fit: Fit) -> Matrix:
        """What a camera that did not rock would have measured."""
        return np.asarray(measurements - self.tilt_slopes(measurements) @ fit.state[3:])

    def upright(self, measurements: Matrix) -> Matrix:
        """Level measurements as new landmarks are made from them.

        A tilt that lasts is the map's and not the robot's. Passed on, it would feed on itself:
        the robot seems to climb, which a planar pose can only explain by more tilt.
        """
        return np.asarray(measurements + self.tilt_slopes(measurements) @ (RIGHTING * self._lean))

    def prior(self, pose: Vector, covariance: Matrix) -> Fit:
        """What is known with no pairings."""
        whole = np.diag([0.0, 0.0, 0.0, *self.rocking])
        whole[:3, :3] = covariance
        return Fit(np.append(pose, (0.0, 0.0)), whole, np.zeros(0, bool), np.zeros((0, 3)))

    def fit(self, prior: Fit, estimates: Estimates, measurements: Matrix, variances: Matrix) -> Fit:
        """Reweighted least squares, led by the pairings that the prior allows one by one."""
        state, belief = prior.state, np.linalg.inv(prior.covariance)
        by_tilt, shifts = self.tilt_slopes(measurements), np.zeros_like(measurements)
        for slack in ANNEALING:
            expected, by_pose, spreads, shared = self.foresee(
                state[:3], estimates, variances, shifts
            )
            residuals = measurements - by_tilt @ state[3:] - expected
            slopes, precisions = np.concatenate([by_pose, by_tilt], axis=2), np.linalg.inv(spreads)
            if state is prior.state:
                whole = spreads + slopes @ prior.covariance @ slopes.swapaxes(1, 2)
                allowed = _misfits(residuals, np.linalg.inv(whole)) < CHI2_3DOF_99
            misfits = _misfits(residuals, precisions)
            counted = misfits < 2 * CHI2_3DOF_99 if slack == 1 else allowed
            weights = trust(misfits / slack) * counted
            weighted = (weights[:, None, None] * precisions @ slopes).reshape(-1, 5)
            covariance = np.linalg.inv(belief + weighted.T @ slopes.reshape(-1, 5))
            change = covariance @ (residuals.ravel() @ weighted + belief @ (prior.state - state))
            left = (residuals - slopes @ change) * (misfits < 2 * CHI2_3DOF_99)[:, None]
            state, shifts = state + change, (shared @ precisions @ left[..., None])[..., 0]
        good = misfits < CHI2_3DOF_99
        surprises = residuals[good] ** 2 / spreads[good].diagonal(axis1=1, axis2=2)
        return Fit(state, (covariance + covariance.T) / 2, good, surprises)

    def learn(self, fit: Fit) -> None:
        ratios = np.median(fit.surprises, axis=0) / MEDIAN_SQUARE
        self.noise = (self.noise * (1 + LEARNING * (ratios - 1))).clip(*NOISE_RANGE)
        self._lean += LEANING * (fit.state[3:] - self._lean)
        tilts = fit.state[3:] ** 2 + fit.covariance.diagonal()[3:]
        self.rocking += LEARNING * (tilts - self.rocking)
        self.rocking = self.rocking.clip(LEAST_TILT**2, MOST_TILT**2)


def trust(misfits: Vector) -> Vector:
    """How much a measurement counts, by its misfit."""
    return np.minimum((TAILS + 3) / (TAILS + misfits), 1.0)


def _misfits(residuals: Matrix, precisions: NDArray[Any]) -> Vector:
    return np.asarray(np.einsum("ni,nij,nj->n", residuals, precisions, residuals))
