"""Outlier rejection in the stereo EKF."""

import numpy as np
import pytest
from numerics import random_covariance

from robot_runtime.estimation.core.ekf import whitener
from robot_runtime.estimation.stereo_ekf import validation


def test_the_validation_kernels_agree_with_plain_conditioning():
    random = np.random.default_rng(6)
    covariance, residuals = random_covariance(random, 12), random.normal(size=12)

    def plain(index, given):
        own, rest = 3 * index + np.arange(3), (3 * np.array(given, int)[:, None] + range(3)).ravel()
        gain = covariance[np.ix_(own, rest)] @ np.linalg.inv(covariance[np.ix_(rest, rest)])
        error = residuals[own] - gain @ residuals[rest]
        return error @ np.linalg.solve(
            covariance[np.ix_(own, own)] - gain @ covariance[np.ix_(rest, own)], error
        )

    assert validation.individual_chi2(residuals, covariance) == pytest.approx(
        [plain(i, []) for i in range(4)]
    )
    after = validation.conditional_chi2(3, residuals, covariance)
    assert after[:3] == pytest.approx([plain(i, [3]) for i in range(3)])
    among = validation.leave_one_out_chi2(residuals, whitener(covariance, np.zeros(12)))
    assert among == pytest.approx([plain(i, [j for j in range(4) if j != i]) for i in range(4)])


def test_validation_finds_what_the_pose_covariance_hides_from_a_gate():
    shared, residuals = np.tile([1.0, 0, 0], 10), np.tile([4.0, 0, 0], 10)
    covariance, residuals[0] = 25 * np.outer(shared, shared) + 0.1 * np.eye(30), -2.0
    assert (validation.individual_chi2(residuals, covariance) < 1).all()
    inliers = validation.validate(residuals, covariance, np.ones(10), np.arange(10))
    assert inliers.tolist() == [False] + [True] * 9
