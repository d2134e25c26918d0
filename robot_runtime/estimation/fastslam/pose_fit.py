"""A robust fit of the pose and the tilt to matched landmarks of the particles' mean map."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.fastslam.inverse_depth import AnchoredRays, predict
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.tilt import TiltModel
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import CHI2_3DOF_99

POSE, TILT = slice(0, 3), slice(3, 5)  # x, y and yaw; roll and pitch


@dataclass(frozen=True, slots=True, eq=False)
class TiltedPose:
    """A Gaussian over the planar pose and the tilt, and how the matches bear it out."""

    state: Vector
    covariance: Matrix
    inliers: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))  # of each match
    # Each inlier's three squared residuals, over their variances
    normalised_squares: Matrix = field(default_factory=lambda: np.zeros((0, 3)))
    slipped: bool = False  # the pose contradicts the wheels

    @property
    def pose(self) -> Vector:
        return self.state[POSE]

    @property
    def pose_covariance(self) -> Matrix:
        return self.covariance[POSE, POSE]


def tilted_prior(pose: Vector, covariance: Matrix, tilt: TiltModel) -> TiltedPose:
    joint = np.diag([0.0, 0.0, 0.0, *tilt.variances])
    joint[POSE, POSE] = covariance
    return TiltedPose(np.append(pose, (0.0, 0.0)), joint)


def fit_tilted_pose(
    camera: StereoCamera,
    tilt: TiltModel,
    prior: TiltedPose,
    landmarks: AnchoredRays,
    measurements: Matrix,
    variances: Matrix,
) -> TiltedPose:
    """Iteratively reweighted least squares, with a robust kernel that narrows.

    While the kernel is wide, a match counts only if it is individually compatible with the prior.
    """
    state = prior.state
    prior_information = np.linalg.inv(prior.covariance)
    tilt_jacobians = tilt.jacobians(measurements)
    shifts = np.zeros_like(measurements)
    for iteration, scale in enumerate(PARAMETERS.annealing_scales):
        predicted = predict(camera, state[POSE], landmarks, variances, shifts)
        residuals = measurements - tilt_jacobians @ state[TILT] - predicted.measurements
        jacobians = np.concatenate([predicted.pose_jacobians, tilt_jacobians], axis=2)
        if iteration == 0:
            from_prior = jacobians @ prior.covariance @ jacobians.swapaxes(1, 2)
            marginal = predicted.innovation_covariances + from_prior
            compatible = _chi_squares(residuals, np.linalg.inv(marginal)) < CHI2_3DOF_99
        informations = np.linalg.inv(predicted.innovation_covariances)
        chi2 = _chi_squares(residuals, informations)
        near = chi2 < 2 * CHI2_3DOF_99
        weights = np.where(near if scale == 1 else compatible, robust_weights(chi2 / scale), 0.0)
        weighted = (weights[:, None, None] * informations @ jacobians).reshape(-1, len(state))
        covariance = np.linalg.inv(
            prior_information + weighted.T @ jacobians.reshape(-1, len(state))
        )
        gradient = residuals.ravel() @ weighted + prior_information @ (prior.state - state)
        step = covariance @ gradient
        state = state + step
        # The next iteration linearises each ray where its own Kalman update would take it.
        remaining = np.where(near[:, None], residuals - jacobians @ step, 0.0)
        shifts = (predicted.cross_covariances @ informations @ remaining[..., None])[..., 0]
    inliers = chi2 < CHI2_3DOF_99
    inlier_variances = predicted.innovation_covariances[inliers].diagonal(axis1=1, axis2=2)
    squares = residuals[inliers] ** 2 / inlier_variances
    return TiltedPose(state, (covariance + covariance.T) / 2, inliers, squares)


def robust_weights(chi2: Vector) -> Vector:
    """Those of a Student's t in three dimensions, capped at one."""
    return np.minimum((PARAMETERS.student_dof + 3) / (PARAMETERS.student_dof + chi2), 1.0)


def _chi_squares(residuals: Matrix, informations: NDArray[Any]) -> Vector:
    return np.asarray(np.einsum("ni,nij,nj->n", residuals, informations, residuals))
