"""The inner loops of FastSLAM: one 3 by 3 EKF for each pair of a particle and a landmark."""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector, inlined, kernel
from robot_runtime.estimation.fastslam.inverse_depth import (
    INVERSE_DEPTH,
    RAY,
    Anchor,
    anchor_at,
    project_ray,
)
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple

COVARIANCE, EKF_SIZE = 3, 12  # an EKF is a ray, and then its covariance row by row
MEASUREMENT, VARIANCE, SHIFT = 0, 3, 6  # the first columns of an observation's three parts
RESIDUAL = 6  # the last column of a whitened system, after the pose Jacobian and H P
MIN_RAY_VARIANCE = 1e-5**2  # or days at rest would take it to zero


@inlined
def _whitened_innovation(
    optics: Vector, camera_from_robot: Matrix, pose: Triple, anchor: Anchor, ekf: Vector,
    observation: Vector, predicted: Vector, jacobian: Matrix, system: Matrix,
) -> float:  # fmt: skip
    """Returns the chi-square, and fills `system` with L⁻¹ [pose Jacobian, H P, residual].

    L Lᵀ is the innovation covariance. Its Cholesky factorisation is written out, for speed.
    """
    ray = ekf[0], ekf[1], ekf[2]
    shift = observation[SHIFT], observation[SHIFT + 1], observation[SHIFT + 2]
    if not project_ray(optics, camera_from_robot, pose, anchor, ray, shift, predicted, jacobian):
        return math.inf
    for r in range(3):
        system[r, RESIDUAL] = observation[MEASUREMENT + r] - predicted[r]
        for c in range(3):
            system[r, c] = jacobian[r, c]
            system[r, RAY + c] = 0.0
            for k in range(3):
                system[r, RAY + c] += jacobian[r, RAY + k] * ekf[COVARIANCE + 3 * k + c]
    s00, s11, s22 = observation[VARIANCE], observation[VARIANCE + 1], observation[VARIANCE + 2]
    s10 = s20 = s21 = 0.0
    for k in range(RAY, RAY + 3):
        s00 += system[0, k] * jacobian[0, k]
        s10 += system[1, k] * jacobian[0, k]
        s11 += system[1, k] * jacobian[1, k]
        s20 += system[2, k] * jacobian[0, k]
        s21 += system[2, k] * jacobian[1, k]
        s22 += system[2, k] * jacobian[2, k]
    over_l00 = 1 / math.sqrt(s00)
    l10, l20 = s10 * over_l00, s20 * over_l00
    over_l11 = 1 / math.sqrt(s11 - l10 * l10)
    l21 = (s21 - l20 * l10) * over_l11
    over_l22 = 1 / math.sqrt(s22 - l20 * l20 - l21 * l21)
    for c in range(RESIDUAL + 1):
        system[0, c] *= over_l00
        system[1, c] = (system[1, c] - l10 * system[0, c]) * over_l11
        system[2, c] = (system[2, c] - l20 * system[0, c] - l21 * system[1, c]) * over_l22
    return float(system[0, RESIDUAL] ** 2 + system[1, RESIDUAL] ** 2 + system[2, RESIDUAL] ** 2)


@kernel
def pose_likelihoods(
    optics: Vector, camera_from_robot: Matrix, poses: Matrix, ekfs: Stack, ancestors: IndexRows,
    slots: Indices, anchors: Matrix, observations: Matrix,
) -> tuple[Vector, Matrix, Stack]:  # fmt: skip
    """For each particle, the summed chi-square, and its pose's information vector and matrix."""
    count = poses.shape[0]
    costs, vectors, matrices = np.zeros(count), np.zeros((count, 3)), np.zeros((count, 3, 3))
    predicted, jacobian, system = np.empty(3), np.empty((3, 6)), np.empty((3, RESIDUAL + 1))
    for n in range(slots.size):
        anchor = anchor_at(anchors, n)
        observation = observations[n]
        for p in range(count):
            pose = poses[p, 0], poses[p, 1], poses[p, 2]
            ekf = ekfs[slots[n], ancestors[slots[n], p]]
            chi2 = _whitened_innovation(
                optics, camera_from_robot, pose, anchor, ekf, observation, predicted, jacobian,
                system,
            )  # fmt: skip
            if not chi2 < PARAMETERS.particle_gate_chi2:
                costs[p] += PARAMETERS.particle_gate_chi2
                continue
            costs[p] += chi2
            for k in range(3):
                for r in range(3):
                    vectors[p, r] += system[k, r] * system[k, RESIDUAL]
                    for c in range(3):
                        matrices[p, r, c] += system[k, r] * system[k, c]
    return costs, vectors, matrices


@kernel
def update_ekfs(
    optics: Vector, camera_from_robot: Matrix, poses: Matrix, ekfs: Stack, ancestors: IndexRows,
    slots: Indices, anchors: Matrix, observations: Matrix,
) -> None:  # fmt: skip
    """Afterwards each particle has an EKF of its own in each of these slots."""
    count = poses.shape[0]
    predicted, jacobian, system = np.empty(3), np.empty((3, 6)), np.empty((3, RESIDUAL + 1))
    updated = np.empty((count, EKF_SIZE))  # not in place, since particles share their ancestors'
    for n in range(slots.size):
        slot = slots[n]
        anchor = anchor_at(anchors, n)
        observation = observations[n]
        for p in range(count):
            pose = poses[p, 0], poses[p, 1], poses[p, 2]
            ekf = updated[p]
            for k in range(EKF_SIZE):
                ekf[k] = ekfs[slot, ancestors[slot, p], k]
            chi2 = _whitened_innovation(
                optics, camera_from_robot, pose, anchor, ekf, observation, predicted, jacobian,
                system,
            )  # fmt: skip
            if chi2 < PARAMETERS.particle_gate_chi2 and ekf[COVARIANCE] > MIN_RAY_VARIANCE:
                for k in range(3):
                    for r in range(3):
                        ekf[r] += system[k, RAY + r] * system[k, RESIDUAL]
                        for c in range(3):
                            ekf[COVARIANCE + 3 * r + c] -= system[k, RAY + r] * system[k, RAY + c]
                ekf[INVERSE_DEPTH] = max(ekf[INVERSE_DEPTH], 1 / PARAMETERS.max_depth_m)
        for p in range(count):
            ancestors[slot, p] = p
            for k in range(EKF_SIZE):
                ekfs[slot, p, k] = updated[p, k]
