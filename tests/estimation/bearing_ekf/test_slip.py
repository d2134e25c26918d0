"""The likelihood ratio test for wheel slip."""

import numpy as np
import pytest
from numerics import dense, random_covariance
from scipy.stats import multivariate_normal

from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.slip import slip_log_odds


def test_the_odds_of_a_slip_are_a_ratio_of_two_gaussians():
    random = np.random.default_rng(0)
    covariance, jacobian = random_covariance(random, 13, 0.02), random.normal(size=(5, 5))
    indices = np.array([[0, 1, 2, 3 + 2 * row, 4 + 2 * row] for row in range(5)])
    residual, noise, full = (
        random.normal(0, 0.05, 5),
        np.full(5, 1e-4),
        dense(indices, jacobian, 13),
    )
    nominal = full @ covariance @ full.T + np.diag(noise)
    slipped = nominal + full[:, :3] @ PARAMETERS.slip_covariance @ full[:, :3].T
    odds, chi2, _ = slip_log_odds(covariance, indices, jacobian, residual, noise)
    likelihoods = [multivariate_normal(cov=each).logpdf(residual) for each in (slipped, nominal)]
    assert odds == pytest.approx(likelihoods[0] - likelihoods[1])
    assert chi2 == pytest.approx(residual @ np.linalg.solve(slipped, residual))
